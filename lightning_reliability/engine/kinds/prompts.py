"""Prompts for a language model, which are kept as token ids without their padding."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.kinds.base import (
    Indices,
    InputKind,
    Stack,
    size_buckets,
    stacked_part,
    unknown_indices,
)
from lightning_reliability.engine.kinds.example import TARGETS, TRANSCRIPT, Example, content_id
from lightning_reliability.model.language.prompts import Prompts
from lightning_reliability.scores.says import Says
from lightning_reliability.tensors.strings import decoded, encoded

# Prompts of fewer tokens than this share calls whatever their lengths, as their padding is cheap.
_SHORT_PROMPT = 32


@dataclass(frozen=True)
class PromptKind(InputKind):
    """Inputs that a model completes under `Sampling`. An example's part `noisy` is its prompt.

    Attributes:
        prompts_of: Reads a batch. It gives None for one that has nothing to measure.
        tokenizer: Turns the prompts into words again.
    """

    prompts_of: Callable[[Any], Prompts | None]
    tokenizer: Any

    unaligned = "The noise is in the completions, so no part of a prompt has a share in it."

    @classmethod
    def of(
        cls, prompts_of: Callable[[Any], Prompts | None], name: str, tokenizer: Any
    ) -> PromptKind:
        """Return the kind of batches that hold their prompts under this `name`."""

        def read(batch: Any) -> tuple[Any, Any] | None:
            prompts = prompts_of(batch)
            return None if prompts is None else (batch, prompts.targets)

        return cls(
            read=read,
            template=None,
            names=[],
            inputs=[name],
            noisy=name,
            prompts_of=prompts_of,
            tokenizer=tokenizer,
        )

    def split(self, batch: Any, indices: Indices = unknown_indices) -> list[Example]:
        prompts = self.prompts_of(batch)
        if prompts is None:
            return []
        examples = []
        for row, index in enumerate(indices(len(prompts.ids))):
            parts = {str(self.noisy): prompts.ids[row]}
            target = None
            if isinstance(prompts.targets, Tensor):
                target = TARGETS
                parts[target] = prompts.targets[row]
            elif prompts.targets is not None:
                target = TRANSCRIPT
                parts[target] = encoded(prompts.targets[row])
            examples.append(Example(content_id(*parts.values()), index, parts, target))
        return examples

    def groups(self, examples: Iterable[Example], may_pad: bool) -> list[list[Example]]:
        return size_buckets(list(examples), lambda row: max(len(self._ids(row)), _SHORT_PROMPT))

    def stack(self, examples: Sequence[Example], device: torch.device) -> Stack:
        parts = {name: stacked_part(examples, name).to(device) for name in examples[0].parts}
        return _PromptStack(self, examples, device, parts)

    def texts(self, examples: Sequence[Example]) -> list[str]:
        # A chat's special tokens show who speaks, so they stay.
        return [self.tokenizer.decode(self._ids(example).tolist()) for example in examples]

    def sought_texts(self, examples: Sequence[Example], score: Any) -> list[tuple[str, ...]]:
        if not isinstance(score, Says):
            return [()] * len(examples)
        if not score.needs_targets:
            return [score.sought(None)] * len(examples)
        targets = decoded([example.parts[TRANSCRIPT] for example in examples])
        return [score.sought(target) for target in targets]

    def _ids(self, example: Example) -> Tensor:
        return example.parts[str(self.noisy)]


class _PromptStack(Stack):
    """Its batches are lists of prompts, which the decoder pads."""

    def collate(self, rows: Tensor, noisy: Tensor | None) -> list[Tensor]:
        return [self.examples[row].parts[str(self.noisy)] for row in rows.tolist()]
