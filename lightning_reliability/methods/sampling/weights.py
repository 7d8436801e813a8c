"""Importance weights in log space: their sums, intervals and resampling."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.bounds import clopper_pearson
from lightning_reliability.tensors.normal import Z_95
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.rows import Rows, running_sum


@dataclass
class WeightSums(Rows):
    """Running sums of independent weights whose mean is p; each [inputs], float64."""

    log_sum: Tensor
    log_sum_squares: Tensor
    log_largest: Tensor
    count: Tensor

    @classmethod
    def empty(cls, problem: Problem) -> WeightSums:
        nothing = problem.full(-math.inf)
        return cls(nothing, nothing.clone(), nothing.clone(), problem.full(0.0))

    def add(self, log_weights: Tensor) -> WeightSums:
        """Add weights [inputs, samples]."""
        log_weights = log_weights.double()
        return WeightSums(
            torch.logaddexp(self.log_sum, log_weights.logsumexp(1)),
            torch.logaddexp(self.log_sum_squares, (2 * log_weights).logsumexp(1)),
            torch.maximum(self.log_largest, log_weights.amax(1)),
            self.count + log_weights.shape[1],
        )

    @property
    def log_mean(self) -> Tensor:
        return self.log_sum - self.count.clamp(min=1).log()

    @property
    def effective_size(self) -> Tensor:
        """(Σw)² / Σw²."""
        return (2 * self.log_sum - self.log_sum_squares).exp().nan_to_num(0.0)

    @property
    def largest_share(self) -> Tensor:
        return (self.log_largest - self.log_sum).exp().nan_to_num(1.0)

    @property
    def dominated(self) -> Tensor:
        """Whether one weight outweighs all the others."""
        return self.largest_share > 0.5

    @property
    def half_width(self) -> Tensor:
        """Half the 95% interval of ln p."""
        size, count = self.effective_size.clamp(min=1), self.count.clamp(min=1)
        # Equal weights show no spread, yet leave room for a share of about 3 / count that differ.
        variance = (1 / size - 1 / count).clamp(min=0) + (1.9 / count) ** 2
        # Student's quantile, to first order in one over the effective size.
        return (Z_95 + 2.4 / size) * variance.sqrt()

    def outcome(self, least_size: float = 0) -> Outcome:
        """The mean and its interval, flagged when one sample carries it, or under `least_size`."""
        log_p, half, size = self.log_mean, self.half_width, self.effective_size
        # Weights are skewed: a run that missed the large ones is both low and sure of itself.
        outcome = Outcome.of(
            log_p,
            log_p - half,
            log_p + half + half**2 / 4,
            effective_sample_size=size,
            largest_weight_share=self.largest_share,
        )
        nothing = size == 0
        outcome.log_p.masked_fill_(nothing, 0.0)
        outcome.log_upper.masked_fill_(nothing, 0.0)
        outcome.flag(self.count == 0, Doubt.OUT_OF_CALLS).flag(nothing, Doubt.NO_FAILURE)
        return outcome.flag((size < least_size) | self.dominated, Doubt.FEW_SAMPLES)


def sum_weights(
    problem: Problem, samples: int, log_weights: Callable[[slice, int], Tensor]
) -> WeightSums:
    """Sum `log_weights(rows, count)` over `samples` draws an input, a model call at a time."""
    sums, done = WeightSums.empty(problem), 0
    while done < samples:
        count = min(samples - done, max(1, problem.runner.batch_size // len(problem), 256))
        count = min(count, problem.runner.batch_size)
        sums = sums.add(torch.cat([log_weights(rows, count) for rows in problem.tiles(count)]))
        done += count
    return sums


def shifted_normal_sums(problem: Problem, shift: Tensor, samples: int) -> WeightSums:
    """Importance sampling from N(shift, I), shift [inputs, 1, dim]: w = exp(|s|²/2 - u·s)."""

    def log_weights(rows: slice, count: int) -> Tensor:
        part, center = problem.take(rows), shift[rows]
        noise = part.draw(count)
        log_ratio = -(noise @ center.mT)[..., 0].double() - center.double().square().sum(-1) / 2
        return log_ratio.masked_fill(part.scores(noise.add_(center)) < 0, -math.inf)

    return sum_weights(problem, samples, log_weights)


def binomial_interval(hits: Tensor, trials: Tensor, tail: float = 0.025) -> tuple[Tensor, Tensor]:
    """The logarithms of Clopper and Pearson's bounds, each wrong with the chance `tail`."""
    lower, upper = clopper_pearson(hits.cpu().numpy(), trials.cpu().numpy(), tail)
    return torch.from_numpy(lower).to(hits.device).log(), torch.from_numpy(upper).to(
        hits.device
    ).log()


def binomial_outcome(hits: Tensor, trials: Tensor) -> Outcome:
    """Without a hit the result is the interval's upper end, flagged."""
    log_lower, log_upper = binomial_interval(hits, trials)
    log_p = torch.where(hits > 0, (hits / trials).log(), log_upper)
    outcome = Outcome.of(log_p, log_lower, log_upper, hits=hits)
    return outcome.flag(trials == 0, Doubt.OUT_OF_CALLS).flag(hits == 0, Doubt.NO_FAILURE)


def effective_size(log_weights: Tensor) -> Tensor:
    """(Σw)² / Σw² over the last axis."""
    return (2 * log_weights.logsumexp(-1) - (2 * log_weights).logsumexp(-1)).exp()


def resample(weights: Tensor, count: int, random: Randomness) -> Tensor:
    """Systematic resampling: `count` indices into each row of weights [inputs, k]."""
    total = running_sum(weights.double())
    steps = torch.arange(count, device=weights.device) + random.uniform(len(weights), 1).double()
    chosen = torch.searchsorted(total, steps * (total[:, -1:] / count))
    return chosen.clamp(max=weights.shape[1] - 1)
