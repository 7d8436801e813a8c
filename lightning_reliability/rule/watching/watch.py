"""Watch the user's own step as Lightning runs it, at no extra call of the model.

    step = WatchedStep.of(module, "validation_step", (batch, batch_idx), names, text=None)
    with step.watching(batch):
        module.validation_step(batch, batch_idx)

Afterwards `step` holds what the step did, and all that is needed to run it again.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from lightning_reliability.engine.inputs.batches import count_rows
from lightning_reliability.model.forms import in_precision
from lightning_reliability.model.modules import any_is_sharded
from lightning_reliability.model.state.nested import NestedState
from lightning_reliability.rule.watching.reach import Reach
from lightning_reliability.rule.watching.trace import Event, ModuleCall, Trace
from lightning_reliability.rule.watching.tracer import MetricReadings, Tracer
from lightning_reliability.rule.watching.verdict import Priority
from lightning_reliability.tensors.trees import detached_copy, leaves, tensors_equal


@dataclass
class WatchedStep:
    """A module's step, and what it did with one batch.

    Attributes:
        name: The name of the step's method, such as "validation_step".
        batch: A copy of the batch from before the step, which may change it.
        parts: The tensors of that copy that have one row an input, by their paths in it.
        arguments: The step's arguments after the batch, such as the batch's index.
        layers: The modules that the step can reach, registered or not.
        text: The name of the strings that get typos.
        dtype: The precision that the trainer casts a batch to as it enters the step, if any.
        swaps_weights: Whether the network ran with other weights than the module has outside the
            step, such as a moving average.
    """

    module: Any
    name: str
    batch: Any
    parts: dict[str, Tensor]
    arguments: tuple[Any, ...]
    layers: list[nn.Module]
    text: str | None
    dtype: torch.dtype | None = None
    trace: Trace = field(default_factory=Trace)
    metric_readings: MetricReadings = field(default_factory=MetricReadings)
    swaps_weights: bool = False

    @classmethod
    def of(
        cls,
        module: Any,
        name: str,
        arguments: tuple[Any, ...],
        names: list[str],
        text: str | None,
        dtype: torch.dtype | None = None,
    ) -> WatchedStep:
        """Prepare to watch a step that has not run yet.

        Args:
            arguments: All the step's arguments, with the batch first.
            names: The paths of the batch's tensors that have one row an input.
        """
        batch = detached_copy(arguments[0])
        parts = {path: tensor for path, tensor in leaves(batch).items() if path in names}
        registered = list(module.modules())
        layers = [*registered[1:], *NestedState(registered).modules]
        return cls(module, name, batch, parts, arguments[1:], layers, text, dtype=dtype)

    @contextmanager
    def watching(self, batch: Any, muted: bool = False) -> Iterator[None]:
        """Record what the user's step does inside this context.

        Args:
            batch: The very batch that the step gets.
            muted: Whether the step's metrics and its stores of outputs are left as they are.
        """
        weights_before = weight_sums(self.module)

        def compare_weights_at_the_first_call(event: Event) -> None:
            if isinstance(event, ModuleCall) and len(self.trace.calls) == 1:
                self.swaps_weights = not tensors_equal(weights_before, weight_sums(self.module))

        tracer = Tracer(
            {name: tensor for name, tensor in leaves(batch).items() if name in self.parts},
            self.metric_readings,
            compare_weights_at_the_first_call,
            stores=self.reach.stores if muted else (),
            text=self.text,
        )
        self.trace = tracer.trace
        # The compiler would trace our wrappers, and compile again.
        with (
            torch.compiler.set_stance("force_eager"),
            tracer.following(self.module, self.layers, muted=muted),
        ):
            yield

    def for_replays(self) -> WatchedStep:
        """Return a copy without the trace and the batch, which would hold memory on the device."""
        lighter = replace(self, batch=None, parts={}, trace=Trace())
        # The search cannot wait, since inside a guard the module holds copies of its tensors.
        lighter.reach = self.reach
        return lighter

    @property
    def rows(self) -> int:
        """The number of rows in the batch."""
        return count_rows(self.batch, self.parts)

    @property
    def decides(self) -> bool:
        """Whether the step itself turns outputs into predictions."""
        return any(verdict.priority >= Priority.LONE_DECISION for verdict in self.trace.verdicts)

    @property
    def skipped_the_batch(self) -> bool:
        """Whether the step looked at the batch and then left, or judged none of its rows."""
        trace = self.trace
        if not trace.calls and not trace.verdicts:
            return bool(trace.read_as_numbers)
        rows_judged = [verdict.rows_judged(self.rows) for verdict in trace.verdicts_with_targets]
        return bool(rows_judged) and not any(rows_judged)

    @property
    def metrics(self) -> list[nn.Module]:
        """The metrics that the step updates with its outputs."""
        return [layer for layer in self.layers if layer in self.metric_readings]

    @property
    def later_arguments(self) -> tuple[Any, ...]:
        """The `arguments` with a batch index of 1, since steps often log pictures of batch 0."""
        if not self.arguments:
            return ()
        return (1, *self.arguments[1:])

    def function(self, batch: Any, *arguments: Any) -> Any:
        """Run the step on a batch, as its trainer hands that over."""
        return self._undecorated(in_precision(batch, self.dtype), *arguments)

    @cached_property
    def _undecorated(self) -> Callable[..., Any]:
        """The step without its decorators, since the usual one is `no_grad`."""
        set_on_the_instance = vars(self.module).get(self.name)
        if set_on_the_instance is not None:
            return set_on_the_instance
        return inspect.unwrap(getattr(type(self.module), self.name)).__get__(self.module)

    @cached_property
    def reach(self) -> Reach:
        return Reach.of([self.module, *self.layers], self._undecorated)

    @cached_property
    def is_sharded(self) -> bool:
        return any_is_sharded(self.module.modules())


def weight_sums(module: nn.Module) -> Tensor:
    """Return the sum of each weight tensor, which shows a change without a copy of them all."""
    if any_is_sharded(module.modules()):
        return torch.zeros(0)
    sums = [
        weight.detach().sum().float().cpu()
        for weight in module.parameters()
        if type(weight) is nn.Parameter and not weight.is_meta
    ]
    return torch.stack(sums) if sums else torch.zeros(0)
