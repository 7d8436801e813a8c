"""All ranks, and both models of a comparison, go by one ruling."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

from lightning_reliability.engine.calls.measured import Check, MeasuredCall, Ruling, Standing
from lightning_reliability.engine.calls.options import FORWARD_ADVICE
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.model.context import CallCounter
from lightning_reliability.rule.proof import proved_call
from lightning_reliability.rule.sources import Source
from lightning_reliability.scores.base import BuiltInScore
from lightning_reliability.scores.classes import Misclassification, TopK
from lightning_reliability.scores.detection import BoxScore
from lightning_reliability.scores.elementwise import THRESHOLD_REMEDY, MultiLabel


def agreed_ruling(runtime: Runtime, topic: Hashable, call: MeasuredCall | None) -> Ruling | None:
    """Return the best tested of the ranks' rulings, and of equals the first.

    Every rank must call it.

    Args:
        topic: What is ruled on. A rank that has had no batch may be asking about something else.
        call: What this rank has settled, or None if it has settled nothing yet.
    """
    offers = runtime.gather((topic, None if call is None else call.ruling))
    rulings = [ruling for ruled_on, ruling in offers if ruled_on == topic and ruling is not None]
    return max(rulings, key=_precedence, default=None)


def _precedence(ruling: Ruling) -> int:
    """Rank a ruling by the standing of its check. One without a check comes last."""
    return -1 if ruling.check is None else ruling.check.standing


def ruling_for_another_model(call: MeasuredCall) -> Ruling:
    """Return the part of a call's ruling that the other model of a comparison must follow.

    That model has a call of its own, and its own step to confirm the rule by.
    """
    return call.ruling._replace(description=None, check=None)


def under_ruling(
    ruling: Ruling, call: MeasuredCall, source: Source, runtime: Runtime, counter: CallCounter
) -> MeasuredCall:
    """Return the call that the `source` has under a ruling, where by itself it would have `call`.

    If the ruling cannot be followed, the call's check says that it is contradicted.
    """
    if ruling.description is not None and ruling.description != call.description:
        try:
            call = proved_call(source.only(ruling.description), runtime, counter)
        except ValueError as error:
            contradiction = (
                f"The ranks found different calls: {ruling.description[0]}, and "
                f"{call.description[0]} ({error}). So the figures mix two rules. {FORWARD_ADVICE}"
            )
            check = Check(Standing.CONTRADICTED, "contradicted by another rank", contradiction)
            return replace(call, check=check)

    call = replace(call, skipping_flags=ruling.skipping_flags)
    if source.options.score is None:
        score = _shared_score(ruling.score, call.score)
        call = replace(call, kind=call.kind.scored_by(score), score=score)
        follows_without_a_step = ruling.description is None and not source.has_counts
        if follows_without_a_step and ruling.threshold is not None:
            call = replace(call, check=_check_of_unlike_thresholds(ruling.threshold))
    return call if ruling.check is None else replace(call, check=ruling.check)


def _shared_score(ruled: BuiltInScore | None, local: BuiltInScore | None) -> BuiltInScore | None:
    """Return the `ruled` score, for outputs laid out and scaled as the `local` one says."""
    if isinstance(local, BoxScore):
        return replace(local, confidence=ruled.confidence) if isinstance(ruled, BoxScore) else local
    reading = getattr(local, "reading", None)
    if isinstance(ruled, TopK | MultiLabel):
        return replace(ruled, reading=reading)
    return Misclassification(reading=reading) if isinstance(local, TopK) else local


def _check_of_unlike_thresholds(threshold: float) -> Check:
    """Return the contradiction of a model that has no step, by another model's own threshold.

    A step's threshold cannot be lent, since other outputs may be on another scale.
    """
    contradiction = (
        f"One model's step cuts its outputs at {threshold:g}, and the other model has no "
        "step, so it is cut at a logit of 0 or a probability of 0.5. The two are not judged alike, "
        f"and no gate passes. Give both one rule. {THRESHOLD_REMEDY}"
    )
    return Check(Standing.CONTRADICTED, "contradicted by the other model's step", contradiction)
