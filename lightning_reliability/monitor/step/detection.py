"""What is measured of a detector: the step, up to the call that returns its boxes."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from lightning_reliability.engine.calls.detector import (
    ObjectFilter,
    detector_call,
    expects_boxes,
    images_of,
)
from lightning_reliability.engine.calls.measured import Caller, MeasuredCall
from lightning_reliability.engine.calls.options import StepOptions
from lightning_reliability.engine.kinds.images import (
    ImageCollator,
    images_in,
    targets_in,
    without_images,
)
from lightning_reliability.monitor.step.callers import Replay
from lightning_reliability.monitor.step.watch import WatchedStep
from lightning_reliability.scores.boxes import has_queries
from lightning_reliability.scores.detection import BoxScore, MissedObject


def detection(
    module: Any,
    step_name: str,
    step: WatchedStep,
    select: Callable[[Any], Any],
    options: StepOptions,
) -> MeasuredCall | None:
    """None for any other model. There is no proof, since a detector pads each batch its own way."""
    call, score = detector_call(step, options), options.score or MissedObject()
    if not expects_boxes(step.batch, options) and (call is None or not isinstance(score, BoxScore)):
        return None
    if not isinstance(score, BoxScore):
        raise ValueError(f"A detector needs `MissedObject` or `PhantomObject`, got {score!r}.")
    images, name = images_of(step.batch), str(images_in(step.batch))
    source: Any
    caller: Caller
    if options.forward is None:
        assert call is not None
        source, outputs, text = (
            call.module,
            call.output,
            f"`{step_name}` up to its detector's boxes",
        )
        score = score.laid_out(outputs, None)
        arguments = (1, *step.arguments[1:])[: len(step.arguments)]
        caller = Replay(module, step_name, step, call, score.tensor, arguments, False)
    else:
        source, text = partial(options.network(module)), "what `forward` gives"
        with torch.no_grad():
            outputs = source(images)
        score = score.laid_out(outputs, None)
        caller = partial(_on_images, source, score)
    collator = ImageCollator(
        lambda batch: None if select(batch) is None else (batch, None),
        without_images(step.batch),
        [name],
        [name],
        name,
    )
    labels = targets_in(step.batch) if options.needs_targets else None
    found = score.tensor(outputs).detach()
    return MeasuredCall(
        collator,
        caller,
        score,
        (text, "the boxes without noise" if labels is None else f"the batch's {labels!r}"),
        objects=ObjectFilter(score, source, options.needs_targets, found, has_queries(outputs)),
    )


def _on_images(network: Callable[[Any], Any], score: BoxScore, batch: Any, rows: int) -> Any:
    return score.tensor(network(images_of(batch)))
