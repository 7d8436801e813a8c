"""Run the whole step on our own batch, and read what it logs, returns, keeps and measures."""

from __future__ import annotations

from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_reliability.model.state.guard import Guard
from lightning_reliability.rule.replaying.kept import Snapshot
from lightning_reliability.rule.replaying.muting import leaving_no_trace
from lightning_reliability.rule.watching.tracer import Tracer
from lightning_reliability.rule.watching.watch import WatchedStep
from lightning_reliability.tensors.trees import leaves

_RETURNED = "returned value"
_KEPT = "attribute"
# Each is on the CPU, under the name by which the user is told of it.
Values = dict[str, Tensor]


def is_handed_on(name: str) -> bool:
    """Whether the step leaves this value to a hook, and neither logs it nor measures it."""
    return name.startswith((_RETURNED, _KEPT))


def in_full(name: str) -> str:
    """The name of a value, for a sentence that has not spoken of the step."""
    return f"the step's {name}" if is_handed_on(name) else name


class WholeStep:
    """Like a replay, it leaves nothing behind."""

    def __init__(self, step: WatchedStep) -> None:
        self._step = step
        self._poses_as_sanity_check = True
        names = {layer: name for name, layer in step.module.named_modules()}
        self._metrics = {
            f"`{names.get(each, type(each).__name__)}`": each
            for each in step.layers
            if isinstance(each, Metric)
        }

    def __call__(self, batch: Any, rows: int = 0) -> Values:
        values = self._run(batch)
        if self._poses_as_sanity_check and all(name.startswith(_KEPT) for name in values):
            # The step may skip its verdict in the sanity check.
            self._poses_as_sanity_check = False
            values = self._run(batch)
        return values

    def _run(self, batch: Any) -> Values:
        step = self._step
        values: Values = {}

        def log(name: str, value: Any, *_: Any, **__: Any) -> None:
            if isinstance(value, Tensor | Real):
                values[f"`{name}`"] = torch.as_tensor(value)

        unheard = leaving_no_trace(step, self._poses_as_sanity_check, log)
        with Guard(unheard, step.module, step.module.device):
            for each in self._metrics.values():
                each.reset()
            snapshot = Snapshot(step.module)
            with Tracer({}, {}, stores=step.reach.stores).undoing_writes():
                returned = step.function(batch, *step.later_arguments)
                kept = snapshot.additions()
            for name, each in self._metrics.items():
                if each.update_called and (state := leaves(each.metric_state)):
                    parts = [_on_the_host(part).flatten().double() for part in state.values()]
                    values.setdefault(name, torch.cat(parts))
            returned = torch.tensor(returned) if isinstance(returned, Real) else returned
            for name, leaf in leaves(returned).items():
                values[f"{_RETURNED} `{name}`" if name else _RETURNED] = leaf
            for name, value in kept.items():
                values[f"{_KEPT} `{name}`"] = value
            return {name: _on_the_host(each) for name, each in values.items()}


def _on_the_host(value: Tensor) -> Tensor:
    """It is widened only there, since MPS has no float64."""
    value = value.detach().cpu()
    return value.double() if value.is_floating_point() else value.clone()
