"""Draws from the noise itself."""

from lightning_reliability.model.problem import Problem
from lightning_reliability.sampling.outcome import Doubt, Outcome
from lightning_reliability.sampling.weights import binomial_outcome, shifted_normal_sums
from lightning_reliability.tensors.rows import where_true

_LOOK = 1000
# With this many hits the interval is within 0.2 decades, whatever a method made of the input.
_ENOUGH_HITS = 30
# With this many it is within 0.1.
_PLENTY_OF_HITS = 60


def plain_sampling(problem: Problem, samples: int) -> Outcome:
    sums = shifted_normal_sums(problem, problem.zeros(1, problem.dim), samples)
    return binomial_outcome(sums.log_sum.exp().round(), sums.count)


def plain_until_enough(problem: Problem, first: int, most: int) -> Outcome:
    """`first` draws, and up to `most` for the inputs that had few hits among them."""
    origin = problem.zeros(1, problem.dim)
    sums = shifted_normal_sums(problem, origin, min(first, most))
    hits, trials = sums.log_sum.exp().round(), sums.count.clone()
    if most > first and len(rows := where_true(hits < _PLENTY_OF_HITS)):
        more = shifted_normal_sums(problem.take(rows), origin[rows], most - first)
        hits[rows] += more.log_sum.exp().round()
        trials[rows] += more.count
    return binomial_outcome(hits, trials)


def plain_look(problem: Problem, doubt: Doubt, draws: int = _LOOK) -> Outcome:
    """What a short plain run shows of inputs that a method cannot take.

    Unless failures are common enough for it to settle the matter, it is flagged with `doubt`.
    """
    outcome = plain_sampling(problem, min(draws, problem.common_calls_left))
    outcome.doubt.masked_fill_(outcome.diagnostics["hits"] < _ENOUGH_HITS, doubt)
    return outcome
