"""Test at which confidence a detector's box counts: for its step, and for the detector itself.

A step's counts also move with every faint box and with the overlap that it asks for, so the boxes
themselves are left as they are here, and only their confidences are lowered.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import nn

from lightning_reliability.engine.calls.measured import Check, MeasuredCall, Standing
from lightning_reliability.engine.kinds.images import Images
from lightning_reliability.rule.confirming.rows import crossing
from lightning_reliability.rule.confirming.trial import Trial, confirmation_by, is_same
from lightning_reliability.rule.replaying.whole import Values, in_full
from lightning_reliability.scores.boxes import CLASS, LOGIT, are_detections, has_queries

# Confidences are found to within this, and the confident ones are squeezed into a tenth of it.
_RESOLUTION = 0.002


def checked_by_confidences(trial: Trial) -> MeasuredCall:
    """With its `check`, and with the confidence from which the step keeps a box."""
    measured = trial.measured
    kind = measured.kind
    assert isinstance(kind, Images)
    own = measured.score.confidence
    warnings = () if kind.objects.normalised else _own_threshold(trial)
    if kind.objects.normalised or not isinstance(layer := kind.objects.source, nn.Module):
        text = "assumed, since the boxes' confidences cannot be set"
        return replace(measured, check=Check(Standing.ASSUMED, text, warnings=warnings))
    image = kind.kept(trial.examples)[:1] or trial.examples[:1]

    def values(level: float) -> Values:
        def lowered(_: nn.Module, __: Any, boxes: Any) -> Any:
            if not are_detections(boxes) or has_queries(boxes):
                return boxes
            return [
                {**each, "scores": torch.where(x > own, level + _RESOLUTION / 10 * x, x)}
                for each in boxes
                for x in [each["scores"]]
            ]

        with layer.register_forward_hook(lowered):
            return trial.step_on(image)

    def differing(first: Values, second: Values) -> list[str]:
        return [name for name in first if not is_same(name, first, second)]

    high = 1 - _RESOLUTION
    low = own + _RESOLUTION
    sure = values(high)
    unsure = values(low)
    no_counts = differing(sure, values(high - _RESOLUTION))
    stricter = [name for name in differing(sure, unsure) if name not in no_counts]
    if not stricter:
        jumping = [x for x in differing(unsure, values(own - _RESOLUTION)) if x not in no_counts]
        check = Check(Standing.ASSUMED, f"assumed. The step keeps every box above {own:g}")
        if jumping:
            check = confirmation_by(jumping[0])
        return replace(measured, check=check._replace(warnings=warnings))

    while high - low > _RESOLUTION:
        middle = (low + high) / 2
        if is_same(stricter[0], sure, values(middle)):
            high = middle
        else:
            low = middle
    return _at_the_steps_confidence(trial, stricter[0], round((low + high) / 2, 2), warnings)


def _at_the_steps_confidence(
    trial: Trial, count: str, level: float, warnings: tuple[str, ...]
) -> MeasuredCall:
    """The step's `count` drops the boxes below a `level` that is above the score's."""
    measured = trial.measured
    warning = (
        f"The step's {count} drops boxes below a confidence of {level:g}, but the score counts "
        f"them from {measured.score.confidence:g} on. Pass `confidence={level:g}` to measure the "
        "step."
    )
    if trial.run.settings.score is not None:
        text = f"as you gave it. The step's {count} changes elsewhere"
        return replace(measured, check=Check(Standing.GIVEN, text, None, (*warnings, warning)))
    if not trial.may_change_the_score:
        check = Check(Standing.CONTRADICTED, f"contradicted by {in_full(count)}", warning, warnings)
        return replace(measured, check=check)
    score = replace(measured.score, confidence=level)
    check = confirmation_by(count, warnings)
    return replace(measured, kind=measured.kind.scored_by(score), score=score, check=check)


def _own_threshold(trial: Trial) -> tuple[str, ...]:
    """A detector that cuts above the score's confidence loses its boxes there, all at once."""
    measured = trial.measured
    with crossing(trial) as found:
        for line in found.lines[:1] if found else ():
            runner, index = line.problem.runner, line.problem.index
            seen = [
                measured.score.tensor(runner.outputs(line.noisy(t), index))[0]
                for t in (0.0, line.before, line.after, 1.0)
            ]
            kept = [each[each[:, CLASS] >= 0, LOGIT].sigmoid() for each in seen]
            lowest = float(torch.cat([*kept, kept[0].new_ones(1)]).min())
            faded = len(kept[2]) < len(kept[1]) and float(kept[1].min()) < float(kept[0].min())
            if faded and lowest > measured.score.confidence + 0.05:
                return (
                    f"The detector returns no box below a confidence of about {lowest:.1f}, so "
                    f"that is where an object is lost, and not at {measured.score.confidence:g}. "
                    "Lower its own threshold, such as `score_thresh`, and say the limit with "
                    "`confidence=`.",
                )
    return ()
