"""Scores for object detectors. `boxes.py` describes the tensors of detections and objects."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import check_between
from lightning_reliability.scores.base import BuiltInScore, required_targets
from lightning_reliability.scores.boxes import (
    CLASS,
    LOGIT,
    detections,
    has_background,
    overlaps,
    padded_objects,
)

# A unit of IoU counts as this many logits. A perfect box is then about as safe as a confidence of
# 98%.
_IOU_SCALE = 8.0
# An empty place has this score.
_EMPTY = -1e9
# A box that is not there has this logit.
_NO_BOX = -20.0
# Detectors usually drop a box below this logit. A stray box thus appears here, without a jump.
_DROPPED = math.log(0.05 / 0.95)


@dataclass(frozen=True)
class BoxScore(BuiltInScore):
    """The base class of the scores that judge a detector's final boxes.

    The targets are [inputs, objects, 5]: the corners, and then the class.

    Attributes:
        confidence: What a box's confidence must exceed for the box to count.
        iou: What a box's overlap with an object must exceed for the two to match.
        background: Whether the last of a query's logits means "no object". By default that is
            decided from the clean outputs.
    """

    confidence: float = 0.5
    iou: float = 0.5
    background: bool | None = field(default=None, kw_only=True, repr=False)

    localised = True

    def __post_init__(self) -> None:
        check_between("confidence", self.confidence, 0, 1)
        check_between("iou", self.iou, 0, 1)

    @property
    def _least_logit(self) -> float:
        """The limit `confidence` as a logit."""
        return math.log(self.confidence / (1 - self.confidence))

    def tensor(self, outputs: Any) -> Tensor:
        background = has_background(outputs) if self.background is None else self.background
        return detections(outputs, background)

    def laid_out(self, outputs: Any, targets: Tensor | None) -> BoxScore:
        if self.background is not None:
            return self
        return replace(self, background=has_background(outputs))

    def _is_confident(self, boxes: Tensor) -> Tensor:
        return (boxes[..., LOGIT] > self._least_logit) & (boxes[..., CLASS] >= 0)

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return _selected(outputs[..., :LOGIT], self._is_confident(outputs))

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        targets = required_targets(self, targets)
        if targets.ndim != 3 or targets.shape[2] != LOGIT:
            raise ValueError(
                f"{type(self).__name__} needs targets [inputs, objects, 5], each four corners and "
                f"a class (-1 for none), got {list(targets.shape)}. Without targets, the clean "
                "boxes are the objects."
            )
        return targets.float()

    @abstractmethod
    def can_fail(self, objects: Tensor) -> Tensor:
        """Tell which rows have anything to break. `objects` come from `targets_given_clean`."""

    @abstractmethod
    def culprit(self, boxes: Tensor, objects: Tensor) -> Tensor:
        """Return the box [5] that one failing row has lost or gained, given its detections."""


@dataclass(frozen=True)
class MissedObject(BoxScore):
    """Fails when an object that is found without noise is left without a box of its class.

    Args:
        confidence: What a box's confidence must exceed.
        iou: What its overlap with the object must exceed.
        reading: Has no effect, since a detector's format says what its outputs are.
        background: Whether the last of DETR's logits stands for no object. By default they show it.
    """

    def rule(self) -> str:
        return (
            f"an object that is found without noise has no box of its class with a confidence "
            f"above {self.confidence:g} and an IoU above {self.iou:g}"
        )

    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        """Return two columns for each object: its box fades, or its box drifts away.

        Neither column jumps when the other one fails.
        """
        boxes = self.tensor(outputs)
        overlap = overlaps(targets, boxes)
        logits = boxes[:, None, :, LOGIT]
        best_overlap = overlap.amax(2, keepdim=True)
        # The best box counts as in place even once it has drifted, so that `fading` does not jump.
        in_place = (overlap > self.iou) | ((overlap == best_overlap) & (best_overlap > 0))
        fading = self._least_logit - logits.where(in_place, _NO_BOX).amax(2)
        # Without a confident box nearby the best box counts, so that `drifting` does not jump.
        is_near = self._is_confident(boxes)[:, None] & (overlap > self.iou / 2)
        held = torch.where(is_near.any(2), (overlap * is_near).amax(2), best_overlap[..., 0])
        drifting = _IOU_SCALE * (self.iou - held)
        columns = torch.stack([fading, drifting], 2)
        return columns.masked_fill(targets[..., CLASS, None] < 0, _EMPTY).flatten(1)

    def targets_given_clean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Return the objects that are found without noise."""
        is_missed = self(outputs, targets).view(len(targets), -1, 2).amax(2) >= 0
        return _selected(targets, ~is_missed & (targets[..., CLASS] >= 0))

    def can_fail(self, objects: Tensor) -> Tensor:
        return (objects[..., CLASS] >= 0).any(1)

    def culprit(self, boxes: Tensor, objects: Tensor) -> Tensor:
        worst_column = self(boxes[None], objects[None]).argmax()
        return objects[worst_column // 2]


@dataclass(frozen=True)
class PhantomObject(BoxScore):
    """Fails on a confident box that matches no object and no clean box of its class.

    Args:
        confidence: What a box's confidence must exceed.
        iou: What its overlap with the object must exceed.
        reading: Has no effect, since a detector's format says what its outputs are.
        background: Whether the last of DETR's logits stands for no object. By default they show it.
    """

    def rule(self) -> str:
        return (
            f"a box with a confidence above {self.confidence:g} matches no object and no clean box "
            f"of its class with an IoU above {self.iou:g}"
        )

    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        """Return two columns: a stray box grows confident, or a confident box strays."""
        return self._scores_by_box(self.tensor(outputs), targets).amax(1)

    def _scores_by_box(self, boxes: Tensor, targets: Tensor) -> Tensor:
        """Return both columns for each box, [rows, boxes, 2]."""
        overlap = overlaps(targets, boxes).amax(1)
        is_stray = (boxes[..., CLASS] >= 0) & (overlap <= self.iou)
        rising = boxes[..., LOGIT].where(is_stray, _EMPTY) - self._least_logit
        # A row without a stray box scores as if it had one that was just dropped, and never fails.
        without_strays = min(_DROPPED - self._least_logit, -1.0)
        rising = rising.where(is_stray.any(1, keepdim=True), without_strays)
        # A box far from every object is a phantom only by its confidence.
        is_near = self._is_confident(boxes) & (overlap > self.iou / 2)
        straying = _IOU_SCALE * (self.iou - overlap.where(is_near, 1.0))
        return torch.stack([rising, straying], 2)

    def targets_given_clean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        """Return the objects and the confident clean boxes, since a box may match either."""
        return torch.cat([targets, self.clean_targets(outputs)], 1)

    def can_fail(self, objects: Tensor) -> Tensor:
        return objects.new_ones(len(objects), dtype=torch.bool)

    def culprit(self, boxes: Tensor, objects: Tensor) -> Tensor:
        scores = self._scores_by_box(boxes[None], objects[None])[0]
        return boxes[scores.amax(1).argmax(), :LOGIT]


def _selected(objects: Tensor, mask: Tensor) -> Tensor:
    """Return the objects where `mask` [rows, objects] is true, padded with empty places."""
    return padded_objects([row[keep] for row, keep in zip(objects.detach(), mask, strict=True)])
