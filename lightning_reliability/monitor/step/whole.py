"""Run the whole step on our own batch, and read what it logs, returns and gives to its metrics."""

from __future__ import annotations

from contextlib import ExitStack, closing
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_reliability.model.state.guard import ModuleStateGuard, Scope
from lightning_reliability.monitor.step.callers import bare_step
from lightning_reliability.monitor.step.isolation import isolated
from lightning_reliability.monitor.step.tracer import Tracer
from lightning_reliability.monitor.step.watch import WatchedStep
from lightning_reliability.tensors.trees import leaves

RETURNED = "what the step returns"
# By a name for the user.
Values = dict[str, Tensor]


class WholeStep:
    """Like a replay, it leaves nothing behind."""

    def __init__(self, module: Any, step_name: str, watched: WatchedStep) -> None:
        self._module, self._step, self._sanity = module, bare_step(module, step_name), True
        self._leftovers = watched.leftovers(module, self._step)
        self._arguments = (1, *watched.arguments[1:])[: len(watched.arguments)]
        names = {layer: name for name, layer in module.named_modules()}
        self._metrics = {
            f"`{names.get(each, type(each).__name__)}`": each
            for each in watched.layers
            if isinstance(each, Metric)
        }

    def __call__(self, batch: Any, rows: int = 0) -> Values:
        values = self._run(batch)
        if not values and self._sanity:  # The step may skip its verdict in the sanity check.
            self._sanity = False
            values = self._run(batch)
        return values

    def _run(self, batch: Any) -> Values:
        values: Values = {}

        def log(name: str, value: Any, *_: Any, **__: Any) -> None:
            if isinstance(value, Tensor | Real):
                values[f"`{name}`"] = torch.as_tensor(value)

        module = self._module
        with ExitStack() as stack:
            stack.callback(self._leftovers.undo, self._leftovers.state())
            stack.enter_context(
                closing(ModuleStateGuard([*module.modules()], module.device, Scope.ATTRIBUTES))
            )
            stack.enter_context(isolated(module, self._sanity, False, log))
            for each in self._metrics.values():
                each.reset()
            with Tracer({}, {}, stores=self._leftovers.stores).undoing_writes():
                returned = self._step(batch, *self._arguments)
            for name, each in self._metrics.items():
                if each.update_called and (state := leaves(each.metric_state)):
                    values.setdefault(
                        name, torch.cat([x.flatten().double().cpu() for x in state.values()])
                    )
            returned = torch.tensor(returned) if isinstance(returned, Real) else returned
            for name, leaf in leaves(returned).items():
                values[f"{RETURNED} as `{name}`" if name else RETURNED] = leaf
            return {
                name: each.detach().cpu().double().nan_to_num(-1e300)
                for name, each in values.items()
            }
