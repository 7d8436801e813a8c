"""Several noises, one after the other."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_reliability.noise.base import (
    Block,
    Noise,
    NoiseMap,
    NoiseTraits,
    bind_after_another,
    check_noise,
    configurable,
    traits_of,
)
from lightning_reliability.noise.text import Typos


@dataclass
class ComposedMap(NoiseMap):
    """The `first` noise is bound to the inputs, and each of the `later` to what came before it.

    Attributes:
        rest: The later ones, bound to the clean inputs, which tells the layout of their latents.
    """

    first: NoiseMap
    rest: NoiseMap
    later: Noise
    shape: tuple[int, ...]
    factor: Tensor

    @property
    def dim(self) -> int:
        return self.first.dim + self.rest.dim

    @property
    def blocks(self) -> list[Block]:
        return [*self.first.blocks, *self.rest.blocks]

    @property
    def differentiable(self) -> bool:
        return self.first.differentiable and self.rest.differentiable

    def __call__(self, u: Tensor) -> Tensor:
        x = self.first(u[..., : self.first.dim]).reshape(-1, *self.shape)
        then = bind_after_another(self.later, x, self.factor.repeat_interleave(u.shape[1], dim=0))
        return then(u[..., self.first.dim :].flatten(0, 1)[:, None]).view(*u.shape[:2], -1)


@configurable
@dataclass(frozen=True, eq=False)
class Compose(Noise):
    """Several noises, each with draws of its own.

    Args:
        noises: In the order in which they are applied.

    >>> from lightning_reliability import Affine, Gaussian
    >>> camera = Compose([Affine(degrees=5), Gaussian(0.02, bounds=(0, 1))])
    """

    noises: Sequence[Noise]

    def __post_init__(self) -> None:
        given: Any = self.noises
        if type(given).__module__.startswith("omegaconf"):
            given = sys.modules["omegaconf"].OmegaConf.to_object(given)
        if not isinstance(given, Sequence) or not given:
            raise TypeError(f"Compose needs a list of one or more noises, got {given!r}.")
        for each in given:
            check_noise(each)
            if isinstance(each, Typos):
                raise ValueError("Typos cannot be composed. Give it all the `variants` of a word.")
        object.__setattr__(self, "noises", list(given))

    @property
    def _traits(self) -> NoiseTraits:
        parts = list(map(traits_of, self.noises))
        integers = {each.integers for each in parts}
        return NoiseTraits(
            padding="anything" if {each.padding for each in parts} == {"anything"} else None,
            integers=None if None in integers else "needs" if "needs" in integers else "takes",
            scalable=all(each.scalable for each in parts),
            moves_pixels=any(each.moves_pixels for each in parts),
            opaque=any(each.opaque for each in parts),
            on_images=any(each.on_images for each in parts),
        )

    @property
    def _is_zero(self) -> bool:
        return all(each._is_zero for each in self.noises)

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        first, *others = self.noises
        if not others:
            return first._bind(inputs, factor)
        later = others[0] if len(others) == 1 else Compose(others)
        maps = first._bind(inputs, factor), later._bind(inputs, factor)
        return ComposedMap(*maps, later, tuple(inputs.shape[1:]), factor)
