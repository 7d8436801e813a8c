"""What the tilts of any noise offer: their moments, and a way to draw from them.

A `Family` writes a noisy input as a function of independent coordinates t, each with a density f.
The tilt by θ has the density q(t) = f(t)·exp(θ·t - ψ(θ)), where ψ(θ) = ln E[exp(θ·t)] under f. The
mean and the variance of t under q are ψ'(θ) and ψ''(θ). A `Sampler` draws from q, as a function of
a standard normal z.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.noise.base import NoiseMap
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.rows import Rows, pick


class Moments(NamedTuple):
    """The moments of tilted laws, for each coordinate of θ [inputs, tilts, dim].

    Attributes:
        log_mgf: ψ(θ), the logarithm of the moment-generating function.
        mean: The mean of t under the tilt.
        variance: The variance of t under the tilt.
    """

    log_mgf: Tensor
    mean: Tensor
    variance: Tensor


class Sampler(Rows, ABC):
    """Tilted laws as increasing maps of a standard normal. Tensors are [inputs, tilts, 1, dim]."""

    @abstractmethod
    def __call__(self, z: Tensor) -> Tensor:
        """Map standard normal z [inputs, tilts, samples, dim] to coordinates t of that shape."""

    def with_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coordinates t, and the derivative dt/dz of each in its own z."""
        with torch.enable_grad():
            leaf = z.detach().requires_grad_()
            t = self(leaf)
        (slope,) = torch.autograd.grad(t, leaf, torch.ones_like(t))
        return t.detach(), slope.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)

    def mirrored(self, random: Randomness, *shape: int) -> Tensor:
        """Draw antithetic pairs of coordinates, for a `shape` of [inputs, tilts, pairs, dim].

        The result has two samples for each pair, with all the mirror images last.
        """
        z = random.normal(*shape)
        return self(torch.cat([z, -z], 2))

    def pick(self, index: Tensor) -> Sampler:
        """Return the sampler of each input's tilts `index` [inputs, chosen]."""
        return self._with_each_parameter(lambda parameter: pick(parameter, index))

    def with_sample_axis(self) -> Sampler:
        """Return the sampler with an axis of samples added to parameters [inputs, tilts, dim]."""
        return self._with_each_parameter(lambda parameter: parameter[:, :, None])

    def _with_each_parameter(self, change: Callable[[Tensor], Tensor]) -> Sampler:
        """Return a copy in which every tensor has gone through `change`."""
        changed = [None if field is None else change(field) for field in vars(self).values()]
        return type(self)(*changed)


@dataclass
class Family(Rows, ABC):
    """All the tilts of one noise.

    Attributes:
        to_input: The map from coordinates t to noisy inputs.
        largest_theta: The largest |θ| that the sampler resolves.
    """

    to_input: NoiseMap
    largest_theta: ClassVar[float]

    @abstractmethod
    def moments(self, theta: Tensor) -> Moments:
        """Return the moments under the tilts θ [inputs, tilts, dim]."""

    @abstractmethod
    def sampler(self, theta: Tensor) -> Sampler:
        """Return the sampler of the tilts θ [inputs, tilts, dim]."""

    def untilted_moments(self, like: Tensor) -> Moments:
        """Return the moments at θ = 0, computed once and expanded to the shape of `like`."""
        moments = self.moments(like.new_zeros(1, 1, like.shape[-1]))
        return Moments(*(moment.expand_as(like) for moment in moments))

    def untilted(self, z: Tensor) -> Tensor:
        """Map standard normal z [inputs, samples, dim] to the coordinates of plain draws."""
        sampler = self.sampler(z.new_zeros(1, 1, z.shape[-1]))
        return sampler(z[:, None])[:, 0]

    def resolved(self, theta: Tensor) -> Tensor:
        """Return the nearest θ that the sampler draws from exactly."""
        return theta

    def least_rate(self, divergence: Tensor) -> Tensor:
        """Return how low -ln p can be for a flat boundary.

        Args:
            divergence: The Kullback-Leibler divergence of the tilt whose mean meets the boundary.
        """
        return divergence
