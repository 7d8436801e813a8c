"""Choose the strength of a tilt so that a linearised score has mean zero under it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.noise.tilts import Family
from lightning_reliability.tensors.normal import dot
from lightning_reliability.tensors.rows import Rows

_MOST_ITERATIONS = 8
# One Newton step changes the strength by at most this factor, or by so many radii from zero.
_BOLDEST_FACTOR, _BOLDEST_START = 4, 3
# Below these radii a tilt's growth is that of the noise itself, and it may fall back to none.
_FAINT, _VANISHING = 0.1, 0.3
# How far, in standard deviations, a tilt may miss: always, and for each one that it falls short
# anyway, up to the last number. More saves iterations, and makes the weights less even.
_MISS, _MISS_IF_SHORT, _FAR_SHORT = 0.05, 0.2, 5
_ROUGH_MISS = 0.6
_TINY = 1e-30


@dataclass
class Tilt(Rows):
    """One tilt a row, θ = strength·direction.

    Attributes:
        theta: [rows, 1, dim].
        variance: Of each coordinate under the tilt.
        log_mgf: ψ(θ); [rows, 1], as are the rest.
        spread: The standard deviation of direction·t under the tilt.
        shortfall: How many of those the boundary lies beyond the tilt's mean.
        radius: √(2·KL(tilt‖noise)); for a shifted normal, the length of the shift.
    """

    theta: Tensor
    variance: Tensor
    log_mgf: Tensor
    strength: Tensor
    spread: Tensor
    shortfall: Tensor
    radius: Tensor

    @property
    def rate(self) -> Tensor:
        """About -ln p. It is the KL divergence, extrapolated where the tilt stops short."""
        short = self.shortfall.clamp(0, 1e3)
        return self.radius**2 / 2 + (self.strength * self.spread + short / 2) * short


def solve_tilt(
    family: Family,
    direction: Tensor,
    boundary: Tensor,
    strength: Tensor,
    radius: Tensor,
    roughly: bool,
) -> Tilt:
    """Newton's method for E[direction·t] = boundary, stopping short at `radius`.

    Args:
        direction: Unit vectors [rows, 1, dim].
        strength: The first guess, [rows, 1].
        roughly: Whether the direction is itself only a first guess.
    """
    squares = direction.square()
    for _ in range(_MOST_ITERATIONS):
        theta = (strength[..., None] * direction).clamp_(-family.limit, family.limit)
        log_mgfs, mean, variance = (
            family.moments(theta) if strength.any() else family.at_rest(theta)
        )
        log_mgf = log_mgfs.sum(-1)
        spread = dot(squares, variance).clamp(min=_TINY).sqrt()
        reached = (2 * (dot(theta, mean) - log_mgf)).clamp(min=0).sqrt()
        shortfall = (boundary - dot(direction, mean)) / spread
        tilt = Tilt(theta, variance, log_mgf, strength, spread, shortfall, reached)
        # d(radius) / d(strength) is strength·spread² / radius, and the spread at zero.
        growth = torch.where(reached > _FAINT, strength * spread**2 / reached, spread)
        step = torch.minimum(shortfall / spread, (radius - reached) / growth.clamp(min=_TINY))
        most = (_BOLDEST_FACTOR * strength + _BOLDEST_START * radius).clamp(max=family.limit * 10)
        wanted = torch.minimum((strength + step).maximum(strength / _BOLDEST_FACTOR), most)
        wanted = wanted.masked_fill((step < -strength) & (reached < _VANISHING), 0.0)
        # Only a tilt that meets the boundary needs to be exact.
        slack = (_ROUGH_MISS if roughly else _MISS) + _MISS_IF_SHORT * shortfall.clamp(
            0, _FAR_SHORT
        )
        if ((wanted - strength).abs() * spread <= slack).all():
            break
        strength = wanted
    return tilt


def tilt_at(family: Family, direction: Tensor, radius: Tensor) -> Tilt:
    """The tilts along `direction` [rows, tilts, dim] that are about `radius` from the noise."""
    spread = dot(direction.square(), family.at_rest(direction).variance)
    strength = radius / spread.clamp(min=_TINY).sqrt()
    return solve_tilt(family, direction, torch.full_like(radius, 1e9), strength, radius, True)
