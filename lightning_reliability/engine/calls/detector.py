"""Find the detector's call in a step, and tell which images noise could break."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lightning_reliability.engine.calls.options import FORWARD, StepOptions
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.images import fields, images_in, targets_in
from lightning_reliability.monitor.step.tracer import Call
from lightning_reliability.monitor.step.watch import WatchedStep
from lightning_reliability.monitor.trainer_access import patched
from lightning_reliability.scores.boxes import FORMATS, are_detections, padded_objects
from lightning_reliability.scores.detection import BoxScore


def detector_call(step: WatchedStep, options: StepOptions) -> Call | None:
    """The last one that returns boxes. It is an error if a detector's step shows none."""
    calls = [call for call in step.trace.calls if are_detections(call.output)]
    if not calls and options.forward is None and expects_boxes(step.batch, options):
        raise ValueError(
            f"The step calls no module that returns {FORMATS}. A torchvision detector does so only "
            f"in eval mode. {FORWARD}"
        )
    return calls[-1] if calls else None


def expects_boxes(batch: Any, options: StepOptions) -> bool:
    labelled = targets_in(batch) is not None and options.unpack is None and not options.own_score
    return labelled or isinstance(options.score, BoxScore)


def images_of(batch: Any) -> Any:
    if (name := images_in(batch)) is None:
        raise ValueError(
            "The monitor finds no images in the detector's batch. It takes a list of tensors "
            "[channels, height, width], or one padded tensor, at the top level of the batch."
        )
    return fields(batch)[name]


@dataclass
class ObjectFilter:
    """Reads the clean boxes from the user's own steps, at no call.

    Attributes:
        source: The module that the step calls, or else a function that we call on the images.
        outputs: Of the last step.
        normalised: Whether boxes are shares of the image's size.
    """

    score: BoxScore
    source: nn.Module | Callable[[Any], Any]
    use_labels: bool
    outputs: Tensor | None
    normalised: bool

    @contextmanager
    def listening(self, batch: Any) -> Iterator[None]:
        if not isinstance(self.source, nn.Module):
            with torch.no_grad():
                self.outputs = self.score.tensor(self.source(images_of(batch)))
            yield
            return
        forward, self.outputs = self.source.forward, None

        def noting(*args: Any, **kwargs: Any) -> Any:
            if are_detections(outputs := forward(*args, **kwargs)):
                self.outputs = self.score.tensor(outputs).detach()
            return outputs

        with patched(self.source, "forward", noting):
            yield

    def kept(self, examples: list[Example]) -> list[Example]:
        """Of the last step's examples, those in which there is something to break."""
        if self.outputs is None or len(self.outputs) != len(examples):
            return []
        outputs = self.outputs.cpu()
        can_fail = self.score.can_fail(self.objects(outputs, examples)).tolist()
        return [each for each, keep in zip(examples, can_fail, strict=True) if keep]

    def objects(self, clean: Tensor, examples: list[Example]) -> Tensor:
        """What noisy boxes are compared with."""
        labels = [each.y for each in examples if each.y is not None and self.use_labels]
        targets = padded_objects(labels) if labels else self.score.clean_targets(clean)
        return self.score.beside_clean(clean, targets)
