"""All ranks, and both models of a comparison, go by one ruling."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

from lightning_reliability.engine.calls.measured import Check, MeasuredCall, Ruling, Standing
from lightning_reliability.engine.calls.options import FORWARD
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.model.context import CallCounter
from lightning_reliability.rule.proof import proved_call
from lightning_reliability.rule.sources import Source
from lightning_reliability.scores.base import BuiltIn
from lightning_reliability.scores.classes import Misclassification, TopK
from lightning_reliability.scores.detection import BoxScore
from lightning_reliability.scores.elementwise import THRESHOLD_REMEDY, MultiLabel


def agreed_ruling(runtime: Runtime, topic: Hashable, own: MeasuredCall | None) -> Ruling | None:
    """The best tested of the ranks' rulings, and of equals the first. Every rank must call it.

    Args:
        topic: What is ruled on. A rank that has had no batch may be asking about something else.
        own: None if this rank has settled nothing yet.
    """
    offers = runtime.gather((topic, None if own is None else own.ruling))
    rulings = [ruling for subject, ruling in offers if subject == topic and ruling is not None]
    return max(rulings, key=_weight, default=None)


def _weight(ruling: Ruling) -> int:
    return -1 if ruling.check is None else ruling.check.standing


def ruling_for_another_model(measured: MeasuredCall) -> Ruling:
    """The other model has a call of its own, and its own step to confirm the rule by."""
    return measured.ruling._replace(description=None, check=None)


def under_ruling(
    ruling: Ruling, measured: MeasuredCall, source: Source, runtime: Runtime, counter: CallCounter
) -> MeasuredCall:
    """The call that the `source` has under the ruling, where by itself it would be `measured`."""
    if ruling.description not in (None, measured.description):
        assert ruling.description is not None
        try:
            measured = proved_call(source.only(ruling.description), runtime, counter)
        except ValueError as error:
            contradiction = (
                f"The ranks found different calls: {ruling.description[0]}, and "
                f"{measured.description[0]} ({error}). So the figures mix two rules. {FORWARD}"
            )
            check = Check(Standing.CONTRADICTED, "contradicted by another rank", contradiction)
            return replace(measured, check=check)
    if source.options.score is None:
        score = _shared_score(ruling.score, measured.score)
        measured = replace(measured, kind=measured.kind.scored_by(score), score=score)
    measured = replace(measured, skipping_flags=ruling.skipping_flags)
    is_a_plain_follower = ruling.description is None and not source.has_counts
    if is_a_plain_follower and ruling.threshold is not None:
        measured = _with_another_threshold(measured, ruling, source)
    return measured if ruling.check is None else replace(measured, check=ruling.check)


def _shared_score(ruled: BuiltIn | None, own: BuiltIn | None) -> BuiltIn | None:
    """The ruling's rule, on outputs that may be laid out and scaled in their own way."""
    if isinstance(ruled, BoxScore) and isinstance(own, BoxScore):
        return replace(own, confidence=ruled.confidence)
    reading = getattr(own, "reading", None)
    if isinstance(ruled, TopK | MultiLabel) and not isinstance(own, BoxScore):
        return replace(ruled, reading=reading)
    return Misclassification(reading=reading) if isinstance(own, TopK) else own


def _with_another_threshold(measured: MeasuredCall, ruling: Ruling, source: Source) -> MeasuredCall:
    """A step's threshold cannot be lent, since other outputs may be on another scale."""
    if source.options.score is not None:
        return measured
    contradiction = (
        f"One model's step cuts its outputs at {ruling.threshold:g}, and the other model has no "
        "step, so it is cut at a logit of 0 or a probability of 0.5. The two are not judged alike, "
        f"and no gate passes. Give both one rule. {THRESHOLD_REMEDY}"
    )
    check = Check(Standing.CONTRADICTED, "contradicted by the other model's step", contradiction)
    return replace(measured, check=check)
