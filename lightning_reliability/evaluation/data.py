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

    def __init__(self, batches: Sequence[Any]) -> None:
        self._batches = batches

    def __len__(self) -> int:
        return len(self._batches)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._batches)

    def index_batches(self) -> list[range]:
        ends = accumulate(map(count_rows, self._batches), initial=0)
        return [range(*pair) for pair in pairwise(ends)]


def as_loaders(data: Any, dtype: torch.dtype) -> Any:
    """One loader, a list or dict of them, or a data module. Arrays of inputs get the `dtype`."""
    if is_a(data, "LightningDataModule", "CombinedLoader"):
        return data
    if isinstance(data, Dataset) or is_a(data, "Dataset"):
        return DataLoader(data, _BATCH_SIZE, collate_fn=_collated)
    if _is_an_array(data):
        return Batches(_in_batches(_column(data, dtype)))
    if not isinstance(data, Mapping | list | tuple):
        if isinstance(data, str) or not isinstance(data, Iterable):
            raise TypeError(f"`data` must be {_FORMS}, got a {type(data).__name__}.")
        return data
    named = dict(data) if isinstance(data, Mapping) else dict(enumerate(data))
    if not named:
        raise ValueError(f"`data` is empty. Give {_FORMS}.")
    if _are_columns(data, list(named.values())):
        return _from_columns(named, isinstance(data, Mapping), dtype)
    if isinstance(data, Mapping):
        return {name: as_loaders(each, dtype) for name, each in named.items()}
    if all(map(_is_a_source, data)):
        return [as_loaders(each, dtype) for each in data]
    if _is_one_row(data[0]):
        return DataLoader(data, _BATCH_SIZE, collate_fn=_collated)  # type: ignore[arg-type]
    return Batches(data)


def column_names(data: Any) -> list[str] | None:
    """Those of a data frame of inputs."""
    first = data[0] if isinstance(data, tuple | list) and data else data
    return list(map(str, first.columns)) if is_a(first, "DataFrame") else None


def _is_an_array(value: Any) -> bool:
    """Or strings, which also have one row an input."""
    array = isinstance(value, Tensor | np.ndarray) or is_a(value, "DataFrame", "Series")
    return array or (isinstance(value, list) and are_strings(value))


def _is_a_source(value: Any) -> bool:
    """Whether it is a loader or a data set, and no batch."""
    whole = isinstance(value, Iterable | Dataset | IterableDataset) and not is_graph(value)
    return whole and not (isinstance(value, str | Mapping | list | tuple) or _is_an_array(value))


def _are_columns(data: Any, values: list[Any]) -> bool:
    """A list of tensors that are alike is one of batches without labels."""
    if not _is_an_array(values[0]):
        return False
    alike = all(isinstance(x, Tensor) and x.shape[1:] == values[0].shape[1:] for x in values)
    return not (isinstance(data, list) and alike)


def _is_one_row(item: Any) -> bool:
    """Whether it is an item of a data set: a lone graph, or one whose label is a number or text."""
    if is_graph(item):
        return not hasattr(item, "ptr")
    last = item[-1] if isinstance(item, tuple | list) else None
    if isinstance(item, Mapping):
        last = next((item[key] for key in (*TARGET_KEYS, *TEXT_KEYS) if key in item), None)
    if isinstance(last, str):  # A batch may also have one, for all its rows.
        return all(each.ndim < 2 for each in leaves(item).values())
    return isinstance(last, int | float | np.generic) or getattr(last, "ndim", None) == 0


def _from_columns(named: dict[Any, Any], by_name: bool, dtype: torch.dtype) -> Batches:
    columns = {name: _column(each, dtype) for name, each in named.items()}
    if len(set(lengths := [len(each) for each in columns.values()])) > 1:
        raise ValueError(
            f"Each part of `data` needs one row an input, but their lengths are {lengths}."
        )
    rows = zip(*map(_in_batches, columns.values()), strict=True)
    return Batches([dict(zip(columns, x, strict=True)) if by_name else x for x in rows])


def _in_batches(rows: Any) -> list[Any]:
    return [rows[at : at + _BATCH_SIZE] for at in range(0, len(rows), _BATCH_SIZE)]


def _column(values: Any, dtype: torch.dtype) -> Tensor | list[str]:
    """NumPy's default precision is seldom the model's, so only a tensor keeps its own."""
    if isinstance(values, Tensor):
        return values
    array = np.asarray(values, dtype=object if are_strings(values) else None)
    if array.ndim == 1 and array.dtype.kind in "OUT" and are_strings(texts := array.tolist()):
        return texts
    try:
        tensor = torch.tensor(
            np.ascontiguousarray(array.astype(float) if array.dtype == object else array)
        )
    except (TypeError, ValueError):
        raise TypeError(
            f"`data` holds values that are no numbers, such as {array.flat[0]!r}. Encode them, "
            "for example with `pandas.factorize`."
        ) from None
    return tensor.to(dtype) if tensor.is_floating_point() else tensor


def _collated(rows: list[Any]) -> Any:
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
