"""Of all that a step compares, choose the targets and the verdicts that suit the score."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from torch import Tensor

from lightning_reliability.rule.proposals.targets import accepts
from lightning_reliability.rule.watching.verdict import Kind, Priority, Verdict
from lightning_reliability.rule.watching.watch import WatchedStep
from lightning_reliability.scores.base import BuiltIn
from lightning_reliability.scores.classes import MANY_DECISIONS, Misclassification, TopK
from lightning_reliability.scores.dense import Dice, PixelError
from lightning_reliability.scores.elementwise import MultiLabel, Tolerance
from lightning_reliability.tensors.rows import UNLABELLED

# Scores that are not listed take any classifier's verdict.
_KINDS: dict[type, set[Kind]] = {
    Tolerance: {Kind.REGRESSION},
    MultiLabel: {Kind.THRESHOLD},
    TopK: {Kind.CLASSES},
}


def suits(verdict: Verdict, score: Any) -> bool:
    if verdict.kind is Kind.UNKNOWN:
        # A loss that is spelt out may negate its logits.
        return verdict.priority > Priority.SPELT_OUT
    own_rule = getattr(score, "threshold", 0) or getattr(score, "reading", None)
    if own_rule and verdict.kind is Kind.THRESHOLD and verdict.priority > Priority.LOSS:
        return False
    return verdict.kind in _KINDS.get(type(score), {Kind.CLASSES, Kind.THRESHOLD})


def compared(step: WatchedStep, score: Any) -> tuple[list[str], list[str]]:
    """The parts of the batch that a verdict for the score judges by, and all that outputs meet."""
    pairs = [(each, each.target.source) for each in step.trace.verdicts if each.target]
    judged = [
        name
        for each, name in pairs
        if each.priority > Priority.SPELT_OUT
        and (suits(each, score) or not isinstance(score, BuiltIn))
    ]
    return judged, [name for _, name in pairs]


def has_raw_targets(verdict: Verdict, step: WatchedStep, target: str) -> bool:
    """Whether it judges by the batch's tensor `target` as that is."""
    if verdict.targets is None:
        return True
    assert verdict.target is not None
    raw, plain = step.parts[target], verdict.target.unchanged and verdict.codes is None
    same = plain and verdict.target.logits is None and verdict.targets.numel() == raw.numel()
    return same and bool((verdict.targets.flatten().cpu() == raw.flatten().cpu()).all())


def ranked(step: WatchedStep, score: Any, target: str) -> list[Verdict]:
    """The verdicts that could be measured, the most telling first."""
    verdicts = [each for each in step.trace.verdicts if suits(each, score)]
    own = [each for each in verdicts if each.target and each.target.source == target]
    changed = [each for each in own if not has_raw_targets(each, step, target)]

    def is_a_prediction(lone: Verdict) -> bool:
        """Other thresholds and maxima serve to filter, or to log a confidence."""
        count = lone.outputs.numel() // (1 if lone.axis is None else lone.outputs.shape[lone.axis])
        rival = any(each.kind not in (lone.kind, Kind.UNKNOWN) for each in own)
        top = lone.kind is Kind.CLASSES or lone.origin.unchanged or lone.origin.squashed
        return count == step.parts[target].numel() and top and not changed and not rival

    lone = [each for each in verdicts if each.target is None and is_a_prediction(each)]
    candidates = [each for each in (*own, *lone) if _fits(each, step, score, target)]
    if isinstance(score, Tolerance):
        # A tolerance is in the units of the batch's own targets.
        return sorted(candidates, key=lambda v: (any(v is c for c in changed), -v.priority))
    return sorted(candidates, key=lambda each: (-each.priority, each.inside))


def _fits(verdict: Verdict, step: WatchedStep, score: Any, target: str) -> bool:
    try:
        outputs, targets = verdict.by_row(verdict.rows_judged(step.rows))
    except RuntimeError:
        return False
    targets = step.parts[target] if targets is None else targets
    return verdict.kind is not Kind.UNKNOWN or accepts(
        score or Misclassification(), outputs, targets
    )


def score_for(verdict: Verdict, outputs: Tensor, score: Any) -> BuiltIn:
    """The user's score, or the verdict's default, told what the verdict knows of `outputs`."""
    if score is None:
        if outputs.ndim > 2:
            raise ValueError(
                f"The step judges {outputs[0].numel()} outputs an input. {MANY_DECISIONS}"
            )
        several = verdict.kind is Kind.THRESHOLD and outputs[0].numel() > 1
        score = MultiLabel() if several else Misclassification()
        score = TopK(verdict.top_k) if verdict.top_k > 1 else score
    if isinstance(score, PixelError | Dice):
        if score.ignore_index is None and verdict.ignore_index != UNLABELLED:
            score = replace(score, ignore_index=verdict.ignore_index)
        if verdict.kind is Kind.CLASSES:
            score = replace(score, class_dim=1, exclusive=True)
        elif verdict.kind is Kind.THRESHOLD and outputs.ndim > 3:
            score = replace(score, exclusive=False)
    return replace(score, reading=score.reading or verdict.reading)
