"""What the monitor measures: how batches become examples, what is called, and how it is scored."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from lightning_reliability.engine.calls.detector import ObjectFilter
from lightning_reliability.engine.kinds.base import Stack
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.tensors import Collator
from lightning_reliability.model.managed import ManagedModel
from lightning_reliability.model.precision import autocast_dtype
from lightning_reliability.model.state.guard import Scope
from lightning_reliability.monitor.step.callers import DirectCall, Replay
from lightning_reliability.noise.base import Noise, traits_of

# Gives the outputs of a batch with so many rows.
Caller = Callable[[Any, int], Any]


@dataclass
class MeasuredCall:
    """Explicit arguments and the watcher both build this.

    Attributes:
        shortcut: A direct call that was shown to give the same, for batches of the `variant`.
        score: The user's, or the verdict's default, with what the verdict says of the outputs.
        raw_targets: Whether the batch's targets are judged as they are.
        ignore_index: The label that the step leaves out.
        description: Of the call and of the targets, for the user.
        objects: For a detector, what tells the images with nothing to miss.
    """

    collator: Collator
    caller: Caller
    score: Any
    description: tuple[str, str]
    shortcut: DirectCall | None = None
    variant: str | None = None
    raw_targets: bool = True
    ignore_index: int | None = None
    objects: ObjectFilter | None = None
    # Said once, when the call is first used.
    warnings: list[str] = field(default_factory=list)

    def caller_for(self, example: Example) -> Caller:
        direct = self.shortcut is not None and example.variant == self.variant
        return self.shortcut if self.shortcut and direct else self.caller

    def without_replay(self) -> MeasuredCall:
        """The shortcut for every batch, if there is one. It is for passes that are only filler."""
        return self if self.shortcut is None else replace(self, caller=self.shortcut)

    def under(self, noise: Noise) -> MeasuredCall:
        return replace(self, collator=self.collator.under(traits_of(noise)))

    def with_collator(self, **changes: Any) -> MeasuredCall:
        return replace(self, collator=replace(self.collator, **changes))


class MeasuredModel(ManagedModel):
    """One group of examples as a function of their rows, at the trainer's precision."""

    def __init__(
        self, trainer: Any, module: Any, measured: MeasuredCall, examples: Sequence[Example]
    ) -> None:
        super().__init__()
        self.module = module
        stack = measured.collator.stack(examples, trainer.strategy.root_device)
        caller, precision = (
            measured.caller_for(examples[0]),
            trainer.precision_plugin.forward_context,
        )

        def call(rows: Tensor, noisy: Tensor | None, edit: Callable[[Any], Any] | None) -> Any:
            batch = stack.collate(rows, None if edit else noisy)
            with precision():
                return caller(edit(batch) if edit else batch, len(rows))

        # Functions, so that the guard of state does not take all this for the user's own.
        self._call, self._stack = call, lambda: stack
        self.scope = Scope.ATTRIBUTES if isinstance(caller, Replay) else Scope.CONTAINERS
        self.unpadded = stack.unpadded

    @property
    def stack(self) -> Stack:
        return self._stack()

    @property
    def inputs(self) -> dict[str, Tensor]:
        """The arguments that give every example without noise."""
        rows = torch.arange(len(self.stack.examples)).to(self.stack.device)
        clean = self.stack.clean
        return {"rows": rows} if clean is None else {"noisy": clean, "rows": rows}

    def clean_batch(self) -> tuple[Any, str]:
        return self.stack.collate(self.inputs["rows"], None), str(self.stack.collator.noisy)

    def forward(self, rows: Tensor, noisy: Tensor | None = None, edit: Any = None) -> Any:
        return self._call(rows, noisy, edit)

    def get_submodule(self, target: str) -> nn.Module:
        return self.module.get_submodule(target)


@contextmanager
def at_precision(trainer: Any) -> Iterator[None]:
    """Enter the trainer's autocast, so that the checks know the precision in force."""
    device = trainer.strategy.root_device
    with trainer.precision_plugin.forward_context():
        dtype = autocast_dtype(device)
    with torch.autocast(device.type, dtype) if dtype else nullcontext():
        yield
