"""Draws from the noise itself."""

from lightning_reliability.model.problem import Problem
from lightning_reliability.sampling.outcome import Doubt, Outcome
from lightning_reliability.sampling.weights import binomial_outcome, shifted_normal_sums

_LOOK = 1000
# With this many hits the interval is within 0.2 decades, whatever a method made of the input.
_ENOUGH_HITS = 30


def plain_sampling(problem: Problem, samples: int) -> Outcome:
    sums = shifted_normal_sums(problem, problem.zeros(1, problem.dim), samples)
    return binomial_outcome(sums.log_sum.exp().round(), sums.count)


def plain_look(problem: Problem, doubt: Doubt, draws: int = _LOOK) -> Outcome:
    """What a short plain run shows of inputs that a method cannot take.

    Unless failures are common enough for it to settle the matter, it is flagged with `doubt`.
    """
    outcome = plain_sampling(problem, min(draws, problem.common_calls_left))
    outcome.doubt.masked_fill_(outcome.diagnostics["hits"] < _ENOUGH_HITS, doubt)
    return outcome
