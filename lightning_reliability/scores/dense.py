"""Scores for a class at every pixel or token.

A pixel's margin is its best rival's logit minus its label's. Both scores sort the pixels by that
margin, and find how many must turn wrong, in that order, for the row to fail. The score is the
margin of the last of them, the decisive pixel, so it is zero or more exactly on failure. With a
sigmoid channel for each region, every channel of a pixel is a decision of its own.

Where one wrong pixel is enough, the estimators get the same failure from `by_element.py`. A model
that returns labels in place of logits gets it from `tags.py`.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import check_share
from lightning_reliability.scores.base import BuiltInScore
from lightning_reliability.scores.pixels import PerPixel, Pixels
from lightning_reliability.scores.tags import DecodedTags, Tags, are_tags, dice_of_tags

# The gradient is averaged over the decisive pixel's neighbours in that order: this many times the
# root of its rank. Fewer make it rougher; more leave a larger part of the score undescribed.
_NEIGHBOURS = 4.0
# The window reaches at most this share of the way to the nearer end of the order. Where few pixels
# decide, one that reached the end would lean to one side.
_MOST_OF_THE_RANK = 0.65
# A loss of Dice score within this share of the allowed one is left to the score's own rounding.
_CLOSE_CALL = 1e-3


@dataclass(frozen=True)
class CountOfPixels(PerPixel):
    """The base class of `PixelError` and `Dice`, which differ in how many pixels must be wrong."""

    smoothed = True

    @abstractmethod
    def _tipping_point(self, pixels: Pixels, classes: int) -> tuple[Tensor, Tensor | float]:
        """Return how many of the sorted pixels must be wrong for a failure, [rows, 1].

        The second result weighs each pixel by how much it matters to that failure.
        """

    @abstractmethod
    def _decides_alone(self, pixels: Pixels, classes: int) -> Tensor:
        """Tell which pixels make their row fail by themselves, whichever class they turn to."""

    @abstractmethod
    def _fails_on_tags(self, tags: Tags) -> Tensor:
        """Tell which rows fail, for a model that returns labels."""

    def laid_out(self, outputs: Any, targets: Tensor | None) -> BuiltInScore:
        if not are_tags(self, outputs, targets):
            return super().laid_out(outputs, targets)
        decoded = DecodedTags(
            self._fails_on_tags,
            self.rule(),
            getattr(self, "ignore_index", None),
            class_dim=0,
            exclusive=self.exclusive,
        )
        return decoded.laid_out(outputs, targets)

    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        score = self.laid_out(outputs, targets)
        if not isinstance(score, CountOfPixels):
            return score(outputs, targets)
        values = score._by_pixel(outputs)
        return score._decisive_margin(score._decisions(values, targets), score._classes(values))

    def lone_deciders(self, outputs: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Tell in which rows some labelled pixels are a failure by themselves, and in which all.

        That depends on the `targets` alone. The score is laid out, and the `outputs` give a shape.
        """
        values = self._by_pixel(outputs)
        pixels = self._decisions(values, targets)
        decides = self._decides_alone(pixels, self._classes(values))
        return decides.any(1), (decides == pixels.counted).all(1)

    def _decisive_margin(self, pixels: Pixels, classes: int) -> Tensor:
        """Return the margin of each row's decisive pixel."""
        pixels = pixels.worst_first()
        needed, weight = self._tipping_point(pixels, classes)
        exact = pixels.margin.gather(1, needed - 1)[:, 0].detach()
        if not pixels.margin.requires_grad:
            return exact
        # The value stays exact, and only the gradient is that of the smooth margin.
        smooth = _smooth_margin(pixels, needed, weight)
        return exact + (smooth - smooth.detach())

    def _classes(self, values: Tensor) -> int:
        """Return the number of classes of outputs [rows, channels, pixels], as in `Pixels`."""
        return values.shape[1] if self.exclusive else 2 * values.shape[1]


def _smooth_margin(pixels: Pixels, needed: Tensor, weight: Tensor | float) -> Tensor:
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


@dataclass(frozen=True)
class PixelError(CountOfPixels):
    """Fails when too many of the labelled pixels or tokens are wrong.

    The model may return logits, probabilities, or whole-number labels shaped as the targets.

    Args:
        fraction: The least share that is too many. A tiny one means any wrong one.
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
        if self.fraction == 0:
            raise ValueError(
                "`fraction` must be above 0 and at most 1, got 0. To fail on any wrong pixel or "
                "token, pass a tiny one: `PixelError(1e-9)`."
            )
        check_share("fraction", self.fraction)

    def rule(self) -> str:
        return f"{self.fraction:.3g} or more of the labelled pixels or tokens are wrong"

    def _tipping_point(self, pixels: Pixels, classes: int) -> tuple[Tensor, float]:
        return self._too_many(pixels.counted), 1.0

    def _fails_on_tags(self, tags: Tags) -> Tensor:
        is_wrong = (tags.given != tags.label) & tags.counted
        return is_wrong.sum(1) >= self._too_many(tags.counted)[:, 0]

    def _too_many(self, is_counted: Tensor) -> Tensor:
        """Return the fewest wrong pixels that are a failure, [rows, 1]."""
        # This is ceil(fraction * counted) in whole numbers, since 0.07 * 100 rounds up past 7.
        share = Fraction(self.fraction).limit_denominator(10**9)
        counted = is_counted.sum(1, keepdim=True)
        needed = -(-counted * share.numerator // share.denominator)
        return needed.clamp(min=1)

    def _decides_alone(self, pixels: Pixels, classes: int) -> Tensor:
        needed, _ = self._tipping_point(pixels, classes)
        return pixels.counted & (needed == 1)


@dataclass(frozen=True)
class Dice(CountOfPixels):
    """Fails when the mean Dice score of the hard prediction is too low.

    The mean is over the classes, or the sigmoid channels, that the input's labels hold. Where they
    hold none, it is over all, and each scores 1 while its prediction is empty too. A model may
    return whole-number labels. If those are only 0 and 1, they are a mask unless `exclusive`.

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

    def _tipping_point(self, pixels: Pixels, classes: int) -> tuple[Tensor, Tensor]:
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

    def _fails_on_tags(self, tags: Tags) -> Tensor:
        return dice_of_tags(tags, include_background=self.include_background) < self.below

    def _decides_alone(self, pixels: Pixels, classes: int) -> Tensor:
        counts = _DiceCurve(pixels, classes).label_counts
        included = self._included_classes(counts)
        # One wrong pixel takes these from the Dice scores of its label and of its rival.
        loss_of_label = included / (2 * counts - 1)
        loss_of_rival = included / (2 * counts + 1)
        number = torch.arange(classes, device=counts.device)
        is_rival = number[:, None] != number
        if not self.exclusive:
            is_rival &= number[:, None] // 2 == number // 2
        least_of_rivals = loss_of_rival[:, None].where(is_rival, math.inf).amin(2)
        least_loss = (loss_of_label + least_of_rivals) / included.sum(1, keepdim=True)
        is_too_much = least_loss > (1 - self.below) * (1 + _CLOSE_CALL)
        return pixels.counted & is_too_much.gather(1, pixels.label)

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

    def __init__(self, pixels: Pixels, classes: int) -> None:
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
