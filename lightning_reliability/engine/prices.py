"""The one place where an amount of work becomes a `budget` that a message can suggest.

A price is found by planning the same measurement again under a whole number as `budget`.
"""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from lightning_reliability.engine.inputs.budget import SHARE_FOR_LOGGED_METRICS, USUAL_PANEL
from lightning_reliability.engine.plan import Budget, Costs, Plan, plan

# The proofs, checks and dry runs of a run take fewer calls than this under each noise.
_SETUP_CALLS = 1000
# A suggested budget is a multiple of this for each noise.
_ROUND_NUMBER = 1000
# The rows that settle a gate are foreseen from fewer, so a budget reaches this multiple of them.
_ROWS_MARGIN = 2
# After a budget that was too small, less than this multiple of it would hardly narrow a range.
LEAST_BUDGET_FACTOR = 2


@dataclass(frozen=True)
class Prices:
    """What decides the cost of more work in one measurement. It holds only plain numbers.

    Attributes:
        plain_share: The share of the calls that goes to plain draws.
        rows: How many rows can be drawn from.
        rounds: The most draws that each of them could get.
        surveyed: How many rows can be sketched.
        calls_an_input: What the default budget allows for each input of the panel.
        noises: How many noises share the budget.
        validated_rows: The rows on which a module's own validation may run under each noise.
        asked: The size of the panel that `num_inputs` has asked for.
        budget: The limit that the measurement had, or zero if it had none.
        was_short: Whether that limit paid for fewer estimates than were asked for.
    """

    plain_share: float
    rows: int
    rounds: int
    surveyed: int
    costs: Costs
    calls_an_input: int
    noises: int
    validated_rows: int
    asked: int = 0
    budget: int = 0
    was_short: bool = False

    def budget_for_rows(self, needed: float) -> float:
        """Return a `budget` that draws from so many rows, or NaN if none does."""
        if needed > self.rows:
            return math.nan
        wanted = min(_ROWS_MARGIN * needed, self.rows)
        return self._budget_with(self._fewest_calls(lambda planned: planned.rows >= wanted))

    def budget_for_rounds(self, rounds: int) -> int:
        """Return a `budget` that gives every row so many draws, however rare its failures are."""
        return self._budget_with(self._fewest_calls(lambda planned: planned.rounds >= rounds))

    def budget_for_a_panel(self, inputs: float) -> int:
        """Return a `budget` that estimates so many inputs with no fewer calls than the default.

        It is never below the measurement's own, since that would take draws from the error rate.
        If that was too small for the panel, it is at least doubled.
        """
        by_default = math.ceil(self.calls_an_input * inputs) * self.noises
        just_enough = self._budget_with(self.calls_for_estimates(inputs))
        least = LEAST_BUDGET_FACTOR * self.budget if self.was_short else self.budget
        return max(just_enough, by_default, least)

    def budget_for_surer_estimates(self, inputs: int) -> int:
        """Return a `budget` that gives each of so many inputs more calls than it has had."""
        if self.was_short:
            # This is the budget that the warning of a smaller panel names.
            return self.budget_for_a_panel(inputs)
        for_a_larger_panel = self.budget_for_a_panel(max(LEAST_BUDGET_FACTOR * inputs, USUAL_PANEL))
        return max(for_a_larger_panel, LEAST_BUDGET_FACTOR * self.budget)

    def calls_for_estimates(self, estimates: float) -> int:
        """Return the fewest calls in which one noise's three stages get to so many estimates."""
        return self._fewest_calls(lambda planned: planned.estimates >= estimates)

    def _fewest_calls(self, is_enough: Callable[[Plan], bool]) -> int:
        """Return the fewest calls whose plan is enough. No part of a plan falls as they grow."""
        return bisect.bisect_left(
            range(2**60), True, key=lambda calls: is_enough(self._plan(calls))
        )

    def _plan(self, calls: int) -> Plan:
        # A whole number as `budget` pays for the first round too.
        budget = Budget(calls, calls, self.plain_share, first_round_is_free=False)
        return plan(budget, self.rows, self.surveyed, self.costs)

    def _budget_with(self, planned_calls: int) -> int:
        """Return a round `budget` that leaves so many calls for the plan of each noise."""
        calls: float = planned_calls + _SETUP_CALLS
        calls = min(calls + self.validated_rows, calls / (1 - SHARE_FOR_LOGGED_METRICS))
        return _ROUND_NUMBER * math.ceil(calls / _ROUND_NUMBER) * self.noises

    def state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Prices:
        fields = dict(state)
        fields["costs"] = Costs(**state["costs"])
        return cls(**fields)
