"""Candidate tilts: one for each failure mode and starting point, refined a round at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.solver import (
    Tilt,
    adjusted_strength,
    first_strength,
    solve_tilt,
)
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import Family
from lightning_reliability.tensors.normal import dot, unit
from lightning_reliability.tensors.rows import Rows

_TINY = 1e-30
# The roughness of gradients that have no mean to speak of.
_ROUGHEST = 1e3
# The rate of a mode that the gradient cannot move.
STUCK_RATE = 1e9


@dataclass
class Candidates(Rows):
    """One candidate a row. Vectors are [rows, 1, dim] and the rest [rows, 1].

    Attributes:
        rate: An estimate of -ln p. A mode with no gradient has `STUCK_RATE`, or zero if it fails.
        direction: The direction of the mode's mean gradient in t, over draws from the tilt.
        length: The length of that mean.
        samples: How many gradients that mean is worth.
        roughness: Their variance across that direction, over the square of their mean. It is zero
            for a flat boundary.
        center: The running mean of t, at which the score is linearised.
        level: The running mean of the score.
        change: The variance that the last update of θ would add to the log weights.
        drift: How far the rate moved in that update.
        overshot: Whether every one of the last draws failed.
        passed: Whether its gradients ever pointed back, as they do beyond a summit of the score.
        log_evidence: The largest ln(noise / tilt) of a draw that failed. By Markov's inequality
            it is rarely far above ln p.
    """

    mode: Tensor
    tilt: Tilt
    rate: Tensor
    direction: Tensor
    length: Tensor
    samples: Tensor
    roughness: Tensor
    center: Tensor
    level: Tensor
    change: Tensor
    drift: Tensor
    overshot: Tensor
    passed: Tensor
    log_evidence: Tensor

    @classmethod
    def start(cls, mode: Tensor, theta: Tensor) -> Candidates:
        """Return candidates at the tilts `theta` that have seen no gradient yet."""

        def zeros() -> Tensor:
            return torch.zeros_like(theta[..., 0])

        tilt = Tilt(
            theta=theta,
            variance=torch.zeros_like(theta),
            log_mgf=zeros(),
            strength=theta.norm(dim=-1),
            mean=zeros(),
            spread=zeros(),
            shortfall=zeros(),
            radius=zeros(),
        )
        return cls(
            mode=mode,
            tilt=tilt,
            rate=zeros(),
            direction=torch.zeros_like(theta),
            length=zeros(),
            samples=zeros(),
            roughness=zeros(),
            center=torch.zeros_like(theta),
            level=zeros(),
            change=zeros(),
            drift=zeros(),
            overshot=zeros().bool(),
            passed=zeros().bool(),
            log_evidence=zeros() - math.inf,
        )

    @property
    def least_rate(self) -> Tensor:
        """The rate, less what the failure set's curvature can make up."""
        return self.rate / (1 + tuning.CURVATURE_GAIN * self.roughness)

    @property
    def mismatch(self) -> Tensor:
        """The variance that the roughness adds to the log weights."""
        depth = self.tilt.strength * self.tilt.spread
        return self.roughness * depth**2 / tuning.GRADIENT_EXCESS

    @property
    def settled(self) -> Tensor:
        """Whether more gradients would no longer improve the weights by much."""
        error = tuning.GRADIENT_EXCESS * self.mismatch / self.samples
        still = self.change < tuning.SETTLED_MOVE
        return still & (error < tuning.SETTLED_ERROR)


def farthest_radius(log_floor: float) -> float:
    """Return the radius one standard deviation beyond where a tilt is below the floor."""
    return math.sqrt(2 * (tuning.FLOOR_NATS - log_floor)) + 1


