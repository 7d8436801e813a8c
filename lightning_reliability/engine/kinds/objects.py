"""A detector's boxes: which images noise could break, and what their counterexamples lose."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lightning_reliability.engine.kinds.base import Boxes
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.estimate import Estimate
from lightning_reliability.model.context import CallCounter
from lightning_reliability.model.perturbed import PerturbedModel
from lightning_reliability.model.state.guard import Guard, patched
from lightning_reliability.model.state.safeguards import MEASURING
from lightning_reliability.scores.boxes import CLASS, are_detections, padded_objects
from lightning_reliability.scores.detection import BoxScore

# The boxes of one input take a call on its clean image, and one on its counterexample.
BOX_CALLS = 2


@dataclass
class ObjectFilter:
    """Finds the images that have an object to lose, from the boxes of the user's own steps.

    Attributes:
        source: The module that the step calls, or else a function that we call on the batch.
        use_labels: Whether noisy boxes are compared with the labels, and not with the clean boxes.
        outputs: The boxes of the last step, if it gave any.
        normalised: Whether boxes are shares of the image's size.
    """

    score: BoxScore
    source: nn.Module | Callable[[Any], Any]
    use_labels: bool
    outputs: Tensor | None
    normalised: bool

    @contextmanager
    def listening(self, batch: Any) -> Iterator[None]:
        """Keep the boxes of the step that runs inside. A module's are overheard, at no call."""
        if not isinstance(self.source, nn.Module):
            with torch.no_grad():
                self.outputs = self.score.tensor(self.source(batch))
            yield
            return
        self.outputs = None
        forward = self.source.forward

        def forward_and_keep(*args: Any, **kwargs: Any) -> Any:
            outputs = forward(*args, **kwargs)
            if are_detections(outputs):
                self.outputs = self.score.tensor(outputs).detach()
            return outputs

        with patched(self.source, "forward", forward_and_keep):
            yield

    def examples_that_count(self, examples: list[Example]) -> list[Example]:
        """Return those of the last step's examples in which there is something to break."""
        if self.outputs is None or len(self.outputs) != len(examples):
            return []
        objects = self.reference_objects(self.outputs.cpu(), examples)
        can_fail = self.score.can_fail(objects).tolist()
        return [example for example, keep in zip(examples, can_fail, strict=True) if keep]

    def reference_objects(self, clean: Tensor, examples: list[Example]) -> Tensor:
        """Return what noisy boxes are compared with, given the examples' `clean` boxes."""
        labels = [example.y for example in examples if example.y is not None]
        if self.use_labels and labels:
            targets = padded_objects(labels)
        else:
            targets = self.score.clean_targets(clean)
        return self.score.targets_given_clean(clean, targets)

    def boxes(
        self,
        examples: Sequence[Example],
        perturbed: PerturbedModel,
        estimate: Estimate,
        counter: CallCounter,
    ) -> Boxes:
        """Return each counterexample's boxes `before` and `after`, and its `culprit`, in pixels."""
        images = perturbed.template
        height, width = images.shape[2:] if self.normalised else (1, 1)
        # The last column is the class.
        to_pixels = torch.tensor([width, height, width, height, 1])
        boxes_by_id = {}
        with Guard(MEASURING, perturbed.model, images.device):
            for row in estimate.found.nonzero()[:, 0].tolist():
                pair = torch.stack([images[row], estimate.counterexamples[row].to(images)])
                outputs = perturbed(pair, torch.full((BOX_CALLS,), row, device=images.device))
                counter.add(BOX_CALLS)
                by_role = self._boxes_by_role(outputs.cpu(), examples[row])
                boxes_by_id[examples[row].input_id] = {
                    role: boxes * to_pixels for role, boxes in by_role.items()
                }
        return boxes_by_id

    def _boxes_by_role(self, outputs: Tensor, example: Example) -> dict[str, Tensor]:
        """Read the boxes from the `outputs` for a clean image and for its counterexample."""
        before, after = self.score.clean_targets(outputs)
        (objects,) = self.reference_objects(outputs[:1], [example])
        return {
            "before": before[before[:, CLASS] >= 0],
            "after": after[after[:, CLASS] >= 0],
            "culprit": self.score.culprit(outputs[1], objects)[None],
        }
