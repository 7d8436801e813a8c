"""Draws from the noise itself."""

from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.sampling.outcome import Doubt, Outcome
from lightning_reliability.sampling.weights import binomial_outcome, sum_weights
from lightning_reliability.tensors.rows import where_true

_LOOK = 1000
# With this many hits the interval is within 0.2 decades, whatever a method made of the input.
_ENOUGH_HITS = 30
# With this many it is within 0.1.
_PLENTY_OF_HITS = 60


def _hits(problem: Problem, samples: int) -> Tensor:
    def log_weights(rows: slice, count: int) -> Tensor:
        return (problem.take(rows).plain_scores(count).amax(-1) >= 0).log()

    return sum_weights(problem, samples, log_weights).log_sum.exp().round()


def plain_sampling(problem: Problem, samples: int) -> Outcome:
    return binomial_outcome(_hits(problem, samples), problem.full(max(samples, 0)))


def plain_until_enough(problem: Problem, first: int, most: int) -> Outcome:
    """`first` draws, and up to `most` for the inputs that had few hits among them."""
    hits, trials = _hits(problem, min(first, most)), problem.full(min(first, most))
    if most > first and len(rows := where_true(hits < _PLENTY_OF_HITS)):
        hits[rows] += _hits(problem.take(rows), most - first)
        trials[rows] = most
    return binomial_outcome(hits, trials)


def plain_look(problem: Problem, doubt: Doubt, draws: int = _LOOK) -> Outcome:
    """What a short plain run shows of inputs that a method cannot take.

    Unless failures are common enough for it to settle the matter, it is flagged with `doubt`.
    """
    outcome = plain_sampling(problem, min(draws, problem.common_calls_left))
    outcome.doubt.masked_fill_(outcome.diagnostics["hits"] < _ENOUGH_HITS, doubt)
    return outcome
