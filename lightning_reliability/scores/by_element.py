"""The failures of `PixelError` and `Dice`, with a column for each pixel that is one by itself.

The largest of those pixels' margins would hide all ways to fail but the nearest. Only estimators
see these scores, so one that the user calls keeps its single column.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_reliability.scores.base import passing_ties
from lightning_reliability.scores.dense import Dice, PixelError
from lightning_reliability.scores.pixels import NEVER, PerPixel

# The pixels get at most so many columns, which bounds the memory of their draws. It is a prime, so
# that the pixels along a line of an image do not all share one.
_MOST_COLUMNS = 1021


@dataclass(frozen=True)
class AnyWrong(PerPixel):
    """Fails when any labelled pixel is wrong, with a column for each pixel and rival class."""

    ignore_index: int | None = None

    @classmethod
    def like(cls, score: PixelError | Dice) -> AnyWrong:
        """Return the score that reads outputs and targets as this laid out one does."""
        return cls(
            score.ignore_index,
            reading=score.reading,
            class_dim=score.class_dim,
            exclusive=score.exclusive,
        )

    def rule(self) -> str:
        return "any labelled pixel or token is wrong"

    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        values = self._by_pixel(outputs)
        if self.exclusive:
            margins = self._leads(self._class_logits(values), self._labels(values, targets))
        else:
            pixels = self._decisions(values, targets)
            margins = pixels.margin.masked_fill(~pixels.counted, NEVER)
        return _in_columns(margins)

    def _leads(self, values: Tensor, labels: Tensor) -> Tensor:
        """Return each rival's logit minus the label's, as [rows, rivals * pixels]."""
        ignored = ~self._counted(labels)[:, None]
        label = labels.long()[:, None].masked_fill(ignored, 0)
        # The rivals skip the label, so from there on each stands for the next class.
        is_after_label = torch.arange(values.shape[1] - 1, device=values.device)[:, None] >= label
        leads = torch.where(is_after_label, values[:, 1:], values[:, :-1]) - values.gather(1, label)
        return passing_ties(leads, is_after_label).masked_fill(ignored, NEVER).flatten(1)


@dataclass(frozen=True)
class DiceByPixel(Dice):
    """`Dice` where some pixels are a failure by themselves, as those of a tiny class are.

    Each of those has a column. The last column is the score of the others, if those stay right.
    """

    def __call__(self, outputs: Any, targets: Tensor) -> Tensor:
        values = self._by_pixel(outputs)
        classes = self._classes(values)
        pixels = self._decisions(values, targets)
        decides = self._decides_alone(pixels, classes)
        alone = _in_columns(pixels.margin.masked_fill(~decides, NEVER))
        others = pixels._replace(margin=pixels.margin.masked_fill(decides, NEVER))
        return torch.cat([alone, self._decisive_margin(others, classes)[:, None]], 1)


def _in_columns(margins: Tensor) -> Tensor:
    """Return the margins [rows, ways to fail] in no more than `_MOST_COLUMNS`.

    They are dealt out to the columns in turn, and each column takes the largest of its own. The few
    that are near failure then seldom share one.
    """
    if margins.shape[1] <= _MOST_COLUMNS:
        return margins
    padded = pad(margins, (0, -margins.shape[1] % _MOST_COLUMNS), value=NEVER)
    return padded.reshape(len(margins), -1, _MOST_COLUMNS).amax(1)
