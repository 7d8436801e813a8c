"""One rank's access to the model during a validation, and the isolation of faulty inputs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor, nn

from lightning_reliability.engine.calls.measured import MeasuredCall, MeasuredModel
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.lockstep import Lockstep
from lightning_reliability.engine.runtime import Runtime, at_precision
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.noise.base import traits_of
from lightning_reliability.simulation import Simulation

T = TypeVar("T")
# So many failures in a row, beyond those that one bad input takes to find, are no input's fault.
_PATIENCE = 24


@dataclass
class Worker:
    """`ready` says of each rank whether it has seen a batch, and so knows what is `measured`."""

    runtime: Runtime
    module: nn.Module | None
    measured: MeasuredCall | None
    use_labels: bool
    lockstep: Lockstep | None
    on_calls: Callable[[int], object] | None = None
    on_fallback: Callable[[str, int], object] = lambda cause, calls: None
    ready: Sequence[int] = (True,)

    def own_part(self, panel: list[Example]) -> list[Example]:
        ranks, rank = [at for at, ready in enumerate(self.ready) if ready], self.runtime.rank
        return panel[ranks.index(rank) :: len(ranks)] if rank in ranks else []

    def counter(self) -> CallCounter:
        return CallCounter(self.on_calls, self.on_fallback)

    def simulation(self, settings: Simulation) -> Simulation:
        return replace(
            settings,
            perturb=None if settings.perturb_at else "noisy",
            score=self.measured.score if self.measured else settings.score,
            scheduler=self.lockstep,
        )

    def groups(self, examples: Sequence[Example], simulation: Simulation) -> list[list[Example]]:
        """The examples in groups that can share model calls."""
        if self.measured is None:
            return [list(examples)] if examples else []
        traits = traits_of(simulation.noise)
        return self.measured.kind.under(simulation.noise).groups(
            examples, traits.padding is not None
        )

    def batch(
        self, group: Sequence[Example], simulation: Simulation
    ) -> tuple[MeasuredModel, dict[str, Tensor], Tensor | None]:
        """The model, inputs and targets of one group."""
        assert self.measured is not None
        with torch.inference_mode(False):
            model = MeasuredModel(
                self.runtime, self.module, self.measured.under(simulation.noise), group
            )
            # Targets that the step changes come with the outputs.
            labelled = self.use_labels and self.measured.raw_targets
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
    """Each group's result. A group that fails is halved until the inputs at fault stand alone."""
    pending, failures = list(groups)[::-1], 0
    while pending:
        examples = pending.pop()
        try:
            result = attempt(examples)
        except Warning:
            raise  # The user asked for warnings to be errors.
        except Exception as error:
            failures += 1
            if len(examples) == 1 or failures > _PATIENCE + len(examples).bit_length():
                yield examples, error.with_traceback(None)
            else:
                pending += [examples[len(examples) // 2 :], examples[: len(examples) // 2]]
        else:
            failures = 0
            yield examples, result
