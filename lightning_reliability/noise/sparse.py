"""Noise that changes a few values, each to one of a few others, and leaves the rest."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import SetupError
from lightning_reliability.noise.base import (
    Block,
    Noise,
    NoiseMap,
    NoiseTraits,
    as_tensor,
    configurable,
    flat,
)
from lightning_reliability.noise.parameters import (
    Pair,
    Parameter,
    check_bounds,
    check_normalization,
    checked_bounds,
    per_value,
    units_of,
)
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import Index


@dataclass
class SparseMap(NoiseMap):
    """The map of a noise under which each site either stays, or changes to one of a few options.

    A site is a value, a word or an edge, and has one latent u. It changes if Φ(-u) <= rate. That
    upper tail is cut into equally likely parts, one for each option. A choice is 0 for a site that
    stays, and else the number of its option, from 1.

    Attributes:
        rate: The chance that each site changes, [inputs, 1, sites].
        options: The number of options of each site, in the same shape.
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
        """Return the choice that each latent makes."""
        share_of_tail = normal.cdf(-u) / self.rate.clamp(min=1e-30)
        changes = (share_of_tail <= 1) & (self.rate > 0)
        option = ((share_of_tail * self.options).floor() + 1).minimum(self.options)
        return option * changes

    def latents(self, choices: Tensor) -> Tensor:
        """Return latents that make these choices."""
        return latent_of(choices, self.rate, self.options)

    def __call__(self, u: Tensor) -> Tensor:
        return self.changed(self.choices(u.detach()))

    @abstractmethod
    def changed(self, choices: Tensor) -> Tensor:
        """Return the flat noisy inputs under these choices."""


def latent_of(choice: Tensor, rate: Tensor, options: Tensor) -> Tensor:
    """Return the median of the latents that make `choice` at a site of a `SparseMap`."""
    tail_if_changed = rate * (choice - 0.5) / options.clamp(min=1)
    tail_if_staying = (1 + rate) / 2
    return -normal.quantile(torch.where(choice > 0, tail_if_changed, tail_if_staying))


def log_chance_of(choice: Tensor, rate: Tensor, options: Tensor) -> Tensor:
    """Return ln of the chance of `choice` at such a site, or -inf if it has no such option."""
    of_an_option = torch.where(choice <= options, rate / options.clamp(min=1), 0)
    return torch.where(choice == 0, (-rate).log1p(), of_an_option.log())


@dataclass
class ReplacedMap(SparseMap):
    """A sparse map whose first option is the value `first`, and any second one `second`."""

    clean: Tensor
    first: Tensor
    second: Tensor

    def changed(self, choices: Tensor) -> Tensor:
        replacement = torch.where(choices == 1, self.first, self.second)
        return torch.where(choices == 0, self.clean, replacement)


@dataclass
class SwappedMap(SparseMap):
    """A sparse map whose option k is the k-th category after the `clean` one, in a circle."""

    clean: Tensor

    def changed(self, choices: Tensor) -> Tensor:
        return torch.where(choices == 0, self.clean, (self.clean + choices) % (self.options + 1))


@dataclass
class SwappedAmongMap(SparseMap):
    """A sparse map whose option k is the k-th category after the `clean` one, of any values.

    Attributes:
        categories: Those of all the sites, one after the other. All inputs share them.
        first: Where each site's begin among those, [inputs, 1, sites].
        code: The clean value's place among its site's, in that shape too.
    """

    clean: Tensor
    categories: Tensor
    first: Tensor
    code: Tensor

    def take(self, index: Index, **given: object) -> SwappedAmongMap:
        return super().take(index, categories=self.categories, **given)

    def changed(self, choices: Tensor) -> Tensor:
        code = (self.code + choices.long()) % (self.options.long() + 1)
        return torch.where(choices == 0, self.clean, self.categories[self.first + code])


def _check_rate(rate: Any) -> None:
    rates = as_tensor("rate", rate)
    if not ((rates >= 0) & (rates <= 1)).all():
        raise ValueError(f"`rate` must be a probability, from 0 to 1, got {rate!r}.")


def _multiplied_rates(rate: Parameter, inputs: Tensor, factor: Tensor) -> Tensor:
    """Return `factor` times the rate of each value, up to a rate of one. A gap has none."""
    rates = (per_value("rate", rate, inputs) * factor).clamp(max=1)
    return rates.masked_fill(flat(inputs).isnan(), 0)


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

    _traits = NoiseTraits(padding="anything", integers="takes", keeps_gaps=True)

    def __post_init__(self) -> None:
        _check_rate(self.rate)
        check_bounds(self.bounds)
        check_normalization(self.normalization)
        if self.bounds is None or not all(map(_is_finite_bound, self.bounds)):
            raise ValueError(f"Impulse needs two finite `bounds` to jump to, got {self.bounds!r}.")

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        low, high = checked_bounds(inputs, self.bounds, units_of(self.normalization, inputs))
        rate = _multiplied_rates(self.rate, inputs, factor)
        options = torch.full_like(rate, 2)
        return ReplacedMap(rate, options, clean=flat(inputs), first=low, second=high)


