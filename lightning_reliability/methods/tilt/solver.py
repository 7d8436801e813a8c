"""Choose the strength of a tilt so that a linearised score has mean zero under it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import Family
from lightning_reliability.tensors.normal import dot
from lightning_reliability.tensors.rows import Rows

# Newton's method stops after this many steps, whatever it has reached.
_MOST_ITERATIONS = 8
# One Newton step weakens a tilt by at most this factor.
_BOLDEST_FACTOR = 4
# A strength is at most this many times the largest θ of one coordinate.
_STRONGEST = 10
# Below this radius, a tilt grows with its strength as it does at zero.
_FAINT = 0.1
# How far, in standard deviations, a tilt may miss the boundary. More saves iterations, and makes
# the weights less even.
_MISS = 0.25
# How far it may miss where the direction is itself only a first guess.
_ROUGH_MISS = 0.6
# A tilt that stops short anyway may miss by this much more for each standard deviation of its
# shortfall, up to `_FAR_SHORT` of them.
_MISS_IF_SHORT = 0.2
_FAR_SHORT = 5
_TINY = 1e-30


@dataclass
class Tilt(Rows):
    """One tilt a row, θ = strength·direction.

    Attributes:
        theta: [rows, 1, dim].
        variance: Of each coordinate under the tilt.
        log_mgf: ψ(θ); [rows, 1], as are the rest.
        mean: The mean of direction·t under the tilt.
        spread: Its standard deviation.
        shortfall: How many of those the boundary lies beyond that mean.
        radius: √(2·KL(tilt‖noise)); for a shifted normal, the length of the shift.
    """

    theta: Tensor
    variance: Tensor
    log_mgf: Tensor
    strength: Tensor
    mean: Tensor
    spread: Tensor
    shortfall: Tensor
    radius: Tensor

    @property
    def rate(self) -> Tensor:
        """An estimate of -ln p: the KL divergence, extrapolated to the boundary."""
        depth = self.strength * self.spread
        short = self.shortfall.clamp(max=1e3).maximum(-depth)
        return (self.radius**2 / 2 + (depth + short / 2) * short).clamp(min=0)


def solve_tilt(
    family: Family,
    direction: Tensor,
    boundary: Tensor,
    strength: Tensor,
    radius: Tensor,
    *,
    roughly: bool,
) -> Tilt:
    """Solve E[direction·t] = boundary by Newton's method, stopping short at `radius`.

    Args:
        direction: Unit vectors [rows, 1, dim].
        strength: The first guess, [rows, 1].
        roughly: Whether the direction is itself only a first guess.
    """
    squares = direction.square()
    miss = _ROUGH_MISS if roughly else _MISS
    for _ in range(_MOST_ITERATIONS):
        theta = (strength[..., None] * direction).clamp_(
            -family.largest_theta, family.largest_theta
        )
        moments = family.moments(theta)
        log_mgf = moments.log_mgf.sum(-1)
        mean = dot(direction, moments.mean)
        spread = dot(squares, moments.variance).clamp(min=_TINY).sqrt()
        tilt = Tilt(
            theta=theta,
            variance=moments.variance,
            log_mgf=log_mgf,
            strength=strength,
            mean=mean,
            spread=spread,
            shortfall=(boundary - mean) / spread,
            radius=(2 * (dot(theta, moments.mean) - log_mgf)).clamp(min=0).sqrt(),
        )
        strength = _next_strength(tilt, radius, family.largest_theta)
        # Only a tilt that meets the boundary needs to be exact.
        slack = miss + _MISS_IF_SHORT * tilt.shortfall.clamp(0, _FAR_SHORT)
        if ((strength - tilt.strength).abs() * spread <= slack).all():
            break
    return tilt


def first_strength(family: Family, direction: Tensor, boundary: Tensor, radius: Tensor) -> Tensor:
    """Guess the strength for `solve_tilt` from the noise's own moments, as if it were normal."""
    moments = family.untilted_moments(direction)
    spread = dot(direction.square(), moments.variance).clamp(min=_TINY).sqrt()
    shortfall = (boundary - dot(direction, moments.mean)) / spread
    return (shortfall.minimum(radius) / spread).clamp(0, _STRONGEST * family.largest_theta)


def adjusted_strength(family: Family, old: Tilt, boundary: Tensor, radius: Tensor) -> Tensor:
    """Guess the strength for `solve_tilt` from an `old` tilt in about the same direction."""
    aimed_anew = replace(old, shortfall=(boundary - old.mean) / old.spread)
    return _next_strength(aimed_anew, radius, family.largest_theta)


def _next_strength(tilt: Tilt, radius: Tensor, limit: float) -> Tensor:
    """Take one bounded Newton step toward the boundary or the `radius`, whichever is nearer."""
    strength = tilt.strength
    # d(radius) / d(strength) is strength·spread² / radius, and the spread at zero.
    growth = torch.where(tilt.radius > _FAINT, strength * tilt.spread**2 / tilt.radius, tilt.spread)
    to_radius = (radius - tilt.radius) / growth.clamp(min=_TINY)
    step = torch.minimum(tilt.shortfall / tilt.spread, to_radius)
    return (strength + step).maximum(strength / _BOLDEST_FACTOR).clamp(max=_STRONGEST * limit)


def tilt_at(family: Family, direction: Tensor, radius: Tensor) -> Tilt:
    """Return the tilts along `direction` [rows, tilts, dim] that are about `radius` far out."""
    out_of_reach = torch.full_like(radius, 1e9)
    strength = first_strength(family, direction, out_of_reach, radius)
    return solve_tilt(family, direction, out_of_reach, strength, radius, roughly=True)


def draw_at(problem: Problem, family: Family, direction: Tensor, radius: Tensor) -> Tensor:
    """Draw once from each of the tilts that `tilt_at` gives, as [rows, tilts, dim]."""
    theta = tilt_at(family, direction, radius).theta
    latents = problem.draw(theta.shape[1])
    return family.sampler(theta)(latents[:, :, None])[:, :, 0]
