"""What the step compares with what: which tensor is the targets, and which output is scored."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.monitor.batches import TARGET_KEYS
from lightning_reliability.monitor.step.trace import Call, Meeting, Trace
from lightning_reliability.scores import BuiltIn, Tolerance, output_tensor
from lightning_reliability.tensors.trees import leaves

UNPACK = "Name them with `unpack=(inputs, targets)`, by key or position, or pass a function."
FORWARD = "Pass `forward=lambda module, x: ...`, which gives the outputs to score."
# Two sets of logits with this cosine differ only by a temperature.
_PROPORTIONAL = 0.999


class UnfollowableError(ValueError):
    """What the step judges is not the output of one of its calls."""


def target_part(trace: Trace, call: Call, score: Any, usual: str | None) -> str | None:
    """The batch's tensor that the output is judged by. `usual` is where convention puts it."""
    met = {name for each in trace.meetings_of(call) for name in each.target_parts}
    named = [name for name in trace.parts if name.rpartition(".")[2] in TARGET_KEYS]
    outside = [name for name in trace.parts if name not in call.origin.parts]
    if isinstance(score, BuiltIn):
        plausible = [
            name for name in outside if _could_be_targets(score, call.output, trace.parts[name])
        ]
    else:
        plausible = (
            [usual] if usual in outside and (usual in met or not met & set(outside)) else outside
        )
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
    ):
        if len(names) > 1 and len(by_name := [name for name in names if name in named]) == 1:
            names = by_name
        if len(names) > 1:
            raise ValueError(f"The batch's tensors {names} could each be the targets. {UNPACK}")
        if names:
            return names[0]
    return None


def _could_be_targets(score: BuiltIn, output: Any, targets: Tensor) -> bool:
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


def output_picker(trace: Trace, call: Call, target: str | None, score: Any) -> Callable[[Any], Any]:
    """How to get what is scored from what the network returns. The user's own score gets it all."""
    count = len(next(iter(trace.parts.values())))
    rows = [name for name, each in leaves(call.output).items() if each.shape[:1] == (count,)]
    met = {
        name for each in _comparisons(trace, call, target) for _, name in each.output_origin.outputs
    }
    compared = [name for name in rows if name in met]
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


def _comparisons(trace: Trace, call: Call, target: str | None) -> list[Meeting]:
    meetings = trace.meetings_of(call)
    return [
        each
        for each in meetings
        if each.target_parts == {target} and each.target.dtype != torch.bool
    ]


def check_comparison(trace: Trace, call: Call, target: str, output: Any, score: BuiltIn) -> None:
    """Refuse a step that changes the outputs or the targets in a way that the score would miss."""
    meetings, tensor = _comparisons(trace, call, target), output_tensor(output)
    if not meetings or tensor is None:
        return
    if not any(_same_values(each.target, trace.parts[target]) is not False for each in meetings):
        raise ValueError(
            f"The step changes the targets {target!r} before it compares the outputs with them. "
            "Pass `unpack=lambda batch: (inputs, targets)` with the same change."
        )
    if not any(_decides_alike(each.output, tensor, score) for each in meetings):
        raise UnfollowableError(
            "The step changes the network's outputs before it compares them with the targets, so "
            f"the monitor would measure another function. {FORWARD}"
        )


def _same_values(first: Tensor, second: Tensor) -> bool | None:
    """Up to shape, order and precision. None where one is a part of the other, or a recoding."""
    if first.numel() != second.numel():
        return None
    ours, theirs = (each.cpu().flatten().double().sort().values for each in (first, second))
    return torch.allclose(ours, theirs, rtol=1e-2, atol=1e-6, equal_nan=True)


def _decides_alike(compared: Tensor, output: Tensor, score: BuiltIn) -> bool:
    same = _same_values(compared, output)
    if same or isinstance(score, Tolerance):
        return same is not False
    compared, output = compared.cpu().double(), output.cpu().double()
    by_class = score.classifies and output.ndim == 2 and output.shape[1] > 1
    if (compared == compared.round()).all():  # Decisions, not logits.
        compared = (
            compared.argmax(1).double() if by_class and compared.shape == output.shape else compared
        )
        checkable = by_class and compared.numel() == len(output)
        return not checkable or compared.flatten().equal(output.argmax(1).double())
    if compared.squeeze().shape != output.squeeze().shape:
        # Fewer rows or another layout change no decision, but another number of classes does.
        return not (
            by_class
            and compared.ndim == 2
            and len(compared) == len(output)
            and compared.shape[1] > 1
        )
    compared, forms = compared.reshape(output.shape), [output.sigmoid()]
    for axis in (1, -1) if output.ndim > 1 else ():
        forms += [output.softmax(axis), output.log_softmax(axis)]
    usual = any(torch.allclose(compared, each, atol=1e-2, rtol=1e-2) for each in forms)
    return usual or _proportional(compared, output)


def _proportional(first: Tensor, second: Tensor) -> bool:
    return bool(torch.cosine_similarity(first.flatten(), second.flatten(), 0) > _PROPORTIONAL)
