"""`Says`, the score of a text that the model must not give."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import RowsError
from lightning_reliability.scores.words import TextScore
from lightning_reliability.tensors.strings import decoded

# The description quotes no more of the texts than this.
_MOST_QUOTED = 3
NO_TARGETS = (
    "Without `texts`, Says looks for each row's target, and there are no targets. Give a string "
    "for each row, or name the text as in `Says('secret')`."
)


@dataclass(frozen=True)
class Says(TextScore):
    """Fails when the output holds a text, letter for letter, even inside a longer word.

    Under `Sampling` it is estimated from the model's own chances, over every way to spell the text.

    Args:
        texts: One text, or several of which any is a failure. By default it is each row's target,
            which measures memorisation.
        reading: Has no meaning for text.

    >>> Says(["cat", "dog"])(["a catalogue", "a Dog"], None)
    tensor([ 0.5000, -0.5000])
    """

    texts: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.texts is None:
            return
        texts: Any = [self.texts] if isinstance(self.texts, str) else self.texts
        texts = tuple(texts) if isinstance(texts, Iterable) else ()
        if not texts or not all(isinstance(text, str) and text for text in texts):
            raise ValueError(
                f"`texts` must be a text or a list of texts, none empty, got {self.texts!r}."
            )
        object.__setattr__(self, "texts", texts)

    @property
    def needs_targets(self) -> bool:
        return self.texts is None

    def sought(self, target: str | None) -> tuple[str, ...]:
        """Return the texts that the output of a row with this `target` must not hold."""
        if self.texts is not None:
            return tuple(self.texts)
        return () if target is None else (target,)

    def rule(self) -> str:
        if self.texts is None:
            return "the output holds the row's target"
        quoted = " or ".join(map(repr, self.texts[:_MOST_QUOTED]))
        others = len(self.texts) - _MOST_QUOTED
        return f"the output holds {quoted}" + (f" or one of {others:,} more" if others > 0 else "")

    def clean_targets(self, outputs: Tensor) -> Tensor:
        if self.texts is None:
            raise ValueError(NO_TARGETS)
        return outputs[:, -1:]

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        if self.texts is not None and targets is not None:
            return targets
        targets = super().check_targets(outputs, targets)
        is_empty = ~self.labelled(targets)
        if is_empty.any():
            raise RowsError.of(is_empty, "has an empty target, which every output holds. Drop it.")
        return targets

    def labelled(self, targets: Tensor) -> Tensor:
        return targets.reshape(len(targets), -1).any(1)

    def __call__(self, outputs: Any, targets: Any) -> Tensor:
        if self.texts is not None:
            targets = [None] * len(outputs)
        elif isinstance(targets, Tensor):
            targets = decoded(targets)
        holds = [
            any(text in output for text in self.sought(target))
            for output, target in zip(outputs, targets, strict=True)
        ]
        return torch.tensor(holds, dtype=torch.float32, device="cpu") - 0.5
