"""One rank's access to the model during a validation, and the isolation of faulty inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor, nn

from lightning_reliability.engine.calls.measured import MeasuredCall, MeasuredModel
from lightning_reliability.engine.kinds.base import InputKind, grouped
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.lockstep import Lockstep
from lightning_reliability.engine.runtime import Runtime, at_precision
from lightning_reliability.errors import RowsError, SetupError
from lightning_reliability.noise.base import traits_of
from lightning_reliability.simulation import Simulation

T = TypeVar("T")
# A group that fails is cut into so many pieces. Each cut repeats the clean calls, so few are best.
_PIECES = 8


@dataclass(frozen=True)
class Worker:
    """Turns examples into the model, inputs and simulation that a run takes, on one rank.

    Attributes:
        module: What holds the model's state, if anything does.
        call_by_loader: What is measured of each loader, by its number.
        use_labels: Whether a failure is a departure from the label, and not from the prediction.
        lockstep: What keeps the ranks in step, if the model is sharded.
        on_fallback: Is told the cause and the likely calls, before a far costlier method starts.
        ready: Whether each rank has seen a batch, and so knows what to call.
    """

    runtime: Runtime
    module: nn.Module | None
    call_by_loader: Mapping[int, MeasuredCall]
    use_labels: bool
    lockstep: Lockstep | None
    on_fallback: Callable[[str, int], object] = lambda cause, calls: None
    ready: Sequence[bool] = (True,)

    def share_of_this_rank(self, examples: list[Example]) -> list[Example]:
        """Return this rank's share of the examples, which are dealt out to the ready ranks."""
        ready_ranks = [rank for rank, is_ready in enumerate(self.ready) if is_ready]
        if self.runtime.rank not in ready_ranks:
            return []
        return examples[ready_ranks.index(self.runtime.rank) :: len(ready_ranks)]

    def simulation_for(self, simulation: Simulation, group: Sequence[Example]) -> Simulation:
        """Return the simulation for what `batch` makes of the group, with its loader's score."""
        return replace(
            simulation,
            perturb=None if simulation.perturb_at else "noisy",
            score=self.call_by_loader[group[0].source].score,
            scheduler=self.lockstep,
        )

    def groups(self, examples: Sequence[Example], simulation: Simulation) -> list[list[Example]]:
        """Return the examples in groups that can share model calls."""
        by_loader = list(grouped(examples, lambda example: example.source))
        if not self.call_by_loader:
            return by_loader
        may_pad = traits_of(simulation.noise).padding is not None
        return [
            group
            for of_one_loader in by_loader
            for group in self.kind(of_one_loader, simulation).groups(of_one_loader, may_pad)
        ]

    def kind(self, group: Sequence[Example], simulation: Simulation) -> InputKind:
        """Return the kind of the group's inputs under the simulation's noise."""
        return self.call_by_loader[group[0].source].kind.under(simulation.noise)

    def batch(
        self, group: Sequence[Example], simulation: Simulation
    ) -> tuple[MeasuredModel, dict[str, Tensor], Tensor | None]:
        """Return the model, inputs and targets of one group."""
        measured = self.call_by_loader[group[0].source]
        noise = simulation.noise
        with torch.inference_mode(False):
            model = MeasuredModel(self.runtime, self.module, measured.under(noise), group)
            inputs = model.inputs
            if "noisy" in inputs:
                inputs["noisy"] = model.stack.for_noise(traits_of(noise))
            # Targets that the step changes come with the outputs.
            takes_labels = self.use_labels and measured.raw_targets
            return model, inputs, model.stack.targets if takes_labels else None

    @contextmanager
    def running(self) -> Iterator[None]:
        """Allow model calls. Every rank must enter and leave, and wait for no other in between."""
        together = self.lockstep.together() if self.lockstep else nullcontext()
        with at_precision(self.runtime), together:
            yield


def isolating(
    groups: Sequence[list[Example]], attempt: Callable[[list[Example]], T]
) -> Iterator[tuple[list[Example], T | Exception]]:
    """Yield each group with the result of its `attempt`, or a single input with its error.

    A group that fails is cut up, and its pieces are tried, until the inputs at fault stand alone.
    """
    pending = list(reversed(groups))
    while pending:
        group = pending.pop()
        try:
            result = attempt(group)
        except (Warning, SetupError):
            raise  # No input is at fault. A warning is raised if the user asked for that.
        except Exception as error:
            if len(group) == 1:
                yield group, error.with_traceback(None)
            else:
                pending += reversed(_pieces_of(group, error))
        else:
            yield group, result


def _pieces_of(group: list[Example], error: Exception) -> list[list[Example]]:
    """Cut up a group that has failed. If the error names the rows at fault, the rest stay whole."""
    if not isinstance(error, RowsError):
        return runs_of(group, math.ceil(len(group) / _PIECES))
    at_fault = set(error.rows)
    others = [example for row, example in enumerate(group) if row not in at_fault]
    alone = [[example] for row, example in enumerate(group) if row in at_fault]
    return [others, *alone] if others else alone


def runs_of(examples: list[Example], size: int) -> list[list[Example]]:
    """Cut the examples into runs of this `size`. The last may be shorter."""
    return [examples[start : start + size] for start in range(0, len(examples), size)]


def fault_text(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"
