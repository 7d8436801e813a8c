"""Divide a budget between the three stages. `docs/monitor.md` tells the same in words."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from lightning_reliability.engine.figures.error_rate import COMMON_FAILURES

# So many rounds give a row's score a usable mean and spread. More are drawn only where they pay.
FIRST_ROUNDS = 8
# The first rounds are at least this share of all, so they expect three failures where all would see
# enough to count as common. A small set needs that, as eight rounds would mostly see none.
_SHARE_THAT_DECIDES = 3 / COMMON_FAILURES
# With so many, even a single row's error rate is known within three points.
MOST_ROUNDS = 1000
# Of what the plain draws leave, the most that goes to sketches.
_SKETCH_SHARE = 1 / 6
# Whatever the budget, one weak row is estimated for so many inputs of the panel. Weak inputs take
# few calls and hand on the rest, so the others lose little.
PANEL_A_SPARE_ROW = 4
# To reach every row once, as a plain loop would, the draws may take this multiple of their share.
_STRETCH_OF_THE_FIRST_ROUND = 2


@dataclass(frozen=True)
class Costs:
    """The calls that each kind of work takes for one row.

    Attributes:
        visit: Its clean call and its part of the set-up, before its draws or its sketch.
        sketch: Its sketch, with that visit. It is zero where none can be made.
        estimate: About the fewest in which it gets an estimate that is not flagged.
    """

    visit: float
    sketch: float
    estimate: int


@dataclass(frozen=True)
class Budget:
    """What one noise may cost, over all ranks.

    Attributes:
        calls: The limit, or None if there is none.
        default_calls: The limit that a fit would have. Without any, it sizes the plain draws.
        plain_share: The share of the calls that goes to plain draws.
        first_round_is_free: Whether each row's clean call and first draw go uncharged.
        counts_failures: Whether there is a score. Without one, the draws only feed the metrics.
    """

    calls: int | None
    default_calls: int
    plain_share: float
    first_round_is_free: bool
    counts_failures: bool = True

    @property
    def most_plain_calls(self) -> float:
        """The most calls that the plain draws may take in order to reach every row once."""
        if self.calls is None or self.first_round_is_free:
            return math.inf
        return _STRETCH_OF_THE_FIRST_ROUND * self.plain_share * self.calls


@dataclass(frozen=True)
class Plan:
    """How much of each kind of work a budget pays for. None of these falls as the budget grows.

    Attributes:
        rows: How many rows get plain draws. They are a random sample if they are not all.
        first_rounds: The draws that each of them gets in any case.
        rounds: The draws that each gets in all, if failures are common.
        sketches: How many rows get a sketch.
        estimates: How many rows get a full estimate.
    """

    rows: int
    first_rounds: int
    rounds: int
    sketches: int
    estimates: float

    def panel_size(self, wanted: int) -> int:
        """Return how many of the `wanted` inputs the panel gets.

        The panel comes before the weakest rows, unless it cannot be whole anyway.
        """
        if self.estimates >= wanted:
            return wanted
        estimates = int(self.estimates)
        return max(1, estimates - estimates // (PANEL_A_SPARE_ROW + 1))


def plan(budget: Budget, rows: int, surveyed: int, costs: Costs) -> Plan:
    """Return the plan for a set of so many `rows`, of which the `surveyed` can be sketched."""
    calls = budget.default_calls if budget.calls is None else budget.calls
    draws = _plan_the_draws(budget, calls, rows, costs)
    first_rounds = min(draws.rounds, FIRST_ROUNDS)
    if budget.counts_failures:
        first_rounds = max(first_rounds, int(_SHARE_THAT_DECIDES * draws.rounds))
    sketches = min(surveyed, draws.rows) if costs.sketch else 0
    if budget.calls is None:
        return Plan(draws.rows, first_rounds, draws.rounds, sketches, estimates=math.inf)

    calls_left = calls - draws.calls
    sketch_calls = min(sketches * costs.sketch, _SKETCH_SHARE * calls_left)
    if sketch_calls < sketches * costs.sketch:
        sketches = int(sketch_calls / costs.sketch)
    estimates = (calls_left - sketch_calls) // costs.estimate
    return Plan(draws.rows, first_rounds, draws.rounds, sketches, estimates)


class _PlainDraws(NamedTuple):
    """The rows that get plain draws, the rounds of each, and the calls set aside for them."""

    rows: int
    rounds: int
    calls: float


def _plan_the_draws(budget: Budget, calls: int, rows: int, costs: Costs) -> _PlainDraws:
    """Spend the plain share of the `calls` on one draw of every row, and then on more rounds."""
    if not rows:
        return _PlainDraws(rows=0, rounds=0, calls=0.0)
    plain_calls = budget.plain_share * calls
    if budget.most_plain_calls == math.inf:
        rows_reached = rows
        for_later_rounds = plain_calls
    else:
        first_draw = costs.visit + 1
        plain_calls = max(plain_calls, min(rows * first_draw, budget.most_plain_calls))
        rows_reached = min(rows, round(plain_calls / first_draw))
        for_later_rounds = max(plain_calls - rows * first_draw, 0)
    rounds = min(1 + int(for_later_rounds / rows), MOST_ROUNDS) if rows_reached else 0
    return _PlainDraws(rows_reached, rounds, plain_calls)
