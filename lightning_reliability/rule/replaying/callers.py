"""The two ways to get the outputs for a noisy batch: replay the step, or call the network.

    def validation_step(self, batch):
        logits = self.net(normalised(batch["image"]))
        self.log("loss", cross_entropy(logits, batch["label"]))

A `Replay` runs this step until `cross_entropy` is about to be called, and returns `logits`. So it
measures `normalised` too, and whatever else the step does on the way. Had the step given the image
straight to `self.net`, a `DirectCall` of that module would give the same at a lower cost.
"""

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
from lightning_reliability.model.state.guard import Guard, Safeguard, patched
from lightning_reliability.rule.replaying.muting import muting
from lightning_reliability.rule.watching.trace import Event, ModuleCall, Trace
from lightning_reliability.rule.watching.tracer import Tracer
from lightning_reliability.rule.watching.verdict import Verdict
from lightning_reliability.rule.watching.watch import WatchedStep
from lightning_reliability.tensors.trees import cloned, is_graph, leaves, map_leaves, tensors_equal

# A picker takes what is scored from all that a network returns.
Picker = Callable[[Any], Any]
# No safeguard of a replay depends on the device.
_ANY_DEVICE = torch.device("cpu")
# This stands for the outputs of a replay that has not come to its end.
_NOT_REACHED = object()


def whole_output(output: Any) -> Any:
    """Pick all that the network returns."""
    return output


class _LeaveTheStep(BaseException):
    """Ends a replay. It is no `Exception`, so the step's own `except` clauses let it pass."""


class Replay:
    """A function of a batch that runs the step, muted, as far as one verdict or one module call.

    A step that has changed a setting or its weights by then runs on, so that it can undo that.

    Args:
        end: The event of the watched step at which the outputs are taken.
        arguments: The step's arguments after the batch.
        pick: It takes what is scored from the output, if the end is a call.
        with_targets: Whether the verdict's own targets are returned too, if the end is a verdict.
        poses_as_sanity_check: Whether `trainer.sanity_checking` is true meanwhile. This is given
            up for good if the step does not come to the end that way.
    """

    def __init__(
        self,
        step: WatchedStep,
        end: Event,
        arguments: tuple[Any, ...],
        *,
        pick: Picker = whole_output,
        with_targets: bool = False,
        poses_as_sanity_check: bool = True,
    ) -> None:
        self._step = step.for_replays()
        self._part_names = list(step.parts)
        self._end_place = step.trace.place_of(end)
        self._ends_inside_a_module = isinstance(end, Verdict) and end.inside
        self._arguments = arguments
        self._pick = pick
        self._with_targets = with_targets
        self._poses_as_sanity_check = poses_as_sanity_check

    def __call__(self, batch: Any, rows: int) -> Any:
        outputs, trace = self._run(batch, rows)
        if outputs is _NOT_REACHED and self._poses_as_sanity_check:
            self._poses_as_sanity_check = False
            outputs, trace = self._run(batch, rows)
        if outputs is not _NOT_REACHED:
            return outputs
        if not trace.judges:
            raise SkippedRowError
        raise ValueError(
            f"`{self._step.name}` took another branch than for its first batch, and did not reach "
            "the outputs that are measured."
        )

    def _run(self, batch: Any, rows: int) -> tuple[Any, Trace]:
        """Run the step once. Return the outputs to score, or `_NOT_REACHED`, and the trace."""
        step = self._step
        outputs = _NOT_REACHED

        def take_outputs_at_the_end(event: Event) -> None:
            nonlocal outputs
            if tracer.trace.place_of(event) != self._end_place:
                return
            with tracer.pausing():
                outputs = self._outputs_at(event, rows)
                if not step.swaps_weights and not guard.has_changes():
                    raise _LeaveTheStep
                # The rest of the step may change the outputs in place, or hand them to NumPy.
                outputs = cloned(outputs)
                tracer.detach_from_now_on()

        tracer = Tracer(
            {name: tensor for name, tensor in leaves(batch).items() if name in self._part_names},
            step.metric_readings,
            take_outputs_at_the_end,
            looks_inside=self._ends_inside_a_module,
            stores=step.reach.stores,
            text=step.text,
        )
        with Guard(self._safeguards(), step.module, _ANY_DEVICE) as guard:
            try:
                with tracer.following(step.module, step.layers, muted=True):
                    step.function(batch, *self._arguments)
            except _LeaveTheStep:
                pass
            except Exception:
                if outputs is _NOT_REACHED:
                    raise
        return outputs, tracer.trace

    def _safeguards(self) -> list[Safeguard]:
        step = self._step
        safeguards = [step.reach.keep, *muting(step, self._poses_as_sanity_check)]
        if step.swaps_weights:
            safeguards.append(_save_copies_of_the_weights)
        return safeguards

    def _outputs_at(self, end: Event, rows: int) -> Any:
        """Return what is scored. Raise `SkippedRowError` if the step has dropped any row."""
        if _rows_judged(end, rows) < rows:
            raise SkippedRowError
        if isinstance(end, ModuleCall):
            return self._pick(end.output)
        outputs, targets = end.by_row(rows)
        if self._with_targets and targets is not None:
            return Judged(outputs, targets)
        return outputs


