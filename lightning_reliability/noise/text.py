"""Typos: words are misspelt, and the text is tokenised again."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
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

    def _applied(self, batch: Any, name: str, draw: Callable[[Tensor], Tensor]) -> Any:
        texts = Texts(self, batch, name)
        return texts.edited(batch, torch.arange(len(texts.options)), draw(texts.options))


class _Piece(NamedTuple):
    """A run of special tokens, or of text, whose odd `parts` are its words."""

    places: list[int]
    ids: list[int]
    parts: list[str]


class Texts:
    """The texts behind the token ids `name` of a batch, which it can rewrite with typos.

    Attributes:
        fixed: Whether the model takes only the width of the batch, so that longer texts are cut.
    """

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
        ids, self.fixed = ids.cpu(), False
        alike = {key: x.cpu() for key, x in parts.items() if x.shape[:2] == ids.shape}
        self._aligned = _of_one_text(alike, name)
        masks = [x for key, x in self._aligned.items() if key.endswith("attention_mask")]
        masks = masks or [
            x for key, x in self._aligned.items() if key != name and _is_mask(x, ids, self._pad)
        ]
        pad = self._tokenizer.pad_token_id
        kept = masks[0] != 0 if masks else ids != (-1 if pad is None else pad)
        side = getattr(self._tokenizer, "padding_side", "right")
        self._left = side == "left" if kept.all() else bool((~kept[:, 0]).any())
        self._fills = {key: x[~kept][:1] for key, x in self._aligned.items()}
        # A text's length, or the place of its last token.
        self._lengths = {
            key: offset
            for key, x in parts.items()
            for offset in (0, -1)
            if not x.is_floating_point()
            and x.numel() == len(ids)
            and "label" not in key
            and x.flatten().cpu().long().equal(kept.sum(1) + offset)
        }
        self._pieces = [
            self._split(*pair) for pair in zip(ids.tolist(), kept.tolist(), strict=True)
        ]
        self._variants = [
            [_checked(typos.variants or slips, word) for each in row for word in each.parts[1::2]]
            for row in self._pieces
        ]
        words = max(1, *map(len, self._variants))
        counts = [[*map(len, row), *[0] * (words - len(row))] for row in self._variants]
        self.options = torch.tensor(counts, dtype=torch.float32).to(parts[name].device)

    def doubts(self) -> list[str]:
        """What the batch would lose in being rebuilt, as it is if every word is typed again."""
        pieces = [each for row in self._pieces for each in row if each.parts]
        again = self._encoded(["".join(each.parts) for each in pieces])
        doubts = []
        if sum(ids != each.ids for ids, each in zip(again, pieces, strict=True)) > len(pieces) / 2:
            doubts.append(
                "The tokenizer does not give the batch's token ids back from their own text, so a "
                "typo changes more than its word. Give `Typos` the tokenizer that the loader uses."
            )
        lost = [
            key
            for key, x in self._aligned.items()
            if key != self._name
            and not key.endswith("position_ids")
            and any(
                not (x[row, each.places] == x[row, each.places[0]]).all()
                for row, own in enumerate(self._pieces)
                for each in own
                if each.parts
            )
        ]
        if lost:
            doubts.append(
                f"The batch's {lost} differ from token to token, so they cannot be rebuilt for a "
                "text with typos. Compute them inside the model, or use `perturb_at=`."
            )
        return doubts

    def _encoded(self, texts: list[str]) -> list[list[int]]:
        return self._tokenizer(texts, add_special_tokens=False)["input_ids"] if texts else []

    @property
    def _pad(self) -> int:
        return self._tokenizer.pad_token_id or 0

    def _split(self, ids: list[int], kept: list[bool]) -> list[_Piece]:
        # `all_special_ids` lacks those that `add_tokens` added, such as a chat template's.
        added = getattr(self._tokenizer, "added_tokens_decoder", {})
        special = {*self._tokenizer.all_special_ids, *(at for at, x in added.items() if x.special)}
        pieces = []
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
        encoded, given = iter(self._encoded(texts)), leaves(batch)[self._name].shape[1]
        most = given if self.fixed else self._tokenizer.model_max_length
        sequences = [
            self._joined(row, [None if text is None else next(encoded) for text in own], most)
            for row, own in zip(rows, written, strict=True)
        ]
        width = max(given, *map(len, sequences))
        padded = [
            [*gap, *own] if self._left else [*own, *gap]
            for own in sequences
            for gap in [[(self._pad, -1)] * (width - len(own))]
        ]
        ids, places = torch.tensor(padded).unbind(2)

        def rewritten(name: str, leaf: Any) -> Any:
            if name in self._lengths:
                return ((places >= 0).sum(1) + self._lengths[name]).view(leaf.shape).to(leaf)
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

    def _joined(
        self, row: int, encoded: list[list[int] | None], most: int
    ) -> list[tuple[int, int]]:
        """Each token with the place of the clean token whose mask and type it takes."""
        pieces = self._pieces[row]
        room = most - sum(len(each.ids) for each in pieces)
        tokens: list[tuple[int, int]] = []
        for piece, ids in zip(pieces, encoded, strict=True):
            if ids is None:
                tokens += zip(piece.ids, piece.places, strict=True)
            else:
                ids = ids[: len(piece.ids) + max(room, 0)]
                room -= len(ids) - len(piece.ids)
                tokens += [(each, piece.places[0]) for each in ids]
        return tokens


def _of_one_text(alike: dict[str, Tensor], name: str) -> dict[str, Tensor]:
    """Of tensors that have its shape, those that belong to the text `name` and not to another.

    Each goes with the text whose name is most like its own, or else with the last before it.
    """
    ids, keys = alike[name], list(alike)
    masks = [
        x for x in alike.values() if x.ndim == 2 and ((x == 0) | (x == 1)).all() and x.any(1).all()
    ]

    def is_a_text(key: str) -> bool:
        x = alike[key]
        tokens = (
            x.ndim == 2 and not x.is_floating_point() and bool(x.max() > 1) and bool(x.min() >= 0)
        )
        named = not key.endswith(("position_ids", "labels"))
        return tokens and named and (len(masks) != 1 or x[:, 0].equal(ids[:, 0]))

    texts = [key for key in keys if key == name or is_a_text(key)]

    def likeness(key: str, text: str) -> tuple[int, int]:
        words = (set(re.split(r"[._]", each)) - {"ids"} for each in (key, text))
        gap = keys.index(key) - keys.index(text)
        return len(next(words) & next(words)), -gap if gap >= 0 else -len(keys) + gap

    return {
        key: x
        for key, x in alike.items()
        if (key if key in texts else max(texts, key=partial(likeness, key))) == name
    }


def _is_mask(x: Tensor, ids: Tensor, pad: int) -> bool:
    return x.ndim == 2 and bool(((x == 1) | ((x == 0) & (ids == pad))).all())


def _checked(variants: Callable[[str], Sequence[str]], word: str) -> list[str]:
    found = variants(word)
    if isinstance(found, str) or not all(isinstance(each, str) for each in found):
        raise TypeError(f"`variants` must give a list of words, but for {word!r} gave {found!r}.")
    return list(found)
