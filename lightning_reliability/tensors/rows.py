"""Records whose tensors have one row an input, so that finished inputs can be dropped."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor

Index = Tensor | slice
R = TypeVar("R", bound="Rows")
# The label that torch's losses ignore.
UNLABELLED = -100


class Rows:
    """Mixin for a dataclass in which every tensor, nested ones too, leads with the same axis."""

    def take(self: R, index: Index, **given: object) -> R:
        """The given rows; they may repeat. The fields that are `given` are set, and not copied."""
        # Hot loops call this, and `copy.copy` takes as long as the indexing.
        taken = object.__new__(type(self))
        fields = vars(taken)
        for name, value in vars(self).items():
            if name in given:
                value = given[name]
            elif isinstance(value, Tensor):
                value = value[index] if isinstance(index, slice) else value.index_select(0, index)
            elif isinstance(value, Rows):
                value = value.take(index)
            fields[name] = value
        return taken

    def put(self: R, index: Index, other: R) -> None:
        """Overwrite the given rows, in place, with those of `other`."""
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                value[index] = vars(other)[name]
            elif isinstance(value, Rows):
                value.put(index, vars(other)[name])

    def joined(self: R, other: R) -> R:
        """These rows, and then those of `other`."""
        both = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                vars(both)[name] = torch.cat([value, vars(other)[name]])
            elif isinstance(value, Rows):
                vars(both)[name] = value.joined(vars(other)[name])
        return both


def even_slices(length: int, most: int) -> Iterator[slice]:
    """The fewest runs of at most `most` rows that cover `length`, of about equal size."""
    count = -(-length // most)
    step = -(-length // max(count, 1))
    return (slice(start, start + step) for start in range(0, length, max(step, 1)))


def where_true(mask: Tensor) -> Tensor:
    """The positions at which a vector holds: one host synchronisation for all inputs."""
    return mask.nonzero()[:, 0]


def pick(values: Tensor, index: Tensor) -> Tensor:
    """`values[i, index[i, j]]` for values [inputs, k, ...] and index [inputs, j]."""
    if values.ndim == 2:
        return values.gather(1, index)
    # Whole rows copy several times faster than general indexing does.
    offsets = torch.arange(len(index), device=index.device)[:, None] * values.shape[1]
    picked = values.flatten(0, 1).index_select(0, (index + offsets).flatten())
    return picked.unflatten(0, index.shape)


def blend(mask: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`torch.where` with a mask over the leading axes."""
    return torch.where(mask.reshape(*mask.shape, *[1] * (chosen.ndim - mask.ndim)), chosen, other)


def running_sum(values: Tensor) -> Tensor:
    """Along the last axis. Asked to be deterministic, CUDA may refuse a `cumsum` of floats."""
    if not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(-1)
    for power in range((values.shape[-1] - 1).bit_length()):
        values = values + torch.nn.functional.pad(values[..., : -(2**power)], (2**power, 0))
    # Rounding must not let it fall, since it is searched.
    return values.cummax(-1).values
