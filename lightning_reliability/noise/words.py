"""The words of a batch's texts, and their misspellings.

A row's text has one or more pieces, such as the two sentences of a pair. A piece is held as its
parts, which alternate between what lies between words and the words themselves.

The typos of a row are one number for each word: -k picks the word's k-th variant, and any number
that is not negative leaves the word as it is.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.tensors.trees import map_leaves

Variants = Callable[[str], Sequence[str]]
Parts = list[str]
# `WORD.split(text)` gives the parts of a text. Those at odd positions are its words.
WORD = re.compile(r"([^\W\d_]+)")

_KEYBOARD_ROWS = ("qwertyuiop", "asdfghjkl", "zxcvbnm")


class Words:
    """The texts of a batch, which can be rewritten with typos.

    Args:
        pieces: For each row, the parts of each of its pieces.
        variants: The function that gives the misspellings of a word.
        name: The name of the texts in the batch.

    Attributes:
        options: Each word's number of variants, [rows, words], padded with zeros.
        has_fixed_width: Whether a text may not grow beyond the width of its batch.
    """

    def __init__(self, pieces: list[list[Parts]], variants: Variants, name: str) -> None:
        self.has_fixed_width = False
        self._name = name
        self._clean_pieces = pieces
        self._variants = [
            [variants(word) for parts in row for word in parts[1::2]] for row in pieces
        ]
        most_words = max(1, *map(len, self._variants))
        counts = [[*map(len, row), *[0] * (most_words - len(row))] for row in self._variants]
        self.options = torch.tensor(counts, dtype=torch.float32, device="cpu")

    def keep_width(self) -> None:
        """From here on, cut short a text that would grow beyond the width of its batch."""
        self.has_fixed_width = True

    def doubts(self) -> list[str]:
        """Return a warning for each thing that the batch would lose in being rebuilt."""
        return []

    def text(self, row: int, typos: Sequence[float] = ()) -> str:
        """Return the text of one row, with these typos."""
        return "".join(self._misspelt(row, typos)[0])

    def edited(self, batch: Any, index: Tensor, typos: Tensor) -> Any:
        """Return `batch`, which holds the rows `index`, with `typos` [rows, words] in its texts."""
        texts = list(map(self.text, index.tolist(), typos.tolist()))
        return map_leaves(
            batch, lambda name, part: type(part)(texts) if name == self._name else part
        )

    def _misspelt(self, row: int, typos: Sequence[float]) -> list[Parts]:
        """Return the pieces of one row, with these typos."""
        pieces = [list(parts) for parts in self._clean_pieces[row]]
        if not typos:
            return pieces
        words = zip(self._variants[row], typos, strict=False)
        for parts in pieces:
            for position in range(1, len(parts), 2):
                variants, typo = next(words)
                if typo < 0:
                    parts[position] = variants[int(-typo) - 1]
        return pieces


class _Edit(NamedTuple):
    """A change of a word, in which `typed` takes the place of its letters `start:stop`."""

    start: int
    stop: int
    typed: str


class _Slips(Sequence[str]):
    """The misspellings of a word, each of which is written out only when it is asked for.

    Both their number and their length grow with the word's, so a list would grow with its square.
    """

    def __init__(self, word: str) -> None:
        self._word = word
        self._edits = [edit for position in range(len(word)) for edit in _edits_at(word, position)]

    def __len__(self) -> int:
        return len(self._edits)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self[number] for number in range(len(self))[index]]
        edit = self._edits[index]
        return self._word[: edit.start] + edit.typed + self._word[edit.stop :]


def slips(word: str) -> Sequence[str]:
    """Return the misspellings of a word by the slip of one key, on a QWERTY keyboard.

    A letter is left out, doubled, swapped with the next, or replaced by a neighbouring key.

    >>> sorted(slips("pa"))
    ['a', 'ap', 'la', 'oa', 'p', 'paa', 'ppa', 'pq', 'ps', 'pw', 'pz']
    """
    return _Slips(word)


def _edits_at(word: str, position: int) -> Iterator[_Edit]:
    """Yield the slips at one letter. No two edits of a word give the same misspelling."""
    letter = word[position]
    following = word[position + 1 : position + 2]
    for key in _NEIGHBOURING_KEYS.get(letter.lower(), []):
        yield _Edit(position, position + 1, key.upper() if letter.isupper() else key)
    # In a run of equal letters the other slips give the same at each, so the last stands for all.
    if following == letter:
        return
    yield _Edit(position, position + 1, 2 * letter)
    if len(word) > 1:
        yield _Edit(position, position + 1, "")
    if following:
        yield _Edit(position, position + 2, following + letter)


def _neighbouring_keys() -> dict[str, list[str]]:
    """Return, for each letter's key, the keys that touch it."""
    # Each row lies half a key to the right of the one above.
    centers = {
        key: (row, column + row / 2)
        for row, keys in enumerate(_KEYBOARD_ROWS)
        for column, key in enumerate(keys)
    }
    neighbours = {}
    for key, (row, column) in centers.items():
        neighbours[key] = [
            other
            for other, (other_row, other_column) in centers.items()
            if other != key and abs(other_row - row) <= 1 and abs(other_column - column) <= 1
        ]
    return neighbours


_NEIGHBOURING_KEYS = _neighbouring_keys()
