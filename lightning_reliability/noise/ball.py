"""Uniform noise on the L2 ball."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from lightning_reliability.noise.base import AffineMap, Noise, NoiseMap, configurable
from lightning_reliability.noise.parameters import Pair, Parameter, check_parameters, map_around

# The first d coordinates of a uniform point on the sphere in d + 2 dimensions are uniform in the
# ball in d dimensions.
_EXTRA_LATENTS = 2


@dataclass
class BallMap(NoiseMap):
    """The map of `UniformBall`: it scales a latent to length one, and drops its last two values.

    Attributes:
        to_input: The map from the unit ball to the ball around each input.
        moving: A mask [inputs, 1, dim] that is 0 for the coordinates whose radius is zero.
    """

    to_input: AffineMap
    moving: Tensor

    @property
    def dim(self) -> int:
        return self.to_input.dim + _EXTRA_LATENTS

    def __call__(self, u: Tensor) -> Tensor:
        u = u * self.moving
        length = u.norm(dim=-1, keepdim=True)
        # Searches start at the origin. A typical length gives it the slope of a typical latent.
        length = torch.where(length > 0, length, self.dim**0.5)
        return self.to_input(u[..., :-_EXTRA_LATENTS] / length)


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
        check_parameters("radius", self.radius, self.bounds, self.normalization)

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        to_input = map_around(inputs, "radius", self.radius, self.bounds, self.normalization)
        has_radius = (to_input.scale > 0).to(factor.dtype)
        moving = torch.nn.functional.pad(has_radius, (0, _EXTRA_LATENTS), value=1)
        return BallMap(to_input.scaled(factor), moving)
