"""The two ways to get outputs for a batch: run the step up to its verdict, or call the network."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from lightning.pytorch.loggers.logger import DummyLogger
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from lightning_reliability.engine.calls.first_batch import Picker
from lightning_reliability.model.managed import Judged
from lightning_reliability.model.patching import patched
from lightning_reliability.monitor.step.tracer import Call, Place, Tracer
from lightning_reliability.monitor.step.verdict import Verdict
from lightning_reliability.monitor.step.watch import WatchedStep
from lightning_reliability.tensors.trees import equal, is_graph, leaves, mapped


class _Reached(BaseException):
    """Leaves the step. Its own `except` clauses let this pass."""


class Replay:
    """The step itself, as far as one verdict or one call, with its logs and metrics muted.

    Args:
        pick: Takes what is scored from a call's output.
        arguments: The step's, after the batch.
        with_targets: Whether a verdict's own targets are returned too.
    """

    def __init__(
        self,
        module: Any,
        step_name: str,
        step: WatchedStep,
        end: Call | Verdict,
        pick: Picker,
        arguments: tuple[Any, ...],
        with_targets: bool,
    ) -> None:
        self._module, self._name, self._pick, self._arguments = module, step_name, pick, arguments
        self._place, self._with_targets = step.trace.places[id(end)], with_targets
        self._inside = isinstance(end, Verdict) and end.inside
        self._names, self._layers, self._logits = list(step.parts), step.layers, step.logits
        self._swaps_weights = step.swaps_weights
        # Without its decorators, since `no_grad` is the usual one.
        own = vars(module).get(step_name)
        self._step = own or inspect.unwrap(getattr(type(module), step_name)).__get__(module)

    def __call__(self, batch: Any, rows: int) -> Any:
        reached: list[Call | Verdict] = []

        def on_event(place: Place, event: Call | Verdict) -> None:
            if place == self._place:
                reached.append(event)
                # A step that has swapped weights in must go on, to swap them out again.
                if not self._swaps_weights:
                    raise _Reached

        parts = leaves(batch)
        parts = {name: parts[name] for name in self._names if name in parts}
        tracer = Tracer(parts, self._logits, on_event, self._inside)
        with ExitStack() as stack:
            stack.enter_context(_muted(self._module))
            if self._swaps_weights:
                stack.enter_context(saved_tensors_hooks(_with_weights_copied, lambda saved: saved))
            try:
                with tracer.following(self._module, self._layers, muted=True):
                    self._step(batch, *self._arguments)
            except _Reached:
                pass
        if not reached:
            raise ValueError(f"`{self._name}` took another way than in the batch that was watched.")
        if isinstance(end := reached[0], Call):
            return self._pick(end.output)
        outputs, targets = end.by_row(rows)
        return Judged(outputs, targets) if self._with_targets and targets is not None else outputs


def _with_weights_copied(saved: Tensor) -> Tensor:
    """The backward pass comes after the step has put its other weights back."""
    origin = saved if saved._base is None else saved._base
    return saved.detach().clone() if isinstance(origin, nn.Parameter) else saved


@contextmanager
def _muted(module: Any) -> Iterator[None]:
    def nothing(*_: Any, **__: Any) -> None:
        return None

    with ExitStack() as stack:
        for name in ("log", "log_dict", "print"):
            stack.enter_context(patched(module, name, nothing))
        if (trainer := getattr(module, "_trainer", None)) is not None and trainer.loggers:
            stack.enter_context(patched(trainer, "_loggers", [DummyLogger()]))
        yield


@dataclass
class DirectCall:
    """A module on the batch's own tensors, whose `names` are given by their paths in `template`."""

    module: nn.Module
    template: tuple[Any, Any]
    names: dict[str, str]
    pick: Picker

    @classmethod
    def of(cls, call: Call, pick: Picker) -> DirectCall | None:
        """None unless each of the call's tensors is a part of the batch."""
        names = {path: name for path, name in call.given.items() if name is not None}
        # A graph also knows the size of its batch, which its tensors would not bring up to date.
        graphs = any(map(is_graph, (*call.arguments[0], *call.arguments[1].values())))
        if len(names) < len(call.given) or graphs:
            return None
        template = mapped(
            call.arguments, lambda at, leaf: leaf.new_empty(0) if at in names else leaf
        )
        return cls(call.module, template, names, pick)

    def _arguments(self, batch: Any) -> tuple[Any, Any]:
        parts = leaves(batch)
        return mapped(
            self.template, lambda at, leaf: parts[self.names[at]] if at in self.names else leaf
        )

    def __call__(self, batch: Any, rows: int) -> Any:
        args, kwargs = self._arguments(batch)
        return self.pick(self.module(*args, **kwargs))

    @contextmanager
    def expecting(self, batch: Any, missed: Callable[[], None]) -> Iterator[None]:
        """Tell `missed` if the step that runs inside does not make this very call."""
        forward, made = self.module.forward, False

        def noting(*args: Any, **kwargs: Any) -> Any:
            nonlocal made
            made = made or _same_arguments((args, kwargs), self._arguments(batch))
            return forward(*args, **kwargs)

        with patched(self.module, "forward", noting):
            yield
        if not made:
            missed()


def _same_arguments(first: Any, second: Any) -> bool:
    def constants(tree: Any) -> str:
        return repr(mapped(tree, lambda _, leaf: None if isinstance(leaf, Tensor) else leaf))

    ours, theirs = leaves(first), leaves(second)
    return constants(first) == constants(second) and all(
        each is theirs[name] or equal(each, theirs[name]) for name, each in ours.items()
    )
