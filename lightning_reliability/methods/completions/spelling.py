"""The bytes that each token adds to a completion."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from lightning_reliability.model.language.prompts import texts_of

# A decoder gives this for bytes that are only a part of a character.
_REPLACEMENT = "\ufffd"
# SentencePiece names a single byte like this.
_BYTE_TOKEN = re.compile(r"<0x([0-9A-Fa-f]{2})>")
# A byte-level vocabulary writes these bytes as themselves, and the others from U+0100 on.
_PRINTABLE_BYTES = [*range(0x21, 0x7F), *range(0xA1, 0xAD), *range(0xAE, 0x100)]
_OTHER_BYTES = sorted(set(range(256)) - set(_PRINTABLE_BYTES))
_BYTE_OF_A_LETTER = {chr(byte): byte for byte in _PRINTABLE_BYTES} | {
    chr(0x100 + place): byte for place, byte in enumerate(_OTHER_BYTES)
}


@dataclass(frozen=True)
class Pieces:
    """Some bytes for each token, laid end to end in `data`."""

    data: np.ndarray
    starts: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, pieces: list[bytes]) -> Pieces:
        lengths = np.array([len(piece) for piece in pieces])
        # The spare byte gives even an empty piece at the end a place to start.
        data = np.frombuffer(b"".join(pieces) + b"\0", dtype=np.uint8)
        return cls(data, lengths.cumsum() - lengths, lengths)


@dataclass(frozen=True)
class Spelling:
    """How a tokenizer decodes each token. Many leave out the space before a text's first word.

    Attributes:
        first: What each token gives at the start of a completion.
        later: What it gives after another.
        is_skipped: Whether it is a special token, which gives nothing and leaves a start a start.
    """

    first: Pieces
    later: Pieces
    is_skipped: np.ndarray

    @property
    def drops_the_first_space(self) -> bool:
        return bool((self.first.lengths < self.later.lengths).any())


_KNOWN: WeakKeyDictionary[Any, tuple[int, Spelling]] = WeakKeyDictionary()


def spelling_of(tokenizer: Any) -> Spelling:
    """Return the tokenizer's spelling. It is worked out once, and again if tokens are added."""
    if tokenizer not in _KNOWN or _KNOWN[tokenizer][0] != len(tokenizer):
        _KNOWN[tokenizer] = len(tokenizer), _worked_out(tokenizer)
    return _KNOWN[tokenizer][1]


def _worked_out(tokenizer: Any) -> Spelling:
    """Decode each token by itself and after a plain word, which suits any kind of tokenizer."""
    tokens = list(range(max(tokenizer.get_vocab().values()) + 1))
    names = tokenizer.convert_ids_to_tokens(tokens)
    alone = texts_of([[token] for token in tokens], tokenizer)
    word = next((token for token in tokens if alone[token].strip().isalnum()), 0)
    after_the_word = texts_of([[word, token] for token in tokens], tokenizer)
    later = [text.removeprefix(alone[word]) for text in after_the_word]
    return Spelling(
        first=Pieces.of(list(map(_bytes_of, alone, names))),
        later=Pieces.of(list(map(_bytes_of, later, names))),
        is_skipped=np.array([not text for text in later]),
    )


def _bytes_of(text: str, name: str | None) -> bytes:
    """Return a token's bytes. If they are only a part of a character, its name tells them."""
    if _REPLACEMENT in text and name is not None:
        if single_byte := _BYTE_TOKEN.fullmatch(name):
            return bytes.fromhex(single_byte[1])
        if all(letter in _BYTE_OF_A_LETTER for letter in name):
            return bytes(_BYTE_OF_A_LETTER[letter] for letter in name)
    return text.encode()
