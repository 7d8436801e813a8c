"""What is measured: how batches become examples, what is called, and how it is scored."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_reliability.engine.kinds.base import InputKind, Stack
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.model.managed import ManagedModel
from lightning_reliability.model.state.contents import Scope
from lightning_reliability.model.surrogate import guided
from lightning_reliability.noise.base import Noise
from lightning_reliability.scores.base import BuiltIn

# Gives the outputs of a batch with so many rows.
Caller = Callable[[Any, int], Any]


class Guide(NamedTuple):
    """Another model's call on the same batches, whose gradients are borrowed."""

    caller: Caller
    module: nn.Module | None
    scope: Scope = Scope.CONTAINERS


class Standing(IntEnum):
    """How a rule of failure has fared. Between ranks, the highest holds for all."""

    # Nothing could be tested.
    ASSUMED = 0
    # The user has said what fails, and the step counts something else.
    GIVEN = 1
    # A count of the step's jumps where the rule fails.
    CONFIRMED = 2
    # A count jumps elsewhere.
    CONTRADICTED = 3


class Check(NamedTuple):
    """How the rule of failure fared against what the step itself counts.

    Attributes:
        text: For `describe()`.
        contradiction: Why no gate may pass, if so.
        is_provisional: Whether it is to be made again once the model has been trained.
        leaves_it_to_hooks: Whether the step hands on outputs that it has not judged itself.
    """

    standing: Standing
    text: str
    contradiction: str | None = None
    warnings: tuple[str, ...] = ()
    is_provisional: bool = False
    leaves_it_to_hooks: bool = False


class Flag(NamedTuple):
    """One value of a tensor of the batch that has a yes or a no for each row."""

    name: str
    value: bool


class Ruling(NamedTuple):
    """The plain values of a `MeasuredCall`, which another rank or another model can follow.

    Attributes:
        description: With `check`, it is None for another model, which has a call of its own.
        score: None unless it is one of the package's.
    """

    description: tuple[str, str] | None
    score: BuiltIn | None
    check: Check | None
    threshold: float | None
    skipping_flags: tuple[Flag, ...]


@dataclass(frozen=True)
class MeasuredCall:
    """The frozen result of `rule/`: what is called on a batch, and what counts as a failure.

    Attributes:
        shortcut: A direct call that was shown to give the same, for batches of the `variant`.
        score: The user's, or the verdict's default, with what the verdict says of the outputs.
        raw_targets: Whether the batch's targets are judged as they are.
        ignore_index: The label that the step leaves out.
        description: Of the call and of the targets, for the user.
        scope: How much of the module's state is restored after each call of `caller`.
        on_inputs: Whether it is called on the inputs that `unpack` gives, and not on the batch.
        threshold: Where the step cuts, unless that is a logit of 0 or a probability of a half.
        skipping_flags: Those under which the step does not count a row.
        warnings: They are given once, when the call is first used.
    """

    kind: InputKind
    caller: Caller
    score: Any
    description: tuple[str, str]
    shortcut: Caller | None = None
    variant: str | None = None
    raw_targets: bool = True
    ignore_index: int | None = None
    scope: Scope = Scope.CONTAINERS
    on_inputs: bool = False
    guide: Guide | None = None
    check: Check | None = None
    threshold: float | None = None
    skipping_flags: tuple[Flag, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def ruling(self) -> Ruling:
        score = self.score if isinstance(self.score, BuiltIn) else None
        return Ruling(self.description, score, self.check, self.threshold, self.skipping_flags)

    def skips(self, example: Example) -> bool:
        """Whether the row has a flag under which the step does not count it."""
        parts = example.parts
        return any(name in parts and bool(parts[name]) == x for name, x in self.skipping_flags)

    def caller_for(self, example: Example) -> Caller:
        direct = self.shortcut is not None and example.variant == self.variant
        return self.shortcut if self.shortcut and direct else self.caller

    def without_replay(self) -> MeasuredCall:
        """The shortcut for every batch, if there is one, whatever the batch's variant."""
        if self.shortcut is None:
            return self
        return replace(self, caller=self.shortcut, scope=Scope.CONTAINERS)

    def under(self, noise: Noise) -> MeasuredCall:
        return replace(self, kind=self.kind.under(noise))


class MeasuredModel(ManagedModel):
    """One group of examples as a function of their rows, at the host's precision."""

    def __init__(
        self,
        runtime: Runtime,
        module: nn.Module | None,
        measured: MeasuredCall,
        examples: Sequence[Example],
    ) -> None:
        super().__init__()
        self.module = module
        stack = measured.kind.stack(examples, runtime.device)
        caller, guide = measured.caller_for(examples[0]), measured.guide
        self.guided, self.surrogate = guide is not None, guide.module if guide else None

        def call(rows: Tensor, noisy: Tensor | None, edit: Callable[[Any], Any] | None) -> Any:
            batch = stack.collate(rows, None if edit else noisy)
            with runtime.precision():
                if edit or guide is None:
                    return caller(edit(batch) if edit else batch, len(rows))
                return guided(
                    lambda x: caller(x, len(rows)), lambda x: guide.caller(x, len(rows)), batch
                )

        # Functions, so that the guard of state does not take all this for the user's own.
        self._call, self._stack = call, lambda: stack
        self.scope = measured.scope if caller is measured.caller else Scope.CONTAINERS
        self.scope = max(self.scope, guide.scope) if guide else self.scope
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
        return self.stack.collate(self.inputs["rows"], None), str(self.stack.noisy)

    def forward(self, rows: Tensor, noisy: Tensor | None = None, edit: Any = None) -> Any:
        return self._call(rows, noisy, edit)

    def get_submodule(self, target: str) -> nn.Module:
        if self.module is None:
            raise TypeError("`perturb_at` needs the model to be a module, or one of its methods.")
        return self.module.get_submodule(target)
