"""Repeat what the step does to the network's outputs, where that changes their decisions."""

from __future__ import annotations

from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor

from lightning_reliability.errors import warn
from lightning_reliability.monitor.step.comparison import (
    FORWARD,
    Picker,
    UnfollowableError,
    comparisons,
    could_be_targets,
)
from lightning_reliability.monitor.step.decisions import agree, judged
from lightning_reliability.monitor.step.recipe import Recipe
from lightning_reliability.monitor.step.trace import Call, Meeting, Trace
from lightning_reliability.scores.base import BuiltIn, output_tensor
from lightning_reliability.scores.elementwise import Tolerance
from lightning_reliability.tensors.trees import leaves


def as_compared(trace: Trace, call: Call, target: str, pick: Picker, score: BuiltIn) -> Picker:
    """`pick` itself if the step's decisions are those of the outputs that it picks."""
    meetings, output = comparisons(trace, call, target), output_tensor(pick(call.output))
    if output is None or not meetings:
        return pick
    verdicts = judged(meetings, output, trace.parts[target], score)
    changed = False in verdicts and True not in verdicts
    if changed or not could_be_targets(score, output, trace.parts[target]):
        if (finish := _finisher(call, meetings, trace.parts[target], score)) is not None:
            return finish
        if changed:
            raise UnfollowableError(
                "The step changes the network's outputs before it compares them with the targets, "
                f"in a way that the monitor cannot repeat. {FORWARD}"
            )
    pairs = zip(verdicts, meetings, strict=True)
    decisions = [verdict for verdict, each in pairs if not each.output.is_floating_point()]
    if False in decisions and True not in decisions:
        warn(
            "The step's predictions are not those of the network's own outputs, which the monitor "
            f"measures. For another threshold pass `score=MultiLabel(threshold=...)`. {FORWARD}"
        )
    return pick


def _finisher(
    call: Call, meetings: list[Meeting], targets: Tensor, score: BuiltIn
) -> Picker | None:
    """The operations from the network's outputs to the one thing that the step compares."""
    fitting = [
        (recipe, output)
        for recipe, output in filter(None, (_prediction(each, targets, score) for each in meetings))
        if output.shape[:1] == targets.shape[:1] and could_be_targets(score, output, targets)
    ]
    if not fitting or not (recipe := fitting[0][0]).general:
        return None
    # What was made with the targets, such as each row's loss, is no rival to it.
    if not agree(
        fitting[0][1], [output for each, output in fitting if each.general], targets, score
    ):
        return None
    names = {id(each): name for name, each in leaves(call.output).items()}
    return lambda output: recipe.remade(lambda each: leaves(output)[names[id(each)]])


def _prediction(meeting: Meeting, targets: Tensor, score: BuiltIn) -> tuple[Recipe, Tensor] | None:
    """What a loss was given, or what the compared classes were read from."""
    if meeting.recipe is None:
        return None
    if meeting.output.is_floating_point() and _takes_predictions(meeting.operation, score):
        return meeting.recipe, meeting.output
    if (recipe := meeting.recipe.before_argmax()) is None:
        return None
    with isolate_rng():
        output = recipe.remade(lambda each: each)
    return (recipe, output) if agree(output, [meeting.output], targets, score) else None


def _takes_predictions(operation: str, score: BuiltIn) -> bool:
    """A loss that is spelt out may meet the targets with anything, such as minus the logits."""
    differs = isinstance(score, Tolerance) and operation.strip("_") in ("sub", "rsub")
    return differs or "loss" in operation or "entropy" in operation
