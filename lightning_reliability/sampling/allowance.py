"""Deal a shared budget of calls to the inputs that make the best use of it."""

from dataclasses import replace

from torch import Tensor

from lightning_reliability.model.problem import Problem

# Each round passes on what the inputs that are content have left over.
_ROUNDS = 4
# A budget with this many calls an input pays for the set-up, whatever the number of inputs.
FEWEST_CALLS = 40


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
