"""Share the calls and the memory among the inputs."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.problem import Problem

# Each round passes on what the inputs that are content have left over.
_ROUNDS = 4
# A budget with this many calls an input pays for the set-up, whatever the number of inputs.
FEWEST_CALLS = 40
# The inputs that advance together hold about this many model batches of latents.
_BATCHES_HELD = 8


def within(problem: Problem, budget: int | None) -> Problem:
    """The problem with what its set-up has left of `budget` calls dealt out evenly."""
    if budget is None:
        return problem
    each = ((budget - problem.runner.calls.sum()) // len(problem)).clamp(min=0)
    return replace(problem, allowance=problem.spent + each)


def handed(problem: Problem, rows: Tensor, calls: Tensor) -> Problem:
    """The `rows` of a problem, sharing `calls` of its budget if it has one."""
    part = problem.take(rows)
    if part.allowance is None:
        return part
    return replace(part, allowance=part.spent + (calls / len(part)).floor().clamp(min=0))


def share_out(problem: Problem, weight: Tensor, least: int, most: Tensor) -> Problem:
    """Give each input `least` calls, then the rest by `weight`, up to `most`; each [inputs].

    To minimise the variance of a mean, the weight is the root of an input's variance times calls.
    Inputs that share no budget are left as they are.
    """
    if problem.allowance is None:
        return problem
    pool = problem.shared_calls_left
    given = (0 * weight + least).minimum(pool / len(problem))
    for _ in range(_ROUNDS):
        hungry = weight * (given < most)
        given = (given + (pool - given.sum()) * hungry / hungry.sum().clamp(min=1e-30)).minimum(
            most
        )
    # What nobody wants now stays in the pool, for a later deal.
    given = given + (pool - given.sum()) / len(problem)
    return replace(problem, allowance=problem.spent + given.floor())


def in_groups(problem: Problem, latents_held: int, work: Callable[[slice], Outcome]) -> Outcome:
    """`work` on runs of rows, each of which keeps about `latents_held` latents.

    Wherever memory runs out, the group starts again at half the size.
    """
    runner, outcome, start = problem.runner, Outcome.unknown(problem), 0
    most = runner.most_inputs or len(problem)
    while left := len(problem) - start:
        batch_size = runner.batch_size
        size = min(most, max(1, _BATCHES_HELD * batch_size // latents_held))
        size = -(-left // -(-left // size))  # Groups of about equal size.
        rows = slice(start, start + size)
        try:
            outcome.put(rows, work(rows))
        except Exception as error:
            if not is_out_of_memory(error) or size == batch_size == 1:
                raise
            # Smaller model calls did not help, so it is the group's own state that is too large.
            most = max(1, size // 2)
            runner.limit_batches(batch_size // 2)
        else:
            start += size
    return outcome
