"""Noise that is independent between coordinates."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import torch
from torch import Tensor

from lightning_reliability.errors import check_choice
from lightning_reliability.noise.base import ELEMENTWISE, AffineMap, Noise, NoiseMap, configurable
from lightning_reliability.noise.parameters import Pair, Parameter, check_parameters, map_around
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.randomness import Randomness

Boundary = Literal["truncate", "clip"]
BOUNDARIES = ("truncate", "clip")


@dataclass
class BoxMap(NoiseMap):
    """The map of `Uniform`: each latent u becomes 2Φ(u) - 1, which is uniform on [-1, 1].

    Attributes:
        box: The map from [-1, 1] to the box around each input.
        clipped: Whether that map clips the box to bounds.
    """

    box: AffineMap
    clipped: bool

    @property
    def dim(self) -> int:
        return self.box.dim

    def __call__(self, u: Tensor) -> Tensor:
        return self.box(torch.erf(u * math.sqrt(0.5)))

    def plain(self, random: Randomness, *shape: int) -> tuple[NoiseMap, Tensor]:
        """Draw on [-1, 1] directly, which saves the way through the normal law and back."""
        return self.box, random.int32_range(*shape, self.dim).mul_(2**-31)


@dataclass
class SymmetricMap(NoiseMap):
    """The map of normal or Laplace noise, whose standard law has the distribution function F.

    A latent u becomes F⁻¹(below + (1 - below - above)·Φ(u)), where `below` and `above` are the
    masses that truncation cuts off.

    Attributes:
        to_input: The map from the standard law to the noisy input.
        laplace: Whether the law is Laplace's, and not the normal one.
        tails: The masses below and above, [inputs, 2, dim], or None without truncation.
    """

    to_input: AffineMap
    laplace: bool
    tails: Tensor | None = None

    @property
    def dim(self) -> int:
        return self.to_input.dim

    def __call__(self, u: Tensor) -> Tensor:
        if self.tails is None and not self.laplace:
            return self.to_input(u)
        # The upper half is mirrored onto the lower one, where the floats are dense.
        is_upper = u > 0
        mirror = 1 - 2 * is_upper.double()
        mass = normal.cdf((mirror * u).clamp(min=-normal.LATENT_LIMIT))
        if self.tails is not None:
            below, above = self.tails.split(1, dim=1)
            mass = torch.where(is_upper, above, below) + (1 - below - above) * mass
        standard = _laplace_quantile(mass) if self.laplace else normal.quantile(mass)
        return self.to_input((mirror * standard).to(u.dtype))


def _laplace_quantile(p: Tensor) -> Tensor:
    """Return the standard Laplace law's quantile: ln(2p) up to p = 1/2, and then -ln(2 - 2p)."""
    return torch.where(p <= 0.5, (2 * p).log(), -(2 - 2 * p).clamp(min=1e-300).log())


def symmetric_map(
    to_input: AffineMap, factor: Tensor, *, boundary: str = "clip", laplace: bool = False
) -> SymmetricMap:
    """Return normal or Laplace noise with `factor` times the scale of `to_input`."""
    to_input = to_input.scaled(factor)
    if to_input.low is None or boundary == "clip":
        return SymmetricMap(to_input, laplace)
    low, high = standard_bounds(to_input)
    # By symmetry, the mass above `high` is the mass below `-high`.
    ends = torch.cat([low, -high], 1)
    tails = ends.exp() / 2 if laplace else normal.cdf(ends)
    return SymmetricMap(to_input, laplace, tails)


def standard_bounds(to_input: AffineMap) -> tuple[Tensor, Tensor]:
    """Return (bound - center) / scale for both bounds, in float64.

    A coordinate that cannot move gets infinite bounds.
    """
    if to_input.low is None or to_input.high is None:
        raise ValueError("The noise has no bounds.")
    fixed = (to_input.scale == 0) | (to_input.low == to_input.high)
    low = (to_input.low - to_input.center).double() / to_input.scale
    high = (to_input.high - to_input.center).double() / to_input.scale
    return low.masked_fill(fixed, -math.inf), high.masked_fill(fixed, math.inf)


def inside_bounds(box: AffineMap) -> AffineMap:
    """Return the part of a box that lies inside its bounds, as a map that needs no clamp."""
    ends = box(torch.tensor([[-1.0], [1.0]], device=box.center.device, dtype=box.center.dtype))
    low, high = ends.split(1, dim=1)
    center = (low + high) / 2
    radius = torch.minimum(center - low, high - center)
    # Where rounding would carry an end past its bound, the radius shrinks by one float.
    overshoots = (center - radius < low) | (center + radius > high)
    return AffineMap(center, torch.where(overshoots, radius.nextafter(0 * radius), radius))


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
        check_parameters("radius", self.radius, self.bounds, self.normalization)
        check_choice("boundary", self.boundary, BOUNDARIES)

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        box = map_around(inputs, "radius", self.radius, self.bounds, self.normalization)
        box = box.scaled(factor)
        if box.low is None:
            return BoxMap(box, clipped=False)
        if self.boundary == "clip":
            return BoxMap(box, clipped=True)
        return BoxMap(inside_bounds(box), clipped=False)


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
        check_parameters("std", self.std, self.bounds, self.normalization)
        check_choice("boundary", self.boundary, BOUNDARIES)

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        to_input = map_around(inputs, "std", self.std, self.bounds, self.normalization)
        return symmetric_map(to_input, factor, boundary=self.boundary)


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
        check_parameters("scale", self.scale, self.bounds, self.normalization)
        check_choice("boundary", self.boundary, BOUNDARIES)

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        to_input = map_around(inputs, "scale", self.scale, self.bounds, self.normalization)
        return symmetric_map(to_input, factor, boundary=self.boundary, laplace=True)
