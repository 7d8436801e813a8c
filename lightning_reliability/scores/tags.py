"""The failures of `PixelError` and `Dice` for a model that returns a label for each pixel or token.

Labels do not show how near a pixel is to turning, so the score is 1 on failure and else -1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.scores.base import (
    BuiltInScore,
    output_tensor,
    required_targets,
    required_tensor,
)
from lightning_reliability.scores.pixels import PerPixel


class Tags(NamedTuple):
    """The labels that a model gave to a batch, and the right ones. Each tensor is [rows, pixels].

    Attributes:
        given: The model's labels.
        label: The right ones, with 0 where a pixel does not count.
        counted: Whether the pixel has a label.
        classes: A number above all the right labels.
        are_masks: Whether 0 and 1 are a no and a yes, rather than two classes.
    """

    given: Tensor
    label: Tensor
    counted: Tensor
    classes: int
    are_masks: bool


@dataclass(frozen=True)
class DecodedTags(PerPixel):
    """Judges whole-number labels by the rule of another score.

    Attributes:
        fails: Tells which rows fail.
        wording: The rule in words.
        classes: The number of classes that the targets and the outputs without noise have shown.
    """

    fails: Callable[[Tags], Tensor]
    wording: str
    ignore_index: int | None = None
    classes: int = 2

    def rule(self) -> str:
        return self.wording

    def has_threshold(self, outputs: Tensor) -> bool:
        return False

    def laid_out(self, outputs: Any, targets: Tensor | None) -> DecodedTags:
        return self if targets is None else self._having_seen(targets)

    def with_reading(self, outputs: Tensor) -> BuiltInScore:
        return self._having_seen(outputs)

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return outputs.long()

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        targets = required_targets(self, targets)
        self._check_labels(targets)
        return targets.long()

    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        targets = targets.flatten(1).long()
        counted = self._counted(targets)
        tags = Tags(
            given=required_tensor(outputs).flatten(1).long(),
            label=targets.masked_fill(~counted, 0),
            counted=counted,
            classes=self.classes,
            are_masks=self.classes == 2 and not self.exclusive,
        )
        return torch.where(self.fails(tags), 1.0, -1.0)

    def _having_seen(self, labels: Tensor) -> DecodedTags:
        """Return the score with enough classes for these labels."""
        largest = int(labels.long().masked_fill(~self._counted(labels), 0).max())
        return replace(self, classes=max(self.classes, largest + 1))


def are_tags(score: PerPixel, outputs: Any, targets: Tensor | None) -> bool:
    """Tell whether the outputs are a label a pixel, rather than logits or a mask a channel."""
    tensor = output_tensor(outputs)
    if tensor is None or tensor.is_floating_point() or tensor.dtype == torch.bool:
        return False
    if tensor.ndim < 2 or score.class_dim not in (None, 0) or score.exclusive is False:
        return False
    may_have_channels = tensor.ndim > 3 and tensor.shape[1] > 1 and score.class_dim is None
    # Quantised logits, and masks of 0 and 255, come in single bytes.
    are_bytes = tensor.element_size() == 1
    if targets is None:
        return not (may_have_channels and are_bytes)
    if targets.ndim < 2 or tensor[0].squeeze().shape != targets[0].squeeze().shape:
        return False
    has_many_classes = bool(((targets > 1) & score._counted(targets)).any())
    return has_many_classes or not (may_have_channels or are_bytes)


def dice_of_tags(tags: Tags, *, include_background: bool) -> Tensor:
    """Return each row's mean Dice score over the classes that its labels hold.

    Where they hold none, it is 1 while the prediction is empty too, and else 0.
    """

    def count(classes: Tensor, where: Tensor) -> Tensor:
        counts = torch.zeros(len(classes), tags.classes + 1, device=classes.device)
        return counts.scatter_add_(1, classes, where.to(counts))

    # All classes that no label has share the last column.
    is_known = (tags.given >= 0) & (tags.given < tags.classes)
    given = tags.given.masked_fill(~is_known, tags.classes)
    first = 0 if include_background and not tags.are_masks else 1
    labelled = count(tags.label, tags.counted)[:, first:]
    predicted = count(given, tags.counted)[:, first:]
    right = count(tags.label, tags.counted & (given == tags.label))[:, first:]
    present = (labelled > 0).sum(1)
    total = (2 * right / (labelled + predicted).clamp(min=1)).sum(1)
    return torch.where(present > 0, total / present.clamp(min=1), predicted.sum(1) == 0)
