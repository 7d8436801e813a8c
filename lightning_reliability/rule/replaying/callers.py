"""The two ways to get outputs for a batch: run the step up to its verdict, or call the network."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import saved_tensors_hooks
from torchmetrics import Metric

from lightning_reliability.errors import SkippedRowError
from lightning_reliability.model.managed import Judged
from lightning_reliability.model.state.guard import Guard, patched
from lightning_reliability.rule.replaying.muting import muting
from lightning_reliability.rule.watching.tracer import Call, Place, Trace, Tracer
from lightning_reliability.rule.watching.verdict import Verdict
from lightning_reliability.rule.watching.watch import WatchedStep
from lightning_reliability.tensors.trees import cloned, equal, is_graph, leaves, mapped

# Takes what is scored from what a network returns.
Picker = Callable[[Any], Any]
# No safeguard of a replay depends on the device.
_ANY_DEVICE = torch.device("cpu")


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
        step: WatchedStep,
        end: Call | Verdict,
        pick: Picker,
        arguments: tuple[Any, ...],
        with_targets: bool,
        sanity: bool = True,
    ) -> None:
        self._step = step.for_replays()
        self._names = list(step.parts)
        self._place = step.trace.places[id(end)]
        self._inside = isinstance(end, Verdict) and end.inside
        self._pick = pick
        self._arguments = arguments
        self._with_targets = with_targets
        self._sanity = sanity

    def __call__(self, batch: Any, rows: int) -> Any:
        reached, trace = self._run(batch, rows)
        if not reached and self._sanity:
            self._sanity = False
            reached, trace = self._run(batch, rows)
        if reached:
            return reached[0]
        if not trace.judges:
            raise SkippedRowError
        raise ValueError(
            f"`{self._step.name}` took another way than in the batch that was watched."
        )

    def _run(self, batch: Any, rows: int) -> tuple[list[Any], Trace]:
        """What is scored, if the step got that far, and all that it did."""
        step = self._step
        reached: list[Any] = []

        def on_event(place: Place, event: Call | Verdict) -> None:
            if place != self._place:
                return
            with tracer.pausing():
                reached.append(self._scored(event, rows))
                if not step.swaps_weights and not guard.has_changes():
                    raise _Reached
                # The rest of the step may change these in place, or hand them to NumPy.
                reached[0] = cloned(reached[0])
                tracer.detaches = True

        parts = {name: tensor for name, tensor in leaves(batch).items() if name in self._names}
        tracer = Tracer(
            parts, step.metric_takes_logits, on_event, self._inside, step.reach.stores, step.text
        )
        safeguards = [step.reach.keep, *muting(step, self._sanity)]
        if step.swaps_weights:
            safeguards.append(_save_copies_of_the_weights)
        with Guard(safeguards, step.module, _ANY_DEVICE) as guard:
            try:
                with tracer.following(step.module, step.layers, muted=True):
                    step.function(batch, *self._arguments)
            except _Reached:
                pass
            except Exception:
                if not reached:
                    raise
        return reached, tracer.trace

    def _scored(self, end: Call | Verdict, rows: int) -> Any:
        if rows_judged(end, rows) < rows:
            raise SkippedRowError
        if isinstance(end, Call):
            return self._pick(end.output)
        outputs, targets = end.by_row(rows)
        return Judged(outputs, targets) if self._with_targets and targets is not None else outputs


def rows_judged(end: Call | Verdict, rows: int) -> int:
    """Of a batch with so many `rows`, how many the step has not dropped on its way to the `end`."""
    if isinstance(end, Verdict):
        return end.rows_judged(rows)
    return min(len(end.output[0]), rows) if isinstance(end.module, Metric) else rows


def _save_copies_of_the_weights(guard: Guard) -> None:
    guard.enter(saved_tensors_hooks(_with_weights_copied, lambda saved: saved))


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
