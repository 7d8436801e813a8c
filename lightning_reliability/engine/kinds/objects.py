"""A detector's boxes on an image and on its counterexample, for the report."""

from __future__ import annotations

import torch
from torch import Tensor

from lightning_reliability.engine.calls.detector import ObjectFilter
from lightning_reliability.engine.calls.measured import MeasuredModel
from lightning_reliability.estimate import Estimate
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.model.evaluation import evaluating
from lightning_reliability.model.perturbed import PerturbedModel
from lightning_reliability.scores.boxes import CLASS

# Of one input.
BOX_CALLS = 2


def boxes_by_input(
    model: MeasuredModel,
    perturbed: PerturbedModel,
    objects: ObjectFilter,
    estimate: Estimate,
    counter: CallCounter,
) -> dict[str, dict[str, Tensor]]:
    """For each counterexample: the boxes `before` and `after`, and the `culprit`, in pixels."""
    found, score, images = {}, objects.score, perturbed.template
    height, width = images.shape[2:] if objects.normalised else (1, 1)
    scale = torch.tensor([width, height, width, height, 1])
    with evaluating(model, images.device), torch.no_grad():
        for row in estimate.found.nonzero()[:, 0].tolist():
            example = model.stack.examples[row]
            pair = torch.stack([images[row], estimate.counterexamples[row].to(images)])
            both = perturbed(pair, torch.full((BOX_CALLS,), row, device=images.device)).cpu()
            counter.add(BOX_CALLS)
            before, after = (x[x[:, CLASS] >= 0] for x in score.clean_targets(both))
            culprit = score.culprit(both[1], objects.objects(both[:1], [example])[0])[None]
            named = {"before": before, "after": after, "culprit": culprit}
            found[example.input_id] = {name: each * scale for name, each in named.items()}
    return found
