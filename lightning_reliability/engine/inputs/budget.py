"""The one place where the `budget` argument becomes a number of calls."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple

from lightning_reliability.estimators.auto import Auto, Method
from lightning_reliability.estimators.base import Estimator, usual_calls

# The panel, unless `num_inputs` says otherwise or a budget pays for more.
USUAL_PANEL = 64
# What `budget="auto"` allows for each input of the panel, with everything else.
CALLS_AN_INPUT = 800
# For a large network it is the larger of these floating-point operations, and a share of training.
AUTO_OPERATIONS = 5e12
AUTO_SHARE = 0.25
# A training row goes forward once and backward about twice as long.
CALLS_A_TRAINING_ROW = 3
# A critical scale takes several estimates, so the default budget grows by this factor.
WITH_SCALES = 10
# The dry run and one input's shortest estimate.
SMALLEST_BUDGET = 250


class Terms(NamedTuple):
    """What the monitor or `evaluate` asks of a measurement.

    Attributes:
        name: What messages call it, such as "the evaluation".
        plain_share: The share of the calls that goes to plain draws.
        capped: Whether `budget="auto"` sets a limit.
        in_training: Whether it recurs in a fit. It then keeps to the rows of the survey.
    """

    name: str
    plain_share: float
    capped: bool = True
    in_training: bool = False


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
            f"`budget` must be 'auto', a whole number of calls such as 100_000, a share of the "
            f"training between 0 and 1, or None for no limit, got {budget!r}."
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
    terms: Terms
    with_scales: bool

    @property
    def is_automatic(self) -> bool:
        return self.setting == "auto" and self.terms.capped and isinstance(self.estimator, Auto)

    @property
    def is_explicit(self) -> bool:
        return isinstance(self.setting, numbers.Integral)

    @property
    def first_round_is_free(self) -> bool:
        """Whether each row's clean call and first draw are paid for beside any cap."""
        return not self.terms.in_training and not self.is_explicit

    def for_each_noise(self, panel: int, trained_rows: float, operations: float) -> int | None:
        """What one noise may cost this time, over all ranks. A call takes `operations`."""
        training = CALLS_A_TRAINING_ROW * trained_rows / self.noises
        if isinstance(self.setting, numbers.Integral):
            return int(self.setting) // self.noises
        if self.terms.in_training and is_share(self.setting):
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
