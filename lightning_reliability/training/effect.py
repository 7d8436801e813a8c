"""What the shift does to the training rows, and a warning where it does harm or nothing."""

from __future__ import annotations

import math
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


class FailingShares(NamedTuple):
    """What the shift has done to some rows.

    Attributes:
        shift: Their mean shift, in standard deviations.
        before: The share of them that fail under plain noise, or NaN if that is not known.
        after: The share that fail once they are shifted, or NaN.
    """

    shift: float
    before: float
    after: float


class Effect:
    """Keeps one fit's latest figures for the log, and warns once if they stay wrong.

    Args:
        full_shift: The shift that `p_target` stands for, in standard deviations.
    """

    def __init__(self, full_shift: float) -> None:
        self._full_shift = full_shift
        self._last_shift: Tensor | float = math.nan
        # It is None until a batch of this epoch has been counted.
        self._last_failing_share: float | None = None
        self._batches_of_this_epoch: list[FailingShares] = []
        self._last_epochs_at_full_shift: list[FailingShares] = []
        self._least_plain_failing_share = 1.0
        self._is_at_full_shift = False
        self._has_warned = False

    @property
    def needs_a_count(self) -> bool:
        """Whether no batch of this epoch has had its failures counted yet."""
        return self._last_failing_share is None

    def note_shift(self, shift: Tensor | float) -> None:
        """Keep a batch's mean shift. It may stay a tensor, so that no batch waits for a device."""
        self._last_shift = shift

    def note_count(self, shares: FailingShares) -> None:
        """Keep what a count of one batch's failures has shown."""
        self._last_failing_share = shares.after
        if not math.isnan(shares.before) and not math.isnan(shares.after):
            self._batches_of_this_epoch.append(shares)

    def figures(self) -> dict[str, Tensor | float]:
        """Return the latest figures, by the names that they are logged under."""
        if self._last_failing_share is None:
            return {}
        if math.isnan(self._last_failing_share):
            return {"shift": self._last_shift}
        return {"shift": self._last_shift, "failing_share": self._last_failing_share}

    def begin_the_epoch(self, is_at_full_shift: bool) -> None:
        self._last_failing_share = None
        self._is_at_full_shift = is_at_full_shift

    def end_the_epoch(self) -> None:
        """Sum up the epoch, and judge the last few if enough have had the full shift."""
        if not self._batches_of_this_epoch:
            return
        epoch = _mean(self._batches_of_this_epoch)
        self._batches_of_this_epoch = []
        self._least_plain_failing_share = min(self._least_plain_failing_share, epoch.before)
        if self._is_at_full_shift:
            self._last_epochs_at_full_shift = [*self._last_epochs_at_full_shift, epoch][-_EPOCHS:]
        if len(self._last_epochs_at_full_shift) == _EPOCHS:
            self._warn_once()

    def end_the_run(self) -> None:
        """Judge a run that has had fewer epochs at the full shift than are usually waited for."""
        if len(self._last_epochs_at_full_shift) >= _FEWEST_EPOCHS:
            self._warn_once()

    def _warn_once(self) -> None:
        if self._has_warned or not self._full_shift:
            return
        message = self._warning()
        if message is not None:
            self._has_warned = True
            warn(message)

    def _warning(self) -> str | None:
        """Return what is wrong with the last epochs at the full shift, if anything is."""
        shift, before, after = _mean(self._last_epochs_at_full_shift)
        if shift < _NEXT_TO_NO_SHIFT * self._full_shift:
            return (
                f"The rows are shifted by only {shift:.2g} of {self._full_shift:.3g} standard "
                f"deviations, since {before:.0%} of them fail under plain noise already or have no "
                "gradient. If the step has them right, it judges other outputs or labels than are "
                "taken here. Say which with `forward=`, `unpack=` or `score=`."
            )
        if after > max(_GUESSING, self._least_plain_failing_share + _BY_THE_SHIFT):
            return (
                f"{after:.0%} of the shifted rows still fail, so the noise seems to be overwriting "
                "the labels. That can ruin the clean accuracy. Raise `p_target`, or weaken the "
                "noise. If the step makes rows harder on purpose, by mixup or a margin, name the "
                "plain outputs with `forward=` instead."
            )
        return None


def _mean(counts: list[FailingShares]) -> FailingShares:
    return FailingShares(*np.mean(counts, 0).tolist())
