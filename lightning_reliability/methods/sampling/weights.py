"""Importance weights in log space: their sums, intervals and resampling."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.bounds import clopper_pearson
from lightning_reliability.tensors.normal import Z_95
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.rows import Rows, running_sum

# If none of n draws fails, the 95% interval of p ends at about this over n. It is -ln 0.025.
NO_HIT_BOUND = 3.7
# The named importance samplers flag a result that rests on fewer effective samples than this.
FEWEST_EFFECTIVE_SAMPLES = 50
# A standard error of this over n gives a 95% interval that reaches NO_HIT_BOUND over n.
_UNSEEN_ERROR = 1.9
# Student's 97.5% quantile is the normal's plus this over the sample's size, to first order.
_STUDENT_TERM = 2.4
# An input draws at least this many samples at a time, however many inputs share a batch.
_FEWEST_AT_A_TIME = 256

CountT = TypeVar("CountT", float, Tensor)


def unseen_variance(count: CountT) -> CountT:
    """Return the variance of ln p that `count` samples leave room for even if they all agree."""
    return (_UNSEEN_ERROR / count) ** 2


@dataclass
class WeightSums(Rows):
    """Running sums of independent weights whose mean is p; each [inputs], float64."""

    log_sum: Tensor
    log_sum_squares: Tensor
    log_largest: Tensor
    count: Tensor

    @classmethod
    def empty(cls, problem: Problem) -> WeightSums:
        """Return the sums of no weights."""
        return cls(
            log_sum=problem.full(-math.inf),
            log_sum_squares=problem.full(-math.inf),
            log_largest=problem.full(-math.inf),
            count=problem.full(0.0),
        )

    def add(self, log_weights: Tensor) -> WeightSums:
        """Return new sums that also hold the weights [inputs, samples]."""
        log_weights = log_weights.double()
        return WeightSums(
            log_sum=torch.logaddexp(self.log_sum, log_weights.logsumexp(1)),
            log_sum_squares=torch.logaddexp(self.log_sum_squares, (2 * log_weights).logsumexp(1)),
            log_largest=torch.maximum(self.log_largest, log_weights.amax(1)),
            count=self.count + log_weights.shape[1],
        )

    @property
    def log_mean(self) -> Tensor:
        """The logarithm of the mean weight, which estimates ln p."""
        return self.log_sum - self.count.clamp(min=1).log()

    @property
    def effective_size(self) -> Tensor:
        """The effective sample size, (Σw)² / Σw²."""
        return (2 * self.log_sum - self.log_sum_squares).exp().nan_to_num(0.0)

    @property
    def largest_share(self) -> Tensor:
        """The largest weight's share of the sum."""
        return (self.log_largest - self.log_sum).exp().nan_to_num(1.0)

    @property
    def dominated(self) -> Tensor:
        """Whether one weight outweighs all the others."""
        return self.largest_share > 0.5

    @property
    def half_width(self) -> Tensor:
        """Half the width of the 95% interval of ln p."""
        size = self.effective_size.clamp(min=1)
        count = self.count.clamp(min=1)
        variance = (1 / size - 1 / count).clamp(min=0) + unseen_variance(count)
        return (Z_95 + _STUDENT_TERM / size) * variance.sqrt()

    def outcome(self, least_size: float = 0) -> Outcome:
        """Return the mean and its interval.

        It is flagged if one sample carries it, or if its effective size is under `least_size`.
        """
        log_p = self.log_mean
        half_width = self.half_width
        size = self.effective_size
        # Weights are skewed: a run that missed the large ones is both low and sure of itself.
        skew = half_width**2 / 4
        outcome = Outcome.of(
            log_p,
            log_p - half_width,
            log_p + half_width + skew,
            effective_sample_size=size,
            largest_weight_share=self.largest_share,
        )
        none_failed = size == 0
        outcome.revise(none_failed, log_p=0.0, log_upper=0.0)
        outcome.flag(self.count == 0, Doubt.OUT_OF_CALLS)
        outcome.flag(none_failed, Doubt.NO_FAILURE)
        return outcome.flag((size < least_size) | self.dominated, Doubt.FEW_SAMPLES)


def sum_weights(
    problem: Problem, samples: int, log_weights: Callable[[slice, int], Tensor]
) -> WeightSums:
    """Sum `log_weights(rows, count)` over `samples` draws an input, a model call at a time."""
    sums = WeightSums.empty(problem)
    drawn = 0
    while drawn < samples:
        # The batch size is read each time, since it shrinks when memory runs out.
        batch_size = problem.batch_size
        count = min(samples - drawn, max(batch_size // len(problem), _FEWEST_AT_A_TIME), batch_size)
        sums = sums.add(torch.cat([log_weights(rows, count) for rows in problem.tiles(count)]))
        drawn += count
    return sums


def shifted_normal_sums(problem: Problem, shift: Tensor, samples: int) -> WeightSums:
    """Draw latents y from N(s, I), with s the `shift` [inputs, 1, dim], and sum their weights.

    A draw that fails weighs φ(y) / φ(y - s) = exp(|s|²/2 - y·s), and any other weighs nothing.
    """

    def log_weights(rows: slice, count: int) -> Tensor:
        tile = problem.take(rows)
        center = shift[rows]
        offsets = tile.draw(count)
        # With y = s + offset, the exponent is -offset·s - |s|²/2.
        log_ratio = -(offsets @ center.mT)[..., 0].double() - center.double().square().sum(-1) / 2
        is_safe = tile.scores(offsets.add_(center)) < 0
        return log_ratio.masked_fill(is_safe, -math.inf)

    return sum_weights(problem, samples, log_weights)


def binomial_interval(hits: Tensor, trials: Tensor, tail: float = 0.025) -> tuple[Tensor, Tensor]:
    """Return the logarithms of Clopper and Pearson's bounds, each wrong with the chance `tail`."""
    lower, upper = clopper_pearson(hits.cpu().numpy(), trials.cpu().numpy(), tail)
    log_lower = torch.from_numpy(lower).to(hits.device).log()
    log_upper = torch.from_numpy(upper).to(hits.device).log()
    return log_lower, log_upper


def binomial_outcome(hits: Tensor, trials: Tensor) -> Outcome:
    """Return the share of hits with its exact interval, or without a hit its upper end, flagged."""
    log_lower, log_upper = binomial_interval(hits, trials)
    log_p = torch.where(hits > 0, (hits / trials).log(), log_upper)
    outcome = Outcome.of(log_p, log_lower, log_upper).mark_counted(hits)
    outcome.flag(trials == 0, Doubt.OUT_OF_CALLS)
    return outcome.flag(hits == 0, Doubt.NO_FAILURE)


def effective_size(log_weights: Tensor) -> Tensor:
    """Return the effective sample size (Σw)² / Σw² over the last axis."""
    return (2 * log_weights.logsumexp(-1) - (2 * log_weights).logsumexp(-1)).exp()


def resample(weights: Tensor, count: int, random: Randomness) -> Tensor:
    """Choose `count` indices into each row of weights [inputs, k] by systematic resampling.

    The indices of a row come in rising order.
    """
    cumulative = running_sum(weights.double())
    offset = random.uniform(len(weights), 1).double()
    spacing = cumulative[:, -1:] / count
    grid = (torch.arange(count, device=weights.device) + offset) * spacing
    return torch.searchsorted(cumulative, grid).clamp(max=weights.shape[1] - 1)
