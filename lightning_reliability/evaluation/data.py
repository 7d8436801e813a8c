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
from lightning_reliability.tensors.strings import are_strings
from lightning_reliability.tensors.trees import is_graph, leaves

# The engine forms its own batches, so this only sizes those of a module's own step.
_BATCH_SIZE = 64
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


def as_loaders(data: Any, dtype: torch.dtype) -> Any:
    """Return one loader, a list or dict of them, or a data module. Arrays get the `dtype`."""
    if is_a(data, "LightningDataModule", "CombinedLoader"):
        return data
    if isinstance(data, Dataset) or is_a(data, "Dataset"):
        return DataLoader(data, _BATCH_SIZE, collate_fn=_collated)
    if _is_an_array(data):
        return Batches(_in_batches(_column(data, dtype)))
    if isinstance(data, Mapping | list | tuple):
        return _from_collection(data, dtype)
    if isinstance(data, str) or not isinstance(data, Iterable):
        raise TypeError(f"`data` must be {_FORMS}, got a {type(data).__name__}.")
    return data


def _from_collection(data: Mapping[Any, Any] | Sequence[Any], dtype: torch.dtype) -> Any:
    """Tell whether a collection holds columns, loaders, single rows or batches, and load it."""
    if isinstance(data, Mapping):
        # Some mappings, such as a TensorDict, have no truth value and iterate over their rows.
        data = dict(data)
    if not data:
        raise ValueError(f"`data` is empty. Give {_FORMS}.")
    if _are_columns(data):
        return _from_columns(data, dtype)
    if isinstance(data, Mapping):
        return {name: as_loaders(source, dtype) for name, source in data.items()}
    if all(map(_is_a_source, data)):
        return [as_loaders(source, dtype) for source in data]
    if _is_one_row(data[0]):
        return DataLoader(data, _BATCH_SIZE, collate_fn=_collated)  # type: ignore[arg-type]
    return Batches(data, is_one_table=False)


def column_names(data: Any) -> list[str] | None:
    """Return the names of the columns, if the inputs are a data frame."""
    inputs = data[0] if isinstance(data, tuple | list) and data else data
    return list(map(str, inputs.columns)) if is_a(inputs, "DataFrame") else None


def _is_an_array(value: Any) -> bool:
    """Return whether a value has one row an input: any array, or a list of strings."""
    if isinstance(value, Tensor | np.ndarray) or is_a(value, "DataFrame", "Series"):
        return True
    return isinstance(value, list) and are_strings(value)


def _is_a_source(value: Any) -> bool:
    """Return whether a value is a loader or a data set, and no batch."""
    if is_graph(value) or isinstance(value, str | Mapping | list | tuple) or _is_an_array(value):
        return False
    return isinstance(value, Iterable | Dataset | IterableDataset)


def _parts_of(data: Mapping[Any, Any] | Sequence[Any]) -> list[Any]:
    return list(data.values()) if isinstance(data, Mapping) else list(data)


def _are_columns(data: Mapping[Any, Any] | Sequence[Any]) -> bool:
    """Return whether a collection holds arrays that go together row by row, as (x, y) does."""
    parts = _parts_of(data)
    first = parts[0]
    if not _is_an_array(first):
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
        label = next((item[key] for key in (*TARGET_KEYS, *TEXT_KEYS) if key in item), None)
    if isinstance(label, str):  # A batch may also have one, for all its rows.
        return all(tensor.ndim < 2 for tensor in leaves(item).values())
    return isinstance(label, int | float | np.generic) or getattr(label, "ndim", None) == 0


def _from_columns(data: Mapping[Any, Any] | Sequence[Any], dtype: torch.dtype) -> Batches:
    """Cut columns into batches, which are dicts if the columns have names, and else tuples."""
    columns = [_column(part, dtype) for part in _parts_of(data)]
    lengths = [len(column) for column in columns]
    if len(set(lengths)) > 1:
        raise ValueError(
            f"Each part of `data` needs one row an input, but their lengths are {lengths}."
        )
    batches = list(zip(*map(_in_batches, columns), strict=True))
    if isinstance(data, Mapping):
        return Batches([dict(zip(data, batch, strict=True)) for batch in batches])
    return Batches(batches)


def _in_batches(rows: Any) -> list[Any]:
    return [rows[start : start + _BATCH_SIZE] for start in range(0, len(rows), _BATCH_SIZE)]


def _column(values: Any, dtype: torch.dtype) -> Tensor | list[str]:
    """Turn an array into a tensor, or into a list of strings.

    NumPy's default precision is seldom the model's, so only a tensor keeps its own.
    """
    if isinstance(values, Tensor):
        return values
    array = np.asarray(values, dtype=object if are_strings(values) else None)
    if array.ndim == 1 and array.dtype.kind in "OUT" and are_strings(array.tolist()):
        return array.tolist()
    try:
        numbers = array.astype(float) if array.dtype == object else array
        tensor = torch.tensor(np.ascontiguousarray(numbers))
    except (TypeError, ValueError):
        raise TypeError(
            f"`data` holds values that are no numbers, such as {array.flat[0]!r}. Encode them, "
            "for example with `pandas.factorize`."
        ) from None
    return tensor.to(dtype) if tensor.is_floating_point() else tensor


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
