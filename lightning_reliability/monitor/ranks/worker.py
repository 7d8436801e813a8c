"""One rank's access to the model during a validation, and the isolation of faulty inputs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from torch import Tensor

from lightning_reliability.model.counter import CallCounter
from lightning_reliability.monitor.inputs.panel import Example, stack
from lightning_reliability.monitor.ranks.lockstep import Lockstep
from lightning_reliability.monitor.step.route import ValidatedModel
from lightning_reliability.simulation import Simulation

T = TypeVar("T")
# So many failures in a row, beyond those that one bad input takes to find, are no input's fault.
_PATIENCE = 24


@dataclass
class Worker:
    """`ready` says of each rank whether it has seen a batch, and so knows the route."""

    trainer: Any
    model: ValidatedModel
    use_labels: bool
    lockstep: Lockstep | None
    on_calls: Callable[[int], object] | None = None
    ready: Sequence[int] = (True,)

    def own_part(self, panel: list[Example]) -> list[Example]:
        ranks, rank = [at for at, ready in enumerate(self.ready) if ready], self.trainer.global_rank
        return panel[ranks.index(rank) :: len(ranks)] if rank in ranks else []

    def counter(self) -> CallCounter:
        return CallCounter(self.on_calls)

    def simulation(self, settings: Simulation) -> Simulation:
        return replace(
            settings, perturb=self.model.route.noisy, keep_modes=True, scheduler=self.lockstep
        )

    def batch(self, examples: Sequence[Example]) -> tuple[dict[str, Tensor], Tensor | None]:
        """The inputs and targets of examples of one shape."""
        parts, targets = stack(examples)
        device = self.trainer.strategy.root_device
        placed = {
            name: x if name in self.model.route.on_host else x.to(device)
            for name, x in parts.items()
        }
        return placed, targets if self.use_labels else None

    @contextmanager
    def running(self) -> Iterator[None]:
        """Every rank must enter and leave, and wait for no other rank in between."""
        with self.model.undisturbed(), self.lockstep.together() if self.lockstep else nullcontext():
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
