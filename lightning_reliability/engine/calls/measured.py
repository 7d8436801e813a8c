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
from lightning_reliability.scores.base import BuiltInScore

# Takes a batch and the number of its rows, and gives the model's outputs.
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
        text: What `describe()` says of it.
        contradiction: Why no gate may pass, if the rule is contradicted.
        warnings: What else the user is warned of.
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
        description: It is None for another model, which has a call of its own.
        score: It is None unless the score is one of the package's.
        check: It is None for another model too.
    """

    description: tuple[str, str] | None
    score: BuiltInScore | None
    check: Check | None
    threshold: float | None
    skipping_flags: tuple[Flag, ...]


@dataclass(frozen=True)
class MeasuredCall:
    """The frozen result of `rule/`: what is called on a batch, and what counts as a failure.

    Attributes:
        kind: How batches are split into examples and collated again.
        caller: What gives the outputs of a batch. It may replay the user's step.
        score: The user's, or the verdict's default, with what the verdict says of the outputs.
        description: The call and the targets, each in words for the user.
        shortcut: A direct call that was shown to give the same outputs as `caller`.
        variant: The `Example.variant` of the batches for which that was shown.
        raw_targets: Whether the batch's targets are judged as they are.
        ignore_index: The label that the step leaves out.
        scope: How much of the module's state is restored after each call of `caller`.
        on_inputs: Whether it is called on the inputs that `unpack` gives, and not on the batch.
        cast_dtype: The precision that the call casts its inputs to, if the model needs that.
        guide: Another model that lends its gradients, if one does.
        check: How the rule fared against the step's own counts, once that has been tested.
        threshold: Where the step cuts, unless that is a logit of 0 or a probability of a half.
        skipping_flags: The flags under which the step does not count a row.
        warnings: What the user is told once, when the call is first used.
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
    cast_dtype: torch.dtype | None = None
    guide: Guide | None = None
    check: Check | None = None
    threshold: float | None = None
    skipping_flags: tuple[Flag, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def ruling(self) -> Ruling:
        return Ruling(
            description=self.description,
            score=self.score if isinstance(self.score, BuiltInScore) else None,
            check=self.check,
            threshold=self.threshold,
            skipping_flags=self.skipping_flags,
        )

    def skips(self, example: Example) -> bool:
        """Return whether the row has a flag under which the step does not count it."""
        parts = example.parts
        return any(
            flag.name in parts and bool(parts[flag.name]) == flag.value
            for flag in self.skipping_flags
        )

    def caller_for(self, example: Example) -> Caller:
        """Return the shortcut if it was proved for batches like this row's, and else `caller`."""
        if self.shortcut is not None and example.variant == self.variant:
            return self.shortcut
        return self.caller

    def without_replay(self) -> MeasuredCall:
        """Return a call that takes the shortcut, if there is one, whatever a batch's variant."""
        if self.shortcut is None:
            return self
        return replace(self, caller=self.shortcut, scope=Scope.CONTAINERS)

    def under(self, noise: Noise) -> MeasuredCall:
        """Return this call with the kind of input that the noise needs."""
        return replace(self, kind=self.kind.under(noise))


class MeasuredModel(ManagedModel):
    """The model on one group of examples, as a function of their row numbers and noisy values.

    It runs at the host's precision.

    Attributes:
        guided: Whether its gradients are those of another model.
        surrogate: That model's module, which is registered here so that its state is guarded too.
    """

    def __init__(
        self,
        runtime: Runtime,
        module: nn.Module | None,
        measured: MeasuredCall,
        examples: Sequence[Example],
    ) -> None:
        super().__init__()
        stack = measured.kind.stack(examples, runtime.device)
        caller = measured.caller_for(examples[0])
        guide = measured.guide

        self.module = module
        self.guided = guide is not None
        self.surrogate = None if guide is None else guide.module
        self.unpadded = stack.unpadded
        self.cast_dtype = measured.cast_dtype
        self.input_names = tuple(measured.kind.inputs)
        self.scope = measured.scope if caller is measured.caller else Scope.CONTAINERS
        if guide is not None:
            self.scope = max(self.scope, guide.scope)

        def call(rows: Tensor, noisy: Tensor | None, edit: Callable[[Any], Any] | None) -> Any:
            count = len(rows)
            batch = stack.collate(rows, noisy if edit is None else None)
            with runtime.precision():
                if edit is not None:
                    batch = edit(batch)
                if guide is None:
                    return caller(batch, count)
                return guided(
                    lambda inputs: caller(inputs, count),
                    lambda inputs: guide.caller(inputs, count),
                    batch,
                )

        # The guard of state does not look into functions, so it takes none of this for the user's.
        self._call = call
        self._get_stack = lambda: stack

    @property
    def stack(self) -> Stack:
        return self._get_stack()

    @property
    def inputs(self) -> dict[str, Tensor]:
        """The arguments of `forward` that give every example without noise."""
        rows = torch.arange(len(self.stack.examples)).to(self.stack.device)
        clean = self.stack.clean
        if clean is None:
            return {"rows": rows}
        return {"noisy": clean, "rows": rows}

    def clean_batch(self) -> tuple[Any, str]:
        return self.stack.collate(self.inputs["rows"], noisy=None), str(self.stack.noisy)

    def forward(self, rows: Tensor, noisy: Tensor | None = None, edit: Any = None) -> Any:
        """Return the outputs for the examples `rows`.

        Args:
            noisy: What replaces their part that gets the noise.
            edit: A function that changes their clean batch instead.
        """
        return self._call(rows, noisy, edit)

    def get_submodule(self, target: str) -> nn.Module:
        """Return a layer of the user's module, by the name that it has there."""
        if self.module is None:
            raise TypeError("`perturb_at` needs the model to be a module, or one of its methods.")
        return self.module.get_submodule(target)
