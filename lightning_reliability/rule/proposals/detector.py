"""What is measured of a detector. There is no proof, since it pads each batch its own way."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.calls.options import FORWARD, CallOptions
from lightning_reliability.engine.kinds.images import (
    Images,
    fields,
    images_in,
    targets_in,
    without_images,
)
from lightning_reliability.engine.kinds.objects import ObjectFilter
from lightning_reliability.model.state.contents import Scope
from lightning_reliability.rule.replaying.callers import Replay
from lightning_reliability.rule.watching.watch import WatchedStep
from lightning_reliability.scores.boxes import FORMATS, are_detections, has_queries
from lightning_reliability.scores.detection import BoxScore, MissedObject


def expects_boxes(batch: Any, options: CallOptions) -> bool:
    labelled = targets_in(batch) is not None and options.unpack is None and not options.own_score
    return labelled or isinstance(options.score, BoxScore)


def images_of(batch: Any) -> Any:
    if (name := images_in(batch)) is None:
        raise ValueError(
            "There are no images in the detector's batch. They must be a list of tensors "
            "[channels, height, width], or one padded tensor, at the top level of the batch."
        )
    return fields(batch)[name]


def is_a_detector(batch: Any, options: CallOptions, returns_boxes: bool) -> bool:
    return expects_boxes(batch, options) or (returns_boxes and options.score is None)


def detector_call(
    batch: Any,
    select: Callable[[Any], Any],
    options: CallOptions,
    source: nn.Module | Callable[[Any], Any],
    outputs: Any,
    text: str,
) -> MeasuredCall:
    """`source` is the layer that gave the batch's `outputs`, or else a function of a batch."""
    score = options.score or MissedObject()
    if not isinstance(score, BoxScore):
        raise ValueError(f"A detector needs `MissedObject` or `PhantomObject`, got {score!r}.")
    images_of(batch)
    score, name = score.laid_out(outputs, None), str(images_in(batch))
    found = score.tensor(outputs).detach()
    kind = Images(
        lambda batch: None if select(batch) is None else (batch, None),
        without_images(batch),
        [name],
        [name],
        name,
        ObjectFilter(score, source, options.needs_targets, found, has_queries(outputs)),
    )
    labels = targets_in(batch) if options.needs_targets else None
    targets = "the boxes without noise" if labels is None else f"the batch's {labels!r}"
    return MeasuredCall(
        kind, lambda batch, rows: score.tensor(source(batch)), score, (text, targets)
    )


def watched_detector(
    step: WatchedStep, select: Callable[[Any], Any], options: CallOptions
) -> MeasuredCall | None:
    """The step up to the call that returns its boxes. It is None for any other model."""
    calls = [call for call in step.trace.calls if are_detections(call.output)]
    if not is_a_detector(step.batch, options, bool(calls)):
        return None
    if options.forward is not None:
        network = options.network(step.module)

        def source(batch: Any) -> Any:
            return network(images_of(batch))

        with torch.no_grad():
            outputs = source(step.batch)
        return detector_call(step.batch, select, options, source, outputs, "what `forward` gives")
    if not calls:
        raise ValueError(
            f"The step calls no module that returns {FORMATS}. A torchvision detector does so only "
            f"in eval mode. {FORWARD}"
        )
    call, text = calls[-1], f"`{step.name}` up to its detector's boxes"
    measured = detector_call(step.batch, select, options, call.module, call.output, text)
    replay = Replay(step, call, measured.score.tensor, step.later_arguments, False)
    return replace(measured, caller=replay, scope=Scope.ATTRIBUTES)
