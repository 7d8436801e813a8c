"""Share the calls and the memory among the inputs."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.problem import Problem

# A budget is dealt in this many rounds. Each passes on what inputs could not use of the last.
_DEALING_ROUNDS = 4
# A budget with this many calls an input pays for the set-up, whatever the number of inputs.
FEWEST_CALLS = 40
# At most this share of an input's calls is set aside. A starved run needs every one for an answer.
_MOST_KEPT_BACK = 0.02
# The inputs that advance together hold about this many model batches of latents.
_BATCHES_HELD = 8


def with_calls_left(problem: Problem, calls: Tensor | int) -> Problem:
    """Return the problem in which each input may spend so many `calls` from now on."""
    return replace(problem, allowance=problem.spent + calls)


def within_budget(problem: Problem, budget: int | None) -> Problem:
    """Return the problem with what its set-up has left of `budget` calls dealt out evenly."""
    if budget is None:
        return problem
    calls_left = budget - problem.ledger.calls.sum()
    calls_an_input = (calls_left // len(problem)).clamp(min=0)
    return with_calls_left(problem, calls_an_input)


def keeping_back(problem: Problem, calls: int) -> Problem:
    """Return the problem with so many `calls` of each input set aside, unless it has very few."""
    if calls > _MOST_KEPT_BACK * problem.common_calls_left:
        return problem
    allowance = None if problem.allowance is None else problem.allowance - calls
    return replace(problem, max_calls=problem.max_calls - calls, allowance=allowance)


def rows_with_calls(problem: Problem, rows: Tensor, calls: Tensor) -> Problem:
    """Return the `rows` of a problem, which share `calls` of its budget evenly if it has one."""
    chosen = problem.take(rows)
    if chosen.allowance is None:
        return chosen
    calls_an_input = (calls / len(chosen)).floor().clamp(min=0)
    return with_calls_left(chosen, calls_an_input)


def share_calls_by_weight(problem: Problem, weight: Tensor, least: int, most: Tensor) -> Problem:
    """Give each input `least` calls, then the rest by `weight`, up to `most`; each [inputs].

    To minimise the variance of a mean, the weight is the root of an input's variance times calls.
    Inputs that share no budget are left as they are.
    """
    if problem.allowance is None:
        return problem
    pool = problem.shared_calls_left
    given = (0 * weight + least).minimum(pool / len(problem))
    for _ in range(_DEALING_ROUNDS):
        claims = weight * (given < most)
        extra = (pool - given.sum()) * claims / claims.sum().clamp(min=1e-30)
        given = torch.minimum(given + extra, most)
    # What nobody wants now is spread evenly, so that it is still in the pool for a later deal.
    given = given + (pool - given.sum()) / len(problem)
    return with_calls_left(problem, given.floor())


def in_groups(problem: Problem, latents_held: int, work: Callable[[slice], Outcome]) -> Outcome:
    """Call `work` on groups of rows that fit in memory, and return the outcome of them all.

    Each row keeps about `latents_held` latents. Wherever memory runs out, the group starts again
    at half the size.
    """
    outcome = Outcome.unknown(problem)
    most_inputs = problem.batching.most_inputs
    if most_inputs is None:
        most_inputs = len(problem)
    start = 0
    while start < len(problem):
        batch_size = problem.batch_size
        inputs_that_fit = max(1, _BATCHES_HELD * batch_size // latents_held)
        size = _even_group_size(len(problem) - start, most=min(most_inputs, inputs_that_fit))
        rows = slice(start, start + size)
        try:
            outcome.put(rows, work(rows))
        except Exception as error:
            is_smallest = size == 1 and batch_size == 1
            if is_smallest or not is_out_of_memory(error):
                raise
            # Smaller model calls did not help, so it is the group's own state that is too large.
            most_inputs = max(1, size // 2)
            problem.batching.limit_to(batch_size // 2)
        else:
            start += size
    return outcome


def _even_group_size(count: int, most: int) -> int:
    """Return the size of the fewest groups of about equal size, at most `most`, for `count`."""
    num_groups = math.ceil(count / most)
    return math.ceil(count / num_groups)
