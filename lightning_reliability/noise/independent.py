"""Noise that is independent between coordinates."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import torch
from torch import Tensor

from lightning_reliability.errors import check_choice
from lightning_reliability.noise.base import (
    ELEMENTWISE,
    AffineMap,
    Noise,
    NoiseMap,
    Pair,
    Parameter,
    check_extent,
    configurable,
    extent,
)
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.randomness import Randomness

Boundary = Literal["truncate", "clip"]
BOUNDARIES = ("truncate", "clip")


@dataclass
class BoxMap(NoiseMap):
    """Uniform on a box, which `box` places from [-1, 1] and may then clip."""

    box: AffineMap
    clipped: bool

    @property
    def dim(self) -> int:
        return self.box.dim

    def __call__(self, u: Tensor) -> Tensor:
        return self.box(torch.erf(u * math.sqrt(0.5)))

    def plain(self, random: Randomness, *shape: int) -> tuple[NoiseMap, Tensor]:
        return self.box, random.words(*shape, self.dim).mul_(2**-31)


@dataclass
class SymmetricMap(NoiseMap):
    """Normal or Laplace noise. `tails` [inputs, 2, dim] holds the masses that truncation cuts."""

    place: AffineMap
    laplace: bool
    tails: Tensor | None = None

    @property
    def dim(self) -> int:
        return self.place.dim

    def __call__(self, u: Tensor) -> Tensor:
        if self.tails is None and not self.laplace:
            return self.place(u)
        # Each half is measured from its own end, where the floats are dense.
        upper = u > 0
        side = 1 - 2 * upper.double()
        mass = normal.cdf((side * u).clamp(min=-normal.LATENT_LIMIT))
        if self.tails is not None:
            below, above = self.tails.split(1, dim=1)
            mass = torch.where(upper, above, below) + (1 - below - above) * mass
        standard = _laplace_quantile(mass) if self.laplace else normal.quantile(mass)
        return self.place((side * standard).to(u.dtype))


def _laplace_quantile(p: Tensor) -> Tensor:
    return torch.where(p <= 0.5, (2 * p).log(), -(2 - 2 * p).clamp(min=1e-300).log())


def standard_bounds(place: AffineMap) -> tuple[Tensor, Tensor]:
    """The bounds in units of the scale, in float64. A fixed coordinate has none."""
    if place.low is None or place.high is None:
        raise ValueError("The noise has no bounds.")
    fixed = (place.scale == 0) | (place.low == place.high)
    low, high = ((end - place.center).double() / place.scale for end in (place.low, place.high))
    return low.masked_fill(fixed, -math.inf), high.masked_fill(fixed, math.inf)


def symmetric(place: AffineMap, factor: Tensor, boundary: str, *, laplace: bool) -> SymmetricMap:
    place.scale = place.scale * factor
    if place.low is None or boundary == "clip":
        return SymmetricMap(place, laplace)
    low, high = standard_bounds(place)
    ends = torch.cat([low, -high], 1)
    return SymmetricMap(place, laplace, ends.exp() / 2 if laplace else normal.cdf(ends))


@configurable
@dataclass(frozen=True, eq=False)
class Uniform(Noise):
    """Uniform noise on the L∞ box: `x + radius * (2Φ(u) - 1)`.

    Args:
        radius: A number, a sequence with one value a channel, or a tensor that broadcasts against
            the inputs, batch dimension included. A zero fixes a coordinate.
        bounds: The range `(low, high)` of valid inputs.
        boundary: `"truncate"` is uniform on the part of the box inside `bounds`; `"clip"`
            saturates at them.
        normalization: The `(mean, std)` that the inputs were normalised with, so that `radius`
            and `bounds` can stay in the original units.
    """

    radius: Parameter
    bounds: Pair | None = None
    boundary: Boundary = "truncate"
    _: KW_ONLY
    normalization: Pair | None = None

    _traits = ELEMENTWISE

    def __post_init__(self) -> None:
        check_extent("radius", self.radius, self.bounds, self.normalization)
        check_choice("boundary", self.boundary, BOUNDARIES)

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        box = extent("radius", self.radius, self.bounds, self.normalization, inputs)
        box.scale = box.scale * factor
        if box.low is None:
            return BoxMap(box, clipped=False)
        if self.boundary == "clip":
            return BoxMap(box, clipped=True)
        return BoxMap(inside_bounds(box), clipped=False)


def inside_bounds(box: AffineMap) -> AffineMap:
    """The part of a box that lies inside its bounds, placed so that rounding cannot leave them."""
    ends = box(torch.tensor([[-1.0], [1.0]], device=box.center.device, dtype=box.center.dtype))
    low, high = ends.split(1, dim=1)
    center = (low + high) / 2
    half = torch.minimum(center - low, high - center)
    overshoots = (center - half < low) | (center + half > high)
    return AffineMap(center, torch.where(overshoots, half.nextafter(0 * half), half))


@configurable
@dataclass(frozen=True, eq=False)
class Gaussian(Noise):
    """Sensor noise: `x + std * u`, with u standard normal.

    Args:
        std: One number, or one for each channel or value.
        bounds: The range `(low, high)` of valid values.
        boundary: `"clip"` to the bounds, or `"truncate"` to draw only within them.
        normalization: The `(mean, std)` that the loader has applied, as in `Uniform`.
    """

    std: Parameter
    bounds: Pair | None = None
    boundary: Boundary = "clip"
    _: KW_ONLY
    normalization: Pair | None = None

    _traits = ELEMENTWISE

    def __post_init__(self) -> None:
        check_extent("std", self.std, self.bounds, self.normalization)
        check_choice("boundary", self.boundary, BOUNDARIES)

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        place = extent("std", self.std, self.bounds, self.normalization, inputs)
        return symmetric(place, factor, self.boundary, laplace=False)


@configurable
@dataclass(frozen=True, eq=False)
class Laplace(Noise):
    """Noise of density ∝ `exp(-|n| / scale)`.

    Args:
        scale: One number, or one for each channel or value.
        bounds: The range `(low, high)` of valid values.
        boundary: `"clip"` to the bounds, or `"truncate"` to draw only within them.
        normalization: The `(mean, std)` that the loader has applied, as in `Uniform`.
    """

    scale: Parameter
    bounds: Pair | None = None
    boundary: Boundary = "clip"
    _: KW_ONLY
    normalization: Pair | None = None

    _traits = ELEMENTWISE

    def __post_init__(self) -> None:
        check_extent("scale", self.scale, self.bounds, self.normalization)
        check_choice("boundary", self.boundary, BOUNDARIES)

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        place = extent("scale", self.scale, self.bounds, self.normalization, inputs)
        return symmetric(place, factor, self.boundary, laplace=True)
