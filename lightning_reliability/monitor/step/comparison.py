"""What the step compares with what: which tensor is the targets, and which output is scored."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.monitor.inputs.loaders import TARGET_KEYS
from lightning_reliability.monitor.step.decisions import same_values
from lightning_reliability.monitor.step.trace import Call, Meeting, Trace
from lightning_reliability.scores.base import BuiltIn, output_tensor
from lightning_reliability.tensors.trees import leaves

UNPACK = "Name them with `unpack=(inputs, targets)`, by key or position, or pass a function."
FORWARD = "Pass `forward=lambda module, x: ...`, which gives the outputs to score."
Picker = Callable[[Any], Any]


class UnfollowableError(ValueError):
    """What the step judges is not the output of one of its calls."""


def target_part(trace: Trace, call: Call, score: Any, usual: str | None) -> str | None:
    """The batch's tensor that the output is judged by. `usual` is where convention puts it."""
    met = {name for each in trace.meetings_of(call) for name in each.target_parts}
    named = [name for name in trace.parts if name.rpartition(".")[2] in TARGET_KEYS]
    outside = [name for name in trace.parts if name not in call.origin.parts]
    if isinstance(score, BuiltIn):
        plausible = [
            name for name in outside if could_be_targets(score, call.output, trace.parts[name])
        ]
    else:
        plausible = (
            [usual] if usual in outside and (usual in met or not met & set(outside)) else outside
        )
    # A network that returns a loss beside its outputs has been given the targets.
    inside = [usual] if usual and any(not t.ndim for t in leaves(call.output).values()) else []
    # Where nothing looks right, the score's own check will say what is wrong with the likeliest.
    for names in (
        [name for name in plausible if name in met],
        [name for name in outside if name in met],
        named,
        plausible,
        [
            name
            for name in [usual]
            if name in outside or (name in met and len(call.origin.parts) > 1)
        ],
        inside if len(call.origin.parts) > 1 else [],
    ):
        if len(names) > 1 and len(by_name := [name for name in names if name in named]) == 1:
            names = by_name
        if len(names) > 1:
            raise ValueError(f"The batch's tensors {names} could each be the targets. {UNPACK}")
        if names:
            return names[0]
    return None


def could_be_targets(score: BuiltIn, output: Any, targets: Tensor) -> bool:
    """Whether the score accepts most of its labelled rows for one of the outputs."""
    rows = targets[score.labelled(targets)][:8].split(1)
    for outputs in (each[:1] for each in leaves(output).values() if each.ndim):
        accepted = 0
        for row in rows if len(rows[0]) else ():
            try:
                laid_out = score.laid_out(outputs, row)
                laid_out(outputs, laid_out.check_targets(outputs, row))
                accepted += 1
            except (ValueError, RuntimeError):
                pass
        if accepted >= 0.75 * len(rows):
            return True
    return False


def output_picker(trace: Trace, call: Call, target: str | None, score: Any) -> Picker:
    """How to get what is scored from what the network returns. The user's own score gets it all."""
    count = len(next(iter(trace.parts.values())))
    rows = [name for name, each in leaves(call.output).items() if each.shape[:1] == (count,)]
    met = {
        name for each in comparisons(trace, call, target) for _, name in each.output_origin.outputs
    }
    compared = [name for name in rows if name in met]
    only_losses = {each.ndim for each in leaves(call.output).values()} == {0}
    if only_losses and count > 1 and isinstance(score, BuiltIn):
        raise ValueError(f"The network returns nothing with one row an input. {FORWARD}")
    plain = output_tensor(call.output) is not None and compared in ([], [""], ["logits"])
    if plain or not isinstance(score, BuiltIn):
        return lambda output: output
    names = compared or rows
    if len(names) != 1:
        raise ValueError(
            f"The network returns the tensors {list(leaves(call.output))}, and the step does not "
            f"show which one to score. {FORWARD}"
        )
    return lambda output: leaves(output)[names[0]]


def comparisons(trace: Trace, call: Call, target: str | None) -> list[Meeting]:
    meetings = trace.meetings_of(call)
    return [
        each
        for each in meetings
        if each.target_parts == {target} and each.target.dtype != torch.bool
    ]


def check_targets_unchanged(trace: Trace, call: Call, target: str) -> None:
    given = trace.parts[target]

    def changed(met: Tensor) -> bool:
        # A language model's targets are shifted by one token.
        shifted = given.ndim == 2 and given.shape[1] > 2 and same_values(met, given[:, 1:])
        return bool(shifted) or same_values(met, given) is False

    meetings = comparisons(trace, call, target)
    if meetings and all(changed(each.target) for each in meetings):
        raise ValueError(
            f"The step changes the targets {target!r} before it compares the outputs with them. "
            "Pass `unpack=lambda batch: (inputs, targets)` with the same change."
        )
