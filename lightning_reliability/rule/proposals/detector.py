"""Propose what is measured of an object detector.

    boxes = self.detector(images)
    self.mean_ap.update(boxes, targets)

Such a step has no verdict on tensors, so it is measured up to the last module that returns boxes.
The proposal is taken without a proof, since a detector pads each batch in its own way.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.calls.options import FORWARD_ADVICE, CallOptions
from lightning_reliability.engine.kinds.images import (
    Images,
    batch_fields,
    images_in,
    targets_in,
    without_images,
)
from lightning_reliability.engine.kinds.objects import ObjectFilter
from lightning_reliability.model.state.contents import Scope
from lightning_reliability.rule.proposals.first_batch import Selector
from lightning_reliability.rule.replaying.callers import Replay
from lightning_reliability.rule.watching.watch import WatchedStep
from lightning_reliability.scores.boxes import FORMATS, are_detections, has_queries
from lightning_reliability.scores.detection import BoxScore, MissedObject


def is_a_detector(batch: Any, options: CallOptions, *, returns_boxes: bool) -> bool:
    """Say whether the batch's targets, the user's score or the model's outputs are about boxes."""
    if targets_in(batch) is not None and options.unpack is None and not options.has_custom_score:
        return True
    return isinstance(options.score, BoxScore) or (returns_boxes and options.score is None)


def images_of(batch: Any) -> Any:
    """Return the images of a detector's batch, as a list of tensors or as one padded tensor."""
    return batch_fields(batch)[_name_of_images(batch)]


def _name_of_images(batch: Any) -> str:
    name = images_in(batch)
    if name is None:
        raise ValueError(
            "There are no images in the detector's batch. They must be a list of tensors "
            "[channels, height, width], or one padded tensor, at the top level of the batch."
        )
    return name


def detector_call(
    batch: Any,
    select: Selector,
    options: CallOptions,
    detect: nn.Module | Callable[[Any], Any],
    outputs: Any,
    call_text: str,
) -> MeasuredCall:
    """Return the measured call of a detector, which gave these `outputs` for the batch.

    Args:
        detect: The step's layer that gave the outputs, or else a function of a whole batch. A
            layer takes no whole batch, so the returned call then needs another `caller`.
        call_text: What the user is told is called.
    """
    score = MissedObject() if options.score is None else options.score
    if not isinstance(score, BoxScore):
        raise ValueError(f"A detector needs `MissedObject` or `PhantomObject`, got {score!r}.")
    images = _name_of_images(batch)
    score = score.laid_out(outputs, None)
    clean_boxes = score.tensor(outputs).detach()
    kind = Images(
        lambda batch: None if select(batch) is None else (batch, None),
        without_images(batch),
        names=[images],
        inputs=[images],
        noisy=images,
        objects=ObjectFilter(
            score, detect, options.needs_targets, clean_boxes, has_queries(outputs)
        ),
    )
    labels = targets_in(batch) if options.needs_targets else None
    targets_text = "the boxes without noise" if labels is None else f"the batch's {labels!r}"
    return MeasuredCall(
        kind,
        lambda batch, rows: score.tensor(detect(batch)),
        score,
        description=(call_text, targets_text),
    )


def watched_detector(
    step: WatchedStep, select: Selector, options: CallOptions
) -> MeasuredCall | None:
    """Return the step up to the call that gives its boxes, or None if the model is no detector."""
    calls = [call for call in step.trace.calls if are_detections(call.output)]
    if not is_a_detector(step.batch, options, returns_boxes=bool(calls)):
        return None
    if options.forward is not None:
        return _detector_by_forward(step, select, options)
    if not calls:
        raise ValueError(
            f"The step calls no module that returns {FORMATS}. A torchvision detector does so only "
            f"in eval mode. {FORWARD_ADVICE}"
        )
    call = calls[-1]
    call_text = f"`{step.name}` up to its detector's boxes"
    measured = detector_call(step.batch, select, options, call.module, call.output, call_text)
    replay = Replay(step, call, step.later_arguments, pick=measured.score.tensor)
    return replace(measured, caller=replay, scope=Scope.ATTRIBUTES)


def _detector_by_forward(step: WatchedStep, select: Selector, options: CallOptions) -> MeasuredCall:
    """Return the call of the user's `forward` on the batch's images."""
    network = options.network(step.module)

    def detect(batch: Any) -> Any:
        return network(images_of(batch))

    with torch.no_grad():
        outputs = detect(step.batch)
    return detector_call(step.batch, select, options, detect, outputs, "what `forward` gives")
