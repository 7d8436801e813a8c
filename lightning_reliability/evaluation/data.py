"""Bring `data` into the form of loaders."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from lightning_reliability.engine.inputs.batches import TARGET_KEYS, count_rows
from lightning_reliability.model.inputs import TEXT_KEYS
from lightning_reliability.monitor.loaders import InOrder
from lightning_reliability.monitor.trainer_access import is_a
from lightning_reliability.tensors.arrays import is_an_array, tensor_or_texts
from lightning_reliability.tensors.trees import is_graph, leaves

# The engine forms its own batches, so this only sizes those of a module's own step.
BATCH_SIZE = 64
# The rows of a table are small and cheap, so that the handling of each batch would outweigh them.
TABLE_BATCH_SIZE = 2048
_FORMS = "a loader, a `Dataset`, a list of batches, or a pair (x, y) of tensors or arrays"


class Batches(InOrder):
    """A list that is one loader, where Lightning would take it for several."""

    def __init__(self, batches: Sequence[Any], *, is_one_table: bool = True) -> None:
        self.is_one_table = is_one_table
        self._batches = batches

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._batches)

    def index_batches(self) -> list[range]:
        """Return the numbers of each batch's rows, counted through the whole list."""
        ends = accumulate(map(count_rows, self._batches), initial=0)
        return [range(start, end) for start, end in pairwise(ends)]


def as_loaders(data: Any, dtype: torch.dtype, batch_size: int) -> Any:
    """Return one loader, a list or dict of them, or a data module. Arrays get the `dtype`."""
    if is_a(data, "LightningDataModule", "CombinedLoader"):
        return data
    if isinstance(data, Dataset) or is_a(data, "Dataset"):
        return DataLoader(data, batch_size, collate_fn=_collated)
    if is_an_array(data):
        return Batches(_in_batches(tensor_or_texts(data, dtype), batch_size))
    if isinstance(data, Mapping | list | tuple):
        return _from_collection(data, dtype, batch_size)
    if isinstance(data, str) or not isinstance(data, Iterable):
        raise TypeError(f"`data` must be {_FORMS}, got a {type(data).__name__}.")
    return data


def _from_collection(
    data: Mapping[Any, Any] | Sequence[Any], dtype: torch.dtype, batch_size: int
) -> Any:
    """Tell whether a collection holds columns, loaders, single rows or batches, and load it."""
    if isinstance(data, Mapping):
        # Some mappings, such as a TensorDict, have no truth value and iterate over their rows.
        data = dict(data)
    if not data:
        raise ValueError(f"`data` is empty. Give {_FORMS}.")
    if are_columns(data):
        return _from_columns(data, dtype, batch_size)
    if isinstance(data, Mapping):
        return {name: as_loaders(source, dtype, batch_size) for name, source in data.items()}
    if all(map(_is_a_source, data)):
        return [as_loaders(source, dtype, batch_size) for source in data]
    if _is_one_row(data[0]):
        return DataLoader(data, batch_size, collate_fn=_collated)  # type: ignore[arg-type]
    return Batches(data, is_one_table=False)


def _is_a_source(value: Any) -> bool:
    """Return whether a value is a loader or a data set, and no batch."""
    if is_graph(value) or isinstance(value, str | Mapping | list | tuple) or is_an_array(value):
        return False
    return isinstance(value, Iterable | Dataset | IterableDataset)


def _parts_of(data: Mapping[Any, Any] | Sequence[Any]) -> list[Any]:
    return list(data.values()) if isinstance(data, Mapping) else list(data)


def are_columns(data: Mapping[Any, Any] | Sequence[Any]) -> bool:
    """Return whether a collection holds arrays that go together row by row, as (x, y) does."""
    parts = _parts_of(data)
    first = parts[0]
    if not is_an_array(first):
        return False
    if not isinstance(data, list):
        return True
    # A list of tensors that are alike is one of batches without labels.
    return not all(isinstance(part, Tensor) and part.shape[1:] == first.shape[1:] for part in parts)


def _is_one_row(item: Any) -> bool:
    """Return whether an item is one row: a lone graph, or one whose label is a number or text."""
    if is_graph(item):
        return not hasattr(item, "ptr")
    label = None
    if isinstance(item, tuple | list):
        label = item[-1]
    elif isinstance(item, Mapping):
        if all(isinstance(value, str | int | float) for value in item.values()):
            return True
        label = next((item[key] for key in (*TARGET_KEYS, *TEXT_KEYS) if key in item), None)
    if isinstance(label, str):  # A batch may also have one, for all its rows.
        return all(tensor.ndim < 2 for tensor in leaves(item).values())
    return isinstance(label, int | float | np.generic) or getattr(label, "ndim", None) == 0


def _from_columns(
    data: Mapping[Any, Any] | Sequence[Any], dtype: torch.dtype, batch_size: int
) -> Batches:
    """Cut columns into batches, which are dicts if the columns have names, and else tuples."""
    columns = [tensor_or_texts(part, dtype) for part in _parts_of(data)]
    lengths = [len(column) for column in columns]
    if len(set(lengths)) > 1:
        raise ValueError(
            f"Each part of `data` needs one row an input, but their lengths are {lengths}."
        )
    batches = list(zip(*(_in_batches(column, batch_size) for column in columns), strict=True))
    if isinstance(data, Mapping):
        return Batches([dict(zip(data, batch, strict=True)) for batch in batches])
    return Batches(batches)


def _in_batches(rows: Any, batch_size: int) -> list[Any]:
    return [rows[start : start + batch_size] for start in range(0, len(rows), batch_size)]


def _collated(rows: list[Any]) -> Any:
    """Stack the items of a data set into a batch."""
    if is_graph(rows[0]):
        from torch_geometric.data import Batch

        return Batch.from_data_list(rows)
    try:
        return default_collate(rows)
    except (RuntimeError, TypeError) as error:
        raise ValueError(
            f"The items of `data` cannot be stacked into a batch ({error}). Pass a `DataLoader` "
            "with a `collate_fn`."
        ) from None
