"""Scores for a class at every pixel or token.

A pixel's margin is its best rival's logit minus its label's. Both scores sort the pixels by that
margin, and find how many must turn wrong, in that order, for the row to fail. The score is the
margin of the last of them, the decisive pixel, so it is zero or more exactly on failure. With a
sigmoid channel for each region, every channel of a pixel is a decision of its own.

Where one wrong pixel is enough, that margin is a maximum, which hides all ways to fail but the
nearest. The estimators then get `AnyWrong`, which is the same failure with a column for each.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass, field, replace
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_reliability.errors import check_share
from lightning_reliability.scores.base import (
    BuiltInScore,
    finite_log,
    passing_ties,
    required_tensor,
)
from lightning_reliability.scores.classes import class_reading
from lightning_reliability.tensors.rows import UNLABELLED

# The gradient is averaged over the decisive pixel's neighbours in that order: this many times the
# root of its rank. Fewer make it rougher; more leave a larger part of the score undescribed.
_NEIGHBOURS = 4.0
# The window reaches at most this share of the way to the nearer end of the order. Where few pixels
# decide, one that reached the end would lean to one side.
_MOST_OF_THE_RANK = 0.65
# A pixel that does not count has this margin.
_NEVER = -1e9
# `AnyWrong` has at most so many columns, which bounds the memory of its draws. It is a prime, so
# that the pixels along a line of an image do not all share one.
_MOST_COLUMNS = 1021
# A loss of Dice score within this share of the allowed one is left to the score's own rounding.
_CLOSE_CALL = 1e-3

_Score = TypeVar("_Score", bound="_Dense")


class _Pixels(NamedTuple):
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

    def worst_first(self) -> _Pixels:
        """Return the pixels in falling order of their margins, with the uncounted ones last."""
        margin = self.margin.clamp(min=_NEVER / 2).masked_fill(~self.counted, _NEVER)
        margin, order = margin.sort(1, descending=True)
        return _Pixels(
            margin=margin,
            label=self.label.gather(1, order),
            rival=self.rival.gather(1, order),
            counted=self.counted.gather(1, order),
        )


@dataclass(frozen=True)
class _Dense(BuiltInScore):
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
        classes = values.shape[1] if self.exclusive else 2
        labels = targets[self._counted(targets)]
        wrong = labels[(labels < 0) | (labels >= classes) | (labels != labels.long())]
        if len(wrong) > 0:
            raise ValueError(
                f"`targets` holds the label {wrong[0].item()}, but the model has {classes} "
                f"classes. If that label means none, pass `ignore_index={wrong[0].item()}`."
            )
        if not self.labelled(targets).all():
            raise ValueError("An input has no labelled pixel, so it cannot fail. Leave it out.")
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

    def laid_out(self: _Score, outputs: Any, targets: Tensor | None) -> _Score:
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

    def _counted(self, targets: Tensor) -> Tensor:
        """Tell which targets are neither `UNLABELLED` nor the score's `ignore_index`."""
        labels = targets.long()
        counted = labels != UNLABELLED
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
        are_masks = targets[0].numel() == channels * pixels and targets.ndim > 2
        if are_masks and channels > 1:
            targets = self._by_pixel(targets)
        if not self.exclusive:
            return targets.reshape(len(targets), channels, pixels)
        if not are_masks:
            return targets.reshape(len(targets), pixels)
        masks = targets.reshape(len(targets), channels, pixels)
        return masks.argmax(1).masked_fill(~self._counted(masks).all(1), UNLABELLED)

    def _class_logits(self, values: Tensor) -> Tensor:
        """Return the outputs of exclusive classes as logits, whose margins do not saturate."""
        return finite_log(values) if self.reading == "probability" else values

    def _decisions(self, values: Tensor, targets: Tensor) -> _Pixels:
        """Return the decisions of outputs [rows, classes, pixels], not yet sorted."""
        targets = self._labels(values, targets)
        counted = self._counted(targets)
        label = targets.long().masked_fill(~counted, 0)
        if self.exclusive:
            values = self._class_logits(values)
            best, rival = values.scatter(1, label[:, None], -math.inf).max(1)
            lead = best - values.gather(1, label[:, None])[:, 0]
            return _Pixels(passing_ties(lead, rival > label), label, rival, counted)
        class_of_no = 2 * torch.arange(values.shape[1], device=values.device)[:, None]
        margin = passing_ties(self.as_logits(values) * (1 - 2 * label), label == 0)
        return _Pixels(
            margin=margin.flatten(1),
            label=(class_of_no + label).flatten(1),
            rival=(class_of_no + 1 - label).flatten(1),
            counted=counted.flatten(1),
        )


