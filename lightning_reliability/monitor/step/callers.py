"""The two ways to get outputs for a batch: run the step up to its verdict, or call the network."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks

from lightning_reliability.engine.calls.first_batch import Picker
from lightning_reliability.model.managed import Judged
from lightning_reliability.model.patching import patched
from lightning_reliability.monitor.step.isolation import isolated
from lightning_reliability.monitor.step.tracer import Call, Place, Tracer
from lightning_reliability.monitor.step.verdict import Verdict
from lightning_reliability.monitor.step.watch import WatchedStep
from lightning_reliability.tensors.trees import cloned, equal, is_graph, leaves, mapped


class _Reached(BaseException):
    """Leaves the step. Its own `except` clauses let this pass."""


class Replay:
    """The step itself, as far as one verdict or one call, with its logs and metrics muted.

    A step that has something to undo by then runs on to its end.

    Args:
        pick: Takes what is scored from a call's output.
        arguments: The step's, after the batch.
        with_targets: Whether a verdict's own targets are returned too.
        sanity: Whether to pose as the sanity check, as long as the step gets that far then.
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
        sanity: bool = True,
    ) -> None:
        self._module, self._name, self._pick, self._arguments = module, step_name, pick, arguments
        self._place, self._with_targets = step.trace.places[id(end)], with_targets
        self._inside = isinstance(end, Verdict) and end.inside
        self._names, self._layers, self._logits = list(step.parts), step.layers, step.logits
        self._swaps_weights, self._sanity, self._sharded = step.swaps_weights, sanity, step.sharded
        self._step, self._text = bare_step(module, step_name), step.text
        self._leftovers = step.leftovers(module, self._step)

    def __call__(self, batch: Any, rows: int) -> Any:
        if not (reached := self._run(batch, rows)) and self._sanity:
            self._sanity = False
            reached = self._run(batch, rows)
        if not reached:
            raise ValueError(f"`{self._name}` took another way than in the batch that was watched.")
        return reached[0]

    def _run(self, batch: Any, rows: int) -> list[Any]:
        reached: list[Any] = []

        def on_event(place: Place, event: Call | Verdict) -> None:
            if place != self._place:
                return
            with tracer.pausing():
                reached.append(self._scored(event, rows))
                if not self._swaps_weights and self._leftovers.state() == before:
                    raise _Reached
                # The rest of the step may change these in place, or hand them to NumPy.
                reached[0], tracer.detaches = cloned(reached[0]), True

        parts = leaves(batch)
        parts = {name: parts[name] for name in self._names if name in parts}
        tracer = Tracer(
            parts, self._logits, on_event, self._inside, self._leftovers.stores, self._text
        )
        with ExitStack() as stack:
            before = self._leftovers.state()
            stack.callback(self._leftovers.undo, before)
            stack.enter_context(isolated(self._module, self._sanity, self._sharded))
            if self._swaps_weights:
                stack.enter_context(saved_tensors_hooks(_with_weights_copied, lambda saved: saved))
            try:
                with tracer.following(self._module, self._layers, muted=True):
                    self._step(batch, *self._arguments)
            except _Reached:
                pass
            except Exception:
                if not reached:
                    raise
        return reached

    def _scored(self, end: Call | Verdict, rows: int) -> Any:
        if isinstance(end, Call):
            return self._pick(end.output)
        outputs, targets = end.by_row(rows)
        return Judged(outputs, targets) if self._with_targets and targets is not None else outputs


def bare_step(module: Any, name: str) -> Callable[..., Any]:
    """Without its decorators, since `no_grad` is the usual one."""
    return vars(module).get(name) or inspect.unwrap(getattr(type(module), name)).__get__(module)


def _with_weights_copied(saved: Tensor) -> Tensor:
    """The backward pass comes after the step has put its other weights back."""
    origin = saved if saved._base is None else saved._base
    return saved.detach().clone() if isinstance(origin, nn.Parameter) else saved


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
