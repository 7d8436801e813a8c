"""Several noises side by side, each on some of the values of a flat row.

This is what `Columns` becomes once it is known where its names lie. `columns.py` finds that out for
tensors, and `on_frames.py` for data frames.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.noise.base import (
    Block,
    Noise,
    NoiseMap,
    NoiseTraits,
    Places,
    bind_around_gaps,
    flat,
    is_zero,
    traits_of,
)
from lightning_reliability.noise.compose import Compose, traits_of_several
from lightning_reliability.noise.sparse import ReplacedMap, SparseMap
from lightning_reliability.tensors.rows import Index

# The least and the largest whole number that a value may be, or None if it may be any number.
Limits = tuple[float, float] | None


class Field(NamedTuple):
    """Some values of a row, and the single noise that they get.

    Attributes:
        names: The columns or tensors that those values belong to.
        shape: The shape in which the noise sees them.
        limits: One entry for all the values, or one for each.
        factor: The multiple of the noise.
    """

    names: tuple[Hashable, ...]
    places: Places
    shape: tuple[int, ...]
    limits: Sequence[Limits]
    noise: Noise
    factor: float

    def values_in(self, rows: Tensor) -> Tensor:
        """Return this field of flat `rows`, as the batch that its noise is bound to."""
        return rows[..., self.places].reshape(len(rows), *self.shape)


def limits_of(dtype: torch.dtype) -> Limits:
    """Return the limits of a tensor's values. Floating-point ones have none."""
    if dtype.is_floating_point:
        return None
    if dtype == torch.bool:
        return 0, 1
    return torch.iinfo(dtype).min, torch.iinfo(dtype).max


def side_by_side(fields: Sequence[Field]) -> Noise:
    """Return the noise of all these fields. Those of the same name follow each other, in order."""
    stages: list[list[Field]] = []
    stages_used: dict[Hashable, int] = {}
    for field in fields:
        stage = max(stages_used.get(name, 0) for name in field.names)
        if stage == len(stages):
            stages.append([])
        stages[stage].append(field)
        stages_used |= dict.fromkeys(field.names, stage + 1)
    noises = [SideBySide(tuple(stage)) for stage in stages]
    return noises[0] if len(noises) == 1 else Compose(noises)


@dataclass(frozen=True, eq=False)
class SideBySide(Noise):
    """The noises of fields that share no value. The values of no field stay as they are."""

    fields: tuple[Field, ...]

    @property
    def _traits(self) -> NoiseTraits:
        return traits_side_by_side([field.noise for field in self.fields])

    @property
    def _is_zero(self) -> bool:
        return all(is_zero(field.noise) for field in self.fields)

    def _parts(self, inputs: Tensor) -> Iterator[tuple[Noise, Tensor]]:
        for field in self.fields:
            yield field.noise, field.values_in(flat(inputs))

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        clean = flat(inputs)
        parts = [_Part(_bound(field, clean, factor), field.places) for field in self.fields]
        sparse = [part for part in parts if isinstance(part.map, SparseMap)]
        others = [part for part in parts if not isinstance(part.map, SparseMap)]
        if not others:
            return _sites_of_all_values(sparse, clean)
        if sparse:
            # As one block, all sparse noises take a single kind of move in a Markov chain.
            others.append(_sites_of_these_values(sparse, clean))
        return SideBySideMap(clean, tuple(others))


def traits_side_by_side(noises: Sequence[Noise]) -> NoiseTraits:
    """Return the traits of noises that each have values of their own. Whole numbers suit them."""
    traits = traits_of_several(noises)
    needs_integers = all(traits_of(noise).integers == "needs" for noise in noises)
    return NoiseTraits(
        integers="needs" if needs_integers else "takes",
        scalable=traits.scalable,
        moves_pixels=traits.moves_pixels,
        opaque=traits.opaque,
        on_columns=True,
        keeps_gaps=True,
        makes_gaps=traits.makes_gaps,
    )


def _bound(field: Field, clean: Tensor, factor: Tensor) -> NoiseMap:
    """Bind a field's noise to its values. An error names the field."""
    try:
        noise_map = bind_around_gaps(field.noise, field.values_in(clean), factor * field.factor)
    except (ValueError, TypeError) as error:
        raise type(error)(f"In {', '.join(map(repr, field.names))}: {error}") from error
    if isinstance(noise_map, SparseMap) or not any(field.limits):
        return noise_map
    return RoundedMap.of(noise_map, field.limits, clean)


class _Part(NamedTuple):
    """A map, and the values or sites that it gives."""

    map: Any
    places: Places


def _taken(parts: Sequence[_Part], index: Index) -> tuple[_Part, ...]:
    return tuple(_Part(part.map.take(index), part.places) for part in parts)


