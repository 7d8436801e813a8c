"""Token ids or strings under typos."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from lightning_reliability.engine.kinds.base import Indices, InputKind, Stack, unknown_indices
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.noise.text import Typos, words_of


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
