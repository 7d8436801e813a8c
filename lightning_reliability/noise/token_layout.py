"""The tensors that go with a batch's token ids, and how they follow when the tokens change.

Masks, token types, positions, lengths and labels are recognised by their shapes, their values and
their names. Nothing here reads the text itself, which is the job of `tokens.py`.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.tensors.rows import UNLABELLED
from lightning_reliability.tensors.trees import map_leaves

# Padding has this in place of the position of a clean token.
_NO_SOURCE = -1


class Token(NamedTuple):
    """A token of a text with typos.

    Attributes:
        id: Its id in the tokenizer's vocabulary.
        source: The position of the clean token whose mask, type and label it takes.
        added: Whether it only borrows that source, because its word has gained tokens.
    """

    id: int
    source: int
    added: bool = False


class _PaddedTokens(NamedTuple):
    """The fields of the `Token`s of a batch, each as a tensor [rows, tokens]."""

    ids: Tensor
    sources: Tensor
    added: Tensor


@dataclass(frozen=True)
class TokenLayout:
    """What a clean batch holds about the tokens of one text. All tensors are on the CPU.

    Attributes:
        name: The name of the token ids in the batch.
        aligned: The tensors with an entry for each token, by name. The ids are among them.
        kept: Which tokens are no padding, [rows, tokens].
        pad_id: The id with which a text is padded.
        pads_left: Whether the padding comes before the text.
        fills: What each aligned tensor holds under padding. It is empty if no row is padded.
        length_offsets: For each tensor that follows the texts' lengths, what it adds to them.
        labels: Those of the aligned tensors that label the tokens.
    """

    name: str
    aligned: dict[str, Tensor]
    kept: Tensor
    pad_id: int
    pads_left: bool
    fills: dict[str, Tensor]
    length_offsets: dict[str, int]
    labels: dict[str, Tensor]

    @classmethod
    def of(cls, tensors: dict[str, Tensor], name: str, tokenizer: Any) -> TokenLayout:
        """Read the layout from a batch's `tensors`, among which the token ids are called `name`."""
        shape = tensors[name].shape
        by_token = {key: leaf.cpu() for key, leaf in tensors.items() if leaf.shape[:2] == shape}
        aligned = _belonging_to_text(by_token, name)
        pad_id = 0 if tokenizer.pad_token_id is None else tokenizer.pad_token_id
        mask = _mask_of_padding(aligned, name, pad_id)
        if mask is not None:
            kept = mask != 0
        else:
            # A tokenizer without a padding token pads nothing, and no token has the id -1.
            kept = aligned[name] != (-1 if tokenizer.pad_token_id is None else pad_id)
        if kept.all():
            pads_left = getattr(tokenizer, "padding_side", "right") == "left"
        else:
            pads_left = bool((~kept[:, 0]).any())
        return cls(
            name=name,
            aligned=aligned,
            kept=kept,
            pad_id=pad_id,
            pads_left=pads_left,
            fills={key: leaf[~kept][:1] for key, leaf in aligned.items()},
            length_offsets=_length_offsets(tensors, lengths=kept.sum(1)),
            labels={
                key: leaf for key, leaf in aligned.items() if key != name and _are_labels(key, leaf)
            },
        )

    @property
    def ids(self) -> Tensor:
        """The clean token ids, [rows, tokens]."""
        return self.aligned[self.name]

    def repeats_the_tokens(self, labels: Tensor) -> bool:
        """Tell whether each label is its token or the next one, as for a language model."""
        counted = self.kept & (labels.long() != UNLABELLED)
        is_a_token = (labels == self.ids) | (labels == self.ids.roll(-1, 1))
        return bool(counted.sum() > len(labels) and is_a_token[counted].all())

    def rebuilt(
        self, batch: Any, rows: list[int], sequences: list[list[Token]], least_width: int
    ) -> tuple[Any, Tensor]:
        """Put new tokens into `batch`, which holds the clean `rows`.

        Returns:
            The new batch, and for each of its tokens the position of its own clean token. That is
            -1 for padding and for an added token.
        """
        tokens = self._padded(sequences, least_width)
        new_batch = map_leaves(batch, partial(self._rebuilt_part, rows, tokens))
        return new_batch, tokens.sources.masked_fill(tokens.added, _NO_SOURCE)

    def _padded(self, sequences: list[list[Token]], least_width: int) -> _PaddedTokens:
        width = max(least_width, *map(len, sequences))
        padded = []
        for sequence in sequences:
            padding = [Token(self.pad_id, _NO_SOURCE)] * (width - len(sequence))
            padded.append(padding + sequence if self.pads_left else sequence + padding)
        ids, sources, added = torch.tensor(padded).unbind(2)
        return _PaddedTokens(ids, sources, added > 0)

    def _rebuilt_part(self, rows: list[int], tokens: _PaddedTokens, key: str, part: Any) -> Any:
        """Return the batch's `part` as it is for the new `tokens`. `key` is its name."""
        if key in self.length_offsets:
            lengths = (tokens.sources >= 0).sum(1)
            return (lengths + self.length_offsets[key]).view(part.shape).to(part)
        if key not in self.aligned:
            return part
        if key.endswith("position_ids"):
            return ((tokens.sources >= 0).cumsum(1) - 1).clamp(min=0).to(part)
        return self._taken_from_sources(key, rows, tokens).to(part)

    def _taken_from_sources(self, key: str, rows: list[int], tokens: _PaddedTokens) -> Tensor:
        """Return the aligned tensor `key`, in which each new token has its source's entry."""
        if key == self.name:
            entries = tokens.ids.clone()
        else:
            entries = self.aligned[key][torch.tensor(rows)[:, None], tokens.sources]
        can_be_unlabelled = key in self.labels and entries.is_signed()

        is_padding = tokens.sources < 0
        if len(self.fills[key]) > 0:
            entries[is_padding] = self.fills[key].to(entries.dtype)
        elif key == self.name:
            entries[is_padding] = self.pad_id
        else:
            entries[is_padding] = UNLABELLED if can_be_unlabelled else 0

        # Labels that never use this mark may go to a metric that refuses it.
        if can_be_unlabelled and (self.labels[key] == UNLABELLED).any():
            entries[tokens.added] = UNLABELLED
        return entries


