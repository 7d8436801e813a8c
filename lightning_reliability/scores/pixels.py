"""How a score with a class at every pixel or token reads its outputs and targets."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.scores.base import (
    BuiltInScore,
    finite_log,
    passing_ties,
    required_tensor,
)
from lightning_reliability.scores.classes import SUM_TOLERANCE, class_reading
from lightning_reliability.tensors.rows import UNLABELLED

# A pixel that does not count has this margin.
NEVER = -1e9


class Pixels(NamedTuple):
    """The decisions of a batch, each as a tensor [rows, pixels].

    The sigmoid channel c has two classes here: 2c for a no, and 2c + 1 for a yes.

    Attributes:
        margin: The best rival's logit minus the label's.
        label: The right class.
        rival: The class that the pixel takes if it turns wrong.
        counted: Whether the pixel has a label.
    """

    margin: Tensor
    label: Tensor
    rival: Tensor
    counted: Tensor

    def worst_first(self) -> Pixels:
        """Return the pixels in falling order of their margins, with the uncounted ones last."""
        # The clamp keeps a counted pixel whose margin is -inf ahead of the uncounted ones.
        margin = self.margin.clamp(min=NEVER / 2).masked_fill(~self.counted, NEVER)
        margin, order = margin.sort(1, descending=True)
        return Pixels(
            margin=margin,
            label=self.label.gather(1, order),
            rival=self.rival.gather(1, order),
            counted=self.counted.gather(1, order),
        )


@dataclass(frozen=True)
class PerPixel(BuiltInScore):
    """The base class of the scores with a decision at every pixel, which knows their layout.

    Attributes:
        class_dim: The outputs' axis of classes. 0 means one output a pixel, without such an axis.
        exclusive: Whether one class wins at each pixel, or each channel is a yes or a no by itself.
    """

    _: KW_ONLY
    class_dim: int | None = None
    exclusive: bool | None = None
    localised = True

    def has_threshold(self, outputs: Tensor) -> bool:
        return not self.exclusive

    def labelled(self, targets: Tensor) -> Tensor:
        return self._counted(targets).reshape(len(targets), -1).any(1)

    def clean_targets(self, outputs: Tensor) -> Tensor:
        if self.exclusive:
            return self._by_pixel(outputs).argmax(1)
        return (self.as_logits(outputs) > 0).long()

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        targets = super().check_targets(outputs, targets)
        values = self._by_pixel(outputs)
        self._check_labels(targets, classes=values.shape[1] if self.exclusive else 2)
        if self.exclusive:
            targets = self._labels(values, targets)
        return targets.long()

    def with_reading(self, outputs: Tensor) -> BuiltInScore:
        if self.reading is not None or not self.exclusive:
            return self
        pixels = self._by_pixel(outputs).movedim(1, -1).flatten(0, 1)
        # Outputs of only zeros and ones may be padding, or logits that sum to one by chance.
        is_telling = ((pixels != 0) & (pixels != 1)).any(1)
        return replace(self, reading=class_reading(pixels[is_telling]))

    def laid_out(self, outputs: Any, targets: Tensor | None) -> BuiltInScore:
        if self.class_dim is not None and self.exclusive is not None:
            return self
        axis = self._class_axis(outputs, targets) if self.class_dim is None else self.class_dim
        exclusive = self._is_exclusive(required_tensor(outputs).shape, targets, axis)
        return replace(self, class_dim=axis, exclusive=exclusive)

    def _is_exclusive(self, shape: torch.Size, targets: Tensor | None, axis: int) -> bool:
        """Tell whether one class wins at each pixel, for outputs whose classes are on `axis`."""
        if axis == 0 or shape[axis] <= 1:
            return False
        if self.exclusive is not None:
            return self.exclusive
        if targets is not None and targets.shape[1:] == shape[1:]:
            return _is_one_hot(targets, axis)
        return True

    def _class_axis(self, outputs: Any, targets: Tensor | None) -> int:
        """Return the outputs' axis of classes: 1, the last one, or 0 if they have none."""
        shape = required_tensor(outputs).shape
        if len(shape) == 2:
            return 0
        if targets is not None and targets.shape[1:] == shape[1:]:
            return self._class_axis_of_masks(targets)
        axes = [1, len(shape) - 1]
        if targets is not None:
            axes = [axis for axis in axes if _fits_without(axis, shape, targets.shape)]
            if not axes:
                raise ValueError(
                    f"{type(self).__name__} needs a class index or a mask for each pixel, but a "
                    f"row has outputs {list(shape[1:])} and targets {list(targets.shape[1:])}. "
                    "Resize the outputs to the targets in the model, or in the step."
                )
        # Where both fit, images have their classes first. Sequences have no such custom.
        if len(axes) == 1 or len(shape) != 3:
            return axes[0]
        if isinstance(outputs, Tensor):
            raise ValueError(
                f"Outputs {list(shape[1:])} could have their classes first or last. Pass "
                f"`class_dim=1` or `class_dim=-1` to {type(self).__name__}."
            )
        return axes[-1]  # Models that return `logits` put a token's classes last.

    def _class_axis_of_masks(self, masks: Tensor) -> int:
        """Return the axis of classes where the targets have the shape of the outputs."""
        for axis in (1, masks.ndim - 1):
            if _is_one_hot(masks, axis):
                return axis
        if masks.ndim > 3 or self.exclusive is False:
            return 1
        # Three axes are then [rows, height, width], with one output a pixel.
        return 0

    def _check_labels(self, targets: Tensor, classes: float = math.inf) -> None:
        """Refuse a label that is no index of one of the `classes`, and an input without any."""
        labels = targets[self._counted(targets)]
        wrong = labels[(labels < 0) | (labels >= classes) | (labels != labels.long())]
        if len(wrong) > 0:
            label = wrong[0].item()
            is_too_high = label >= classes
            fault = f"the model has {classes} classes" if is_too_high else "that is no class index"
            raise ValueError(
                f"`targets` holds the label {label}, but {fault}. If that label means none, pass "
                f"`ignore_index={label}`."
            )
        if not self.labelled(targets).all():
            raise ValueError("An input has no labelled pixel, so it cannot fail. Leave it out.")

    def _counted(self, targets: Tensor) -> Tensor:
        """Tell which targets are neither `UNLABELLED` nor the score's `ignore_index`."""
        labels = targets.long()
        counted = labels != UNLABELLED
        # Each subclass declares `ignore_index`. Declared here, it would be their first argument.
        ignore_index = getattr(self, "ignore_index", None)
        if ignore_index is not None:
            counted &= labels != ignore_index
        return counted

    def _by_pixel(self, outputs: Any) -> Tensor:
        """Return the outputs as [rows, classes, pixels]."""
        values = required_tensor(outputs)
        if self.class_dim == 0:
            values = values[:, None]
        elif self.class_dim is not None:
            values = values.movedim(self.class_dim, 1)
        return values.reshape(*values.shape[:2], -1)

    def _labels(self, values: Tensor, targets: Tensor) -> Tensor:
        """Return the labels of outputs [rows, classes, pixels].

        Exclusive classes give indices [rows, pixels]. Sigmoid channels give a 0 or a 1 for each
        output.
        """
        channels, pixels = values.shape[1:]
        has_channels = channels > 1 and targets.ndim > 2 and targets[0].numel() == channels * pixels
        if not has_channels:
            shape = (pixels,) if self.exclusive else (channels, pixels)
            return targets.reshape(len(targets), *shape)
        masks = self._by_pixel(targets)
        if not self.exclusive:
            return masks
        return masks.argmax(1).masked_fill(~self._counted(masks).all(1), UNLABELLED)

    def _class_logits(self, values: Tensor) -> Tensor:
        """Return the outputs of exclusive classes as logits, whose margins do not saturate."""
        return finite_log(values) if self.reading == "probability" else values

    def _decisions(self, values: Tensor, targets: Tensor) -> Pixels:
        """Return the decisions of outputs [rows, classes, pixels], not yet sorted."""
        targets = self._labels(values, targets)
        counted = self._counted(targets)
        label = targets.long().masked_fill(~counted, 0)
        if self.exclusive:
            return _exclusive_decisions(self._class_logits(values), label, counted)
        return _sigmoid_decisions(self.as_logits(values), label, counted)


