"""The texts behind token ids, and the batch that they give once they are misspelt."""

from __future__ import annotations

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate, groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.noise.words import WORD, Variants, Words
from lightning_reliability.tensors.rows import UNLABELLED
from lightning_reliability.tensors.trees import leaves, mapped

NOT_BY_WORD = (
    "Typos change the number of tokens, and {} would no longer line up with them. Put the noise "
    "on the embeddings instead, with `perturb_at=`."
)


class _Piece(NamedTuple):
    """A run of special tokens, or of text, whose odd `parts` are its words."""

    places: list[int]
    ids: list[int]
    parts: list[str]


class _Token(NamedTuple):
    """Of a text with typos. `source` is the clean token whose mask, type and label it takes.

    It is `added` if its word has grown, and it has no clean token of its own.
    """

    id: int
    source: int
    added: bool = False


class Tokens(Words):
    """The texts behind the token ids `name` of a batch.

    Attributes:
        kept: Which tokens are no padding, [rows, tokens].
        by_word: Whether each token is followed to its word, as labels of tokens need.
    """

    def __init__(self, tokenizer: Any, variants: Variants, batch: Any, name: str) -> None:
        parts, self._tokenizer = leaves(batch), tokenizer
        ids = parts[name]
        if ids.is_floating_point() or ids.ndim != 2:
            raise ValueError(
                f"Typos needs token ids [inputs, tokens], got {ids.dtype} of shape "
                f"{list(ids.shape)}. Name them with `perturb=`."
            )
        if any(key.endswith("start_positions") for key in parts):
            raise ValueError(NOT_BY_WORD.format("the places of answers"))
        ids, self.width = ids.cpu(), ids.shape[1]
        alike = {key: x.cpu() for key, x in parts.items() if x.shape[:2] == ids.shape}
        self._aligned = _of_one_text(alike, name)
        masks = [x for key, x in self._aligned.items() if key.endswith("attention_mask")]
        masks = masks or [
            x for key, x in self._aligned.items() if key != name and _is_mask(x, ids, self._pad)
        ]
        pad = self._tokenizer.pad_token_id
        kept = masks[0] != 0 if masks else ids != (-1 if pad is None else pad)
        self.kept = kept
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
        super().__init__([[each.parts for each in row] for row in self._pieces], variants, name)
        self.options = self.options.to(parts[name].device)
        self._labels = {
            key: x
            for key, x in self._aligned.items()
            if key != name
            and x.ndim == 2
            and (key.endswith(("labels", "tags")) or (x.long() == UNLABELLED).any())
        }
        self.by_word, self._clean_words = False, dict[int, list[list[int]]]()
        for key, x in self._labels.items():
            counted = kept & (x.long() != UNLABELLED)
            shifted = (x == ids) | (x == ids.roll(-1, 1))
            if counted.sum() > len(x) and shifted[counted].all():
                raise ValueError(NOT_BY_WORD.format(f"`{key}`, which repeats the tokens,"))
            if getattr(tokenizer, "is_fast", False) or self._varies(x):
                self.follow_words()

    def follow_words(self) -> None:
        if not getattr(self._tokenizer, "is_fast", False):
            raise ValueError(NOT_BY_WORD.format("without a fast tokenizer their labels"))
        self.by_word = True

    def _varies(self, x: Tensor) -> bool:
        """Whether it differs from token to token within a run of text."""
        return any(
            not (x[row, each.places] == x[row, each.places[0]]).all()
            for row, own in enumerate(self._pieces)
            for each in own
            if each.parts
        )

    @property
    def varying_parts(self) -> list[str]:
        """The tensors that differ from token to token, and that nothing here can rebuild."""
        return [
            key
            for key, x in self._aligned.items()
            if key not in (self._name, *self._labels)
            and not key.endswith("position_ids")
            and self._varies(x)
        ]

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
        if lost := self.varying_parts:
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
            pieces.append(_Piece(own, tokens, [] if is_special else WORD.split(text)))
        return pieces

    def text(self, row: int, values: Sequence[float] = ()) -> str:
        """A pair of sentences has a line each."""
        lines = ("".join(parts).strip() for parts in self._written(row, values))
        return "\n".join(filter(None, lines))

    def edited(self, batch: Any, index: Tensor, values: Tensor) -> Any:
        return self.rebuilt(batch, index, values)[0]

    def rebuilt(self, batch: Any, index: Tensor, values: Tensor) -> tuple[Any, Tensor]:
        """The batch, and for each of its tokens the place of its own clean one, or else -1."""
        rows = index.tolist()
        written = [self._written(row, own) for row, own in zip(rows, values.tolist(), strict=True)]
        return self._rewritten(batch, rows, written)

    def rows_that_can_swap(self) -> tuple[list[int], list[int]]:
        """Rows, and for each another one that has the same special tokens around its text."""
        alike = defaultdict(list)
        for row, pieces in enumerate(self._pieces):
            alike[tuple(None if each.parts else tuple(each.ids) for each in pieces)].append(row)
        groups = [rows for rows in alike.values() if len(rows) > 1]
        others = [other for rows in groups for other in (*rows[1:], rows[0])]
        return [row for rows in groups for row in rows], others

    def with_texts_of(self, batch: Any, rows: list[int], others: list[int]) -> Any:
        """The `batch` of these `rows`, rebuilt as if each had been misspelt into another's text."""
        return self._rewritten(batch, rows, [self._parts[other] for other in others])[0]

    def _rewritten(
        self, batch: Any, rows: list[int], written: list[list[list[str]]]
    ) -> tuple[Any, Tensor]:
        given = leaves(batch)[self._name].shape[1]
        changed = [
            parts
            for row, own in zip(rows, written, strict=True)
            for parts, clean in zip(own, self._parts[row], strict=True)
            if parts != clean
        ]
        tokens = iter(self._tokenised(changed))
        most = given if self.fixed else self._tokenizer.model_max_length
        sequences = [
            self._joined(row, own, tokens, most) for row, own in zip(rows, written, strict=True)
        ]
        width = max(given, *map(len, sequences))
        padded = [
            [*gap, *own] if self._left else [*own, *gap]
            for own in sequences
            for gap in [[_Token(self._pad, -1)] * (width - len(own))]
        ]
        ids, places, added = torch.tensor(padded).unbind(2)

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
            if name in self._labels and own.is_signed():
                # Labels that use no such mark may go to a metric that refuses it.
                marked = (self._labels[name] == UNLABELLED).any()
                own[((added > 0) & marked) | ((places < 0) & (not len(fill)))] = UNLABELLED
            return own.to(leaf)

        return mapped(batch, rewritten), places.masked_fill(added > 0, -1)

    def _tokenised(self, pieces: list[list[str]]) -> list[tuple[list[int], list[int]]]:
        """Each piece's ids, and under `by_word` the part of it in which each token ends."""
        texts = ["".join(parts) for parts in pieces]
        if not self.by_word or not texts:
            return [(ids, []) for ids in self._encoded(texts)]
        found = self._tokenizer(texts, add_special_tokens=False, return_offsets_mapping=True)
        ends = (list(accumulate(map(len, parts))) for parts in pieces)
        return [
            (ids, [bisect_left(own, end) for _, end in spans])
            for ids, spans, own in zip(
                found["input_ids"], found["offset_mapping"], ends, strict=True
            )
        ]

    def _joined(
        self,
        row: int,
        written: list[list[str]],
        tokenised: Iterator[tuple[list[int], list[int]]],
        most: int,
    ) -> list[_Token]:
        pieces = self._pieces[row]
        room = most - sum(len(each.ids) for each in pieces)
        tokens: list[_Token] = []
        for number, (piece, parts) in enumerate(zip(pieces, written, strict=True)):
            if parts == piece.parts:
                tokens += map(_Token, piece.ids, piece.places)
                continue
            ids, words = next(tokenised)
            ids = ids[: len(piece.ids) + max(room, 0)]
            room -= len(ids) - len(piece.ids)
            if self.by_word:
                tokens += _following(ids, words, piece.places, self._words(row)[number])
            else:
                tokens += [_Token(each, piece.places[0]) for each in ids]
        return tokens

    def _words(self, row: int) -> list[list[int]]:
        """For each clean token of each piece, the part in which it ends."""
        if row not in self._clean_words:
            self._clean_words[row] = list(map(self._clean_words_of, self._pieces[row]))
        return self._clean_words[row]

    def _clean_words_of(self, piece: _Piece) -> list[int]:
        ((ids, words),) = self._tokenised([piece.parts])
        if ids == piece.ids or not piece.parts:
            return words
        # Its own text gives other tokens, as when it was split into words first.
        starts = [piece.ids[: at + 1] for at in range(len(piece.ids))]
        texts = self._tokenizer.batch_decode(starts, clean_up_tokenization_spaces=False)
        ends = list(accumulate(map(len, piece.parts)))
        return [bisect_left(ends, len(text)) for text in texts]


def _following(
    ids: list[int], words: list[int], places: list[int], clean_words: list[int]
) -> Iterator[_Token]:
    """A word's tokens take the places of its clean ones in turn."""
    free = defaultdict(list)
    for place, word in zip(places, clean_words, strict=True):
        free[word].append(place)
    place = places[0]
    for token, word in zip(ids, words, strict=False):
        added = not free[word]
        place = place if added else free[word].pop(0)
        yield _Token(token, place, added)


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
