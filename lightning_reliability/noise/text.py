"""Typos: words are misspelt, and the text is tokenised again."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.errors import check_share
from lightning_reliability.noise.base import Noise, NoiseMap, NoiseTraits, configurable, flat
from lightning_reliability.noise.keyboard import slips
from lightning_reliability.noise.sparse import SparseMap
from lightning_reliability.tensors.trees import leaves, mapped

_WORD = re.compile(r"([^\W\d_]+)")
TOKEN_LABELS = (
    "Typos change the number of tokens, so labels that belong to tokens would no longer line up "
    "with them. Put the noise on the embeddings instead, with `perturb_at=`."
)


@dataclass
class TypoMap(SparseMap):
    """A value is a word's number of variants while it stays, and else minus its variant's."""

    def changed(self, choices: Tensor) -> Tensor:
        return torch.where(choices > 0, -choices, self.options)


@configurable
@dataclass(frozen=True, eq=False)
class Typos(Noise):
    """Each word, with the chance `rate`, becomes one of `variants(word)`, all equally likely.

    It goes on token ids. They are decoded, misspelt and tokenised again, and masks and token types
    follow. Special tokens stay as they are. A word is a run of letters.

    Args:
        tokenizer: The model's own, from Hugging Face.
        rate: The chance that a word is misspelt.
        variants: By default a word's slips of one key.
    """

    tokenizer: Any
    rate: float = 0.05
    variants: Callable[[str], Sequence[str]] | None = None

    _traits = NoiseTraits(padding="anything", integers="needs")

    def __post_init__(self) -> None:
        if not all(hasattr(self.tokenizer, name) for name in ("decode", "all_special_ids")):
            raise TypeError(
                f"`tokenizer` must be from Hugging Face, got a {type(self.tokenizer).__name__}."
            )
        check_share("rate", self.rate)
        if self.variants is not None and not callable(self.variants):
            raise TypeError(f"`variants` must be a function of a word, got {self.variants!r}.")

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        options = flat(inputs)
        return TypoMap((self.rate * factor).clamp(max=1) * (options > 0), options)


class _Piece(NamedTuple):
    """A run of special tokens, or of text, whose odd `parts` are its words."""

    places: list[int]
    ids: list[int]
    parts: list[str]


class Texts:
    """The texts behind the token ids `name` of a batch, which it can rewrite with typos."""

    def __init__(self, typos: Typos, batch: Any, name: str) -> None:
        parts, self._name, self._tokenizer = leaves(batch), name, typos.tokenizer
        ids = parts[name]
        if ids.is_floating_point() or ids.ndim != 2:
            raise ValueError(
                f"Typos needs token ids [inputs, tokens], got {ids.dtype} of shape "
                f"{list(ids.shape)}. Name them with `perturb=`."
            )
        if any(key.endswith("start_positions") for key in parts):
            raise ValueError(TOKEN_LABELS)
        self._aligned = {key: x.cpu() for key, x in parts.items() if x.shape[:2] == ids.shape}
        masks = [x for key, x in self._aligned.items() if key.endswith("attention_mask")]
        masks = masks or [x for x in self._aligned.values() if _is_mask(x, ids.cpu(), self._pad)]
        pad = self._tokenizer.pad_token_id
        kept = masks[0] != 0 if masks else ids.cpu() != (-1 if pad is None else pad)
        self._left = bool((~kept[:, 0]).any())
        self._fills = {key: x[~kept][:1] for key, x in self._aligned.items()}
        self._pieces = [
            self._split(*pair) for pair in zip(ids.tolist(), kept.tolist(), strict=True)
        ]
        self._variants = [
            [_checked(typos.variants or slips, word) for each in row for word in each.parts[1::2]]
            for row in self._pieces
        ]
        words = max(1, *map(len, self._variants))
        counts = [[*map(len, row), *[0] * (words - len(row))] for row in self._variants]
        self.options = torch.tensor(counts, dtype=torch.float32).to(ids.device)

    @property
    def _pad(self) -> int:
        return self._tokenizer.pad_token_id or 0

    def _split(self, ids: list[int], kept: list[bool]) -> list[_Piece]:
        special, pieces = set(self._tokenizer.all_special_ids), []
        places = (at for at, keep in enumerate(kept) if keep)
        for is_special, run in groupby(places, key=lambda at: ids[at] in special):
            own = list(run)
            tokens = [ids[at] for at in own]
            text = self._tokenizer.decode(tokens, clean_up_tokenization_spaces=False)
            pieces.append(_Piece(own, tokens, [] if is_special else _WORD.split(text)))
        return pieces

    def _written(self, row: int, values: Sequence[float]) -> list[str | None]:
        """The text of each piece that has a typo."""
        words, texts = iter(zip(self._variants[row], values, strict=False)), []
        for piece in self._pieces[row]:
            parts = list(piece.parts)
            for at in range(1, len(parts), 2):
                variants, value = next(words)
                parts[at] = variants[int(-value) - 1] if value < 0 else parts[at]
            texts.append("".join(parts) if parts != piece.parts else None)
        return texts

    def text(self, row: int, values: Sequence[float] = ()) -> str:
        """One input, with the typos `values`. A pair of sentences has a line each."""
        written = self._written(row, values or [0] * len(self._variants[row]))
        pairs = zip(written, self._pieces[row], strict=True)
        return "\n".join(
            filter(
                None, (("".join(old.parts) if new is None else new).strip() for new, old in pairs)
            )
        )

    def edited(self, batch: Any, index: Tensor, values: Tensor) -> Any:
        """The `batch` of the inputs `index`, with the typos `values` [rows, words]."""
        rows = index.tolist()
        written = [self._written(row, own) for row, own in zip(rows, values.tolist(), strict=True)]
        texts = [text for own in written for text in own if text is not None]
        encoded = iter(
            self._tokenizer(texts, add_special_tokens=False)["input_ids"] if texts else ()
        )
        sequences = [
            self._joined(row, [None if text is None else next(encoded) for text in own])
            for row, own in zip(rows, written, strict=True)
        ]
        width = max(len(own) for own in sequences)
        padded = [
            [*gap, *own] if self._left else [*own, *gap]
            for own in sequences
            for gap in [[(self._pad, -1)] * (width - len(own))]
        ]
        ids, places = torch.tensor(padded).unbind(2)

        def rewritten(name: str, leaf: Any) -> Any:
            if name not in self._aligned:
                return leaf
            if name.endswith("position_ids"):
                return ((places >= 0).cumsum(1) - 1).clamp(min=0).to(leaf)
            own = self._aligned[name][torch.tensor(rows)[:, None], places]
            own = ids.clone() if name == self._name else own
            fill = self._fills[name]
            own[places < 0] = fill.to(own.dtype) if len(fill) else self._pad * (name == self._name)
            return own.to(leaf)

        return mapped(batch, rewritten)

    def _joined(self, row: int, encoded: list[list[int] | None]) -> list[tuple[int, int]]:
        """Each token with the place of the clean token whose mask and type it takes."""
        pieces = self._pieces[row]
        room = self._tokenizer.model_max_length - sum(len(each.ids) for each in pieces)
        tokens: list[tuple[int, int]] = []
        for piece, ids in zip(pieces, encoded, strict=True):
            if ids is None:
                tokens += zip(piece.ids, piece.places, strict=True)
            else:
                ids = ids[: len(piece.ids) + max(room, 0)]
                room -= len(ids) - len(piece.ids)
                tokens += [(each, piece.places[0]) for each in ids]
        return tokens


def _is_mask(x: Tensor, ids: Tensor, pad: int) -> bool:
    return x.ndim == 2 and bool(((x == 1) | ((x == 0) & (ids == pad))).all()) and x is not ids


def _checked(variants: Callable[[str], Sequence[str]], word: str) -> list[str]:
    found = variants(word)
    if isinstance(found, str) or not all(isinstance(each, str) for each in found):
        raise TypeError(f"`variants` must give a list of words, but for {word!r} gave {found!r}.")
    return list(found)