def _listed(places: Places, size: int) -> list[int]:
    return list(range(size)[places]) if isinstance(places, slice) else places


@dataclass
class RoundedMap(NoiseMap):
    """Another map, whose whole numbers stay whole. Gradients pass the rounding as if it were none.

    Attributes:
        is_whole: Like `low` and `high`, it is [inputs, 1, size], or has one value for all.
    """

    unrounded: NoiseMap
    is_whole: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def of(cls, unrounded: NoiseMap, limits: Sequence[Limits], clean: Tensor) -> RoundedMap:
        ends = clean.new_tensor([limit or (-torch.inf, torch.inf) for limit in limits])
        low, high = ends.T[:, None, None].expand(-1, len(clean), 1, -1)
        return cls(unrounded, low.isfinite(), low, high)

    @property
    def dim(self) -> int:
        return self.unrounded.dim

    @property
    def blocks(self) -> list[Block]:
        return self.unrounded.blocks

    @property
    def differentiable(self) -> bool:
        return self.unrounded.differentiable

    def __call__(self, u: Tensor) -> Tensor:
        noisy = self.unrounded(u)
        fixed = noisy.detach()
        rounded = fixed.round().clamp(self.low, self.high) + (noisy - fixed)
        return rounded.where(self.is_whole, noisy)


@dataclass
class SideBySideMap(NoiseMap):
    """The map of `SideBySide`. Its latent is that of each part in turn."""

    clean: Tensor
    parts: tuple[_Part, ...]

    @property
    def dim(self) -> int:
        return sum(part.map.dim for part in self.parts)

    @property
    def blocks(self) -> list[Block]:
        blocks: list[Block] = []
        for part in self.parts:
            for block in part.map.blocks:
                if block.sites is not None:
                    places = _listed(part.places, self.clean.shape[-1])
                    own_places = _listed(block.places, len(places))
                    blocks.append(block._replace(places=[places[place] for place in own_places]))
                elif blocks and blocks[-1].sites is None:
                    blocks[-1] = Block(blocks[-1].size + block.size)
                else:
                    blocks.append(block)
        return blocks

    @property
    def differentiable(self) -> bool:
        return all(part.map.differentiable for part in self.parts)

    @property
    def has_gradients(self) -> bool:
        return any(part.map.has_gradients for part in self.parts)

    def take(self, index: Index, **given: object) -> SideBySideMap:
        return super().take(index, parts=_taken(self.parts, index), **given)

    def __call__(self, u: Tensor) -> Tensor:
        noisy = self.clean.repeat(1, u.shape[1], 1)
        latents = u.split([part.map.dim for part in self.parts], -1)
        for part, latent in zip(self.parts, latents, strict=True):
            noisy[..., part.places] = part.map(latent).to(noisy.dtype)
        return noisy


@dataclass
class JoinedSites(SparseMap):
    """Several sparse maps as one. The `places` of each part are its sites."""

    parts: tuple[_Part, ...]

    @classmethod
    def of(cls, parts: Sequence[_Part], like: Tensor) -> JoinedSites:
        """Join parts that take each site once between them."""
        rate = like.new_empty(len(like), 1, sum(part.map.dim for part in parts))
        options = torch.empty_like(rate)
        for part in parts:
            rate[..., part.places] = part.map.rate
            options[..., part.places] = part.map.options
        return cls(rate, options, tuple(parts))

    def take(self, index: Index, **given: object) -> JoinedSites:
        return super().take(index, parts=_taken(self.parts, index), **given)

    def changed(self, choices: Tensor) -> Tensor:
        noisy = self.rate.new_empty(choices.shape)
        for part in self.parts:
            noisy[..., part.places] = part.map.changed(choices[..., part.places]).to(noisy.dtype)
        return noisy


def _sites_of_all_values(parts: list[_Part], clean: Tensor) -> JoinedSites:
    """Return a map with a site for every value, as the methods for sparse noises need."""
    size = clean.shape[-1]
    taken = {place for part in parts for place in _listed(part.places, size)}
    idle = [place for place in range(size) if place not in taken]
    values = clean[..., idle]
    unchanging = ReplacedMap(
        rate=torch.zeros_like(values),
        options=torch.ones_like(values),
        clean=values,
        first=values,
        second=values,
    )
    return JoinedSites.of([*parts, _Part(unchanging, idle)], clean)


def _sites_of_these_values(parts: list[_Part], clean: Tensor) -> _Part:
    """Return one part that has the sites of all these in turn, and no others."""
    ends = accumulate((part.map.dim for part in parts), initial=0)
    in_turn = [
        _Part(part.map, slice(start, end))
        for part, (start, end) in zip(parts, pairwise(ends), strict=True)
    ]
    places = [place for part in parts for place in _listed(part.places, clean.shape[-1])]
    return _Part(JoinedSites.of(in_turn, clean), places)
