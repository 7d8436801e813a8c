"""Uniform noise on the L2 ball."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from lightning_reliability.noise.base import (
    AffineMap,
    Noise,
    NoiseMap,
    Pair,
    Parameter,
    check_extent,
    configurable,
    extent,
)


@dataclass
class BallMap(NoiseMap):
    place: AffineMap
    moving: Tensor

    @property
    def dim(self) -> int:
        return self.place.dim + 2

    def __call__(self, u: Tensor) -> Tensor:
        u = u * self.moving
        # The origin is where searches start; the floor gives it the slope of a typical latent.
        length = u.norm(dim=-1, keepdim=True)
        length = torch.where(length > 0, length, self.dim**0.5)
        return self.place(u[..., :-2] / length)


@configurable
@dataclass(frozen=True, eq=False)
class UniformBall(Noise):
    """Uniform noise on the L2 ball, from d + 2 normals: `x + radius * u[:d] / |u|`.

    Args:
        radius: One number. Unequal radii give an ellipsoid.
        bounds: The range `(low, high)` that values are clipped to.
        normalization: The `(mean, std)` that the loader has applied, as in `Uniform`.
    """

    radius: Parameter
    bounds: Pair | None = None
    _: KW_ONLY
    normalization: Pair | None = None

    def __post_init__(self) -> None:
        check_extent("radius", self.radius, self.bounds, self.normalization)

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        place = extent("radius", self.radius, self.bounds, self.normalization, inputs)
        moving = torch.nn.functional.pad((place.scale > 0).to(factor.dtype), (0, 2), value=1)
        place.scale = place.scale * factor
        return BallMap(place, moving)
