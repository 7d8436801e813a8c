"""One rank's access to the model during a validation, and the isolation of faulty inputs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import torch
from torch import Tensor, nn

from lightning_reliability.engine.calls.measured import MeasuredCall, MeasuredModel
from lightning_reliability.engine.kinds.base import InputKind, grouped
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.lockstep import Lockstep
from lightning_reliability.engine.runtime import Runtime, at_precision
from lightning_reliability.errors import SetupError
from lightning_reliability.model.context import CallCounter, WarmStart
from lightning_reliability.model.failures import Causes
from lightning_reliability.model.preparation import Context
from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.noise.base import traits_of
from lightning_reliability.simulation import Simulation

T = TypeVar("T")
# A group that fails is cut into so many. Each level repeats the clean calls, so few are best.
_PIECES = 8


@dataclass
class Worker:
    """`calls` are by loader. `ready` says of each rank whether it has seen a batch, and has any."""

    runtime: Runtime
    module: nn.Module | None
    calls: Mapping[int, MeasuredCall]
    use_labels: bool
    lockstep: Lockstep | None
    on_calls: Callable[[int], object] | None = None
    on_fallback: Callable[[str, int], object] = lambda cause, calls: None
    ready: Sequence[int] = (True,)
    on_causes: Callable[[Sequence[Example], dict[int, Causes]], None] | None = None

    def own_part(self, panel: list[Example]) -> list[Example]:
        ranks, rank = [at for at, ready in enumerate(self.ready) if ready], self.runtime.rank
        return panel[ranks.index(rank) :: len(ranks)] if rank in ranks else []

    def counter(self) -> CallCounter:
        return CallCounter(self.on_calls, self.on_fallback)

    def context(
        self,
        group: Sequence[Example],
        warm_start: WarmStart,
        counter: CallCounter,
        traits: ModelTraits | None = None,
    ) -> Context:
        on_causes = None if self.on_causes is None else partial(self.on_causes, group)
        return Context(warm_start, counter, traits=traits, on_causes=on_causes)

    def simulation(self, settings: Simulation, group: Sequence[Example]) -> Simulation:
        return replace(
            settings,
            perturb=None if settings.perturb_at else "noisy",
            score=self.calls[group[0].source].score,
            scheduler=self.lockstep,
        )

    def groups(self, examples: Sequence[Example], simulation: Simulation) -> list[list[Example]]:
        """The examples in groups that can share model calls."""
        may_pad = traits_of(simulation.noise).padding is not None
        return [
            group
            for own in grouped(examples, lambda each: each.source)
            for group in (self.kind(own, simulation).groups(own, may_pad) if self.calls else [own])
        ]

    def kind(self, group: Sequence[Example], simulation: Simulation) -> InputKind:
        return self.calls[group[0].source].kind.under(simulation.noise)

    def batch(
        self, group: Sequence[Example], simulation: Simulation
    ) -> tuple[MeasuredModel, dict[str, Tensor], Tensor | None]:
        """The model, inputs and targets of one group."""
        measured = self.calls[group[0].source]
        with torch.inference_mode(False):
            model = MeasuredModel(
                self.runtime, self.module, measured.under(simulation.noise), group
            )
            # Targets that the step changes come with the outputs.
            labelled = self.use_labels and measured.raw_targets
            inputs, traits = model.inputs, traits_of(simulation.noise)
            if "noisy" in inputs:
                inputs["noisy"] = model.stack.for_noise(traits)
            return model, inputs, model.stack.targets if labelled else None

    @contextmanager
    def running(self) -> Iterator[None]:
        """Every rank must enter and leave, and wait for no other rank in between."""
        together = self.lockstep.together() if self.lockstep else nullcontext()
        with at_precision(self.runtime), together:
            yield


def isolating(
    groups: Sequence[list[Example]], attempt: Callable[[list[Example]], T]
) -> Iterator[tuple[list[Example], T | Exception]]:
    """Each group's result. One that fails is cut up until the inputs at fault stand alone."""
    pending = list(groups)[::-1]
    while pending:
        examples = pending.pop()
        try:
            result = attempt(examples)
        except (Warning, SetupError):
            raise  # No input is at fault. A warning is raised if the user asked for that.
        except Exception as error:
            if len(examples) == 1:
                yield examples, error.with_traceback(None)
            else:
                size = -(-len(examples) // _PIECES)
                pending += [examples[at : at + size] for at in range(0, len(examples), size)][::-1]
        else:
            yield examples, result


def fault_text(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
