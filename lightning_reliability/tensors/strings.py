"""Strings as rows of code points, so that they can be held and indexed as tensors are."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence


def are_strings(value: Any) -> bool:
    """Tell whether `value` is a list or a tuple of one or more strings."""
    if not isinstance(value, list | tuple) or len(value) == 0:
        return False
    return all(isinstance(text, str) for text in value)


def are_code_points(rows: Any) -> bool:
    """Tell whether `rows` looks like a result of `encoded_rows`: int32 rows that end in zero."""
    is_int32_matrix = isinstance(rows, Tensor) and rows.dtype == torch.int32 and rows.ndim == 2
    return is_int32_matrix and not rows[:, -1].any()


def encoded(text: str) -> Tensor:
    """Return the code points of `text` and a final zero, so that repeating the last one pads it."""
    return torch.tensor([*map(ord, text), 0], dtype=torch.int32, device="cpu")


def encoded_rows(texts: Sequence[str]) -> Tensor:
    """Return a row of code points for each text, padded with zeros."""
    return pad_sequence([encoded(text) for text in texts], batch_first=True)


def as_targets(targets: Any) -> Any:
    """Return strings as rows of code points, and any other targets as they are."""
    return encoded_rows(targets) if are_strings(targets) else targets


def decoded(rows: Tensor | Sequence[Tensor]) -> list[str]:
    """Return the string behind each row of code points."""
    return ["".join(map(chr, row.tolist())).rstrip("\0") for row in rows]


def joined_rows(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate tensors along their rows. Rows of code points are padded to one width."""
    row_shapes = {part.shape[1:] for part in parts}
    if len(row_shapes) == 1 or not are_code_points(parts[0]):
        return torch.cat(list(parts))
    return pad_sequence([row for part in parts for row in part], batch_first=True)
