"""The one place where the `budget` argument becomes a number of calls."""

from __future__ import annotations

import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

from lightning_reliability.estimators.auto import Auto, Method
from lightning_reliability.estimators.base import Estimator, usual_calls
from lightning_reliability.estimators.strategies import flat_scores

# The panel has so many inputs, unless `num_inputs` says otherwise or a budget pays for more.
USUAL_PANEL = 64
# What `budget="auto"` allows for each input of the panel, with everything else.
CALLS_AN_INPUT = 800
# Where it pays for a costly method, it allows this multiple of an estimate's calls, since plain
# draws take up to half.
_ESTIMATE_COST_FACTOR = 2
# For a large network, `budget="auto"` allows only so many floating-point operations.
AUTO_OPERATIONS = 5e12
# Or it allows this share of the training since the last estimate, if that is more.
AUTO_SHARE = 0.25
# A training row goes forward once and backward about twice as long.
CALLS_A_TRAINING_ROW = 3
# A module's own validation under noise may take up to this share of an explicit budget.
SHARE_FOR_LOGGED_METRICS = 0.25
# A critical scale takes several estimates, so the default budget grows by this factor.
SCALES_COST_FACTOR = 10
# So many calls pay for the dry run and for one input's shortest estimate.
SMALLEST_BUDGET = 250


class MeasurementTerms(NamedTuple):
    """What the monitor or `evaluate` asks of a measurement.

    Attributes:
        name: What messages call it, such as "the evaluation".
        plain_share: The share of the calls that goes to plain draws.
        has_default_cap: Whether `budget="auto"` sets a limit.
        in_training: Whether it recurs in a fit. It then keeps to the rows of the survey.
        on_a_table: Whether a model takes data frames or arrays. It is cheap, and has no gradients.
    """

    name: str
    plain_share: float
    has_default_cap: bool = True
    in_training: bool = False
    on_a_table: bool = False


def check_budget(budget: Any, noises: int) -> None:
    """Raise unless `budget` is "auto", None, enough calls for each noise, or a share below 1."""
    if budget is None or (isinstance(budget, str) and budget == "auto"):
        return
    if isinstance(budget, numbers.Integral) and not isinstance(budget, bool):
        if int(budget) < SMALLEST_BUDGET * noises:
            raise ValueError(
                f"`budget={budget}` cannot pay for one estimate. Give at least {SMALLEST_BUDGET} "
                "calls for each noise. A monitor also takes a share of the training, such as 0.1."
            )
    elif not (is_share(budget) and 0 < float(budget) < 1):
        raise ValueError(
            f"`budget` must be 'auto', a whole number of calls such as 100_000, or None for no "
            f"limit, got {budget!r}. A monitor also takes a share of the training between 0 and 1."
        )


def is_share(budget: Any) -> bool:
    """Say whether a `budget` is a share of the training, and not a number of calls."""
    return isinstance(budget, numbers.Real) and not isinstance(budget, numbers.Integral)


@dataclass(frozen=True)
class BudgetPolicy:
    """The rule that turns the `budget` argument into calls for each measurement.

    Attributes:
        setting: The user's `budget`.
        noises: How many noises share it.
        with_scales: Whether critical scales are sought.
    """

    setting: int | float | str | None
    estimator: Estimator
    noises: int
    terms: MeasurementTerms
    with_scales: bool

    @property
    def is_automatic(self) -> bool:
        """Whether the cap is that of `budget="auto"`, which only the default estimator has."""
        return (
            self.setting == "auto"
            and self.terms.has_default_cap
            and isinstance(self.estimator, Auto)
        )

    @property
    def is_explicit(self) -> bool:
        """Whether the user has given a whole number of calls, which is a cap on everything."""
        return isinstance(self.setting, numbers.Integral)

    @property
    def first_round_is_free(self) -> bool:
        """Whether each row's clean call and first draw are paid for beside any cap."""
        return not self.terms.in_training and not self.is_explicit

    def calls_an_input(self, methods: Iterable[Method]) -> int:
        """Return what `budget="auto"` allows for each input, given the method under each noise.

        The default pays for the method of any flat score, such as a tree's or a network's label,
        and for any method on a table. Elsewhere the panel shrinks, which serves better than a
        longer wait.
        """
        calls = CALLS_AN_INPUT
        for method in methods:
            is_paid_for = method.run is flat_scores or self.terms.on_a_table
            if is_paid_for and isinstance(self.estimator, Auto):
                calls = max(calls, _ESTIMATE_COST_FACTOR * self.calls_an_estimate(method))
        return calls

    def calls_of_each_noise(
        self, panel: int, calls_an_input: int, trained_rows: float, operations: float
    ) -> int | None:
        """Return the calls that one noise may take over all ranks, or None for no limit.

        Args:
            panel: The number of inputs in the panel.
            calls_an_input: What the default allows for each of them.
            trained_rows: The rows that all ranks have trained on since the last measurement.
            operations: The floating-point operations of one call.
        """
        training_calls = CALLS_A_TRAINING_ROW * trained_rows / self.noises
        if isinstance(self.setting, numbers.Integral):
            return int(self.setting) // self.noises
        if isinstance(self.setting, numbers.Real) and self.terms.in_training:
            return int(float(self.setting) * training_calls)
        if not self.is_automatic:
            return None
        affordable = max(AUTO_OPERATIONS / max(operations, 1), AUTO_SHARE * training_calls)
        # However large the network is, one input gets its estimate.
        calls = int(min(calls_an_input * panel, max(affordable, calls_an_input)))
        return calls * SCALES_COST_FACTOR if self.with_scales else calls

    def calls_an_estimate(self, method: Method) -> int:
        """Return about the fewest calls in which an input gets an answer that is not flagged."""
        is_default = isinstance(self.estimator, Auto)
        calls = method.usual_calls if is_default else usual_calls(self.estimator)
        return min(calls, self.estimator.max_calls)
