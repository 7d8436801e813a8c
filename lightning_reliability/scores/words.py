"""The word error rate, and what all scores of text share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor
from torchmetrics.functional.text import word_error_rate

from lightning_reliability.scores.base import BuiltInScore, required_targets
from lightning_reliability.tensors.strings import (
    are_code_points,
    are_strings,
    decoded,
    encoded_rows,
)

NO_GRADIENT = "the outputs are text"


@dataclass(frozen=True)
class TextScore(BuiltInScore):
    """The base class of the scores whose outputs and targets are strings, one a row."""

    def tensor(self, outputs: Any) -> Tensor:
        if not are_strings(outputs):
            raise TypeError(
                f"{type(self).__name__} needs a list of strings, one a row, but the model returned "
                f"a {type(outputs).__name__}. Decode it in the model, or in a function that is "
                "given as `forward=`. For a language model, use the noise `Sampling`."
            )
        return encoded_rows(outputs)

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        targets = required_targets(self, targets)
        if not are_code_points(targets):
            raise ValueError(
                f"{type(self).__name__} needs targets that are strings, but they are a tensor. "
                "Give the texts, or pass reference='prediction' to compare with the clean output."
            )
        return targets


@dataclass(frozen=True)
class WordErrors(TextScore):
    """Fails when the word error rate against the target is above a limit.

    The outputs and the targets are strings, one a row. Words lie between spaces, and are compared
    as they are, with their case and punctuation. It is the default for outputs that are text.

    Args:
        above: The limit, as a share of the target's words. At 0, one wrong word fails.
        reading: Has no meaning for text.

    >>> WordErrors(0.25)(["a b c x", "a x c x"], ["a b c d"] * 2)
    tensor([-0.5000,  0.5000])
    """

    above: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.above, int | float) or not 0 <= self.above < math.inf:
            raise ValueError(f"`above` must be a word error rate such as 0.2, got {self.above!r}.")

    def rule(self) -> str:
        return f"the word error rate is above {self.above:g}" if self.above else "a word is wrong"

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return outputs

    def __call__(self, outputs: Any, targets: Any) -> Tensor:
        if isinstance(targets, Tensor):
            targets = decoded(targets)
        scores = []
        for output, target in zip(outputs, targets, strict=True):
            # The slack keeps a rate that equals the limit from passing it by rounding.
            allowed = math.floor(self.above * len(target.split()) + 1e-9)
            # The zero of the score lies halfway between the last count that passes and the next.
            scores.append(_count_word_errors(output, target) - allowed - 0.5)
        return torch.tensor(scores, device="cpu")


# Most draws repeat an earlier transcript.
@lru_cache(maxsize=4096)
def _count_word_errors(output: str, target: str) -> int:
    """Return how many words must be replaced, added or dropped to turn `output` into `target`."""
    target_words = len(target.split())
    if target_words == 0:
        return len(output.split())
    return round(target_words * float(word_error_rate(output, target)))
