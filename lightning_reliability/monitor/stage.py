"""The model, the trainer and the ranks of one validation."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from torch import Tensor

from lightning_reliability.model.meter import Meter
from lightning_reliability.monitor.lockstep import Lockstep
from lightning_reliability.monitor.panel import Member, stack
from lightning_reliability.monitor.step.route import ValidatedModel
from lightning_reliability.simulation import Simulation

T = TypeVar("T")
# So many failures in a row, beyond those that one bad input takes to find, are no input's fault.
_PATIENCE = 24


@dataclass
class Stage:
    """`ready` says of each rank whether it has seen a batch, and so knows the route."""

    trainer: Any
    model: ValidatedModel
    use_labels: bool
    lockstep: Lockstep | None
    on_calls: Callable[[int], object] | None = None
    ready: Sequence[int] = (True,)

    def own_share(self, panel: list[Member]) -> list[Member]:
        ranks, rank = [at for at, ready in enumerate(self.ready) if ready], self.trainer.global_rank
        return panel[ranks.index(rank) :: len(ranks)] if rank in ranks else []

    def meter(self) -> Meter:
        return Meter(self.on_calls)

    def simulation(self, settings: Simulation) -> Simulation:
        return replace(
            settings, perturb=self.model.route.noisy, keep_modes=True, pace=self.lockstep
        )

    def batch(self, members: Sequence[Member]) -> tuple[dict[str, Tensor], Tensor | None]:
        """The inputs and targets of members of one shape."""
        parts, targets = stack(members)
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
    groups: Sequence[list[Member]], attempt: Callable[[list[Member]], T]
) -> Iterator[tuple[list[Member], T | Exception]]:
    """Each group's result. A group that fails is halved until the inputs at fault stand alone."""
    pending, failures = list(groups)[::-1], 0
    while pending:
        members = pending.pop()
        try:
            result = attempt(members)
        except Warning:
            raise  # The user asked for warnings to be errors.
        except Exception as error:
            failures += 1
            if len(members) == 1 or failures > _PATIENCE + len(members).bit_length():
                yield members, error.with_traceback(None)
            else:
                pending += [members[len(members) // 2 :], members[: len(members) // 2]]
        else:
            failures = 0
            yield members, result