def refine(
    problem: Problem, family: Family, old: Candidates, t: Tensor, radius: Tensor
) -> Candidates:
    """Fold the gradients at t [rows, samples, dim] into the means, and solve for the new tilts."""
    count = t.shape[1]
    score, gradients = problem.gradients(t, old.mode)
    fresh = gradients.mean(1, keepdim=True)
    # Gradients from where the tilt was count for less the further it has moved since.
    moved = (old.change / (old.tilt.radius**2 + 1)).sqrt()
    kept = (1 - tuning.FORGETTING * moved).clamp(min=tuning.LEAST_KEPT)
    samples = old.samples * kept + count
    fresh_share = count / samples
    gradient = (old.direction * old.length[..., None]).lerp_(fresh, fresh_share[..., None])
    recent_share = fresh_share.clamp(min=0.5)
    center = old.center.lerp(t.mean(1, keepdim=True), recent_share[..., None])
    level = old.level.lerp(score.mean(1, keepdim=True), recent_share)

    direction = unit(gradient)
    length = dot(direction, gradient)
    divisor = length.clamp(min=_TINY)
    boundary = dot(direction, center) - (level / divisor).clamp(-1e9, 1e9)
    tilt = _next_tilt(family, old.tilt, direction, boundary, radius, is_first=count == 1)
    rate = torch.where(length == 0, (level < 0) * STUCK_RATE, tilt.rate)
    roughness = old.roughness
    if count > 1:
        deviations = _across(gradients, unit(fresh)).div_(divisor[..., None])
        roughness = roughness.lerp(_measured_roughness(deviations, tilt), recent_share)
    return Candidates(
        mode=old.mode,
        tilt=tilt,
        rate=rate,
        direction=direction,
        length=length,
        samples=samples,
        roughness=roughness,
        center=center,
        level=level,
        change=dot((tilt.theta - old.tilt.theta).square_(), tilt.variance),
        drift=(rate - old.rate).abs().minimum(rate) * (old.samples > 0),
        overshot=(score >= 0).all(1, keepdim=True),
        passed=old.passed | (dot(fresh, old.direction) < 0),
        log_evidence=old.log_evidence.maximum(_largest_failing_log_weight(old, t, score)),
    )


def _next_tilt(
    family: Family,
    old: Tilt,
    direction: Tensor,
    boundary: Tensor,
    radius: Tensor,
    *,
    is_first: bool,
) -> Tilt:
    """Solve for the new tilts, from a guess so good that one look at their moments often does."""
    if is_first:
        # Only a remembered tilt has a strength yet, and nothing else is known of it.
        guess = first_strength(family, direction, boundary, radius)
        strength = old.strength.where(old.strength > 0, guess)
    else:
        strength = adjusted_strength(family, old, boundary, radius)
    return solve_tilt(family, direction, boundary, strength, radius, roughly=is_first)


def _across(gradients: Tensor, direction: Tensor) -> Tensor:
    """Take out of `gradients`, in place, their part along the unit vector `direction`.

    Only a gradient that turns shows a bent boundary. Its length changes with any power or
    saturation of the score, which leaves the failures where they are.
    """
    return gradients.addcmul_(gradients @ direction.mT, direction, value=-1)


def _measured_roughness(deviations: Tensor, tilt: Tilt) -> Tensor:
    """Return the variance of gradients under the tilt, over the square of their mean.

    `deviations` [rows, samples, dim] are in lengths of the mean gradient, and are overwritten.
    """
    variance = (deviations.square_() @ tilt.variance.mT).sum(1) / (deviations.shape[1] - 1)
    return (variance / tilt.spread**2).nan_to_num(_ROUGHEST).clamp(max=_ROUGHEST)


def _largest_failing_log_weight(candidates: Candidates, t: Tensor, score: Tensor) -> Tensor:
    """Return the largest ln(noise / tilt) among the draws `t` that fail, or -inf; [rows, 1]."""
    log_weights = candidates.tilt.log_mgf - (t @ candidates.tilt.theta.mT)[..., 0]
    # A candidate that has only just started does not know its ψ(θ) yet.
    log_weights.masked_fill_((score < 0) | (candidates.samples == 0), -math.inf)
    return log_weights.amax(1, keepdim=True)
