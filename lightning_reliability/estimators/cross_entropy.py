"""Cross-entropy importance sampling (Rubinstein and Kroese), over shifted normals."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from lightning_reliability.errors import check_between, check_count
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import plain_look
from lightning_reliability.methods.sampling.screening import mode_scale
from lightning_reliability.methods.sampling.weights import (
    WeightSums,
    effective_size,
    shifted_normal_sums,
)
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import dot, unit
from lightning_reliability.tensors.rows import where_true

_LEAST_SIZE = 50


@dataclass(frozen=True, kw_only=True)
class CrossEntropyIS(Estimator):
    """Move a normal's mean to that of its best samples, level by level, then sample from it.

    It needs no gradient. One mean describes one failure region: of several, it may find only one
    and not know it.

    Args:
        num_samples: Draws an iteration, and for the final estimate; more than the dimension.
        quantile: The share of the draws that sets the next mean.
        max_iterations: Of the search.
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
        outcome, shift = Outcome.unknown(problem), problem.zeros(1, problem.dim)
        last_level, scale = problem.zeros() - math.inf, None
        rows, count = problem.positions(), self.num_samples
        for _ in range(self.max_iterations):
            if not len(rows) or problem.take(rows).common_calls_left < 2 * count:
                return outcome
            part, center = problem.take(rows), shift[rows]
            noise = part.draw(count)
            scores = part.mode_scores(noise + center)
            scale = mode_scale(scores) if scale is None else scale
            scores = (scores * scale[rows]).amax(-1)
            elite = max(2, round(self.quantile * count))
            level = scores.topk(elite, dim=1).values[:, -1].clamp(max=0)
            log_weights = -(noise @ center.mT)[..., 0] - center.square().sum(-1) / 2
            log_weights = log_weights.double().masked_fill(scores < level[:, None], -math.inf)
            shift[rows] = center + _denoised_step(noise, log_weights, center)

            # What lies above a level below zero bounds p from above.
            above = WeightSums.empty(part).add(log_weights).outcome(_LEAST_SIZE)
            arrived = level == 0
            deep = ~arrived & (above.log_upper < problem.log_floor)
            stalled = ~arrived & ~deep & (level == last_level[rows])
            last_level[rows] = level
            if len(done := rows[arrived]):
                sums = shifted_normal_sums(problem.take(done), shift[done], count)
                outcome.put(done, sums.outcome(_LEAST_SIZE).note(shift=shift[done, 0].norm(dim=-1)))
            outcome.put(rows[deep], above.take(where_true(deep)))
            if len(done := rows[stalled]):
                outcome.put(done, plain_look(problem.take(done), Doubt.PLATEAU))
            rows = rows[~arrived & ~deep & ~stalled]
        if len(rows):
            outcome.put(rows, plain_look(problem.take(rows), Doubt.NO_FAILURE))
        return outcome


def _denoised_step(noise: Tensor, log_weights: Tensor, center: Tensor) -> Tensor:
    """The weighted mean of the draws, less the sideways part that chance alone explains.

    In many dimensions that part would make the next weights worse, and so on until they collapse.
    """
    step = log_weights.softmax(1).to(noise.dtype)[:, None] @ noise
    onward = dot(step, unit(center))[..., None] * unit(center)
    sideways = step - onward
    chance = (max(noise.shape[-1] - 3, 0) / effective_size(log_weights)).to(noise.dtype)
    keep = (1 - chance[:, None] / dot(sideways, sideways).clamp(min=1e-30)).clamp(min=0)
    return onward + keep[..., None] * sideways
