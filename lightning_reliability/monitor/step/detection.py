"""What is measured of a detector: the step, up to the call that returns its boxes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from lightning_reliability.engine.calls.detector import (
    detector_call,
    detects,
    images_of,
)
from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.calls.options import FORWARD, CallOptions
from lightning_reliability.model.state.guard import Scope
from lightning_reliability.monitor.step.callers import Replay
from lightning_reliability.monitor.step.watch import WatchedStep
from lightning_reliability.scores.boxes import FORMATS, are_detections


def detection(
    module: Any,
    step_name: str,
    step: WatchedStep,
    select: Callable[[Any], Any],
    options: CallOptions,
) -> MeasuredCall | None:
    """None for any other model."""
    calls = [call for call in step.trace.calls if are_detections(call.output)]
    if not detects(step.batch, options, bool(calls)):
        return None
    if options.forward is not None:
        network = options.network(module)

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
    call, text = calls[-1], f"`{step_name}` up to its detector's boxes"
    measured = detector_call(step.batch, select, options, call.module, call.output, text)
    arguments = (1, *step.arguments[1:])[: len(step.arguments)]
    replay = Replay(module, step_name, step, call, measured.score.tensor, arguments, False)
    return replace(measured, caller=replay, scope=Scope.ATTRIBUTES)