@dataclass(frozen=True)
class AnyWrong(_Dense):
    """Fails when any labelled pixel is wrong, with a column for each pixel and rival class.

    Where those are too many, they are dealt out to the columns in turn, and each column has the
    largest margin of its own. The few that are near failure then seldom share one.
    """

    ignore_index: int | None = None

    def rule(self) -> str:
        return "any labelled pixel or token is wrong"

    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        values = self._by_pixel(outputs)
        if self.exclusive:
            margins = self._leads(self._class_logits(values), self._labels(values, targets))
        else:
            pixels = self._decisions(values, targets)
            margins = pixels.margin.masked_fill(~pixels.counted, _NEVER)
        if margins.shape[1] <= _MOST_COLUMNS:
            return margins
        padded = pad(margins, (0, -margins.shape[1] % _MOST_COLUMNS), value=_NEVER)
        return padded.reshape(len(margins), -1, _MOST_COLUMNS).amax(1)

    def _leads(self, values: Tensor, labels: Tensor) -> Tensor:
        """Return each rival's logit minus the label's, as [rows, rivals * pixels]."""
        ignored = ~self._counted(labels)[:, None]
        label = labels.long()[:, None].masked_fill(ignored, 0)
        # The rivals skip the label, so from there on each stands for the next class.
        is_after_label = torch.arange(values.shape[1] - 1, device=values.device)[:, None] >= label
        leads = torch.where(is_after_label, values[:, 1:], values[:, :-1]) - values.gather(1, label)
        return passing_ties(leads, is_after_label).masked_fill(ignored, _NEVER).flatten(1)


@dataclass(frozen=True)
class _Counting(_Dense):
    """The base class of `PixelError` and `Dice`, which differ in how many pixels must be wrong."""

    smoothed = True

    @abstractmethod
    def _tipping_point(self, pixels: _Pixels, classes: int) -> tuple[Tensor, Tensor | float]:
        """Return how many of the sorted pixels must be wrong for a failure, [rows, 1].

        The second result weighs each pixel by how much it matters to that failure.
        """

    @abstractmethod
    def _tips_at_any(self, pixels: _Pixels, classes: int) -> Tensor:
        """Tell which rows fail whichever one pixel turns, and to whichever class."""

    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        score = self.laid_out(outputs, targets)
        values = score._by_pixel(outputs)
        pixels = score._decisions(values, targets).worst_first()
        needed, weight = score._tipping_point(pixels, score._classes(values))
        exact = pixels.margin.gather(1, needed - 1)[:, 0].detach()
        if not pixels.margin.requires_grad:
            return exact
        # The value stays exact, and only the gradient is that of the smooth margin.
        smooth = _smooth_margin(pixels, needed, weight)
        return exact + (smooth - smooth.detach())

    def _classes(self, values: Tensor) -> int:
        """Return the number of classes of outputs [rows, channels, pixels], as in `_Pixels`."""
        return values.shape[1] if self.exclusive else 2 * values.shape[1]


def _smooth_margin(pixels: _Pixels, needed: Tensor, weight: Tensor | float) -> Tensor:
    """Return the mean margin of the sorted pixels, in a triangular window around rank `needed`."""
    rank = torch.arange(1, pixels.margin.shape[1] + 1, device=pixels.margin.device)
    to_nearer_end = needed.minimum(pixels.counted.sum(1, keepdim=True) + 1 - needed)
    reach = (_NEIGHBOURS * to_nearer_end.sqrt()).minimum(_MOST_OF_THE_RANK * to_nearer_end + 1)
    window = (1 - ((rank - needed) / reach).abs()).clamp(min=0) * pixels.counted * weight
    # In a rare failure the next pixels in the order lie far behind those that turn, and pulling
    # them is wasted work. So the window reaches no further down in margin than it does up.
    margin = pixels.margin.detach()
    decisive = margin.gather(1, needed - 1)
    highest = margin.gather(1, (needed - 1 - reach.long()).clamp(min=0))
    window = window.masked_fill(decisive - margin > highest - decisive, 0)
    return (pixels.margin * window).sum(1) / window.sum(1).clamp(min=1e-30)


def _is_one_hot(masks: Tensor, axis: int) -> bool:
    """Tell whether every pixel has a single 1 along `axis`, which must have several channels.

    A pixel that holds other values than 0 and 1 is marked to be ignored, and does not count.
    """
    is_binary = ((masks == 0) | (masks == 1)).all(axis)
    return masks.shape[axis] > 1 and bool((masks.sum(axis) == 1)[is_binary].all())


def _fits_without(axis: int, output_shape: torch.Size, target_shape: torch.Size) -> bool:
    """Tell whether a row's outputs, without `axis`, have its targets' shape but for sizes of 1."""
    pixel_sizes = [size for size in output_shape[1:axis] + output_shape[axis + 1 :] if size != 1]
    target_sizes = [size for size in target_shape[1:] if size != 1]
    return pixel_sizes == target_sizes