def _mask_of_padding(aligned: dict[str, Tensor], name: str, pad_id: int) -> Tensor | None:
    """Return the tensor that is zero under padding, found by its name or else by its values."""
    for key, tensor in aligned.items():
        if key.endswith("attention_mask"):
            return tensor
    for key, tensor in aligned.items():
        if key != name and _masks_only_padding(tensor, aligned[name], pad_id):
            return tensor
    return None


def _masks_only_padding(tensor: Tensor, ids: Tensor, pad_id: int) -> bool:
    """Tell whether `tensor` holds only ones, but for zeros where the ids are padding."""
    return tensor.ndim == 2 and bool(((tensor == 1) | ((tensor == 0) & (ids == pad_id))).all())


def _length_offsets(tensors: dict[str, Tensor], lengths: Tensor) -> dict[str, int]:
    """Find the tensors that hold each text's length (offset 0) or its last position (offset -1)."""
    offsets = {}
    for key, tensor in tensors.items():
        if tensor.is_floating_point() or tensor.numel() != len(lengths) or "label" in key:
            continue
        for offset in (0, -1):
            if tensor.flatten().cpu().long().equal(lengths + offset):
                offsets[key] = offset
    return offsets


def _are_labels(key: str, tensor: Tensor) -> bool:
    """Tell whether an aligned tensor labels the tokens, by its name or by its ignored entries."""
    if tensor.ndim != 2:
        return False
    return key.endswith(("labels", "tags")) or bool((tensor.long() == UNLABELLED).any())


def _belonging_to_text(by_token: dict[str, Tensor], name: str) -> dict[str, Tensor]:
    """Return those tensors of the ids' shape that belong to the text `name`, and not to another.

    A batch may hold several texts of one width, such as a query and a document.
    """
    keys = list(by_token)
    mask_count = sum(_looks_like_a_mask(tensor) for tensor in by_token.values())

    def is_a_text(key: str) -> bool:
        if key == name:
            return True
        if not _looks_like_token_ids(key, by_token[key]):
            return False
        # A lone mask suggests a lone text, so another must also begin with the same tokens.
        return mask_count != 1 or by_token[key][:, 0].equal(by_token[name][:, 0])

    texts = [key for key in keys if is_a_text(key)]
    return {key: by_token[key] for key in keys if _text_of(key, texts, keys) == name}


def _looks_like_a_mask(tensor: Tensor) -> bool:
    if tensor.ndim != 2:
        return False
    return bool(((tensor == 0) | (tensor == 1)).all() and tensor.any(1).all())


def _looks_like_token_ids(key: str, tensor: Tensor) -> bool:
    if tensor.ndim != 2 or tensor.is_floating_point() or key.endswith(("position_ids", "labels")):
        return False
    return bool(tensor.max() > 1 and tensor.min() >= 0)


def _text_of(key: str, texts: list[str], keys: list[str]) -> str:
    """Return the one of the `texts` to which the tensor `key` belongs.

    That is the text whose name shares the most words with its own. A tie goes to the last text
    before it among the batch's `keys`, or else to the first text after it.
    """
    if key in texts:
        return key

    def likeness(text: str) -> tuple[int, bool, int]:
        shared_words = _words_of_name(key) & _words_of_name(text)
        gap = keys.index(key) - keys.index(text)
        return len(shared_words), gap > 0, -abs(gap)

    return max(texts, key=likeness)


def _words_of_name(key: str) -> set[str]:
    return set(re.split(r"[._]", key)) - {"ids"}
