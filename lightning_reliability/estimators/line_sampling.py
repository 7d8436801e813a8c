"""Line sampling (Koutsourelakis et al., 2004)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.errors import check_count
from lightning_reliability.estimators.attack_based import AttackBased
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.weights import FEWEST_EFFECTIVE_SAMPLES, sum_weights
from lightning_reliability.methods.search.design_point import DesignPoint, flag_poor_point
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import dot, unit

# A line is searched for its crossing in these strides, and then in this many finer steps.
_STRIDES = (1.0, 2.0, 4.0, 8.0)
_REFINEMENTS = 6
# A line also takes one call at its start, and two for the check.
_CALLS_A_LINE = 1 + len(_STRIDES) + _REFINEMENTS + 2
# A design point nearer to the origin than this shows no direction, so its gradient gives one.
_LEAST_BETA = 1e-3
# The check takes a crossing to lie within these ends, even if the line never crosses.
_CHECKED_RANGE = (-20, 40)
# A result is flagged if lines that fail the check hold more than this share of it.
_MOST_VIOLATING_SHARE = 0.05

# A function that scores one position on each line, [inputs, lines].
_ScoreAlongLines = Callable[[Tensor], Tensor]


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
        at_origin = (beta.abs() < _LEAST_BETA)[..., None]
        toward_failure = point.u * beta.sign()[..., None]
        directions = unit(torch.where(at_origin, point.gradient, toward_failure))
        log_violating_sum = problem.full(-math.inf)

        def log_weights(rows: slice, count: int) -> Tensor:
            """Draw lines and return ln Φ(-c) of each, adding up those that fail the check."""
            tile = problem.take(rows)
            direction = directions[rows]
            feet = tile.draw(count)
            feet -= dot(feet, direction)[..., None] * direction
            score_at = partial(_score_along_lines, tile, feet, direction)

            crossings = _crossings(score_at, start=beta[rows].expand(-1, count))
            log_tails = torch.special.log_ndtr(-crossings.double())
            log_violating = log_tails.masked_fill(_is_half_line(score_at, crossings), -math.inf)
            log_violating_sum[rows] = log_violating_sum[rows].logaddexp(log_violating.logsumexp(1))
            return log_tails

        num_lines = min(self.num_lines, problem.common_calls_left // _CALLS_A_LINE)
        sums = sum_weights(problem, num_lines, log_weights)
        outcome = flag_poor_point(sums.outcome(FEWEST_EFFECTIVE_SAMPLES), point)
        is_violated = log_violating_sum - sums.log_sum > math.log(_MOST_VIOLATING_SHARE)
        return outcome.flag(is_violated, Doubt.NOT_A_HALF_LINE)


def _score_along_lines(
    problem: Problem, feet: Tensor, direction: Tensor, position: Tensor
) -> Tensor:
    """Score the latent at a `position` on each line that runs through one of the `feet`."""
    return problem.scores(torch.addcmul(feet, position[..., None], direction))


def _is_half_line(score_at: _ScoreAlongLines, crossings: Tensor) -> Tensor:
    """Return whether each line still fails past its crossing, and is safe at its mirror image."""
    crossings = crossings.clamp(*_CHECKED_RANGE)
    # Beyond c, a normal tail falls by e in about 1 / c. So most of it lies before this position.
    further_out = crossings.clamp(min=0) + 2 / crossings.clamp(min=2)
    is_safe_again = score_at(further_out) < 0
    fails_opposite = (score_at(-crossings) >= 0) & (crossings > 0)
    return ~is_safe_again & ~fails_opposite


class _LinePoint(NamedTuple):
    """A position on each line, with its score."""

    position: Tensor
    score: Tensor

    def moved_to(self, other: _LinePoint, where: Tensor) -> _LinePoint:
        """Return the `other` point on the lines `where` a mask holds, and this one elsewhere."""
        return _LinePoint(
            torch.where(where, other.position, self.position),
            torch.where(where, other.score, self.score),
        )


def _crossings(score_at: _ScoreAlongLines, start: Tensor) -> Tensor:
    """Return where each line first changes side, going from `start`; ±inf if it does not."""
    near = _LinePoint(start, score_at(start))
    far = near
    start_fails = near.score >= 0

    # Stride on until the crossing lies between the near point and the far one.
    is_searching = torch.ones_like(start_fails)
    for stride in _STRIDES:
        position = far.position + torch.where(start_fails, -stride, stride)
        near = near.moved_to(far, where=is_searching)
        far = far.moved_to(_LinePoint(position, score_at(position)), where=is_searching)
        is_searching = (far.score >= 0) == start_fails
        if not is_searching.any():
            break

    # Close in on it. Halving, in turn with the secant, keeps a curved score from pinning one end.
    for refinement in range(_REFINEMENTS):
        is_secant_step = refinement % 2 == 1
        position = _secant(near, far) if is_secant_step else (near.position + far.position) / 2
        trial = _LinePoint(position, score_at(position))
        has_crossed = (trial.score >= 0) != start_fails
        near = near.moved_to(trial, where=~has_crossed)
        far = far.moved_to(trial, where=has_crossed)

    never = torch.where(start_fails, -math.inf, math.inf)
    return torch.where(is_searching, never, _secant(near, far))


def _secant(near: _LinePoint, far: _LinePoint) -> Tensor:
    """Return the position between two points at which a straight score would be zero."""
    share = (near.score / (near.score - far.score)).nan_to_num(0.5).clamp(0, 1)
    return near.position.lerp(far.position, share)
