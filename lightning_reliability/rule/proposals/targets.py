"""Tell which part of a batch holds the targets.

A batch may be `{"image": ..., "id": ..., "kind": ...}`. If the step was seen to compare its outputs
with `kind`, that settles it. Otherwise a part is chosen by its name, by whether the score accepts
its values, or by its position. If two parts are equally likely, the user is asked to say.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from torch import Tensor

from lightning_reliability.engine.calls.options import UNPACK_ADVICE
from lightning_reliability.engine.inputs.batches import TARGET_KEYS
from lightning_reliability.scores.base import BuiltInScore
from lightning_reliability.scores.classes import Misclassification
from lightning_reliability.tensors.trees import leaves

_TRANSCRIPT_KEYS = ("text", "sentence", "transcript", "transcripts", "transcription", "reference")
# A score is tried on at most so many rows of a tensor that could be the targets.
_ROWS_TRIED = 8
# It must accept this share of them, which leaves room for a few bad labels.
_SHARE_ACCEPTED = 0.75


class TargetClues(NamedTuple):
    """What a first call of the model has shown. Parts of the batch are named by their paths.

    Attributes:
        reaching: The parts that reach the network.
        output: What the network returned.
        judged_by: The parts that a step was seen to judge that output by.
        combined_with: The parts that it was seen to combine with that output in any way.
    """

    reaching: Collection[str]
    output: Any
    judged_by: Collection[str] = ()
    combined_with: Collection[str] = ()


def score_or_default(score: Any) -> Any:
    """Return the user's score, or that of a classifier if there is none."""
    return Misclassification() if score is None else score


def target_part(
    parts: dict[str, Tensor], clues: TargetClues, score: Any, usual: str | None, group_by: str
) -> str | None:
    """Return the name of the likeliest targets among `parts`, or None if no part will do.

    Args:
        usual: The part in which convention puts the targets.
        group_by: The part that names the groups. It is no candidate, unless it is the usual one.
    """
    outside = [name for name in parts if name not in clues.reaching]
    if group_by in outside and group_by != usual:
        outside.remove(group_by)
    combined_with = [name for name in clues.combined_with if name not in clues.reaching]
    named = _with_a_key_among(parts, TARGET_KEYS)
    if isinstance(score, BuiltInScore):
        plausible = [name for name in outside if _suits_an_output(score, clues.output, parts[name])]
    else:
        plausible = _plausible_for_any_score(outside, combined_with, usual)

    # The first list that is not empty decides. Where nothing looks right, the score's own check
    # will say what is wrong with the likeliest part.
    for candidates in (
        [name for name in clues.judged_by if name in outside],
        clues.judged_by,
        [name for name in plausible if name in combined_with],
        combined_with,
        named,
        plausible,
        [name for name in outside if name == usual],
    ):
        if candidates:
            return _only_one(candidates, score, usual, named)
    return None


def _with_a_key_among(names: Iterable[str], keys: Collection[str]) -> list[str]:
    """Return the paths whose last key is one of `keys`."""
    return [name for name in names if name.rpartition(".")[2] in keys]


def _suits_an_output(score: BuiltInScore, output: Any, targets: Tensor) -> bool:
    return any(accepts(score, tensor, targets) for tensor in leaves(output).values())


def _plausible_for_any_score(
    outside: list[str], combined_with: list[str], usual: str | None
) -> list[str]:
    """Return the candidates under a score of the user's own, which cannot be asked."""
    if usual is not None and usual in outside and (usual in combined_with or not combined_with):
        return [usual]
    return outside


def _only_one(candidates: Iterable[str], score: Any, usual: str | None, named: list[str]) -> str:
    """Break a tie by the parts' names and then by convention, or else ask the user."""
    names = list(dict.fromkeys(candidates))
    if len(names) == 1:
        return names[0]
    named_as_targets = [name for name in names if name in named]
    if len(named_as_targets) == 1:
        return named_as_targets[0]
    if usual is not None and usual in names and not isinstance(score, BuiltInScore):
        return usual
    raise ValueError(f"The batch's tensors {names} could each be the targets. {UNPACK_ADVICE}")


def transcript_part(names: list[str]) -> str | None:
    """Return which of a batch's lists of strings is the target of outputs that are text."""
    candidates = _with_a_key_among(names, (*TARGET_KEYS, *_TRANSCRIPT_KEYS))
    if not candidates:
        candidates = names
    if len(candidates) > 1:
        raise ValueError(
            f"The batch's strings {candidates} could each be the targets. {UNPACK_ADVICE}"
        )
    return candidates[0] if candidates else None


def accepts(score: BuiltInScore, outputs: Tensor, targets: Tensor) -> bool:
    """Say whether the score takes most of the first labelled rows of `targets` for the outputs."""
    if outputs.ndim == 0 or targets.numel() == 0:
        return False
    rows = targets[score.labelled(targets)][:_ROWS_TRIED]
    if len(rows) == 0:
        return False
    accepted = 0
    for row in rows.split(1):
        with suppress(ValueError, RuntimeError):
            laid_out = score.laid_out(outputs[:1], row)
            laid_out(outputs[:1], laid_out.check_targets(outputs[:1], row))
            accepted += 1
    return accepted >= _SHARE_ACCEPTED * len(rows)
