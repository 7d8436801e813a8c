"""Data frames as tensors, and back. pandas is imported only once the user has given a frame.

A row of a frame becomes a row of float64 values. A number stays itself, and a gap becomes NaN. A
word, a date or any other value becomes its place among the distinct values of its column.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Double precision holds every whole number up to this one. Larger ones are taken for categories.
_LARGEST_EXACT = 2**53


def is_frame(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def is_series(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series)


@dataclass(frozen=True, eq=False)
class Column:
    """What it takes to turn one column into numbers, and back.

    Attributes:
        dtype: That of the column in the frame.
        categories: The distinct values of a column that is no numbers, as an array of that dtype.
        limits: The least and the largest value that a column of whole numbers can hold.
        gap: What stands for a missing value in a column of objects, such as None.
    """

    name: Hashable
    dtype: Any
    categories: Any = None
    limits: tuple[float, float] | None = None
    gap: Any = math.nan

    @classmethod
    def encode(cls, series: Any) -> tuple[Column, np.ndarray]:
        """Return the column of a pandas `Series`, and its values as numbers."""
        column = cls(series.name, series.dtype)
        if series.dtype == object and series.hasnans:
            column = replace(column, gap=series[series.isna()].iloc[0])
        inferred = series.infer_objects()
        if inferred.dtype.kind not in "iuf":
            return column._with_categories_of(series)
        numbers = inferred.to_numpy(dtype=np.float64, na_value=np.nan)
        if inferred.dtype.kind == "f":
            return column, numbers
        if (np.abs(numbers) >= _LARGEST_EXACT).any():
            return column._with_categories_of(series)
        whole = np.iinfo(np.dtype(f"{inferred.dtype.kind}{_itemsize(inferred.dtype)}"))
        limits = (max(whole.min, -_LARGEST_EXACT), min(whole.max, _LARGEST_EXACT))
        return replace(column, limits=limits), numbers

    def _with_categories_of(self, series: Any) -> tuple[Column, np.ndarray]:
        import pandas as pd

        if isinstance(self.dtype, pd.CategoricalDtype):
            codes = series.cat.codes.to_numpy()
            categories = pd.Categorical(self.dtype.categories, dtype=self.dtype)
        elif self.dtype.kind == "b":
            codes = series.astype("Int8").to_numpy(dtype=int, na_value=-1)
            categories = pd.array([False, True], dtype=self.dtype)
        else:
            codes, categories = _distinct(series)
        return replace(self, categories=categories), np.where(codes < 0, np.nan, codes)

    def with_category(self, value: Any) -> Column:
        """Return the column with one more category after the others, unless it has that one."""
        import pandas as pd

        if self.code_of(value) is not None:
            return self
        dtype = self.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            dtype = pd.CategoricalDtype([*dtype.categories, value], dtype.ordered)
        categories = pd.Series([*self.categories, value], dtype=dtype).array
        return replace(self, dtype=dtype, categories=categories)

    def code_of(self, value: Any) -> int | None:
        """Return the number of a category, or None if the column has no such."""
        return next((code for code, known in enumerate(self.categories) if known == value), None)

    def decode(self, numbers: np.ndarray) -> Any:
        """Return the values behind these numbers. With gaps, the dtype widens as pandas' does."""
        import pandas as pd

        is_gap = np.isnan(numbers)
        if self.categories is not None:
            codes = np.where(is_gap, -1, numbers).astype(np.intp)
            values = pd.api.extensions.take(_unwrapped(self.categories), codes, allow_fill=True)
        elif self.limits is not None and not is_gap.any():
            values = numbers.round().astype(np.int64)
        else:
            values = numbers.copy() if self.limits is None else numbers.round()

        if self.dtype == object:
            objects = np.array(values, dtype=object)
            objects[is_gap] = self.gap
            # In a plain array, pandas would turn the words into its own type of strings.
            return pd.Series(objects, dtype=object)
        if not isinstance(self.dtype, np.dtype):
            return pd.array(values, dtype=self.dtype)
        cannot_hold_gaps = self.dtype.kind in "iub"
        return values if cannot_hold_gaps and is_gap.any() else values.astype(self.dtype)

    def text(self, number: float) -> str:
        """Write the value behind a number, for a person to read."""
        if math.isnan(number):
            return "missing"
        if self.categories is not None:
            return str(self.categories[int(number)]).removesuffix(" 00:00:00")
        return f"{number:.6g}" if self.limits is None else str(round(number))


