"""Typos: words are misspelt, and the text is tokenised again."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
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
from lightning_reliability.noise.sparse import SparseMap
from lightning_reliability.noise.tokens import Tokens
from lightning_reliability.noise.words import WORD, Variants, Words, slips
from lightning_reliability.tensors.trees import parts_of

NO_STRINGS = (
    "Without a tokenizer, Typos needs a list of strings among the model's inputs. For token ids, "
    "give it the loader's tokenizer."
)


@dataclass
class TypoMap(SparseMap):
    """The map of `Typos`, whose sites are words and whose inputs are `Words.options`.

    A word that stays keeps its number of variants. One that takes its k-th variant becomes -k.
    """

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
        is_tokenizer = all(hasattr(self.tokenizer, name) for name in ("decode", "all_special_ids"))
        if self.tokenizer is not None and not is_tokenizer:
            raise TypeError(
                f"`tokenizer` must be from Hugging Face, got a {type(self.tokenizer).__name__}. "
                "For strings leave it out, as in `Typos(rate=0.05)`."
            )
        check_share("rate", self.rate)
        if self.variants is not None and not callable(self.variants):
            raise TypeError(f"`variants` must be a function of a word, got {self.variants!r}.")

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        options = flat(inputs)
        rate = (self.rate * factor).clamp(max=1) * (options > 0)
        return TypoMap(rate, options)

    def _applied(self, batch: Any, name: str, draw: Callable[[Tensor], Tensor]) -> Any:
        words = words_of(self, batch, name)
        all_rows = torch.arange(len(words.options))
        return words.edited(batch, all_rows, draw(words.options))


def words_of(typos: Typos, batch: Any, name: str) -> Words:
    """Return the words of the batch's part `name`, which holds strings or token ids."""
    part = parts_of(batch)[name]
    variants = slips if typos.variants is None else partial(_checked_variants, typos.variants)
    if not isinstance(part, Tensor):
        return Words([[WORD.split(text)] for text in part], variants, name)
    if typos.tokenizer is None:
        raise ValueError(NO_STRINGS)
    return Tokens(typos.tokenizer, variants, batch, name)


def _checked_variants(variants: Variants, word: str) -> list[str]:
    """Return the user's `variants(word)`, and refuse anything but a collection of strings."""
    spellings = variants(word)
    if isinstance(spellings, Iterator):
        # The check would use a generator up.
        spellings = list(spellings)
    if isinstance(spellings, str) or not all(isinstance(spelling, str) for spelling in spellings):
        raise TypeError(
            f"`variants` must give a list of words, but for {word!r} gave {spellings!r}."
        )
    return list(spellings)


def on_strings(noise: Noise) -> bool:
    """Tell whether `noise` is typos, or a multiple of typos, that go on strings and not on ids."""
    base_noise = unscaled(noise)
    return isinstance(base_noise, Typos) and base_noise.tokenizer is None
