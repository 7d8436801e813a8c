"""The one place where `budget` becomes calls, and where those are divided."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from enum import Enum
from typing import Any

from lightning_reliability.estimators.auto import Auto, Method
from lightning_reliability.estimators.base import Estimator, usual_calls

# The panel, unless `num_inputs` says otherwise or a budget pays for more.
USUAL_PANEL = 64
# What `budget="auto"` allows for each input of the panel, with everything else.
CALLS_AN_INPUT = 800
# For a large network it is the larger of these floating-point operations, and a share of training.
AUTO_OPERATIONS, AUTO_SHARE = 5e12, 0.25
# A training row goes forward once and backward about twice as long.
CALLS_A_TRAINING_ROW = 3
# A critical scale takes several estimates, so the default budget grows by this factor.
WITH_SCALES = 10
# The dry run and one input's shortest estimate.
SMALLEST_BUDGET = 250
# The most that sketches take, and the most with the single draws of the inputs that get no sketch.
SKETCH_SHARE, SURVEY_SHARE = 0.25, 0.5
# After the survey the panel gets this multiple of its fewest calls, but leaves between these
# shares for the weakest inputs and for more plain draws.
_PANEL_COMFORT, _LEAST_LEFT, _MOST_LEFT = 1.6, 0.25, 0.6


class Occasion(Enum):
    """What a measurement is part of. The values name it in messages."""

    FIT = "a validation"
    VALIDATION = "this validation"
    EVALUATION = "the evaluation"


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
    """The rule that turns the `budget` argument into calls for each measurement.

    Attributes:
        with_scales: Whether critical scales are sought.
    """

    setting: int | float | str | None
    estimator: Estimator
    noises: int
    occasion: Occasion
    with_scales: bool

    @property
    def fitting(self) -> bool:
        return self.occasion is Occasion.FIT

    @property
    def is_automatic(self) -> bool:
        capped = self.occasion is not Occasion.VALIDATION
        return self.setting == "auto" and capped and isinstance(self.estimator, Auto)

    @property
    def is_explicit(self) -> bool:
        return isinstance(self.setting, numbers.Integral)

    @property
    def reaches_every_row(self) -> bool:
        """Whether each row's first draw is paid for beside any cap."""
        return not self.fitting and not self.is_explicit

    def for_each_noise(self, panel: int, trained_rows: float, operations: float) -> int | None:
        """What one noise may cost this time, over all ranks. A call takes `operations`."""
        training = CALLS_A_TRAINING_ROW * trained_rows / self.noises
        if isinstance(self.setting, numbers.Integral):
            return int(self.setting) // self.noises
        if self.fitting and is_share(self.setting):
            return int(float(self.setting or 0) * training)
        if not self.is_automatic:
            return None
        affordable = max(AUTO_OPERATIONS / max(operations, 1), AUTO_SHARE * training)
        calls = int(min(CALLS_AN_INPUT * panel, max(affordable, CALLS_AN_INPUT)))
        return calls * (WITH_SCALES if self.with_scales else 1)

    def calls_an_estimate(self, method: Method) -> int:
        """About the fewest in which an input gets an answer that is not flagged."""
        automatic = isinstance(self.estimator, Auto)
        each = method.usual_calls if automatic else usual_calls(self.estimator)
        return min(each, self.estimator.max_calls)


@dataclass(frozen=True)
class SurveyCosts:
    """The calls of one input: for a sketch, and for a look, which is a clean call and one draw."""

    sketch: float
    look: float

    def sizes(self, budget: int | None, inputs: int, reach: float) -> tuple[int, int]:
        """How many of `inputs` get a sketch, and how many are surveyed in all.

        Args:
            reach: The share of the budget with which looks come before any sketch.
        """
        if budget is None:
            return inputs, inputs
        sketched = min(inputs, int(SKETCH_SHARE * budget / self.sketch))
        if reach:
            looked = int(min(inputs, reach * max(budget, 1) / self.look))
            spare = (reach * max(budget, 1) - looked * self.look) / (self.sketch - self.look)
            return int(min(sketched, spare)), looked
        left = SURVEY_SHARE * budget - sketched * self.sketch
        return sketched, min(inputs, sketched + int(left / self.look))

    def total(self, sketched: int, surveyed: int) -> float:
        return sketched * self.sketch + (surveyed - sketched) * self.look


def streaming_calls(budget: int) -> int:
    """What an explicit budget spends to reach every row: half, or all beyond the default cap."""
    return max(int(SURVEY_SHARE * budget), budget - USUAL_PANEL * CALLS_AN_INPUT)


def panel_calls(left: int, panel: int, calls_an_estimate: int, surveyed: bool) -> int:
    """The panel's part of what the survey has `left`."""
    if not surveyed:
        return left
    wanted = _PANEL_COMFORT * calls_an_estimate * panel
    return int(min(max(wanted, (1 - _MOST_LEFT) * left), (1 - _LEAST_LEFT) * left))


def affordable_panel(left: float, calls_an_estimate: int, surveyed: bool) -> int:
    """How many inputs get sound estimates from what the survey has `left`; at least one."""
    return max(1, int(left * (1 - _LEAST_LEFT * surveyed)) // calls_an_estimate)


def calls_for_panel(size: int, calls_an_estimate: int) -> float:
    """What the survey must leave so that so many are affordable."""
    return (size * calls_an_estimate + 1) / (1 - _LEAST_LEFT)
