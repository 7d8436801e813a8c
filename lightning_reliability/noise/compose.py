"""Several noises, one after the other."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

from torch import Tensor

from lightning_reliability.noise.base import (
    Block,
    Noise,
    NoiseMap,
    NoiseTraits,
    bind_around_gaps,
    check_noise,
    configurable,
    skipping_checks,
    traits_of,
    unscaled,
    without_omegaconf,
)
from lightning_reliability.noise.text import Typos
from lightning_reliability.tensors.gaps import has_gaps


@dataclass
class ComposedMap(NoiseMap):
    """The map of `Compose`. Its latent is that of the first noise, followed by that of the rest.

    A later noise may depend on what came before it, so every call binds it anew.

    Attributes:
        first: The first noise, bound to the clean inputs.
        later: The noise, or the composition of noises, that follows it.
        later_on_clean: `later`, bound to the clean inputs. It only tells the layout of its latent.
        input_shape: The shape of one input.
        factor: The multiple of the noise for each input, [inputs, 1, 1].
        may_meet_gaps: Whether `later` may get NaN. Looking for it makes the host wait for a device.
    """

    first: NoiseMap
    later: Noise
    later_on_clean: NoiseMap
    input_shape: tuple[int, ...]
    factor: Tensor
    may_meet_gaps: bool

    @property
    def dim(self) -> int:
        return self.first.dim + self.later_on_clean.dim

    @property
    def blocks(self) -> list[Block]:
        return [*self.first.blocks, *self.later_on_clean.blocks]

    @property
    def differentiable(self) -> bool:
        return self.first.differentiable and self.later_on_clean.differentiable

    def __call__(self, u: Tensor) -> Tensor:
        inputs, samples = u.shape[:2]
        # Each sample of the first noise becomes an input of the later one, with a single latent.
        halfway = self.first(u[..., : self.first.dim]).reshape(-1, *self.input_shape)
        factor = self.factor.repeat_interleave(samples, dim=0)
        with skipping_checks():
            if self.may_meet_gaps:
                later_map = bind_around_gaps(self.later, halfway, factor)
            else:
                later_map = self.later._bind(halfway, factor)
        later_latents = u[..., self.first.dim :].flatten(0, 1)[:, None]
        return later_map(later_latents).view(inputs, samples, -1)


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
        given = without_omegaconf(self.noises)
        if not isinstance(given, Sequence) or not given:
            raise TypeError(f"Compose needs a list of one or more noises, got {given!r}.")
        for noise in given:
            check_noise(noise)
            if isinstance(unscaled(noise), Typos):
                raise ValueError("Typos cannot be composed. Give it all the `variants` of a word.")
            if traits_of(noise).on_prompts:
                raise ValueError("Sampling cannot be composed, since it changes no input.")
        object.__setattr__(self, "noises", list(given))

    @property
    def _traits(self) -> NoiseTraits:
        return traits_of_several(self.noises)

    @property
    def _is_zero(self) -> bool:
        return all(noise._is_zero for noise in self.noises)

    def _parts(self, inputs: Tensor) -> Iterator[tuple[Noise, Tensor]]:
        for noise in self.noises:
            yield noise, inputs

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        first, *others = self.noises
        if not others:
            return bind_around_gaps(first, inputs, factor)
        later = others[0] if len(others) == 1 else Compose(others)
        return ComposedMap(
            first=bind_around_gaps(first, inputs, factor),
            later=later,
            later_on_clean=bind_around_gaps(later, inputs, factor),
            input_shape=tuple(inputs.shape[1:]),
            factor=factor,
            may_meet_gaps=traits_of(first).makes_gaps or has_gaps(inputs),
        )


def traits_of_several(noises: Sequence[Noise]) -> NoiseTraits:
    """Return the traits of noises that follow each other."""
    parts = [traits_of(noise) for noise in noises]
    takes_any_padding = all(part.padding == "anything" for part in parts)
    return NoiseTraits(
        padding="anything" if takes_any_padding else None,
        integers=_integers_trait(parts),
        scalable=all(part.scalable for part in parts),
        moves_pixels=any(part.moves_pixels for part in parts),
        opaque=any(part.opaque for part in parts),
        on_images=any(part.on_images for part in parts),
        on_columns=any(part.on_columns for part in parts),
        keeps_gaps=True,
        makes_gaps=any(part.makes_gaps for part in parts),
    )


def _integers_trait(parts: list[NoiseTraits]) -> Literal["takes", "needs"] | None:
    """Return how a composition treats integers. It takes them only if every part does."""
    if any(part.integers is None for part in parts):
        return None
    if any(part.integers == "needs" for part in parts):
        return "needs"
    return "takes"
