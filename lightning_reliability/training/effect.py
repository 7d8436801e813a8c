"""What the shift does to the training rows, and a warning where it does harm or nothing."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from lightning_reliability.errors import warn
from lightning_reliability.training.tilting import Tilted

# If the shift still breaks this share of the rows that plain noise leaves right, the step mostly
# sees inputs that look like another class than their label.
_OVERWRITING = 0.6
# A mean shift below this share of the full one is next to none.
_NEXT_TO_NO_SHIFT = 0.05
# A model first has to meet the full shift for a while. So many epochs in a row are judged.
_EPOCHS_OF_EVIDENCE = 2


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
    _counts: list[tuple[float, float, float]] = field(default_factory=list)
    _epochs: list[np.ndarray] = field(default_factory=list)
    _has_warned: bool = False

    def count(self, tilted: Tilted, failing_share: float, is_full_shift: bool) -> None:
        self.failing_share = failing_share
        if is_full_shift:
            self._counts.append((float(tilted.shift), float(tilted.failing_before), failing_share))

    def figures(self) -> dict[str, Tensor | float]:
        """By the names that they are logged under."""
        if self.failing_share is None:
            return {}
        return {"shift": self.shift, "failing_share": self.failing_share}

    def end_the_epoch(self) -> None:
        self.failing_share = None
        if self._counts:
            self._epochs = [*self._epochs, np.mean(self._counts, 0)][-_EPOCHS_OF_EVIDENCE:]
            self._counts = []
        if len(self._epochs) < _EPOCHS_OF_EVIDENCE or self._has_warned or not self.full_shift:
            return
        if message := self._warning(*np.array(self._epochs).T):
            self._has_warned = True
            warn(message)

    def _warning(self, shift: np.ndarray, before: np.ndarray, after: np.ndarray) -> str | None:
        """Each argument has the mean of each epoch."""
        if (shift < _NEXT_TO_NO_SHIFT * self.full_shift).all():
            return (
                f"The rows are shifted by only {shift[-1]:.2g} of {self.full_shift:.3g} standard "
                f"deviations, and {before[-1]:.0%} of them fail under plain noise already. If "
                "the step has them right, it judges other outputs or labels than are taken here. "
                "Say which with `forward=`, `unpack=` or `score=`."
            )
        if (after - before > _OVERWRITING * (1 - before)).all():
            return (
                f"{after[-1]:.0%} of the shifted rows fail, and {before[-1]:.0%} under plain "
                "noise. The model is not learning to withstand the shift, which seems to be "
                "overwriting the labels. That can ruin its clean accuracy. Raise `p_target`, or "
                "weaken the noise."
            )
        return None