@dataclass(frozen=True)
class PixelError(_Counting):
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

    def _tipping_point(self, pixels: _Pixels, classes: int) -> tuple[Tensor, float]:
        # This is ceil(fraction * counted) in whole numbers, since 0.07 * 100 rounds up past 7.
        share = Fraction(self.fraction).limit_denominator(10**9)
        counted = pixels.counted.sum(1, keepdim=True)
        needed = -(-counted * share.numerator // share.denominator)
        return needed.clamp(min=1), 1.0

    def _tips_at_any(self, pixels: _Pixels, classes: int) -> Tensor:
        needed, _ = self._tipping_point(pixels, classes)
        return needed[:, 0] == 1


@dataclass(frozen=True)
class Dice(_Counting):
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

    def _tipping_point(self, pixels: _Pixels, classes: int) -> tuple[Tensor, Tensor]:
        curve = _DiceCurve(pixels, classes)
        included = self._included_classes(curve.label_counts)
        # Each pixel that turns lowers the mean Dice score, so bisection finds the one that tips it.
        failing = pixels.counted.sum(1, keepdim=True).clamp(min=1)
        passing = torch.zeros_like(failing)
        for _ in range(pixels.counted.shape[1].bit_length()):
            middle = (passing + failing + 1) // 2
            dice, _sizes = curve.after(middle)
            mean_dice = (dice * included).sum(1, keepdim=True) / included.sum(1, keepdim=True)
            fails = mean_dice < self.below
            passing = torch.where(fails, passing, middle)
            failing = torch.where(fails, middle, failing)
        # A pixel that turns lowers the Dice score of its label, and that of its rival, by these.
        dice, sizes = curve.after(failing)
        cost_to_label = (2 - dice) / sizes * included
        cost_to_rival = dice / sizes * included
        weight = cost_to_label.gather(1, pixels.label) + cost_to_rival.gather(1, pixels.rival)
        return failing, weight + 1e-12

    def _tips_at_any(self, pixels: _Pixels, classes: int) -> Tensor:
        counts = _DiceCurve(pixels, classes).label_counts
        included = self._included_classes(counts)
        # One wrong pixel takes these from the Dice scores of its label and of its rival.
        loss_of_label = (included / (2 * counts - 1)).masked_fill(counts == 0, math.inf)
        loss_of_rival = included / (2 * counts + 1)
        number = torch.arange(classes, device=counts.device)
        if self.exclusive:
            is_rival = number[:, None] != number
        else:
            is_rival = (number[:, None] != number) & (number[:, None] // 2 == number // 2)
        losses = loss_of_label[:, :, None] + loss_of_rival[:, None]
        least_loss = losses.masked_fill(~is_rival, math.inf).amin((1, 2)) / included.sum(1)
        return least_loss > (1 - self.below) * (1 + _CLOSE_CALL)

    def _included_classes(self, label_counts: Tensor) -> Tensor:
        """Return a mask [rows, classes] of the classes over which the Dice score is averaged."""
        classes = label_counts.shape[1]
        number = torch.arange(classes, device=label_counts.device)
        if self.exclusive:
            eligible = number >= 0
            background = 0
        else:
            # Of a sigmoid channel's two classes, only the yes has a Dice score.
            eligible = number % 2 == 1
            background = 1
        if not self.include_background and classes > background + 1:
            eligible &= number > background
        present = eligible & (label_counts > 0)
        return torch.where(present.any(1, keepdim=True), present, eligible)


class _DiceCurve:
    """The Dice score of each class, as more and more of the sorted pixels turn to their rivals.

    If L pixels have a class as their label, P are predicted to have it, and R of those are right,
    then its Dice score is 2R / (L + P).

    Attributes:
        label_counts: The count L of each class, [rows, classes].
    """

    def __init__(self, pixels: _Pixels, classes: int) -> None:
        self._pixels = pixels
        self._classes = classes
        self._counted = pixels.counted.float()
        self._rank = torch.arange(self._counted.shape[1], device=self._counted.device)
        self.label_counts = self._sum_by_class(pixels.label, self._counted)

    def after(self, wrong: Tensor) -> tuple[Tensor, Tensor]:
        """Return each class's Dice score, and its L + P, once the first `wrong` pixels have turned.

        A class that is neither labelled nor predicted scores 1, and its L + P is given as 1.
        """
        turned = self._counted * (self._rank < wrong)
        right = self.label_counts - self._sum_by_class(self._pixels.label, turned)
        sizes = self.label_counts + right + self._sum_by_class(self._pixels.rival, turned)
        return torch.where(sizes > 0, 2 * right / sizes, 1.0), sizes.clamp(min=1)

    def _sum_by_class(self, class_of_pixel: Tensor, weights: Tensor) -> Tensor:
        sums = weights.new_zeros(len(weights), self._classes)
        return sums.scatter_add_(1, class_of_pixel, weights)


def as_any_wrong(score: PixelError | Dice) -> AnyWrong:
    """Return the score that reads outputs as this laid out one does, and allows no wrong pixel."""
    return AnyWrong(
        score.ignore_index,
        reading=score.reading,
        class_dim=score.class_dim,
        exclusive=score.exclusive,
    )


def fails_by_any_wrong(score: PixelError | Dice, outputs: Tensor, targets: Tensor) -> Tensor:
    """Tell in which rows the laid out `score` fails exactly when `AnyWrong` does.

    That depends on the `targets` alone. The `outputs` only show their shape.
    """
    values = score._by_pixel(outputs)
    return score._tips_at_any(score._decisions(values, targets), score._classes(values))