def _exclusive_decisions(logits: Tensor, label: Tensor, counted: Tensor) -> Pixels:
    """Return a decision for each pixel. Of equal logits the first wins, as in `argmax`."""
    best, rival = logits.scatter(1, label[:, None], -math.inf).max(1)
    lead = best - logits.gather(1, label[:, None])[:, 0]
    return Pixels(passing_ties(lead, rival > label), label, rival, counted)


def _sigmoid_decisions(logits: Tensor, label: Tensor, counted: Tensor) -> Pixels:
    """Return a decision for each channel of each pixel. A logit of zero is a no."""
    is_no = label == 0
    margin = passing_ties(logits.where(is_no, -logits), is_no)
    class_of_no = 2 * torch.arange(logits.shape[1], device=logits.device)[:, None]
    return Pixels(
        margin=margin.flatten(1),
        label=(class_of_no + label).flatten(1),
        rival=(class_of_no + 1 - label).flatten(1),
        counted=counted.flatten(1),
    )


def _is_one_hot(masks: Tensor, axis: int) -> bool:
    """Tell whether each pixel's masks add up to one along `axis`, which has several channels.

    A pixel with a value outside [0, 1] is marked to be ignored, and does not count. If every
    line along `axis` holds an ignored value, as with an ignored border, nothing is left to test,
    and the answer is no.
    """
    is_labelled = ((masks >= 0) & (masks <= 1)).all(axis)
    sums = masks.sum(axis)[is_labelled]
    if masks.shape[axis] <= 1 or not len(sums):
        return False
    return bool(((sums - 1).abs() < SUM_TOLERANCE).all())


def _fits_without(axis: int, output_shape: torch.Size, target_shape: torch.Size) -> bool:
    """Tell whether a row's outputs, without `axis`, have its targets' shape but for sizes of 1."""
    pixel_sizes = [size for size in output_shape[1:axis] + output_shape[axis + 1 :] if size != 1]
    target_sizes = [size for size in target_shape[1:] if size != 1]
    return pixel_sizes == target_sizes
