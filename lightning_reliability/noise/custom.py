"""Noise from the user's own map."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from lightning_reliability.errors import check_count
from lightning_reliability.noise.base import Noise, NoiseMap, configurable, working_dtype

Transform = Callable[[Tensor, Tensor], Tensor]


@dataclass
class CustomMap(NoiseMap):
    """The map of `CustomNoise`. A multiple of the noise multiplies the latent by `factor`."""

    transform: Transform
    latent_shape: tuple[int, ...]
    inputs: Tensor
    factor: Tensor

    @property
    def dim(self) -> int:
        return math.prod(self.latent_shape)

    def __call__(self, u: Tensor) -> Tensor:
        clean = self.inputs.repeat_interleave(u.shape[1], dim=0)
        latents = (u * self.factor).reshape(-1, *self.latent_shape)
        noisy = self.transform(latents, clean)
        if not isinstance(noisy, Tensor) or noisy.shape != clean.shape:
            got = list(noisy.shape) if isinstance(noisy, Tensor) else type(noisy).__name__
            raise ValueError(
                f"`transform(u, x)` must return a tensor shaped like x, {list(clean.shape)}, got "
                f"{got}. It receives a batch: u is [rows, *latent_shape]."
            )
        return noisy.reshape(*u.shape[:2], -1)


@configurable
@dataclass(frozen=True, eq=False)
class CustomNoise(Noise):
    """Any noise that is a function of a standard normal latent.

    Args:
        transform: `transform(u, x)` maps latents [rows, *latent_shape] and clean inputs
            [rows, ...] to noisy inputs. It must draw no random numbers of its own.
        latent_shape: The shape of one latent; by default that of one input.

    >>> brightness = CustomNoise(lambda u, x: x + 0.1 * u, latent_shape=(1, 1, 1))
    """

    transform: Transform
    latent_shape: int | Sequence[int] | None = None

    def __post_init__(self) -> None:
        if not callable(self.transform):
            raise TypeError(f"`transform` must be a function of (u, x), got {self.transform!r}.")
        for size in self._latent_shape_for(input_shape=()):
            check_count("latent_shape", size)

    def _latent_shape_for(self, input_shape: Sequence[int]) -> tuple[int, ...]:
        """Return `latent_shape` as a tuple. Without one, a latent has the shape of an input."""
        shape = input_shape if self.latent_shape is None else self.latent_shape
        return tuple(shape) if isinstance(shape, Sequence) else (shape,)

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        latent_shape = self._latent_shape_for(inputs.shape[1:])
        return CustomMap(self.transform, latent_shape, inputs.to(working_dtype(inputs)), factor)
