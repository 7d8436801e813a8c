"""Scores for a class at every pixel or token.

Both sort the pixels by their margin, the best rival's logit minus the label's. The score is the
margin of the pixel that would complete a failure, so it is zero or more exactly on failure. With a
sigmoid channel for each region, every channel of a pixel is a decision of its own.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, field, replace
from fractions import Fraction
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.errors import check_share
from lightning_reliability.scores.base import BuiltIn, passing_ties, required_tensor
from lightning_reliability.tensors.rows import UNLABELLED

# The gradient is averaged over the neighbours in that order: this many times the root of the rank.
# Fewer make it rougher; more leave a larger part of the score that it does not describe.
_NEIGHBOURS = 4.0
# Where few pixels decide, a window that reached the end of the order would lean to one side.
_MOST_OF_THE_RANK = 0.65
# The margin of a pixel that does not count.
_NEVER = -1e9


class _Pixels(NamedTuple):
    """Each [rows, pixels], in falling order of the margin."""

    margin: Tensor
    label: Tensor
    rival: Tensor
    counted: Tensor


@dataclass(frozen=True)
class _Dense(BuiltIn):
    _: KW_ONLY
    class_dim: int | None = None
    exclusive: bool | None = None
    smoothed = localised = True

    @abstractmethod
    def _tipping_point(
        self, pixels: _Pixels, classes: int, binary: bool
    ) -> tuple[Tensor, Tensor | float]:
        """How many pixels must be wrong, [rows, 1], and how much each one matters."""

    def _counted(self, targets: Tensor) -> Tensor:
        ignored = getattr(self, "ignore_index", None)
        labels = targets.long()
        return (labels != UNLABELLED) & (labels != (UNLABELLED if ignored is None else ignored))

    def labelled(self, targets: Tensor) -> Tensor:
        return self._counted(targets).reshape(len(targets), -1).any(1)

    def laid_out(self, outputs: Any, targets: Tensor | None) -> _Dense:
        if self.class_dim is not None and self.exclusive is not None:
            return self
        shape = required_tensor(outputs).shape
        axis = self._class_axis(outputs, targets) if self.class_dim is None else self.class_dim
        exclusive = self.exclusive if axis and shape[axis] > 1 else False
        if exclusive is None:
            channels = targets is not None and targets.shape[1:] == shape[1:]
            exclusive = targets is None or not channels or _is_one_hot(targets, axis)
        return replace(self, class_dim=axis, exclusive=exclusive)

    def _class_axis(self, outputs: Any, targets: Tensor | None) -> int:
        shape = required_tensor(outputs).shape
        if len(shape) == 2:
            return 0
        if targets is not None and targets.shape[1:] == shape[1:]:
            axes = [axis for axis in (1, len(shape) - 1) if _is_one_hot(targets, axis)]
            # Three axes may also be the rows of images with one output a pixel.
            return axes[0] if axes else int(len(shape) > 3 or self.exclusive is False)
        labels = None if targets is None else targets.shape[1:]
        fits = [
            axis
            for axis in (1, len(shape) - 1)
            if labels is None or _squeezed(labels) == _squeezed(shape[1:axis] + shape[axis + 1 :])
        ]
        if not fits:
            raise ValueError(
                f"{type(self).__name__} needs a class index or a mask for each pixel, but a row "
                f"has outputs {list(shape[1:])} and targets {list(labels or ())}. Resize the "
                "outputs to the targets in the model, or in the step."
            )
        if len(fits) > 1 and len(shape) == 3:
            if isinstance(outputs, Tensor):
                raise ValueError(
                    f"Outputs {list(shape[1:])} could have their classes first or last. Pass "
                    f"`class_dim=1` or `class_dim=-1` to {type(self).__name__}."
                )
            fits = fits[1:]  # Models that return `logits` put a token's classes last.
        return fits[0]

    def _by_pixel(self, outputs: Any) -> Tensor:
        """[rows, classes, pixels]. A `class_dim` of 0 is a lone output without an axis."""
        values = required_tensor(outputs)
        values = values[:, None] if self.class_dim == 0 else values.movedim(self.class_dim or 1, 1)
        return values.reshape(*values.shape[:2], -1)

    def has_threshold(self, outputs: Tensor) -> bool:
        return not self.exclusive

    def clean_targets(self, outputs: Tensor) -> Tensor:
        if self.exclusive:
            return self._by_pixel(outputs).argmax(1)
        return (self.as_logits(outputs) > 0).long()

    def _labels(self, values: Tensor, targets: Tensor) -> Tensor:
        """Class indices [rows, pixels], or a 0 or 1 for each of [rows, channels, pixels]."""
        if targets[0].numel() == values[0].numel() and targets.ndim > 2:
            targets = self._by_pixel(targets) if values.shape[1] > 1 else targets
            targets = targets.reshape(len(targets), *values.shape[1:])
            if not self.exclusive:
                return targets
            return targets.argmax(1).masked_fill(~self._counted(targets).all(1), UNLABELLED)
        return targets.reshape(len(targets), *values.shape[1 + bool(self.exclusive) :])

    def check_targets(self, outputs: Any, targets: Tensor | None) -> Tensor:
        targets, values = super().check_targets(outputs, targets), self._by_pixel(outputs)
        classes = values.shape[1] if self.exclusive else 2
        labels = targets[self._counted(targets)]
        wrong = labels[(labels < 0) | (labels >= classes) | (labels != labels.long())]
        if len(wrong):
            raise ValueError(
                f"`targets` holds the label {wrong[0].item()}, but the model has {classes} "
                f"classes. If that label means none, pass `ignore_index={wrong[0].item()}`."
            )
        if not self.labelled(targets).all():
            raise ValueError("An input has no labelled pixel, so it cannot fail. Leave it out.")
        return (self._labels(values, targets) if self.exclusive else targets).long()

    def _decisions(self, values: Tensor, targets: Tensor) -> _Pixels:
        """In the order of the pixels."""
        targets = self._labels(values, targets)
        counted = self._counted(targets)
        label = targets.long().masked_fill(~counted, 0)
        if self.exclusive:
            best, rival = values.scatter(1, label[:, None], -math.inf).max(1)
            lead = best - values.gather(1, label[:, None])[:, 0]
            return _Pixels(passing_ties(lead, rival > label), label, rival, counted)
        no = 2 * torch.arange(values.shape[1], device=values.device)[:, None]
        margin = passing_ties(self.as_logits(values) * (1 - 2 * label), label == 0)
        columns = margin, no + label, no + 1 - label, counted
        return _Pixels(*(each.flatten(1) for each in columns))

    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        score = self.laid_out(outputs, targets)
        values, binary = score._by_pixel(outputs), not score.exclusive
        margin, label, rival, counted = score._decisions(values, targets)
        margin = margin.clamp(min=_NEVER / 2)
        margin, order = margin.masked_fill(~counted, _NEVER).sort(1, descending=True)
        pixels = _Pixels(margin, *(each.gather(1, order) for each in (label, rival, counted)))
        needed, weight = self._tipping_point(pixels, values.shape[1] * (1 + binary), binary)
        exact = margin.gather(1, needed - 1)[:, 0].detach()
        if not margin.requires_grad:
            return exact
        # The value stays exact, and the gradient is the mean over the pixels near the decisive one.
        rank = torch.arange(1, margin.shape[1] + 1, device=margin.device)
        room = needed.minimum(counted.sum(1, keepdim=True) + 1 - needed)
        width = (_NEIGHBOURS * room.sqrt()).minimum(_MOST_OF_THE_RANK * room + 1)
        near = (1 - ((rank - needed) / width).abs()).clamp(min=0) * pixels.counted * weight
        smooth = (margin * near).sum(1) / near.sum(1).clamp(min=1e-30)
        return exact + (smooth - smooth.detach())


def _is_one_hot(masks: Tensor, axis: int) -> bool:
    """Pixels that are marked to be ignored hold other values than 0 and 1, and do not count."""
    binary = ((masks == 0) | (masks == 1)).all(axis)
    return masks.shape[axis] > 1 and bool((masks.sum(axis) == 1)[binary].all())


def _squeezed(shape: torch.Size) -> list[int]:
    return [size for size in shape if size != 1]


@dataclass(frozen=True)
class PixelError(_Dense):
    """Fails when too many of the labelled pixels or tokens are wrong.

    Args:
        fraction: The least share that is too many.
        ignore_index: The label of those that do not count; by default -100.
        reading: `"logit"`, `"probability"` or `"log-probability"`. By default the outputs show
            which.
        class_dim: The outputs' axis of classes, where their shape leaves it open.
        exclusive: Whether one class wins at each pixel, or each channel is a yes or a no by itself.
            By default the former, unless the targets have channels that are not one-hot.

    >>> logits = torch.tensor([[[3.0, 1.0, -2.0], [0.0, 0.0, 0.0]]])
    >>> PixelError(0.5)(logits, torch.zeros(1, 3))
    tensor([-1.])
    """

    fraction: float
    ignore_index: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_share("fraction", self.fraction)

    def rule(self) -> str:
        return f"{self.fraction:.3g} or more of the labelled pixels or tokens are wrong"

    def _tipping_point(self, pixels: _Pixels, classes: int, binary: bool) -> tuple[Tensor, float]:
        # In whole numbers, since 0.07 * 100 rounds up past 7.
        share = Fraction(self.fraction).limit_denominator(10**9)
        wrong = -(-pixels.counted.sum(1, keepdim=True) * share.numerator // share.denominator)
        return wrong.clamp(min=1), 1.0


@dataclass(frozen=True)
class Dice(_Dense):
    """Fails when the mean Dice score of the hard prediction is too low.

    The mean is over the classes, or the sigmoid channels, that the input's labels hold. Where they
    hold none, it is over all, and each scores 1 while its prediction is empty too.

    Args:
        below: The lowest score that passes.
        ignore_index: The label of pixels that do not count.
        reading: `"logit"`, `"probability"` or `"log-probability"`. By default the outputs show
            which.
        class_dim: As in `PixelError`.
        exclusive: As in `PixelError`.
        include_background: Whether class or channel 0 counts.
    """

    below: float
    ignore_index: int | None = None
    include_background: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_share("below", self.below)

    def rule(self) -> str:
        without = "" if self.include_background else ", without the background,"
        return f"the mean Dice score{without} is below {self.below:g}"

    def _tipping_point(self, pixels: _Pixels, classes: int, binary: bool) -> tuple[Tensor, Tensor]:
        """Each pixel that turns lowers the score, so bisection finds the one that tips it."""
        counted = pixels.counted.float()
        rank = torch.arange(counted.shape[1], device=counted.device)

        def by_class(index: Tensor, weights: Tensor) -> Tensor:
            return counted.new_zeros(len(counted), classes).scatter_add_(1, index, weights)

        size = by_class(pixels.label, counted)
        number = torch.arange(classes, device=size.device)
        # Channel c has the classes 2c for no and 2c + 1 for yes.
        eligible = number % 2 == 1 if binary else number >= 0
        if not self.include_background and classes > 1 + binary:
            eligible &= number > int(binary)
        held = eligible & (size > 0)
        included = torch.where(held.any(1, keepdim=True), held, eligible)

        def dice_after(wrong: Tensor) -> tuple[Tensor, Tensor]:
            turned = counted * (rank < wrong)
            right = size - by_class(pixels.label, turned)
            total = size + right + by_class(pixels.rival, turned)
            return torch.where(total > 0, 2 * right / total, 1.0), total.clamp(min=1)

        high = pixels.counted.sum(1, keepdim=True).clamp(min=1)
        low = torch.zeros_like(high)
        for _ in range(counted.shape[1].bit_length()):
            middle = (low + high + 1) // 2
            mean = (dice_after(middle)[0] * included).sum(1, keepdim=True) / included.sum(
                1, keepdim=True
            )
            fails = mean < self.below
            low, high = torch.where(fails, low, middle), torch.where(fails, middle, high)
        dice, total = dice_after(high)
        lost, gained = (2 - dice) / total * included, dice / total * included
        return high, lost.gather(1, pixels.label) + gained.gather(1, pixels.rival) + 1e-12
