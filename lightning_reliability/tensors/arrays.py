"""Arrays, pandas' series and data frames, as tensors or as lists of strings."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.tensors.frames import in_numbers, is_frame, is_series
from lightning_reliability.tensors.strings import are_strings


def is_an_array(value: Any) -> bool:
    """Return whether a value has one row an input: any array, or a list of strings."""
    if isinstance(value, Tensor | np.ndarray) or is_frame(value) or is_series(value):
        return True
    return isinstance(value, list) and are_strings(value)


def tensor_or_texts(values: Any, dtype: torch.dtype) -> Tensor | list[str]:
    """Turn an array into a tensor whose floats have this `dtype`, or into a list of strings.

    NumPy's default precision is seldom the model's, so only a tensor keeps its own.
    """
    if isinstance(values, Tensor):
        return values
    has_a_string = isinstance(values, list | tuple) and any(isinstance(one, str) for one in values)
    array = np.asarray(values, dtype=object if has_a_string else None)
    if array.ndim == 1 and array.dtype.kind in "OUT":
        texts = array.tolist()
        if any(isinstance(text, str) for text in texts):
            _check_are_all_texts(texts, getattr(values, "name", None))
            return texts
    tensor = _as_numbers(values, array)
    return tensor.to(dtype) if tensor.is_floating_point() else tensor


def _check_are_all_texts(texts: list[Any], name: Any) -> None:
    rows = [row for row, text in enumerate(texts) if not isinstance(text, str)]
    if rows:
        column = "A column of texts" if name is None else f"The column {name!r}"
        raise TypeError(
            f"{column} has no text in {len(rows):,} row(s). The first is row {rows[0]}, which "
            f"holds {texts[rows[0]]!r}. Drop those rows, or fill them with `.fillna('')`."
        )


def _as_numbers(values: Any, array: np.ndarray) -> Tensor:
    with suppress(TypeError, ValueError):
        numbers = array.astype(float) if array.dtype == object else array
        # A copy has plain strides. A view of one column counts as contiguous whatever its own.
        return torch.from_numpy(np.array(numbers, order="C"))
    if is_frame(values) or is_series(values):
        frame = in_numbers(values.to_frame() if is_series(values) else values)
        return torch.tensor(frame.astype(float).to_numpy().reshape(values.shape))
    example = next((value for value in array.flat if not _is_a_number(value)), array.flat[0])
    raise TypeError(
        f"An array holds values that are no numbers, such as {example!r}. Encode them as in "
        "training, or give a data frame to a model that takes one."
    )


def _is_a_number(value: Any) -> bool:
    with suppress(TypeError, ValueError):
        float(value)
        return True
    return False
