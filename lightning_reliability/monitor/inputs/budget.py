"""Turn the monitor's `budget` into calls, and into the sizes of the panel and the survey."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

from lightning_reliability.estimators.auto import Auto
from lightning_reliability.estimators.base import Estimator, usual_calls
from lightning_reliability.sampling.allowance import Budget

# What `budget="auto"` allows for each input of the panel, with the survey.
CALLS_AN_INPUT = 800
# A training row goes forward once and backward about twice as long.
CALLS_A_TRAINING_ROW = 3
SURVEY_SHARE = 0.25
# The dry run and one input's shortest estimate.
SMALLEST_BUDGET = 250
# What splitting needs for an input, where `Auto` has no gradient to follow.
_CALLS_WITHOUT_GRADIENTS = 20_000


def check_budget(budget: Any, noises: int) -> None:
    if budget is None or (isinstance(budget, str) and budget == "auto"):
        return
    whole = isinstance(budget, numbers.Integral) and not isinstance(budget, bool)
    if whole and budget < SMALLEST_BUDGET * noises:
        raise ValueError(
            f"`budget={budget}` cannot pay for one estimate. Give at least {SMALLEST_BUDGET} calls "
            "for each noise, or a share of the training such as 0.1."
        )
    if not whole and not (isinstance(budget, numbers.Real) and 0 < float(budget) < 1):
        raise ValueError(
            f"`budget` must be 'auto', a whole number of calls, a share of the training between "
            f"0 and 1, or None for no limit, got {budget!r}."
        )


def is_share(budget: Any) -> bool:
    return isinstance(budget, numbers.Real) and not isinstance(budget, numbers.Integral)


@dataclass(frozen=True)
class BudgetPolicy:
    """The rule that turns the `budget` argument into calls for each validation."""

    setting: int | float | str | None
    estimator: Estimator
    noises: int

    def for_each_noise(self, fitting: bool, panel: int, trained_rows: int) -> Budget | None:
        """What one noise may cost in this validation, over all ranks."""
        if isinstance(self.setting, numbers.Integral):
            return Budget(int(self.setting) // self.noises)
        if self.setting is None or not fitting:
            return None
        if is_share(self.setting):
            calls = float(self.setting) * CALLS_A_TRAINING_ROW * trained_rows
            return Budget(int(calls) // self.noises)
        automatic = isinstance(self.estimator, Auto)
        return Budget(CALLS_AN_INPUT * panel, strict=False) if automatic else None

    def affordable_panel(self, calls: int, gradients: bool) -> int:
        """How many inputs `calls` estimate soundly; at least one."""
        blind = isinstance(self.estimator, Auto) and not gradients
        each = _CALLS_WITHOUT_GRADIENTS if blind else usual_calls(self.estimator)
        return max(1, calls // min(each, self.estimator.max_calls))
