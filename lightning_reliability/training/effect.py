"""What the shift does to the training rows, and a warning where it does harm or nothing."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from lightning_reliability.errors import warn

# A model whose labels are overwritten ends up guessing, which of two classes fails half the rows.
_GUESSING = 0.45
# The shift is to blame only if so many more fail than under plain noise in the model's best epoch.
_BY_THE_SHIFT = 0.2
# A mean shift below this share of the full one is next to none.
_NEXT_TO_NO_SHIFT = 0.05
# A model needs a while to meet the full shift, so the mean of so many epochs is judged.
_EPOCHS = 3
# A run that ends sooner is judged by at least so many.
_FEWEST_EPOCHS = 2


class Count(NamedTuple):
    """The mean shift of some rows, and the shares of them that fail before it and after it."""

    shift: float
    before: float
    after: float


@dataclass
class Effect:
    """One fit's latest figures.

    Attributes:
        shift: The last batch's mean, in standard deviations.
        failing_share: Of the last batch that was counted. It is None until an epoch has had one.
    """

    full_shift: float
    shift: Tensor | float = math.nan
    failing_share: float | None = None
    _counts: list[Count] = field(default_factory=list)
    _epochs: list[Count] = field(default_factory=list)
    _fewest_failing: float = 1.0
    _is_at_full_shift: bool = False
    _has_warned: bool = False

    def add(self, count: Count) -> None:
        self.failing_share = count.after
        if not math.isnan(count.before + count.after):
            self._counts.append(count)

    def figures(self) -> dict[str, Tensor | float]:
        """By the names that they are logged under."""
        if self.failing_share is None:
            return {}
        if math.isnan(self.failing_share):
            return {"shift": self.shift}
        return {"shift": self.shift, "failing_share": self.failing_share}

    def begin_the_epoch(self, is_at_full_shift: bool) -> None:
        self.failing_share = None
        self._is_at_full_shift = is_at_full_shift

    def end_the_epoch(self) -> None:
        if not self._counts:
            return
        epoch = _mean(self._counts)
        self._counts = []
        self._fewest_failing = min(self._fewest_failing, epoch.before)
        if self._is_at_full_shift:
            self._epochs = [*self._epochs, epoch][-_EPOCHS:]
        if len(self._epochs) == _EPOCHS:
            self._warn_once()

    def end_the_run(self) -> None:
        if len(self._epochs) >= _FEWEST_EPOCHS:
            self._warn_once()

    def _warn_once(self) -> None:
        if not self._has_warned and self.full_shift and (message := self._warning()):
            self._has_warned = True
            warn(message)

    def _warning(self) -> str | None:
        shift, before, after = _mean(self._epochs)
        if shift < _NEXT_TO_NO_SHIFT * self.full_shift:
            return (
                f"The rows are shifted by only {shift:.2g} of {self.full_shift:.3g} standard "
                f"deviations, since {before:.0%} of them fail under plain noise already or have no "
                "gradient. If the step has them right, it judges other outputs or labels than are "
                "taken here. Say which with `forward=`, `unpack=` or `score=`."
            )
        if after > max(_GUESSING, self._fewest_failing + _BY_THE_SHIFT):
            return (
                f"{after:.0%} of the shifted rows still fail, so the noise seems to be overwriting "
                "the labels. That can ruin the clean accuracy. Raise `p_target`, or weaken the "
                "noise. If the step makes rows harder on purpose, by mixup or a margin, name the "
                "plain outputs with `forward=` instead."
            )
        return None


def _mean(counts: list[Count]) -> Count:
    return Count(*np.mean(counts, 0).tolist())
