"""Warn or refuse where a proposal may not be what the user wants measured of a step.

    loss = cross_entropy(self.student(x), y) + cross_entropy(self.teacher(x), y)

Either network could be meant here. The first is measured, and a warning says how to choose the
other. Each function that warns returns the warnings, which are given only if the proposal is taken.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from lightning_reliability.engine.calls.options import FORWARD_ADVICE
from lightning_reliability.rule.proposals.targets import accepts
from lightning_reliability.rule.watching.verdict import Priority, Verdict, VerdictKind
from lightning_reliability.rule.watching.watch import WatchedStep
from lightning_reliability.scores.classes import Misclassification
from lightning_reliability.tensors.trees import leaves


def warning_of_units(verdict: Verdict, target: str | None) -> tuple[str, ...]:
    """Warn if a regression is judged only by targets that the step has rescaled."""
    if verdict.kind is not VerdictKind.REGRESSION or verdict.target_origin is None:
        return ()
    if verdict.target_origin.unchanged or target in verdict.output_origin.parts:
        return ()
    return (
        f"The step changes the targets {target!r} before its `{verdict.name}`, and never compares "
        "in their own units. The tolerance applies to the changed values, so give it in their "
        "units.",
    )


def warning_of_rivals(verdict: Verdict, ranked: list[Verdict]) -> tuple[str, ...]:
    """Warn if the step judges other outputs by a verdict that is just as good."""
    if not any(_is_a_rival(other, verdict) for other in ranked):
        return ()
    return (
        f"The step judges several outputs, and only those of its first `{verdict.name}` are "
        "measured. To measure others, name them with `forward=`.",
    )


def _is_a_rival(other: Verdict, verdict: Verdict) -> bool:
    is_as_good = other.priority == verdict.priority and other.inside == verdict.inside
    if not is_as_good or other.priority < Priority.LOSS:
        return False
    if other.output_origin.outputs == verdict.output_origin.outputs:
        return False
    same_shape = other.outputs.shape == verdict.outputs.shape
    return not (same_shape and torch.allclose(other.outputs, verdict.outputs))


def warning_of_forward(
    inputs: list[str], given: str, forward: Any, is_the_steps_network: bool
) -> tuple[str, ...]:
    """Warn if the step gives its network other inputs than the one part `given` to `forward`."""
    if len(inputs) > 1:
        return (
            f"The step gives its network {inputs}, but `forward` gets only "
            f"{given!r}. Name all that it needs with `unpack=`, or leave `forward` out.",
        )
    if is_the_steps_network:
        return (
            f"The step changes the batch before it calls {forward!r}, but `forward` gets "
            "the batch as it is. Pass a function that makes the same change, or leave `forward` "
            "out.",
        )
    return ()


def warnings_of_a_guess(step: WatchedStep, layer: str, num_calls: int) -> tuple[str, ...]:
    """Warn if the step may not judge the output of `layer`, one of so many calls, as it is."""
    warnings = []
    if num_calls > 1:
        warnings.append(
            f"The step makes {num_calls} network calls, and does not show which one it judges. "
            f"The output of {layer} is measured. To measure another, name it with `forward=`."
        )
    if any(map(_judges_changed_outputs, step.trace.verdicts)):
        warnings.append(
            "The step changes the network's outputs or its predictions in a way that cannot be "
            f"followed, so the outputs of {layer} are measured without that change. "
            f"{FORWARD_ADVICE}"
        )
    return tuple(warnings)


def _judges_changed_outputs(verdict: Verdict) -> bool:
    """Say whether the step itself has changed a network's outputs on their way to the verdict."""
    origin = verdict.output_origin
    return origin.computed and not origin.unchanged and not verdict.inside


def refuse_regression(step: WatchedStep, target: str | None) -> None:
    """Ask for a tolerance if the step judges its outputs as numbers."""
    for verdict in step.trace.verdicts_with_targets:
        if verdict.kind is not VerdictKind.REGRESSION:
            continue
        # Some classifiers are trained by squared error.
        labels = step.parts.get(str(target)) if verdict.target_name == target else None
        if labels is None or not accepts(Misclassification(), verdict.outputs, labels):
            raise ValueError(
                f"The step judges its outputs by `{verdict.name}`, so the model is no classifier. "
                "Say how far from its target an output may be: `score=Tolerance(...)`."
            )


def refuse_a_lost_trail(step: WatchedStep, inputs: dict[str, Tensor]) -> None:
    """Ask for `forward` if a layer got a tensor of an input's size, by an unseen way."""
    sizes = {tensor.numel() for tensor in inputs.values()}
    for call in step.trace.calls:
        for tensor in leaves(call.arguments).values():
            if tensor.numel() in sizes and tensor.min() != tensor.max():
                raise ValueError(
                    "The step gives its network what looks like the inputs, but by a way that "
                    f"cannot be followed, such as NumPy. {FORWARD_ADVICE}"
                )
