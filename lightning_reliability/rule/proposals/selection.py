"""Choose among a step's verdicts, and derive the score from the chosen one.

    loss = cross_entropy(logits, y) + mse_loss(reconstruction, x)
    confident = logits.softmax(1).amax(1) > 0.9
    right = logits.argmax(1) == y

For a classifier's score, the last line says best what is right, and the cross-entropy is the next
best. The other loss is not about the labels, and the threshold makes no prediction.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from torch import Tensor

from lightning_reliability.rule.proposals.targets import accepts, score_or_default
from lightning_reliability.rule.watching.verdict import Priority, Verdict, VerdictKind
from lightning_reliability.rule.watching.watch import WatchedStep
from lightning_reliability.scores.base import BuiltInScore
from lightning_reliability.scores.classes import MANY_DECISIONS, Misclassification, TopK
from lightning_reliability.scores.dense import Dice, PixelError
from lightning_reliability.scores.elementwise import MultiLabel, Tolerance
from lightning_reliability.tensors.rows import UNLABELLED

# These scores need one kind of verdict. All others take either kind that a classifier makes.
_KINDS_NEEDED: dict[type, set[VerdictKind]] = {
    Tolerance: {VerdictKind.REGRESSION},
    MultiLabel: {VerdictKind.THRESHOLD},
    TopK: {VerdictKind.CLASSES},
}
_KINDS_OF_CLASSIFIERS = {VerdictKind.CLASSES, VerdictKind.THRESHOLD}


def _suits(verdict: Verdict, score: Any) -> bool:
    """Say whether the score could be applied to the outputs of this kind of verdict."""
    if verdict.kind is VerdictKind.UNKNOWN:
        # A loss that is spelt out may negate its logits.
        return verdict.priority > Priority.SPELT_OUT
    # The margins of a decision are cut already, and are no longer in the model's own units.
    is_cut = verdict.kind is VerdictKind.THRESHOLD and verdict.priority > Priority.LOSS
    threshold = getattr(score, "threshold", 0)
    if is_cut and (threshold or getattr(score, "reading", None)):
        return False
    return verdict.kind in _KINDS_NEEDED.get(type(score), _KINDS_OF_CLASSIFIERS)


def parts_compared(step: WatchedStep, score: Any) -> tuple[list[str], list[str]]:
    """Return the parts of the batch that the step judges by, and all that its outputs meet.

    The first list has only those of a verdict that suits the score and is more than arithmetic.
    """
    judged_by = []
    combined_with = []
    for verdict in step.trace.verdicts:
        if verdict.target_name is None:
            continue
        combined_with.append(verdict.target_name)
        if verdict.priority is Priority.SPELT_OUT:
            continue
        if _suits(verdict, score) or not isinstance(score, BuiltInScore):
            judged_by.append(verdict.target_name)
    return judged_by, combined_with


def has_raw_targets(verdict: Verdict, step: WatchedStep, target: str) -> bool:
    """Say whether the verdict judges by the batch's tensor `target` as that is."""
    if verdict.targets is None:
        return True
    origin = verdict.target_origin
    assert origin is not None
    raw = step.parts[target]
    if not origin.unchanged or origin.logits is not None or verdict.codes is not None:
        return False
    if verdict.targets.numel() != raw.numel():
        return False
    return bool((verdict.targets.flatten().cpu() == raw.flatten().cpu()).all())


def ranked_verdicts(step: WatchedStep, score: Any, target: str) -> list[Verdict]:
    """Return the verdicts that could be measured against the part `target`, the best first."""
    suitable = [verdict for verdict in step.trace.verdicts if _suits(verdict, score)]
    targeted = [verdict for verdict in suitable if verdict.target_name == target]
    with_changed_targets = {
        id(verdict) for verdict in targeted if not has_raw_targets(verdict, step, target)
    }
    candidates = list(targeted)
    # A lone decision is held against the batch's targets, so the step must leave those as they are.
    if not with_changed_targets:
        candidates += _lone_predictions(suitable, targeted, step.parts[target])
    candidates = [verdict for verdict in candidates if _fits(verdict, step, score, target)]

    def rank(verdict: Verdict) -> tuple[int, int]:
        if isinstance(score, Tolerance):
            # A tolerance is in the units of the batch's own targets.
            return id(verdict) in with_changed_targets, -verdict.priority
        return -verdict.priority, verdict.inside

    return sorted(candidates, key=rank)


def _lone_predictions(
    verdicts: list[Verdict], targeted: list[Verdict], targets: Tensor
) -> list[Verdict]:
    """Return the lone decisions that predict the targets, as the `targeted` verdicts do.

    Other thresholds and maxima serve to filter, or to log a confidence.
    """
    known_kinds = {verdict.kind for verdict in targeted} - {VerdictKind.UNKNOWN}
    predictions = []
    for verdict in verdicts:
        if verdict.target_origin is not None or verdict.num_predictions != targets.numel():
            continue
        origin = verdict.output_origin
        is_on_outputs = verdict.kind is VerdictKind.CLASSES or origin.unchanged or origin.squashed
        if is_on_outputs and known_kinds <= {verdict.kind}:
            predictions.append(verdict)
    return predictions


def _fits(verdict: Verdict, step: WatchedStep, score: Any, target: str) -> bool:
    """Say whether a verdict has rows, and whether the score takes them if its kind is unknown."""
    try:
        outputs, targets = verdict.by_row(verdict.rows_judged(step.rows))
    except RuntimeError:
        return False
    if verdict.kind is not VerdictKind.UNKNOWN:
        return True
    if targets is None:
        targets = step.parts[target]
    return accepts(score_or_default(score), outputs, targets)


def score_for(verdict: Verdict, outputs: Tensor, score: Any) -> BuiltInScore:
    """Return the user's score or else the verdict's, told what the verdict knows of `outputs`."""
    if score is None:
        score = _default_score(verdict, outputs)
    if isinstance(score, PixelError | Dice):
        if score.ignore_index is None and verdict.ignore_index != UNLABELLED:
            score = replace(score, ignore_index=verdict.ignore_index)
        if verdict.kind is VerdictKind.CLASSES:
            score = replace(score, class_dim=1, exclusive=True)
        elif verdict.kind is VerdictKind.THRESHOLD and outputs.ndim > 3:
            score = replace(score, exclusive=False)
    return replace(score, reading=verdict.reading if score.reading is None else score.reading)


def _default_score(verdict: Verdict, outputs: Tensor) -> BuiltInScore:
    if outputs.ndim > 2:
        raise ValueError(f"The step judges {outputs[0].numel()} outputs an input. {MANY_DECISIONS}")
    has_several_labels = verdict.kind is VerdictKind.THRESHOLD and outputs[0].numel() > 1
    if verdict.top_k > 1:
        return TopK(verdict.top_k)
    return MultiLabel() if has_several_labels else Misclassification()
