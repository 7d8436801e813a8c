"""What is measured of a detector. There is no proof, since it pads each batch its own way."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import nn

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.calls.options import CallOptions
from lightning_reliability.engine.kinds.images import (
    Images,
    fields,
    images_in,
    targets_in,
    without_images,
)
from lightning_reliability.engine.kinds.objects import ObjectFilter
from lightning_reliability.scores.boxes import has_queries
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


def detects(batch: Any, options: CallOptions, returns_boxes: bool) -> bool:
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
