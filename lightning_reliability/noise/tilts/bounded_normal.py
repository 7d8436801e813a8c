"""The tilts of Gaussian noise with bounds, which are shifted normal laws within the same bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.noise.independent import SymmetricMap, standard_bounds
from lightning_reliability.noise.tilts.atoms import LawWithAtoms, with_atoms
from lightning_reliability.noise.tilts.family import Family, Moments, Sampler
from lightning_reliability.tensors import normal


class _MirroredBounds(NamedTuple):
    """The interval [low, high] as N(θ, 1) sees it, mirrored where θ < 0.

    A strong tilt then always leaves the interval in its lower tail, where floats are dense.

    Attributes:
        side: The sign of θ.
        start: The lower end of side·([low, high] - θ).
        mass: The chance that N(θ, 1) falls in [low, high].
    """

    side: Tensor
    start: Tensor
    mass: Tensor


@dataclass
class BoundedNormalTilts(Family):
    """Tilts of a standard normal t that is clipped or truncated to [low, high].

    Attributes:
        log_masses: The logarithms of the atom at `low`, of the factor on the normal density between
            the bounds, and of the atom at `high`, [inputs, 3, dim].
    """

    low: Tensor
    high: Tensor
    log_masses: Tensor
    largest_theta = 30.0

    def moments(self, theta: Tensor) -> Moments:
        precise = self._tilted_law(theta.double()).moments
        return Moments(*(moment.to(theta.dtype) for moment in precise))

    def sampler(self, theta: Tensor) -> Sampler:
        theta = theta.double()
        side, start, mass = self._mirrored_bounds(theta)
        law = self._tilted_law(theta)
        slope = mass / law.between.clamp(min=1e-200)
        first_atom = torch.where(side > 0, law.at_low, law.at_high)
        offset = normal.cdf(start) - slope * first_atom
        parameters = torch.broadcast_tensors(theta, side, offset, slope, self.low, self.high)
        return _BoundedNormal(*parameters).with_sample_axis()

    def _mirrored_bounds(self, theta: Tensor) -> _MirroredBounds:
        side = torch.ones_like(theta).copysign(theta)
        mirrored_low = side * (self.low - theta)
        mirrored_high = side * (self.high - theta)
        start = torch.minimum(mirrored_low, mirrored_high)
        end = torch.maximum(mirrored_low, mirrored_high)
        mass = (normal.cdf(end) - normal.cdf(start)).clamp(min=1e-300)
        return _MirroredBounds(side, start, mass)

    def _tilted_law(self, theta: Tensor) -> LawWithAtoms:
        """Return the law under the tilt θ, whose continuous part is N(θ, 1) within the bounds.

        With a = low - θ, b = high - θ and Z = Φ(b) - Φ(a), that part has

            ψ = θ² / 2 + ln Z
            mean = θ + (φ(a) - φ(b)) / Z
            variance = 1 + (a·φ(a) - b·φ(b)) / Z - (mean - θ)²
        """
        mass = self._mirrored_bounds(theta).mass
        a = self.low - theta
        b = self.high - theta
        density_at_low = normal.log_pdf(a).exp() / mass
        density_at_high = normal.log_pdf(b).exp() / mass
        shift = density_at_low - density_at_high
        variance = (1 + a * density_at_low - b * density_at_high - shift**2).clamp(min=1e-12)
        inner = Moments(log_mgf=theta**2 / 2 + mass.log(), mean=theta + shift, variance=variance)
        return with_atoms(inner, self.log_masses, self.low, self.high, theta)


def bounded_normal_family(noise: SymmetricMap) -> BoundedNormalTilts:
    """Return the tilts of Gaussian noise that is clipped or truncated to its bounds."""
    low, high = standard_bounds(noise.to_input)
    # A bound further away than this is never met, even by the strongest tilt.
    farthest = 2 * BoundedNormalTilts.largest_theta
    low = low.clamp(-farthest, farthest)
    high = high.clamp(-farthest, farthest)
    if noise.tails is None:
        # Clipping turns each tail into an atom, and leaves the density between them as it is.
        log_masses = [torch.special.log_ndtr(low), 0 * low, torch.special.log_ndtr(-high)]
    else:
        # Truncation leaves no atoms, and scales the density up to a mass of one.
        no_atom = torch.full_like(low, -math.inf)
        log_masses = [no_atom, -(normal.cdf(high) - normal.cdf(low)).log(), no_atom]
    return BoundedNormalTilts(noise.to_input, low, high, torch.cat(log_masses, 1))


@dataclass
class _BoundedNormal(Sampler):
    """The sampler t = θ + side·Φ⁻¹(offset + slope·Φ(side·z)), clamped to [low, high].

    `side` is the sign of θ, as in `_MirroredBounds`. `offset` and `slope` send the draws that are
    not on an atom to the inside of the bounds. The others land beyond, and are clamped onto theirs.
    """

    theta: Tensor
    side: Tensor
    offset: Tensor
    slope: Tensor
    low: Tensor
    high: Tensor

    def __call__(self, z: Tensor) -> Tensor:
        probability = torch.addcmul(self.offset, self.slope, normal.cdf(self.side * z))
        t = torch.addcmul(self.theta, self.side, normal.quantile(probability))
        return t.clamp(self.low, self.high).to(z.dtype)
