"""Typos: words are misspelt, and the text is tokenised again."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import check_share
from lightning_reliability.noise.base import (
    Noise,
    NoiseMap,
    NoiseTraits,
    configurable,
    flat,
    unscaled,
)
from lightning_reliability.noise.keyboard import slips
from lightning_reliability.noise.sparse import SparseMap
from lightning_reliability.noise.tokens import Tokens
from lightning_reliability.noise.words import WORD, Words
from lightning_reliability.tensors.trees import parts_of

NO_STRINGS = (
    "Without a tokenizer, Typos needs a list of strings among the model's inputs. For token ids, "
    "give it the loader's tokenizer."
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

    A word is a run of letters. Without a tokenizer, the noise goes on the batch's strings. With
    one, it goes on token ids. They are decoded, misspelt and tokenised again, and masks, token
    types and the labels of words follow. Special tokens stay as they are.

    Args:
        tokenizer: The loader's, from Hugging Face, if the batch holds token ids.
        rate: The chance that a word is misspelt.
        variants: By default a word's slips of one key.
    """

    tokenizer: Any = None
    rate: float = 0.05
    variants: Callable[[str], Sequence[str]] | None = None

    _traits = NoiseTraits(padding="anything", integers="needs")

    def __post_init__(self) -> None:
        known = all(hasattr(self.tokenizer, name) for name in ("decode", "all_special_ids"))
        if self.tokenizer is not None and not known:
            raise TypeError(
                f"`tokenizer` must be from Hugging Face, got a {type(self.tokenizer).__name__}. "
                "For strings leave it out, as in `Typos(rate=0.05)`."
            )
        check_share("rate", self.rate)
        if self.variants is not None and not callable(self.variants):
            raise TypeError(f"`variants` must be a function of a word, got {self.variants!r}.")

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        options = flat(inputs)
        return TypoMap((self.rate * factor).clamp(max=1) * (options > 0), options)

    def _applied(self, batch: Any, name: str, draw: Callable[[Tensor], Tensor]) -> Any:
        texts = words_of(self, batch, name)
        return texts.edited(batch, torch.arange(len(texts.options)), draw(texts.options))


def words_of(typos: Typos, batch: Any, name: str) -> Words:
    """Of the batch's strings or token ids `name`."""
    part, variants = parts_of(batch)[name], typos.variants or slips
    if not isinstance(part, Tensor):
        return Words([[WORD.split(text)] for text in part], variants, name)
    if typos.tokenizer is None:
        raise ValueError(NO_STRINGS)
    return Tokens(typos.tokenizer, variants, batch, name)


def on_strings(noise: Noise) -> bool:
    return isinstance(typos := unscaled(noise), Typos) and typos.tokenizer is None
