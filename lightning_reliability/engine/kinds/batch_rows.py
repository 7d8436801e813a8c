"""Rows that stay inside their batch's tensors, so that whole batches are copied and stacked.

A tensor for each row would take longer to make than a small model takes to run. The parts of an
example are therefore either a `BatchRow`, or a plain dict where the row has shapes of its own.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

# The tensors of one example, by name.
Parts = Mapping[str, Tensor]


class Batch:
    """Tensors by name, each with one row an input."""

    def __init__(self, tensors: dict[str, Tensor]) -> None:
        self.tensors = tensors
        self.row_shapes = {name: tensor.shape[1:] for name, tensor in tensors.items()}
        self.row_bytes = sum(tensor[:1].nbytes for tensor in tensors.values())


class BatchRow(Mapping[str, Tensor]):
    """One row of each tensor of a batch. It pickles as a dict of that row alone."""

    __slots__ = ("batch", "row")

    def __init__(self, batch: Batch, row: int) -> None:
        self.batch = batch
        self.row = row

    def __getitem__(self, name: str) -> Tensor:
        return self.batch.tensors[name][self.row]

    def __iter__(self) -> Iterator[str]:
        return iter(self.batch.tensors)

    def __len__(self) -> int:
        return len(self.batch.tensors)

    def __reduce__(self) -> Any:
        return dict, (_cloned(self),)


def batch_of(parts: Parts) -> Batch | None:
    """Return the batch that a row is inside of, or None if it has tensors of its own."""
    return parts.batch if type(parts) is BatchRow else None


def shapes_of(parts: Parts) -> dict[str, torch.Size]:
    if type(parts) is BatchRow:
        return parts.batch.row_shapes
    return {name: tensor.shape for name, tensor in parts.items()}


def bytes_of(parts: Parts) -> int:
    if type(parts) is BatchRow:
        return parts.batch.row_bytes
    return sum(tensor.nbytes for tensor in parts.values())


def bytes_by_row(tensor: Tensor) -> np.ndarray:
    """Return the memory of a tensor that is not empty, as an array [rows, bytes].

    Bytes serve every tensor, whereas NumPy lacks some of torch's dtypes.
    """
    flat = tensor.contiguous().reshape(-1)
    if flat.stride(0) != 1:  # A single value counts as contiguous whatever its stride.
        flat = flat.clone(memory_format=torch.contiguous_format)
    return flat.view(torch.uint8).view(len(tensor), -1).numpy()


def moved_out(rows: Sequence[Parts]) -> list[Parts]:
    """Return the rows with their values in new memory, which holds no other row of their batches.

    A `BatchRow` is changed in place, since every new object costs the garbage collector time.
    """
    moved = list(rows)
    for batch, places in _places_by_batch(rows).items():
        if batch is None:
            for place in places:
                moved[place] = _cloned(rows[place])
        else:
            _move_to_a_smaller_batch(batch, [rows[place] for place in places])
    return moved


def _move_to_a_smaller_batch(batch: Batch, batch_rows: list[Any]) -> None:
    """Make these `BatchRow`s of `batch` the rows of a new batch that has no others."""
    numbers = [batch_row.row for batch_row in batch_rows]
    smaller = Batch({name: _copy_rows(tensor, numbers) for name, tensor in batch.tensors.items()})
    for number, batch_row in enumerate(batch_rows):
        batch_row.batch = smaller
        batch_row.row = number


def stacked_alike(rows: Sequence[Parts], name: str) -> Tensor | None:
    """Return the part `name` of the rows as one new tensor, or None if their shapes differ."""
    places_by_batch = _places_by_batch(rows)
    shapes = {batch.row_shapes[name] for batch in places_by_batch if batch is not None}
    shapes |= {rows[place][name].shape for place in places_by_batch.get(None, [])}
    if len(shapes) != 1:
        return None

    pieces = []
    order = []
    for batch, places in places_by_batch.items():
        pieces.append(_part_of_one_batch(batch, [rows[place] for place in places], name))
        order += places
    joined = torch.cat(pieces)
    if order == sorted(order):
        return joined
    return _copy_rows(joined, np.argsort(order))


def _part_of_one_batch(batch: Batch | None, rows: list[Any], name: str) -> Tensor:
    """Return the part `name` of rows that are all in `batch`. It may be the batch's own tensor."""
    if batch is None:
        return torch.stack([parts[name] for parts in rows])
    tensor = batch.tensors[name]
    numbers = [batch_row.row for batch_row in rows]
    if numbers == list(range(len(tensor))):
        return tensor
    return _copy_rows(tensor, numbers)


def _places_by_batch(rows: Sequence[Parts]) -> dict[Batch | None, list[int]]:
    """Return the places of the rows of each batch. Under None are the rows that are in no batch."""
    places = defaultdict(list)
    for place, parts in enumerate(rows):
        # This is `batch_of` without its call, which would be made for every row of every pass.
        places[parts.batch if type(parts) is BatchRow else None].append(place)
    return places


def _cloned(parts: Parts) -> dict[str, Tensor]:
    return {name: tensor.clone() for name, tensor in parts.items()}


def _copy_rows(tensor: Tensor, rows: Any) -> Tensor:
    """Copy some rows with NumPy. torch would wake its threads, which spin while Python works."""
    if not tensor.numel():
        return tensor[rows]
    copied = bytes_by_row(tensor).take(rows, 0)
    return torch.from_numpy(copied).view(tensor.dtype).view(len(copied), *tensor.shape[1:])
