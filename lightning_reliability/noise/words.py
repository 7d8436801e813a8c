"""The words of a batch's texts, and their misspellings."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.tensors.trees import mapped

Variants = Callable[[str], Sequence[str]]
# Splitting by it gives a text's parts, of which the odd ones are its words.
WORD = re.compile(r"([^\W\d_]+)")


class Words:
    """Texts that can be rewritten with typos.

    Args:
        pieces: The parts of each run of text, for each row.
        name: Of the strings in a batch.

    Attributes:
        options: Each word's number of variants, [rows, words].
        fixed: Whether a text may not grow beyond the width of its batch.
    """

    def __init__(self, pieces: list[list[list[str]]], variants: Variants, name: str) -> None:
        self._parts, self._name, self.fixed = pieces, name, False
        self._variants = [
            [_checked(variants, word) for parts in row for word in parts[1::2]] for row in pieces
        ]
        words = max(1, *map(len, self._variants))
        counts = [[*map(len, row), *[0] * (words - len(row))] for row in self._variants]
        self.options = torch.tensor(counts, dtype=torch.float32, device="cpu")

    def doubts(self) -> list[str]:
        """What the batch would lose in being rebuilt."""
        return []

    def _written(self, row: int, values: Sequence[float]) -> list[list[str]]:
        """The parts of each piece, with the typos `values`."""
        words = zip(self._variants[row], values or [0] * len(self._variants[row]), strict=False)
        pieces = [list(each) for each in self._parts[row]]
        for parts in pieces:
            for at in range(1, len(parts), 2):
                variants, value = next(words)
                parts[at] = variants[int(-value) - 1] if value < 0 else parts[at]
        return pieces

    def text(self, row: int, values: Sequence[float] = ()) -> str:
        """One input, with the typos `values`."""
        return "".join(self._written(row, values)[0])

    def edited(self, batch: Any, index: Tensor, values: Tensor) -> Any:
        """The `batch` of the inputs `index`, with the typos `values` [rows, words]."""
        texts = list(map(self.text, index.tolist(), values.tolist()))
        return mapped(batch, lambda name, x: type(x)(texts) if name == self._name else x)


def _checked(variants: Variants, word: str) -> list[str]:
    found = variants(word)
    if isinstance(found, str) or not all(isinstance(each, str) for each in found):
        raise TypeError(f"`variants` must give a list of words, but for {word!r} gave {found!r}.")
    return list(found)
