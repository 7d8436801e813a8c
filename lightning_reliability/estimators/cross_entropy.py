"""Cross-entropy importance sampling (Rubinstein and Kroese), over shifted normals."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from lightning_reliability.errors import check_between, check_count
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import short_plain_run
from lightning_reliability.methods.sampling.screening import mode_scale
from lightning_reliability.methods.sampling.weights import (
    FEWEST_EFFECTIVE_SAMPLES,
    WeightSums,
    effective_size,
    shifted_normal_sums,
)
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import dot, unit
from lightning_reliability.tensors.rows import where_true


@dataclass(frozen=True, kw_only=True)
class CrossEntropyIS(Estimator):
    """Move a normal's mean to that of its best samples, level by level, then sample from it.

    It needs no gradient. One mean describes one failure region: of several, it may find only one
    and not know it.

    Args:
        num_samples: Draws an iteration, and for the final estimate; more than the dimension.
        quantile: The share of the draws that sets the next mean.
        max_iterations: The most levels that the search for the mean may take.
    """

    num_samples: int = 10_000
    quantile: float = 0.1
    max_iterations: int = 30
    max_calls: int = 100_000_000
    _usual_calls = 100_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("num_samples", self.num_samples, 10)
        check_between("quantile", self.quantile, 0, 1)
        check_count("max_iterations", self.max_iterations)

    def _check(self, problem: Problem) -> None:
        if problem.dim > self.num_samples:
            raise ValueError(
                f"CrossEntropyIS cannot learn a mean in {problem.dim} dimensions from "
                f"{self.num_samples} samples. Raise `num_samples`, or use 'auto'."
            )

    def _latents_held(self, problem: Problem) -> int:
        return self.num_samples

    def _run(self, problem: Problem) -> Outcome:
        outcome = Outcome.unknown(problem)
        means = problem.zeros(1, problem.dim)
        last_levels = problem.zeros() - math.inf
        scale = None
        rows = problem.positions()
        for _ in range(self.max_iterations):
            searching = problem.take(rows)
            # An iteration must leave the calls for the final estimate.
            if searching.common_calls_left < 2 * self.num_samples:
                return outcome

            # Draw around each mean. The first draws, of all inputs, put the modes on one scale.
            mean = means[rows]
            offsets = searching.draw(self.num_samples)
            mode_scores = searching.mode_scores(offsets + mean)
            if scale is None:
                scale = mode_scale(mode_scores)
            scores = (mode_scores * scale[rows]).amax(-1)

            # Move each mean to the weighted mean of the draws that reach the level.
            level = self._level(scores)
            log_weights = -(offsets @ mean.mT)[..., 0] - mean.square().sum(-1) / 2
            log_weights = log_weights.double().masked_fill(scores < level[:, None], -math.inf)
            means[rows] = mean + _denoised_step(offsets, log_weights, mean)

            # The probability above a level that is below zero bounds p from above.
            bound = WeightSums.empty(searching).add(log_weights).outcome(FEWEST_EFFECTIVE_SAMPLES)
            arrived = level == 0
            at_floor = ~arrived & (bound.log_upper < problem.log_floor)
            stalled = ~arrived & ~at_floor & (level == last_levels[rows])
            last_levels[rows] = level

            self._sample_into(outcome, problem, rows[arrived], means)
            outcome.put(rows[at_floor], bound.take(where_true(at_floor)))
            _look_plainly_into(outcome, problem, rows[stalled], Doubt.PLATEAU)
            rows = rows[~(arrived | at_floor | stalled)]
            if not len(rows):
                return outcome
        _look_plainly_into(outcome, problem, rows, Doubt.NO_FAILURE)
        return outcome

    def _level(self, scores: Tensor) -> Tensor:
        """Return the lowest score among each input's best draws, or zero if that is lower."""
        num_best = max(2, round(self.quantile * self.num_samples))
        return scores.topk(num_best, dim=1).values[:, -1].clamp(max=0)

    def _sample_into(self, outcome: Outcome, problem: Problem, rows: Tensor, means: Tensor) -> None:
        """Put the final estimate of any `rows`, from draws around their means, into `outcome`."""
        if not len(rows):
            return
        sums = shifted_normal_sums(problem.take(rows), means[rows], self.num_samples)
        estimate = sums.outcome(FEWEST_EFFECTIVE_SAMPLES)
        outcome.put(rows, estimate.note(shift=means[rows, 0].norm(dim=-1)))


def _look_plainly_into(outcome: Outcome, problem: Problem, rows: Tensor, doubt: Doubt) -> None:
    """Put what plain draws show of any `rows` whose search has failed into `outcome`."""
    if len(rows):
        outcome.put(rows, short_plain_run(problem.take(rows), doubt))


def _denoised_step(offsets: Tensor, log_weights: Tensor, mean: Tensor) -> Tensor:
    """Return the weighted mean of the offsets, less the sideways part that chance alone explains.

    In many dimensions that part would make the next weights worse, and so on until they collapse.
    """
    step = log_weights.softmax(1).to(offsets.dtype)[:, None] @ offsets
    direction = unit(mean)
    onward = dot(step, direction)[..., None] * direction
    sideways = step - onward
    # James and Stein's shrinkage counts two fewer dimensions than the dim - 1 that lie sideways.
    dimensions = max(offsets.shape[-1] - 3, 0)
    square_by_chance = (dimensions / effective_size(log_weights)).to(offsets.dtype)
    square = dot(sideways, sideways).clamp(min=1e-30)
    share_kept = (1 - square_by_chance[:, None] / square).clamp(min=0)
    return onward + share_kept[..., None] * sideways