def _itemsize(dtype: Any) -> int:
    return int(getattr(dtype, "itemsize", 8))


def _distinct(series: Any) -> tuple[np.ndarray, Any]:
    """Return each value's place among the distinct ones, or -1 for a gap, and those values."""
    import pandas as pd

    # Sorted categories do not depend on the order of the rows, and so neither do the rows' ids.
    with suppress(TypeError):
        return pd.factorize(_unwrapped(series.array), sort=True)
    with suppress(TypeError):
        return pd.factorize(_unwrapped(series.array))
    # Lists and arrays cannot be told apart by a hash, so each row keeps its own.
    return np.where(series.isna(), -1, np.arange(len(series))), series.array


def _unwrapped(array: Any) -> Any:
    """Return the NumPy array inside one of pandas', if that is all it is. Gaps then widen it."""
    return array.to_numpy() if type(array).__name__ == "NumpyExtensionArray" else array


@dataclass(frozen=True, eq=False)
class FrameLayout:
    """The columns of a data frame, in their order."""

    columns: tuple[Column, ...]

    @classmethod
    def encode(cls, frames: Sequence[Any]) -> tuple[FrameLayout, list[Tensor]]:
        """Return the layout that the frames share, and each of them as a tensor."""
        import pandas as pd

        _check_names(frames)
        whole = frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True)
        columns, numbers = zip(*(Column.encode(whole[name]) for name in whole), strict=True)
        rows = torch.from_numpy(np.stack(numbers, 1).astype(np.float64))
        return cls(columns), list(rows.split([len(frame) for frame in frames]))

    @property
    def names(self) -> list[Hashable]:
        return [column.name for column in self.columns]

    def with_column(self, place: int, column: Column) -> FrameLayout:
        return FrameLayout((*self.columns[:place], column, *self.columns[place + 1 :]))

    def decode(self, rows: Tensor) -> Any:
        """Return the data frame behind a tensor [rows, columns]."""
        import pandas as pd

        by_column = rows.detach().cpu().double().numpy().T
        values = {
            column.name: column.decode(numbers)
            for column, numbers in zip(self.columns, by_column, strict=True)
        }
        return pd.DataFrame(values, copy=False)

    def state(self) -> list[dict[str, Any]]:
        return [dict(vars(column)) for column in self.columns]

    @classmethod
    def from_state(cls, state: list[dict[str, Any]]) -> FrameLayout:
        return cls(tuple(Column(**fields) for fields in state))


def _check_names(frames: Sequence[Any]) -> None:
    names = frames[0].columns
    if not len(names):
        raise ValueError("The data frame has no columns.")
    if names.has_duplicates:
        repeated = names[names.duplicated()][0]
        raise ValueError(f"The data frame has several columns named {repeated!r}. Rename them.")
    for frame in frames[1:]:
        if not frame.columns.equals(names):
            raise ValueError(
                f"The data frames must have the same columns in the same order, but one has "
                f"{list(names)} and another {list(frame.columns)}."
            )


def in_numbers(frame: Any) -> Any:
    """Return a frame with plain numbers in each column, for a model that takes a tensor."""
    import pandas as pd

    columns = [_as_numbers(series) for _, series in frame.items()]
    return pd.concat(columns, axis=1)


def _as_numbers(series: Any) -> Any:
    if series.dtype.kind in "iufb":
        return series
    with suppress(TypeError, ValueError):
        return series.astype(float)
    example = series.dropna().iloc[0]
    raise TypeError(
        f"The column {series.name!r} holds values that are no numbers, such as {example!r}, but "
        "this model gets a tensor. Encode that column as in training, or pass a function or a "
        "scikit-learn pipeline that takes the data frame."
    )
