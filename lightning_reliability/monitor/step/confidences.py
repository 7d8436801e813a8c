"""Test at which confidence a detector's box counts: for its step, and for the detector itself.

A step's counts also move with every faint box and with the overlap that it asks for, so the boxes
themselves are left as they are here, and only their confidences are lowered.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from lightning_reliability.engine.calls.measured import Check, MeasuredCall, MeasuredModel
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.images import Images
from lightning_reliability.engine.run import Run
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.monitor.step.whole import Values, WholeStep
from lightning_reliability.scores.boxes import CLASS, LOGIT, are_detections, has_queries
from lightning_reliability.tensors.trees import equal

# Confidences are found to within this, and the confident ones are squeezed into a tenth of it.
_RESOLUTION = 0.002


def box_check(
    run: Run,
    measured: MeasuredCall,
    whole: WholeStep,
    examples: list[Example],
    counter: CallCounter,
    lines: Callable[[MeasuredCall], Any],
) -> MeasuredCall:
    """`lines` opens those from an image to failure."""
    kind, own = measured.kind, measured.score.confidence
    assert isinstance(kind, Images)
    notes = [] if kind.objects.normalised else _own_threshold(measured, lines)
    if kind.objects.normalised or not isinstance(layer := kind.objects.source, nn.Module):
        return replace(
            measured,
            check=Check("assumed, since the boxes' confidences cannot be set", warnings=notes),
        )
    model = MeasuredModel(
        run.runtime,
        run.module,
        replace(measured, caller=whole),
        kind.kept(examples)[:1] or examples[:1],
    )

    def values(level: float) -> Values:
        def lowered(_: nn.Module, __: Any, boxes: Any) -> Any:
            if not are_detections(boxes) or has_queries(boxes):
                return boxes
            return [
                {**each, "scores": torch.where(x > own, level + _RESOLUTION / 10 * x, x)}
                for each in boxes
                for x in [each["scores"]]
            ]

        counter.add(1)
        with torch.no_grad(), layer.register_forward_hook(lowered):
            return model(**model.inputs)

    def differing(first: Values, second: Values) -> set[str]:
        return {
            name for name in first if name not in second or not equal(first[name], second[name])
        }

    high, low = 1 - _RESOLUTION, own + _RESOLUTION
    sure, unsure = values(high), values(low)
    counts = set(sure) - differing(sure, values(high - _RESOLUTION))
    if not (stricter := sorted(counts & differing(sure, unsure))):
        jumping = sorted(counts & differing(unsure, values(own - _RESOLUTION)))
        text = (
            f"confirmed by {jumping[0]}"
            if jumping
            else f"assumed. The step keeps every box above {own:g}"
        )
        return replace(measured, check=Check(text, bool(jumping), warnings=notes))
    while high - low > _RESOLUTION:
        middle = (low + high) / 2
        low, high = (
            (middle, high) if stricter[0] in differing(sure, values(middle)) else (low, middle)
        )
    level = round((low + high) / 2, 2)
    if run.settings.score is not None:
        notes.append(
            f"The step's {stricter[0]} drops boxes below a confidence of {level:g}, but `score` "
            f"counts them from {own:g} on. Pass `confidence={level:g}` to measure the step."
        )
        return replace(
            measured,
            check=Check(
                f"as you gave it. The step's {stricter[0]} changes elsewhere", True, warnings=notes
            ),
        )
    score = replace(measured.score, confidence=level)
    return replace(
        measured,
        kind=kind.scored_by(score),
        score=score,
        check=Check(f"confirmed by {stricter[0]}", True, warnings=notes),
    )


def _own_threshold(measured: MeasuredCall, lines: Callable[[MeasuredCall], Any]) -> list[str]:
    """A detector that cuts above the score's confidence loses its boxes there, all at once."""
    with lines(measured) as (_, found):
        for line in found[:1]:
            runner, index = line.problem.runner, line.problem.index
            seen = [
                measured.score.tensor(runner.outputs(line.noisy(t), index))[0]
                for t in (0.0, line.before, line.after, 1.0)
            ]
            kept = [each[each[:, CLASS] >= 0, LOGIT].sigmoid() for each in seen]
            lowest = float(torch.cat([*kept, kept[0].new_ones(1)]).min())
            faded = len(kept[2]) < len(kept[1]) and float(kept[1].min()) < float(kept[0].min())
            if faded and lowest > measured.score.confidence + 0.05:
                return [
                    f"The detector returns no box below a confidence of about {lowest:.1f}, so "
                    f"that is where an object is lost, and not at {measured.score.confidence:g}. "
                    "Lower its own threshold, such as `score_thresh`, and say the limit with "
                    "`confidence=`."
                ]
    return []
