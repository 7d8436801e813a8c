"""Line sampling (Koutsourelakis et al., 2004)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.errors import check_count
from lightning_reliability.estimators.base import AttackBased
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.weights import sum_weights
from lightning_reliability.methods.search.design_point import DesignPoint, flag_poor_point
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import dot, unit

_STRIDES = (1.0, 2.0, 4.0, 8.0)
_REFINEMENTS = 6
_CALLS_A_LINE = 1 + len(_STRIDES) + _REFINEMENTS + 2


@dataclass(frozen=True, kw_only=True)
class LineSampling(AttackBased):
    """Average Φ(-c) over random lines parallel to the design point, c being where each crosses.

    It assumes that a line fails from its crossing onward, and only there. Two more points a line
    check that.

    Args:
        num_lines: Lines an input; each takes up to 13 calls.
    """

    num_lines: int = 1000
    max_calls: int = 1_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("num_lines", self.num_lines)

    def _from_point(self, problem: Problem, point: DesignPoint) -> Outcome:
        beta = point.beta.to(point.u.dtype)[:, None]
        at_origin = (beta.abs() < 1e-3)[..., None]
        direction = unit(torch.where(at_origin, point.gradient, point.u * beta.sign()[..., None]))
        log_violating = problem.full(-math.inf)

        def log_weights(rows: slice, count: int) -> Tensor:
            part, along = problem.take(rows), direction[rows]
            z = part.draw(count)
            z -= dot(z, along)[..., None] * along

            def score(c: Tensor) -> Tensor:
                return part.scores(torch.addcmul(z, c[..., None], along))

            crossing = _crossings(score, beta[rows].expand(-1, count))
            log_tail = torch.special.log_ndtr(-crossing.double())
            near = crossing.clamp(-20, 40)
            closes = score(near.clamp(min=0) + 2 / near.clamp(min=2)) < 0
            mirrored = (score(-near) >= 0) & (near > 0.5)
            violating = log_tail.masked_fill(~closes & ~mirrored, -math.inf).logsumexp(1)
            log_violating[rows] = log_violating[rows].logaddexp(violating)
            return log_tail

        lines = min(self.num_lines, problem.common_calls_left // _CALLS_A_LINE)
        sums = sum_weights(problem, lines, log_weights)
        outcome = flag_poor_point(sums.outcome(least_size=50), point)
        return outcome.flag(log_violating - sums.log_sum > math.log(0.05), Doubt.NOT_A_HALF_LINE)


def _crossings(score: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """Where each line first changes side, going from `start`; ±inf if it does not."""
    near, near_score = start, score(start)
    fails = near_score >= 0
    far, far_score, bracketed = near, near_score, torch.zeros_like(fails)
    for stride in _STRIDES:
        trial = far + torch.where(fails, -stride, stride)
        trial_score = score(trial)
        near, near_score = near.where(bracketed, far), near_score.where(bracketed, far_score)
        far, far_score = far.where(bracketed, trial), far_score.where(bracketed, trial_score)
        bracketed = (far_score >= 0) != fails
        if bracketed.all():
            break

    def secant() -> Tensor:
        return near.lerp(far, (near_score / (near_score - far_score)).nan_to_num(0.5).clamp(0, 1))

    for number in range(_REFINEMENTS):
        # Halving in turn keeps a curved score from pinning one end.
        trial = secant() if number % 2 else (near + far) / 2
        trial_score = score(trial)
        crossed = (trial_score >= 0) != fails
        near, near_score = near.where(crossed, trial), near_score.where(crossed, trial_score)
        far, far_score = trial.where(crossed, far), trial_score.where(crossed, far_score)
    return torch.where(bracketed, secant(), torch.where(fails, -math.inf, math.inf))
