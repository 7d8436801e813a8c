"""Strings as rows of code points, so that they can be held and indexed as tensors are."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence


def are_strings(value: Any) -> bool:
    """Whether it has one for each row."""
    listed = isinstance(value, list | tuple) and bool(value)
    return listed and all(isinstance(each, str) for each in value)


def are_codes(rows: Any) -> bool:
    """Whether it looks as `encoded_rows` makes them."""
    shaped = isinstance(rows, Tensor) and rows.dtype == torch.int32 and rows.ndim == 2
    return shaped and not rows[:, -1].any()


def encoded(text: str) -> Tensor:
    """It ends in a zero, so that repeating its last value pads it."""
    return torch.tensor([*map(ord, text), 0], dtype=torch.int32, device="cpu")


def encoded_rows(texts: Sequence[str]) -> Tensor:
    return pad_sequence(list(map(encoded, texts)), batch_first=True)


def as_targets(targets: Any) -> Any:
    """Strings become code points, and anything else stays."""
    return encoded_rows(targets) if are_strings(targets) else targets


def decoded(rows: Tensor | Sequence[Tensor]) -> list[str]:
    return ["".join(map(chr, row.tolist())).rstrip("\0") for row in rows]


def joined_rows(parts: Sequence[Tensor]) -> Tensor:
    """As `torch.cat`, but code points may differ in width."""
    if len({each.shape[1:] for each in parts}) == 1 or not are_codes(parts[0]):
        return torch.cat(list(parts))
    return pad_sequence([row for each in parts for row in each], batch_first=True)
