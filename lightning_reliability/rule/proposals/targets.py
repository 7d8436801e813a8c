"""Which tensor of a batch the outputs are judged by."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from typing import Any

from torch import Tensor

from lightning_reliability.engine.calls.options import UNPACK
from lightning_reliability.engine.inputs.batches import TARGET_KEYS
from lightning_reliability.scores.base import BuiltIn
from lightning_reliability.tensors.trees import leaves

_TRANSCRIPTS = ("text", "sentence", "transcript", "transcripts", "transcription", "reference")


def target_part(
    parts: dict[str, Tensor],
    outside: list[str],
    output: Any,
    score: Any,
    usual: str | None,
    judged: Collection[str],
    met: Collection[str],
) -> str | None:
    """Its name among `parts`, if any will do.

    Args:
        outside: The parts that do not reach the network.
        usual: Where convention puts the targets.
        judged: The parts that a step was seen to judge its `output` by.
        met: Those that it was seen to combine with it in any way.
    """
    named = [name for name in parts if name.rpartition(".")[2] in TARGET_KEYS]
    if isinstance(score, BuiltIn):
        outputs = leaves(output).values()
        plausible = [n for n in outside if any(accepts(score, x, parts[n]) for x in outputs)]
    else:
        plausible = [usual] if usual in outside and (usual in met or not met) else outside
    # Where nothing looks right, the score's own check will say what is wrong with the likeliest.
    for found in (
        [name for name in judged if name in outside],
        judged,
        [name for name in plausible if name in met],
        met,
        named,
        plausible,
        [name for name in outside if name == usual],
    ):
        names = list(dict.fromkeys(found))
        if len(names) > 1 and len(by_name := [name for name in names if name in named]) == 1:
            names = by_name
        if len(names) > 1 and usual in names and not isinstance(score, BuiltIn):
            names = [usual]
        if len(names) > 1:
            raise ValueError(f"The batch's tensors {names} could each be the targets. {UNPACK}")
        if names:
            return names[0]
    return None


def transcript_part(names: list[str]) -> str | None:
    """Of the names of a batch's strings, the one that is the target of outputs which are text."""
    named = [name for name in names if name.rpartition(".")[2] in (*TARGET_KEYS, *_TRANSCRIPTS)]
    if len(names := named or names) > 1:
        raise ValueError(f"The batch's strings {names} could each be the targets. {UNPACK}")
    return next(iter(names), None)


def accepts(score: BuiltIn, outputs: Tensor, targets: Tensor) -> bool:
    """Whether the score takes most of the labelled rows of `targets` for these outputs."""
    if not outputs.ndim or not targets.numel():
        return False
    rows, accepted = targets[score.labelled(targets)][:8].split(1), 0
    for row in rows if len(rows[0]) else ():
        with suppress(ValueError, RuntimeError):
            laid_out = score.laid_out(outputs[:1], row)
            laid_out(outputs[:1], laid_out.check_targets(outputs[:1], row))
            accepted += 1
    return accepted >= 0.75 * len(rows)
