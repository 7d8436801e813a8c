"""Text in a batch, which comes as lists of strings or as token ids.

`Tensors` splits and collates both. `TextParts` tells it which lists of strings to treat as parts
of an example. Under `Typos` it is wrapped in `Text`, which can also show an input in words.
"""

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
    """The names of a batch's lists of strings that are its noisy input or its targets.

    An example holds each string as code points. A collated batch has the strings again.

    Attributes:
        noisy: The name of the strings that get typos, if any do.
        target: The name of the strings that are the targets, also where `unpack` computes them.
    """

    noisy: str | None = None
    target: str | None = None

    @property
    def names(self) -> set[str]:
        return {name for name in (self.noisy, self.target) if name is not None}

    def strings_of(self, tree: Any, targets: Any) -> dict[str, Sequence[str]]:
        """Return those lists of one batch, by the names that they have among an example's parts."""
        strings = {}
        if self.noisy is not None:
            strings[self.noisy] = strings_in(tree)[self.noisy]
        if self.target is not None and are_strings(targets):
            strings[TRANSCRIPT] = targets
        return strings


@dataclass(frozen=True)
class Text(InputKind):
    """Inputs that get typos.

    Attributes:
        tokens: The kind that splits and collates them.
        typos: The noise, whose tokenizer turns token ids back into words.
    """

    tokens: InputKind
    typos: Typos

    unaligned = "The texts differ in shape, so their words do not line up."

    @classmethod
    def of(cls, tokens: InputKind, typos: Typos) -> Text:
        return cls(
            read=tokens.read,
            template=tokens.template,
            names=tokens.names,
            inputs=tokens.inputs,
            noisy=tokens.noisy,
            tokens=tokens,
            typos=typos,
        )

    def split(self, batch: Any, indices: Indices = unknown_indices) -> list[Example]:
        return self.tokens.split(batch, indices)

    def groups(self, examples: Iterable[Example], may_pad: bool) -> list[list[Example]]:
        return self.tokens.groups(examples, may_pad)

    def stack(self, examples: Sequence[Example], device: torch.device) -> Stack:
        return self.tokens.stack(examples, device)

    def texts(self, examples: Sequence[Example]) -> list[str]:
        name = str(self.noisy)
        are_given_as_strings = name in examples[0].items
        if are_given_as_strings:
            return [example.items[name] for example in examples]
        return [self._decoded(example) for example in examples]

    def _decoded(self, example: Example) -> str:
        batch_of_one = {name: part[None] for name, part in example.parts.items()}
        return words_of(self.typos, batch_of_one, str(self.noisy)).text(0)
