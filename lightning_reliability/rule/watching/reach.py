"""What a step can reach, and so may change and not live to change back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from lightning_reliability.model.state import settings
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.nested import own_attributes
from lightning_reliability.rule.watching.writes import memory_of
from lightning_reliability.tensors.generators import reachable

# How far the search goes from the step's own variables.
_DEEPEST = 4


@dataclass(frozen=True)
class Reach:
    """It is searched for once, since the search takes longer than a replay.

    Attributes:
        settings: Hooks, frozen layers, modes, locks, flags outside the module, and the process's.
        stores: The memory of the tensors that the step may write its outputs to.
    """

    settings: list[settings.Setting]
    stores: set[int]

    @classmethod
    def of(cls, layers: Sequence[nn.Module], step: Callable[..., Any]) -> Reach:
        own = [x for layer in layers for x in (*own_attributes(layer), *layer._buffers.values())]
        # The trainer's things belong to the run, and other threads may write to them.
        own = [x for x in own if "Trainer" not in type(x).__name__ and not isinstance(x, nn.Module)]
        outside = reachable(getattr(step, "__func__", step), _DEEPEST)
        values = [*(x for each in own for x in reachable(each, _DEEPEST)), *outside]
        found = [
            *settings.locks(values),
            *(flag for holder in outside for flag in settings.flags(holder)),
            *settings.of_the_process(),
            settings.hooks(layers),
            settings.modes(layers),
            settings.frozen_weights(layers),
            settings.environment(),
        ]
        return cls(found, {memory_of(x) for x in values if type(x) is Tensor} - {0})

    def keep(self, guard: Guard) -> None:
        """The safeguard of these settings."""
        guard.keep(self.settings)