def _rows_judged(end: Event, rows: int) -> int:
    """Return how many of a batch's rows the step has kept on its way to the `end`."""
    if isinstance(end, Verdict):
        return end.rows_judged(rows)
    if isinstance(end.module, Metric):
        transcripts, _ = end.output
        return min(len(transcripts), rows)
    return rows


def _save_copies_of_the_weights(guard: Guard) -> None:
    """Have autograd save copies, since the step swaps its weights back before our backward pass."""
    guard.enter(saved_tensors_hooks(_copied_if_a_weight, lambda saved: saved))


def _copied_if_a_weight(saved: Tensor) -> Tensor:
    base = saved if saved._base is None else saved._base
    return saved.detach().clone() if isinstance(base, nn.Parameter) else saved


@dataclass
class DirectCall:
    """A function of a batch that calls one module on the batch's own tensors, without the step.

    Attributes:
        template: The positional and keyword arguments of the watched call, with empty tensors.
        batch_parts: For the path of each of those tensors, the part of the batch that goes there.
    """

    module: nn.Module
    template: tuple[Any, Any]
    batch_parts: dict[str, str]
    pick: Picker

    @classmethod
    def of(cls, call: ModuleCall, pick: Picker) -> DirectCall | None:
        """Return the watched call as a function, or None if it got a tensor that the step made."""
        batch_parts = {path: name for path, name in call.batch_parts.items() if name is not None}
        args, kwargs = call.arguments
        # A graph also knows the size of its batch, which its tensors would not bring up to date.
        takes_a_graph = any(map(is_graph, (*args, *kwargs.values())))
        if len(batch_parts) < len(call.batch_parts) or takes_a_graph:
            return None

        def emptied(path: str, leaf: Any) -> Any:
            return leaf.new_empty(0) if path in batch_parts else leaf

        return cls(call.module, map_leaves(call.arguments, emptied), batch_parts, pick)

    def __call__(self, batch: Any, rows: int) -> Any:
        args, kwargs = self._arguments(batch)
        return self.pick(self.module(*args, **kwargs))

    def _arguments(self, batch: Any) -> tuple[Any, Any]:
        tensors = leaves(batch)

        def filled(path: str, leaf: Any) -> Any:
            return tensors[self.batch_parts[path]] if path in self.batch_parts else leaf

        return map_leaves(self.template, filled)

    @contextmanager
    def expecting(self, batch: Any, missed: Callable[[], None]) -> Iterator[None]:
        """Call `missed` if the step that runs inside this context does not make this very call."""
        forward = self.module.forward
        was_made = False

        def noting(*args: Any, **kwargs: Any) -> Any:
            nonlocal was_made
            if not was_made:
                was_made = _same_arguments((args, kwargs), self._arguments(batch))
            return forward(*args, **kwargs)

        with patched(self.module, "forward", noting):
            yield
        if not was_made:
            missed()


def _same_arguments(first: Any, second: Any) -> bool:
    if _text_without_tensors(first) != _text_without_tensors(second):
        return False
    others = leaves(second)
    return all(
        tensor is others[path] or tensors_equal(tensor, others[path])
        for path, tensor in leaves(first).items()
    )


def _text_without_tensors(arguments: Any) -> str:
    return repr(map_leaves(arguments, lambda _, leaf: None if isinstance(leaf, Tensor) else leaf))
