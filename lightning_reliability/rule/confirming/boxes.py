"""Test from which confidence a detector's box counts: for its step, and for the detector itself.

    kept = [image["boxes"][image["scores"] > 0.7] for image in self.detector(images)]

To this step an object is lost at a confidence of 0.7, whatever the default of our score. A step's
counts also move with every faint box and with the overlap that it asks for. So the boxes are left
where they are here, and only their confidences are lowered, until a count changes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.images import Images
from lightning_reliability.rule.confirming import outcomes
from lightning_reliability.rule.confirming.boundary import Ray, find_crossing
from lightning_reliability.rule.confirming.trial import Trial, differing, is_same
from lightning_reliability.rule.replaying.whole import StepValues
from lightning_reliability.scores.boxes import CLASS, LOGIT, are_detections, has_queries
from lightning_reliability.scores.detection import BoxScore

# The step's confidence is found to within this.
_RESOLUTION = 0.002
# Lowered confidences keep their order, within a band of this width.
_BAND = _RESOLUTION / 10
# The user is warned if a detector's own threshold is this much above the score's confidence.
_NOTABLE_GAP = 0.05

_ADVICE = "If the step keeps boxes from another confidence on, give the score that `confidence=`"


def checked_by_confidences(trial: Trial) -> MeasuredCall:
    """Return the call with its `check`, and with the confidence from which the step keeps a box."""
    measured = trial.measured
    kind = measured.kind
    assert isinstance(kind, Images)
    confidence = measured.score.confidence
    warnings = () if kind.objects.normalised else _warning_of_the_detectors_threshold(trial)
    layer = kind.objects.source
    if kind.objects.normalised or not isinstance(layer, nn.Module):
        reason = "the test must alter the confidences of boxes, which it cannot for this detector"
        return replace(measured, check=outcomes.assumed(reason, _ADVICE, warnings))

    with_objects = kind.examples_that_count(trial.examples)
    image = with_objects[:1] if with_objects else trial.examples[:1]
    step_at = partial(_step_with_confidences, trial, layer, image)
    high = 1 - _RESOLUTION
    low = confidence + _RESOLUTION
    sure = step_at(high)
    unsure = step_at(low)
    not_counts = differing(sure, step_at(high - _RESOLUTION))
    stricter = [name for name in differing(sure, unsure) if name not in not_counts]
    if stricter:
        level = _level_of_the_jump(step_at, stricter[0], sure, low, high)
        return _at_the_steps_confidence(trial, stricter[0], level, warnings)

    below = step_at(confidence - _RESOLUTION)
    jumping = [name for name in differing(unsure, below) if name not in not_counts]
    if jumping:
        return replace(measured, check=outcomes.confirmed_by(jumping[0], warnings))
    reason = f"no count of the step changes as the boxes' confidences fall to below {confidence:g}"
    return replace(measured, check=outcomes.assumed(reason, _ADVICE, warnings))


def _step_with_confidences(
    trial: Trial, layer: nn.Module, image: list[Example], level: float
) -> StepValues:
    """Run the whole step on one image, with each box that our score counts set to this level."""
    confidence = trial.measured.score.confidence

    def levelled(scores: Tensor) -> Tensor:
        return torch.where(scores > confidence, level + _BAND * scores, scores)

    def set_confidences(_: nn.Module, __: Any, outputs: Any) -> Any:
        if not are_detections(outputs) or has_queries(outputs):
            return outputs
        return [{**boxes, "scores": levelled(boxes["scores"])} for boxes in outputs]

    with layer.register_forward_hook(set_confidences):
        return trial.step_on(image)


def _level_of_the_jump(
    step_at: Callable[[float], StepValues], count: str, sure: StepValues, low: float, high: float
) -> float:
    """Bisect for the confidence below which the count is no longer what it is for `sure` boxes."""
    while high - low > _RESOLUTION:
        middle = (low + high) / 2
        if is_same(count, sure, step_at(middle)):
            high = middle
        else:
            low = middle
    return round((low + high) / 2, 2)


def _at_the_steps_confidence(
    trial: Trial, count: str, level: float, warnings: tuple[str, ...]
) -> MeasuredCall:
    """Adopt the `level` below which the step's count drops boxes, or else say that ours differs."""
    measured = trial.measured
    difference = (
        f"The step's {count} drops boxes below a confidence of {level:g}, but the score counts "
        f"them from {measured.score.confidence:g} on. To measure what the step counts, give the "
        f"score `confidence={level:g}`."
    )
    if trial.run.settings.score is not None:
        return replace(measured, check=outcomes.as_given_despite(count, (*warnings, difference)))
    if not trial.may_change_the_score:
        return replace(measured, check=outcomes.contradicted_by(count, difference, warnings))
    score = replace(measured.score, confidence=level)
    check = outcomes.confirmed_by(count, warnings)
    return replace(measured, kind=measured.kind.scored_by(score), score=score, check=check)


def _warning_of_the_detectors_threshold(trial: Trial) -> tuple[str, ...]:
    """Warn if the detector itself drops boxes well above the score's confidence."""
    score = trial.measured.score
    with find_crossing(trial) as crossing:
        if crossing is None:
            return ()
        ray = crossing.rays[0]
        clean, before, after, end = (
            _confidences_at(ray, t, score) for t in (0.0, ray.before, ray.after, 1.0)
        )
        # The 1 stands in where there is no box at all.
        lowest = float(torch.cat([clean, before, after, end, clean.new_ones(1)]).min())
        # Such a detector's box grows fainter along the ray, and is then gone all at once.
        fades_out = len(after) < len(before) and float(before.min()) < float(clean.min())
    if not (fades_out and lowest > score.confidence + _NOTABLE_GAP):
        return ()
    return (
        f"The detector returns no box below a confidence of about {lowest:.1f}, so that is where "
        f"an object is lost, and not at the score's {score.confidence:g}. Lower the detector's own "
        "threshold, such as `score_thresh`, and give the score the limit that you want as "
        "`confidence=`.",
    )


def _confidences_at(ray: Ray, t: float, score: BoxScore) -> Tensor:
    """Return the confidences of the boxes that the detector gives at this place on the ray."""
    problem = ray.problem
    boxes = score.tensor(problem.runner.outputs(ray.input_at(t), problem.index))[0]
    return boxes[boxes[:, CLASS] >= 0, LOGIT].sigmoid()
