"""Watch the user's own step, at no extra call."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from lightning_reliability.engine.inputs.batches import rows_of
from lightning_reliability.model.modules import any_is_sharded
from lightning_reliability.model.state.nested import NestedState
from lightning_reliability.rule.watching.reach import Reach
from lightning_reliability.rule.watching.tracer import Call, Trace, Tracer
from lightning_reliability.rule.watching.verdict import Priority
from lightning_reliability.tensors.trees import copied, equal, leaves


@dataclass
class WatchedStep:
    """The method `name` of a `module`, and what it did with one batch.

    Attributes:
        batch: A copy from before the step.
        parts: The batch's tensors with one row an input.
        arguments: The step's, after the batch.
        layers: The modules that the step can reach, registered or not.
        text: The name of the strings that get typos.
        metric_takes_logits: By the id of each metric that the step updates. Its hash would change
            with its state.
        swaps_weights: Whether the network ran with other weights than the module has outside it.
    """

    module: Any
    name: str
    batch: Any
    parts: dict[str, Tensor]
    arguments: tuple[Any, ...]
    layers: list[nn.Module]
    text: str | None
    trace: Trace = field(default_factory=Trace)
    metric_takes_logits: dict[int, bool] = field(default_factory=dict)
    swaps_weights: bool = False

    @classmethod
    def of(
        cls, module: Any, name: str, arguments: tuple[Any, ...], names: list[str], text: str | None
    ) -> WatchedStep:
        """Before the step runs. Its batch leads the `arguments`, and has the parts `names`."""
        batch = copied(arguments[0])
        parts = {path: tensor for path, tensor in leaves(batch).items() if path in names}
        registered = list(module.modules())
        layers = [*registered[1:], *NestedState(registered).modules]
        return cls(module, name, batch, parts, arguments[1:], layers, text)

    def for_replays(self) -> WatchedStep:
        """The same without its trace and its batch, which would hold memory on the device."""
        lighter = replace(self, batch=None, parts={}, trace=Trace())
        # It is searched for now, since inside a guard the module holds copies of its tensors.
        lighter.reach = self.reach
        return lighter

    @property
    def rows(self) -> int:
        return rows_of(self.batch, self.parts)

    @property
    def decides(self) -> bool:
        """Whether the step itself turns outputs into predictions."""
        return any(each.priority >= Priority.LONE_DECISION for each in self.trace.verdicts)

    @property
    def skipped_the_batch(self) -> bool:
        """Whether the step looked at the batch and then left, or judged none of its rows."""
        trace = self.trace
        if not trace.calls and not trace.verdicts:
            return bool(trace.read_as_numbers)
        judged = [each.rows_judged(self.rows) for each in trace.verdicts if each.target]
        return bool(judged) and not any(judged)

    @property
    def metrics(self) -> list[nn.Module]:
        """Those that the step updates with its outputs."""
        return [layer for layer in self.layers if id(layer) in self.metric_takes_logits]

    @property
    def later_arguments(self) -> tuple[Any, ...]:
        """Those of a second batch, since steps often log pictures of their first."""
        return (1, *self.arguments[1:])[: len(self.arguments)]

    @cached_property
    def function(self) -> Callable[..., Any]:
        """The step without its decorators, since `no_grad` is the usual one."""
        if (own := vars(self.module).get(self.name)) is not None:
            return own
        return inspect.unwrap(getattr(type(self.module), self.name)).__get__(self.module)

    @cached_property
    def reach(self) -> Reach:
        return Reach.of([self.module, *self.layers], self.function)

    @cached_property
    def is_sharded(self) -> bool:
        return any_is_sharded(self.module.modules())


@contextmanager
def watching(step: WatchedStep, batch: Any, muted: bool = False) -> Iterator[None]:
    """Fill in what the step does with the `batch` that it gets inside.

    Args:
        muted: Whether its metrics and its stores of outputs are left as they are.
    """
    before = fingerprint(step.module)

    def compare_weights(_: Any, event: Any) -> None:
        if len(tracer.trace.calls) == 1 and isinstance(event, Call):
            step.swaps_weights = not equal(before, fingerprint(step.module))

    parts = {name: tensor for name, tensor in leaves(batch).items() if name in step.parts}
    stores = step.reach.stores if muted else None
    tracer = Tracer(parts, step.metric_takes_logits, compare_weights, stores=stores, text=step.text)
    step.trace = tracer.trace
    # The compiler would trace our wrappers, and compile again.
    with (
        torch.compiler.set_stance("force_eager"),
        tracer.following(step.module, step.layers, muted),
    ):
        yield


def fingerprint(module: nn.Module) -> Tensor:
    """The sum of each weight, which shows a change without a copy of them all."""
    if any_is_sharded(module.modules()):
        return torch.zeros(0)
    plain = [x for x in module.parameters() if type(x) is nn.Parameter and not x.is_meta]
    sums = [each.detach().sum().float().cpu() for each in plain]
    return torch.stack(sums) if sums else torch.zeros(0)
