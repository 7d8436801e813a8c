"""Run the whole step on a batch of ours, and collect every number that comes out of it.

    self.log("acc", accuracy)
    self.confusion.update(logits, y)
    self.predictions.append(logits.argmax(1))
    return loss

This step gives four values: what it logs, the state of its metric, what it keeps and what it
returns. `confirming/` looks among them for counts of right and wrong answers.
"""

from __future__ import annotations

from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from lightning_reliability.model.state.guard import Guard
from lightning_reliability.rule.replaying.kept import AttributeSnapshot
from lightning_reliability.rule.replaying.muting import leaving_no_trace
from lightning_reliability.rule.watching.reach import undoing_writes
from lightning_reliability.rule.watching.watch import WatchedStep
from lightning_reliability.tensors.trees import leaves

# The values of one run of the step. Each is on the CPU, under the name that the user is told.
StepValues = dict[str, Tensor]
# The names of the values that are neither logged nor a metric's start with one of these.
_RETURNED = "returned value"
_KEPT = "attribute"


def is_handed_on(name: str) -> bool:
    """Say whether the step returns or keeps the value of this name, and so leaves it to a hook."""
    return name.startswith((_RETURNED, _KEPT))


class WholeStep:
    """A function of a batch that runs the step to its end, and leaves nothing behind."""

    def __init__(self, step: WatchedStep) -> None:
        self._step = step
        self._poses_as_sanity_check = True
        layer_names = {layer: name for name, layer in step.module.named_modules()}
        self._metrics = {
            f"`{layer_names.get(layer, type(layer).__name__)}`": layer
            for layer in step.layers
            if isinstance(layer, Metric)
        }

    def __call__(self, batch: Any, rows: int) -> StepValues:
        values = self._run(batch)
        if self._poses_as_sanity_check and all(name.startswith(_KEPT) for name in values):
            # The step may skip its verdict in the sanity check.
            self._poses_as_sanity_check = False
            values = self._run(batch)
        return values

    def _run(self, batch: Any) -> StepValues:
        step = self._step
        values: StepValues = {}

        def log(name: str, value: Any, *_: Any, **__: Any) -> None:
            if isinstance(value, Tensor | Real):
                values[f"`{name}`"] = torch.as_tensor(value)

        safeguards = leaving_no_trace(step, self._poses_as_sanity_check, log)
        with Guard(safeguards, step.module, step.module.device):
            for metric in self._metrics.values():
                metric.reset()
            snapshot = AttributeSnapshot(step.module)
            with undoing_writes(step.reach.stores):
                returned = step.function(batch, *step.later_arguments)
                kept = snapshot.changes()
            for name, state in self._metric_states().items():
                values.setdefault(name, state)
            values.update(_returned_values(returned))
            values.update({f"{_KEPT} `{path}`": numbers for path, numbers in kept.items()})
            return {name: _on_the_host(value) for name, value in values.items()}

    def _metric_states(self) -> StepValues:
        """Return the state of each metric that the step has updated, as one flat tensor."""
        states = {}
        for name, metric in self._metrics.items():
            if not metric.update_called:
                continue
            tensors = leaves(metric.metric_state).values()
            if tensors:
                flat = [_on_the_host(tensor).flatten().double() for tensor in tensors]
                states[name] = torch.cat(flat)
        return states


def _returned_values(returned: Any) -> StepValues:
    if isinstance(returned, Real):
        returned = torch.tensor(returned)
    return {
        f"{_RETURNED} `{path}`" if path else _RETURNED: tensor
        for path, tensor in leaves(returned).items()
    }


def _on_the_host(value: Tensor) -> Tensor:
    """Move a value to the CPU, and widen it only there, since MPS has no float64."""
    value = value.detach().cpu()
    return value.double() if value.is_floating_point() else value.clone()
