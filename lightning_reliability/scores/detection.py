"""Failures of object detectors."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import check_between
from lightning_reliability.scores.base import BuiltIn, need_targets
from lightning_reliability.scores.boxes import (
    CLASS,
    LOGIT,
    detections,
    has_background,
    overlaps,
    padded_objects,
)

# Logits for a unit of IoU. A perfect box is then about as safe as a confidence of 98%.
_IOU_SCALE = 8.0
# The score of an empty place, and the logit of a box that is not there.
_EMPTY, _NO_BOX = -1e9, -20.0
# The logit below which detectors usually drop a box. A stray box appears there, without a jump.
_DROPPED = math.log(0.05 / 0.95)


@dataclass(frozen=True)
class BoxScore(BuiltIn):
    """Judges a detector's final boxes. Targets are [inputs, objects, 5]: corners, then the class.

    Attributes:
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
        return math.log(self.confidence / (1 - self.confidence))

    def tensor(self, outputs: Any) -> Tensor:
        background = has_background(outputs) if self.background is None else self.background
        return detections(outputs, background)

    def laid_out(self, outputs: Any, targets: Tensor | None) -> BoxScore:
        known = self.background is not None
        return self if known else replace(self, background=has_background(outputs))

    def _confident(self, found: Tensor) -> Tensor:
        return (found[..., LOGIT] > self._least_logit) & (found[..., CLASS] >= 0)

    def clean_targets(self, outputs: Tensor) -> Tensor:
        return _kept(outputs[..., :LOGIT], self._confident(outputs))

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        targets = need_targets(self, targets)
        if targets.ndim != 3 or targets.shape[2] != LOGIT:
            raise ValueError(
                f"{type(self).__name__} needs targets [inputs, objects, 5], each four corners and "
                f"a class (-1 for none), got {list(targets.shape)}. Without targets, the clean "
                "boxes are the objects."
            )
        return targets.float()

    @abstractmethod
    def can_fail(self, objects: Tensor) -> Tensor:
        """Which rows of what `beside_clean` gave leave noise anything to break."""

    @abstractmethod
    def culprit(self, found: Tensor, objects: Tensor) -> Tensor:
        """For one failing row: the box [5] that was lost, or that appeared."""


@dataclass(frozen=True)
class MissedObject(BoxScore):
    """Fails when an object that is found without noise is left without a box of its class.

    Args:
        confidence: What a box's confidence must exceed.
        iou: What its overlap with the object must exceed.
        reading: `"logit"`, `"probability"` or `"log-probability"`. By default the outputs show
            which.
        background: Whether the last of DETR's logits stands for no object. By default they show it.
    """

    def rule(self) -> str:
        return (
            f"an object that is found without noise has no box of its class with a confidence "
            f"above {self.confidence:g} and an IoU above {self.iou:g}"
        )

    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        """Two columns an object: its box fades, or drifts. Neither jumps when the other fails."""
        found = self.tensor(outputs)
        overlap, logit = overlaps(targets, found), found[:, None, :, LOGIT]
        best = overlap.amax(2, keepdim=True)
        placed = (overlap > self.iou) | ((overlap == best) & (best > 0))
        fading = self._least_logit - logit.where(placed, _NO_BOX).amax(2)
        near = self._confident(found)[:, None] & (overlap > self.iou / 2)
        held = torch.where(near.any(2), (overlap * near).amax(2), best[..., 0])
        columns = torch.stack([fading, _IOU_SCALE * (self.iou - held)], 2)
        return columns.masked_fill(targets[..., CLASS, None] < 0, _EMPTY).flatten(1)

    def beside_clean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        missed = self(outputs, targets).view(len(targets), -1, 2).amax(2) >= 0
        return _kept(targets, ~missed & (targets[..., CLASS] >= 0))

    def can_fail(self, objects: Tensor) -> Tensor:
        return (objects[..., CLASS] >= 0).any(1)

    def culprit(self, found: Tensor, objects: Tensor) -> Tensor:
        return objects[self(found[None], objects[None]).argmax() // 2]


@dataclass(frozen=True)
class PhantomObject(BoxScore):
    """Fails on a confident box that matches no object and no clean box of its class.

    Args:
        confidence: What a box's confidence must exceed.
        iou: What its overlap with the object must exceed.
        reading: `"logit"`, `"probability"` or `"log-probability"`. By default the outputs show
            which.
        background: Whether the last of DETR's logits stands for no object. By default they show it.
    """

    def rule(self) -> str:
        return (
            f"a box with a confidence above {self.confidence:g} matches no object and no clean box "
            f"of its class with an IoU above {self.iou:g}"
        )

    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        """Two columns: a stray box grows confident, or a confident box strays."""
        return self._by_box(self.tensor(outputs), targets).amax(1)

    def _by_box(self, found: Tensor, targets: Tensor) -> Tensor:
        overlap, real = overlaps(targets, found).amax(1), found[..., CLASS] >= 0
        stray = real & (overlap <= self.iou)
        rising = found[..., LOGIT].where(stray, _EMPTY) - self._least_logit
        rising = rising.where(stray.any(1, keepdim=True), min(_DROPPED - self._least_logit, -1.0))
        # A box far from every object is a phantom only by its confidence.
        near = self._confident(found) & (overlap > self.iou / 2)
        return torch.stack([rising, _IOU_SCALE * (self.iou - overlap.where(near, 1.0))], 2)

    def beside_clean(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return torch.cat([targets, self.clean_targets(outputs)], 1)

    def can_fail(self, objects: Tensor) -> Tensor:
        return objects.new_ones(len(objects), dtype=torch.bool)

    def culprit(self, found: Tensor, objects: Tensor) -> Tensor:
        return found[self._by_box(found[None], objects[None])[0].amax(1).argmax(), :LOGIT]


def _kept(objects: Tensor, kept: Tensor) -> Tensor:
    return padded_objects([row[own] for row, own in zip(objects.detach(), kept, strict=True)])
