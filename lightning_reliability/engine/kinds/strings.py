"""The lists of strings in a batch that are an input or the targets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from lightning_reliability.engine.kinds.example import TRANSCRIPT
from lightning_reliability.tensors.strings import are_strings
from lightning_reliability.tensors.trees import strings_in


@dataclass(frozen=True)
class TextParts:
    """An example holds each as code points. A batch gets them back as the strings that they were.

    Attributes:
        noisy: The name of those that get typos.
        target: The same of the targets, also where `unpack` computes them.
    """

    noisy: str | None = None
    target: str | None = None

    @property
    def names(self) -> set[str]:
        return {each for each in (self.noisy, self.target) if each is not None}

    def of(self, tree: Any, targets: Any) -> dict[str, Sequence[str]]:
        """By their names among an example's parts."""
        found = {} if self.noisy is None else {self.noisy: strings_in(tree)[self.noisy]}
        return (
            found | {TRANSCRIPT: targets}
            if self.target is not None and are_strings(targets)
            else found
        )
