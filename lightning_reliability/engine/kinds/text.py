"""Text in a batch: lists of strings that are an input or the targets, and token ids under typos."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from lightning_reliability.engine.kinds.base import Indices, InputKind, Stack, unknown_indices
from lightning_reliability.engine.kinds.example import TRANSCRIPT, Example
from lightning_reliability.noise.text import Typos, words_of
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


@dataclass(frozen=True)
class Text(InputKind):
    """They are split and collated as the `tokens` that they are, and shown as words."""

    tokens: InputKind
    typos: Typos

    unaligned = "The texts differ in shape, so their words do not line up."

    @classmethod
    def of(cls, tokens: InputKind, typos: Typos) -> Text:
        parts = tokens.names, tokens.inputs, tokens.noisy
        return cls(tokens.read, tokens.template, *parts, tokens, typos)

    def split(self, batch: Any, indices: Indices = unknown_indices) -> list[Example]:
        return self.tokens.split(batch, indices)

    def groups(self, examples: Iterable[Example], may_pad: bool) -> list[list[Example]]:
        return self.tokens.groups(examples, may_pad)

    def stack(self, examples: Sequence[Example], device: torch.device) -> Stack:
        return self.tokens.stack(examples, device)

    def texts(self, examples: Sequence[Example]) -> list[str]:
        name = str(self.noisy)
        if name in examples[0].items:
            return [each.items[name] for each in examples]
        batches = ({key: x[None] for key, x in each.parts.items()} for each in examples)
        return [words_of(self.typos, batch, name).text(0) for batch in batches]
