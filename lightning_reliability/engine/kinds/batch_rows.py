"""Rows that stay inside their batch's tensors, so that whole batches are copied and stacked.

A tensor for each row would take longer to make than a small model takes to run.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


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
        return dict, ({name: row.clone() for name, row in self.items()},)


Parts = Mapping[str, Tensor]


def shapes_of(parts: Parts) -> dict[str, torch.Size]:
    if type(parts) is BatchRow:
        return parts.batch.row_shapes
    return {name: tensor.shape for name, tensor in parts.items()}


def bytes_of(parts: Parts) -> int:
    if type(parts) is BatchRow:
        return parts.batch.row_bytes
    return sum(tensor.nbytes for tensor in parts.values())


def bytes_by_row(tensor: Tensor) -> np.ndarray:
    """The memory of a tensor that is not empty, as [rows, bytes]. NumPy lacks some dtypes."""
    values = tensor.contiguous().reshape(-1)
    if values.stride(0) != 1:  # A single value counts as contiguous whatever its stride.
        values = values.clone(memory_format=torch.contiguous_format)
    return values.view(torch.uint8).view(len(tensor), -1).numpy()


def moved_out(rows: Sequence[Parts]) -> list[Parts]:
    """The same values in new memory, which holds no other row of their batches.

    A `BatchRow` is changed in place, since every new object costs the garbage collector time.
    """
    moved = list(rows)
    for batch, places in _by_batch(rows).items():
        if batch is None:
            for place in places:
                moved[place] = {name: tensor.clone() for name, tensor in rows[place].items()}
            continue
        own: list[Any] = [rows[place] for place in places]
        numbers = [each.row for each in own]
        smaller = Batch({name: _taken(x, numbers) for name, x in batch.tensors.items()})
        for number, each in enumerate(own):
            each.batch = smaller
            each.row = number
    return moved


def stacked_alike(rows: Sequence[Parts], name: str) -> Tensor | None:
    """The part `name` of the rows as one new tensor. It is None if their shapes differ."""
    by_batch = _by_batch(rows)
    shapes = {batch.row_shapes[name] for batch in by_batch if batch is not None}
    shapes |= {rows[place][name].shape for place in by_batch.get(None, [])}
    if len(shapes) != 1:
        return None
    pieces = []
    order = []
    for batch, places in by_batch.items():
        own: list[Any] = [rows[place] for place in places]
        if batch is None:
            pieces.append(torch.stack([each[name] for each in own]))
        else:
            tensor = batch.tensors[name]
            numbers = [each.row for each in own]
            is_whole = numbers == list(range(len(tensor)))
            pieces.append(tensor if is_whole else _taken(tensor, numbers))
        order += places
    joined = torch.cat(pieces)
    if order == sorted(order):
        return joined
    return _taken(joined, np.argsort(order))


def batch_of(parts: Parts) -> Batch | None:
    return parts.batch if type(parts) is BatchRow else None


def _by_batch(rows: Sequence[Parts]) -> dict[Batch | None, list[int]]:
    """The places of the rows of each batch. Under None are those that have tensors of their own."""
    places = defaultdict(list)
    for place, each in enumerate(rows):
        # This is `batch_of` without its call, which would be made for every row of every pass.
        places[each.batch if type(each) is BatchRow else None].append(place)
    return places


def _taken(tensor: Tensor, rows: Any) -> Tensor:
    """A copy of some rows. torch would wake its threads, which then spin while Python works."""
    if not tensor.numel():
        return tensor[rows]
    taken = bytes_by_row(tensor).take(rows, 0)
    return torch.from_numpy(taken).view(tensor.dtype).view(len(taken), *tensor.shape[1:])
