"""Records and tensors that have one row for each input, so that finished inputs can be dropped."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor

Index = Tensor | slice
R = TypeVar("R", bound="Rows")
# This is the label that torch's losses ignore.
UNLABELLED = -100


class Rows:
    """A mixin for a dataclass in which every tensor, nested ones too, leads with the same axis."""

    def take(self: R, index: Index, **given: object) -> R:
        """Return a copy with the rows `index`, which may repeat.

        A field that is `given` is set to that value as it is, without being indexed.
        """
        # Hot loops call this, and `copy.copy` takes as long as the indexing.
        taken = object.__new__(type(self))
        taken_fields = vars(taken)
        for name, field in vars(self).items():
            if name in given:
                field = given[name]
            elif isinstance(field, Tensor):
                field = field[index] if isinstance(index, slice) else field.index_select(0, index)
            elif isinstance(field, Rows):
                field = field.take(index)
            taken_fields[name] = field
        return taken

    def put(self: R, index: Index, other: R) -> None:
        """Overwrite the rows `index`, in place, with the rows of `other`."""
        for name, field in vars(self).items():
            if isinstance(field, Tensor):
                field[index] = vars(other)[name]
            elif isinstance(field, Rows):
                field.put(index, vars(other)[name])

    def joined(self: R, other: R, axis: int = 0) -> R:
        """Return a copy in which each tensor is followed by that of `other`, along `axis`."""
        both = copy.copy(self)
        for name, field in vars(self).items():
            if isinstance(field, Tensor):
                vars(both)[name] = torch.cat([field, vars(other)[name]], axis)
            elif isinstance(field, Rows):
                vars(both)[name] = field.joined(vars(other)[name], axis)
        return both


def even_slices(length: int, most: int) -> Iterator[slice]:
    """Cut `length` rows into the fewest slices of at most `most` rows, of about equal size."""
    count = _divide_rounding_up(length, most)
    size = _divide_rounding_up(length, max(count, 1))
    return (slice(start, start + size) for start in range(0, length, max(size, 1)))


def _divide_rounding_up(dividend: int, divisor: int) -> int:
    return -(-dividend // divisor)


def where_true(mask: Tensor) -> Tensor:
    """Return the positions at which a vector is true. It costs one host synchronisation."""
    return mask.nonzero()[:, 0]


def pick(values: Tensor, index: Tensor) -> Tensor:
    """Return `values[i, index[i, j]]` for values [inputs, k, ...] and an index [inputs, j]."""
    if values.ndim == 2:
        return values.gather(1, index)
    # Whole rows copy several times faster than general indexing does.
    inputs = torch.arange(len(index), device=index.device)[:, None]
    places = index.add(inputs, alpha=values.shape[1])
    picked = values.flatten(0, 1).index_select(0, places.flatten())
    return picked.view(*index.shape, *values.shape[2:])


def blend(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """Return `chosen` where `mask` is true and `other` elsewhere. It masks the leading axes."""
    trailing_axes = [1] * (chosen.ndim - mask.ndim)
    return torch.where(mask.reshape(*mask.shape, *trailing_axes), chosen, other)


def running_sum(values: Tensor) -> Tensor:
    """Return the cumulative sum of values that are not negative, along the last axis.

    CUDA may refuse a `cumsum` of floats when it is asked to be deterministic. The sum is then built
    by adding copies that are shifted by 1, 2, 4, ... places.
    """
    if not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(-1)
    for power in range((values.shape[-1] - 1).bit_length()):
        shift = 2**power
        values = values + torch.nn.functional.pad(values[..., :-shift], (shift, 0))
    # Callers search the sums, so rounding must not let them fall.
    return values.cummax(-1).values
