"""Noise that changes a few values, each to one of a few others, and leaves the rest."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.noise.base import (
    Block,
    Noise,
    NoiseMap,
    NoiseTraits,
    Pair,
    Parameter,
    as_tensor,
    check_extent,
    configurable,
    extent,
    flat,
    spread,
)
from lightning_reliability.tensors import normal


@dataclass
class SparseMap(NoiseMap):
    """Each site changes with its `rate`, to one of its `options`; both are [inputs, 1, sites].

    A latent in the upper tail of that mass is a change, and its place in the tail says which.
    """

    rate: Tensor
    options: Tensor

    @property
    def dim(self) -> int:
        return self.rate.shape[-1]

    @property
    def blocks(self) -> list[Block]:
        return [Block(self.dim, self)]

    @property
    def differentiable(self) -> bool:
        return False

    def choices(self, u: Tensor) -> Tensor:
        """For each site: 0 if it stays, and else the number of its option, from 1."""
        place = normal.cdf(-u) / self.rate.clamp(min=1e-30)
        changed = (place <= 1) & (self.rate > 0)
        return ((place * self.options).floor() + 1).minimum(self.options) * changed

    def latents(self, choices: Tensor) -> Tensor:
        """A latent that gives these choices."""
        return latent_of(choices, self.rate, self.options)

    def __call__(self, u: Tensor) -> Tensor:
        return self.changed(self.choices(u.detach()))

    @abstractmethod
    def changed(self, choices: Tensor) -> Tensor: ...


def latent_of(choice: Tensor, rate: Tensor, options: Tensor) -> Tensor:
    tail = torch.where(choice > 0, rate * (choice - 0.5) / options.clamp(min=1), (1 + rate) / 2)
    return -normal.quantile(tail)


@dataclass
class ReplacedMap(SparseMap):
    """The first option is the value `first`, and any second one is `second`."""

    clean: Tensor
    first: Tensor
    second: Tensor

    def changed(self, choices: Tensor) -> Tensor:
        return torch.where(
            choices == 0, self.clean, torch.where(choices == 1, self.first, self.second)
        )


@dataclass
class SwappedMap(SparseMap):
    clean: Tensor

    def changed(self, choices: Tensor) -> Tensor:
        return torch.where(choices == 0, self.clean, (self.clean + choices) % (self.options + 1))


def check_rate(rate: Any) -> None:
    values = as_tensor("rate", rate)
    if not ((values >= 0) & (values <= 1)).all():
        raise ValueError(f"`rate` must be a probability, from 0 to 1, got {rate!r}.")


def _rates(rate: Parameter, inputs: Tensor, factor: Tensor) -> Tensor:
    return (spread("rate", rate, inputs) * factor).clamp(max=1)


@configurable
@dataclass(frozen=True, eq=False)
class Impulse(Noise):
    """Salt and pepper. A multiple of this noise multiplies the rate.

    Args:
        rate: The chance that a value is hit.
        bounds: The two values that it may become.
        normalization: The `(mean, std)` that the loader has applied, as in `Uniform`.
    """

    rate: Parameter
    bounds: Pair = (0, 1)
    _: KW_ONLY
    normalization: Pair | None = None

    _traits = NoiseTraits(padding="anything", integers="takes")

    def __post_init__(self) -> None:
        check_rate(self.rate)
        check_extent("rate", self.rate, self.bounds, self.normalization)
        if self.bounds is None or not all(
            as_tensor("bounds", x).isfinite().all() for x in self.bounds
        ):
            raise ValueError(f"Impulse needs two finite `bounds` to jump to, got {self.bounds!r}.")

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        place = extent("rate", 0, self.bounds, self.normalization, inputs)
        assert place.low is not None
        assert place.high is not None
        rate = _rates(self.rate, inputs, factor)
        return ReplacedMap(rate, torch.full_like(rate, 2), flat(inputs), place.low, place.high)


@configurable
@dataclass(frozen=True, eq=False)
class Missing(Noise):
    """Some values go missing.

    Args:
        rate: The chance of that for each, or a list with one a column.
        fill: What stands in their place, or such a list.
    """

    rate: Parameter
    fill: Parameter = 0.0

    _traits = NoiseTraits(padding="anything", integers="takes")

    def __post_init__(self) -> None:
        check_rate(self.rate)
        as_tensor("fill", self.fill)

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        rate, fill = _rates(self.rate, inputs, factor), spread("fill", self.fill, inputs)
        return ReplacedMap(rate, torch.ones_like(rate), flat(inputs), fill, fill)


@configurable
@dataclass(frozen=True, eq=False)
class CategorySwap(Noise):
    """Some integers become one of their column's other categories.

    Args:
        rate: The chance of that for each.
        categories: Their number, or a list with one a column. A column with one or none stays.
    """

    rate: Parameter
    categories: int | Sequence[int] | Tensor

    _traits = NoiseTraits(padding="anything", integers="needs")

    def __post_init__(self) -> None:
        check_rate(self.rate)
        counts = as_tensor("categories", self.categories)
        if (
            not ((counts >= 0) & (counts == counts.round()) & counts.isfinite()).all()
            or counts.max() < 2
        ):
            raise ValueError(
                f"`categories` must be whole numbers, at least one of them 2 or more, got "
                f"{self.categories!r}."
            )

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        x, counts = flat(inputs), spread("categories", self.categories, inputs)
        rate = _rates(self.rate, inputs, factor) * (counts > 1)
        if (strange := (rate > 0) & ((x < 0) | (x >= counts) | (x != x.round()))).any():
            raise ValueError(
                f"The inputs hold {x[strange][0]:g}, which is none of the {counts[strange][0]:g} "
                "categories of its column. Number them from 0, give a column of numbers "
                "`categories` 0, or name the tensor of categories with `perturb=`."
            )
        return SwappedMap(rate, (counts - 1).clamp(min=1), x)