def _is_a_word(value: Any) -> bool:
    return isinstance(value, str)


def _is_finite_bound(bound: Parameter) -> bool:
    return bool(as_tensor("bounds", bound).isfinite().all())


@configurable
@dataclass(frozen=True, eq=False)
class Missing(Noise):
    """Some values go missing.

    Args:
        rate: The chance that a value goes missing, or a list with one a column.
        fill: What stands in its place, or a list with one a column. By default that is zero in a
            tensor, and a gap in a data frame that the model gets or `Columns` names. A column of
            words takes a word.
    """

    rate: Parameter
    fill: Parameter | str | None = None

    @property
    def _traits(self) -> NoiseTraits:
        makes_gaps = False
        with suppress(TypeError):  # Words and dates are for a data frame to judge.
            makes_gaps = bool(as_tensor("fill", self._numeric_fill).isnan().any())
        return NoiseTraits(
            padding="anything", integers="takes", keeps_gaps=True, makes_gaps=makes_gaps
        )

    @property
    def _numeric_fill(self) -> Any:
        return 0.0 if self.fill is None else self.fill

    def __post_init__(self) -> None:
        _check_rate(self.rate)

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        rate = _multiplied_rates(self.rate, inputs, factor)
        fill = per_value("fill", self._numeric_fill, inputs)
        options = torch.ones_like(rate)
        return ReplacedMap(rate, options, clean=flat(inputs), first=fill, second=fill)


@configurable
@dataclass(frozen=True, eq=False)
class CategorySwap(Noise):
    """Some values become one of their column's other categories.

    Args:
        rate: The chance that a value changes.
        categories: Their number, or a list with one a column. A column with one or none stays.
            In a data frame, leave it out to swap among the column's own values.
    """

    rate: Parameter
    categories: int | Sequence[int] | Tensor | None = None

    _traits = NoiseTraits(padding="anything", integers="needs", keeps_gaps=True)

    def __post_init__(self) -> None:
        _check_rate(self.rate)
        if self.categories is None:
            return
        if isinstance(self.categories, Sequence) and any(map(_is_a_word, self.categories)):
            raise TypeError(
                "`categories` is their number. In a data frame, leave it out, and list the "
                "categories in the column's dtype, as in `pandas.CategoricalDtype([...])`."
            )
        counts = as_tensor("categories", self.categories)
        are_counts = (counts >= 0) & (counts == counts.round()) & counts.isfinite()
        if not are_counts.all() or counts.max() < 2:
            raise ValueError(
                f"`categories` must be whole numbers, at least one of them 2 or more, got "
                f"{self.categories!r}."
            )

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        if self.categories is None:
            raise SetupError(
                "A tensor does not show how many categories it has. Give their number, as in "
                "`CategorySwap(0.05, categories=12)`."
            )
        clean = flat(inputs)
        counts = per_value("categories", self.categories, inputs)
        rate = _multiplied_rates(self.rate, inputs, factor) * (counts > 1)
        unknown = (rate > 0) & ((clean < 0) | (clean >= counts) | (clean != clean.round()))
        if unknown.any():
            raise ValueError(
                f"The inputs hold {clean[unknown][0]:g}, which is none of the "
                f"{counts[unknown][0]:g} categories of its column. Number them from 0, give a "
                "column of numbers `categories` 0, or name the tensor of categories with "
                "`perturb=`."
            )
        return SwappedMap(rate, options=(counts - 1).clamp(min=1), clean=clean)


@dataclass(frozen=True, eq=False)
class SwapAmong(Noise):
    """What `CategorySwap` is in a data frame. A value that is none of its column's stays.

    Attributes:
        categories: The sorted values of each column.
    """

    rate: Parameter
    categories: Sequence[Tensor]

    _traits = NoiseTraits(integers="needs", keeps_gaps=True)

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        clean = flat(inputs)
        by_column = [categories.to(clean) for categories in self.categories]
        counts = [len(categories) for categories in by_column]
        codes = [
            torch.searchsorted(categories, values.contiguous()).clamp(max=len(categories) - 1)
            for categories, values in zip(by_column, clean.unbind(-1), strict=True)
        ]
        code = torch.stack(codes, -1)
        first = code.new_tensor([0, *accumulate(counts[:-1])]).expand_as(code)
        categories = torch.cat(by_column)
        is_known = categories[first + code] == clean
        rate = _multiplied_rates(self.rate, inputs, factor) * is_known
        options = clean.new_tensor(counts).expand_as(rate) - 1
        return SwappedAmongMap(rate, options, clean, categories, first, code)
