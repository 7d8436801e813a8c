"""Draws from the noise itself."""

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.allowance import handed
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.weights import (
    binomial_interval,
    binomial_outcome,
    sum_weights,
)
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import where_true

_LOOK = 1000
# Plain draws overrule a sound result about this rarely.
_IMPLAUSIBLE = 1e-4
# With this many hits the interval is within 0.2 decades, whatever a method made of the input.
_ENOUGH_HITS = 30
# With this many it is within 0.1.
PLENTY_OF_HITS = 60
# The most draws of one input, where nothing limits them, and those that show if it fails often.
_MOST_DRAWS, _FIRST_DRAWS = 3000, 128
# The upper end that so many draws give if none fails.
SMALLEST_BOUND = 3.7 / _MOST_DRAWS


def _hits(problem: Problem, samples: int) -> Tensor:
    def log_weights(rows: slice, count: int) -> Tensor:
        return (problem.take(rows).plain_scores(count).amax(-1) >= 0).log()

    return sum_weights(problem, samples, log_weights).log_sum.exp().round()


def plain_sampling(problem: Problem, samples: int) -> Outcome:
    return binomial_outcome(_hits(problem, samples), problem.full(max(samples, 0)))


def plain_until_enough(problem: Problem, first: int, most: int) -> Outcome:
    """`first` draws, and up to `most` for the inputs that had few hits among them."""
    hits, trials = _hits(problem, min(first, most)), problem.full(min(first, most))
    if most > first and len(rows := where_true(hits < PLENTY_OF_HITS)):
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


def bounded_by_plain_draws(outcome: Outcome, problem: Problem) -> Outcome:
    """No result contradicts the plain draws that were made, and a flagged one keeps their bound."""
    hits, draws = problem.runner.plain[problem.index].double().unbind(1)
    if not outcome.approximate:
        low, high = binomial_interval(hits, draws, _IMPLAUSIBLE)
        outcome.flag((outcome.log_upper < low) | (outcome.log_lower > high), Doubt.CONTRADICTED)
    if problem.runner.random_outputs:
        counted = outcome.diagnostics.get("hits", outcome.log_p * torch.nan)
        outcome.flag(counted.isnan(), Doubt.RANDOM_MODEL)
    outcome.flag(outcome.log_p.isnan(), Doubt.FEW_SAMPLES)
    plain, flagged = binomial_outcome(hits, draws), ~outcome.trusted
    # A value that is beyond their interval, or only a stand-in, gives way to their count.
    lost = ~(outcome.log_p >= plain.log_lower) | (outcome.log_p > plain.log_upper)
    # Without a hit, that is the p under which none was as likely as not.
    counted = torch.where(hits > 0, plain.log_p, binomial_interval(hits, draws, 0.5)[1])
    outcome.log_p = torch.where(flagged & lost, counted, outcome.log_p)
    lower = torch.where(lost, plain.log_lower, outcome.log_lower.maximum(plain.log_lower))
    outcome.log_lower = torch.where(flagged, lower, outcome.log_lower)
    # A method that stopped short may have shown a lower upper end, unless something contradicts it.
    shown = outcome.diagnostics.pop("log_bound", plain.log_upper).nan_to_num(0.0)
    disputed = (outcome.doubt == Doubt.CONTRADICTED) | (outcome.doubt == Doubt.RANDOM_MODEL)
    disputed |= (hits > 0) | bool(problem.runner.unsound)
    upper = torch.where(disputed, plain.log_upper, shown.minimum(plain.log_upper))
    outcome.log_upper = torch.where(flagged, upper, outcome.log_upper)
    return outcome.note(plain_hits=hits, plain_draws=draws)


def count_failures(problem: Problem) -> Outcome:
    """Without a failure, the result is the bound of the draws, and no failed check."""
    first = min(_FIRST_DRAWS, problem.common_calls_left)
    hits, draws = plain_sampling(problem, first).diagnostics["hits"], problem.full(first)
    if len(rows := where_true(hits < PLENTY_OF_HITS)):
        part = handed(problem, rows, problem.shared_calls_left)
        more = max(min(_MOST_DRAWS - first, part.common_calls_left), 0)
        hits[rows] += plain_sampling(part, more).diagnostics["hits"]
        draws[rows] += more
    outcome = binomial_outcome(hits, draws)
    outcome.doubt.masked_fill_(outcome.doubt == Doubt.NO_FAILURE, Doubt.NONE)
    return outcome
