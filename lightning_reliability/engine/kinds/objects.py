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

# Of one input.
BOX_CALLS = 2


@dataclass
class ObjectFilter:
    """Reads the clean boxes from the user's own steps, at no call.

    Attributes:
        source: The module that the step calls, or else a function that we call on the batch.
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
                self.outputs = self.score.tensor(self.source(batch))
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

    def boxes(
        self,
        examples: Sequence[Example],
        perturbed: PerturbedModel,
        estimate: Estimate,
        counter: CallCounter,
    ) -> Boxes:
        """For each counterexample: the boxes `before` and `after`, and the `culprit`, in pixels."""
        found, score, images = {}, self.score, perturbed.template
        height, width = images.shape[2:] if self.normalised else (1, 1)
        scale = torch.tensor([width, height, width, height, 1])
        with Guard(MEASURING, perturbed.model, images.device):
            for row in estimate.found.nonzero()[:, 0].tolist():
                example = examples[row]
                pair = torch.stack([images[row], estimate.counterexamples[row].to(images)])
                both = perturbed(pair, torch.full((BOX_CALLS,), row, device=images.device)).cpu()
                counter.add(BOX_CALLS)
                before, after = (x[x[:, CLASS] >= 0] for x in score.clean_targets(both))
                culprit = score.culprit(both[1], self.objects(both[:1], [example])[0])[None]
                named = {"before": before, "after": after, "culprit": culprit}
                found[example.input_id] = {name: each * scale for name, each in named.items()}
        return found
