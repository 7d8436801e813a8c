"""The pure function that divides a budget."""

import inspect

from hypothesis import given, settings
from hypothesis import strategies as st

import lightning_reliability as lr
from lightning_reliability.engine.plan import Budget, Costs, plan
from lightning_reliability.engine.prices import Prices
from lightning_reliability.engine.settings import Settings

CALLS = st.integers(250, 10**7)
SHARES = st.sampled_from([0.25, 0.4])
ROWS = st.integers(1, 200_000)
COSTS = st.sampled_from([Costs(1.05, 5.05, 300), Costs(1.05, 0.0, 1000), Costs(4.0, 8.0, 300)])


def planned(calls, share, free, rows, costs):
    return plan(Budget(calls, 51_200, share, free), rows, min(rows, 2048), costs)


def prices_of(share, rows, costs):
    surveyed = min(rows, 2048)
    return Prices(share, rows, 1, surveyed, costs, calls_an_input=800, noises=1, validated_rows=0)


@settings(max_examples=300)
@given(CALLS, SHARES, ROWS, COSTS)
def test_the_work_fits_in_the_budget(calls, share, rows, costs):
    work = planned(calls, share, False, rows, costs)
    draws = work.rows * (costs.visit + work.rounds)
    assert draws + work.sketches * costs.sketch + work.estimates * costs.estimate <= calls + 3
    assert work.rounds == 1 or work.rows == rows, "every row is reached before any gets more"


@settings(max_examples=300)
@given(CALLS, st.integers(1, 10**5), SHARES, st.booleans(), ROWS, COSTS)
def test_a_larger_budget_gives_no_less_of_anything(calls, more, share, free, rows, costs):
    case = share, free, rows, costs
    smaller = planned(calls, *case)
    larger = planned(calls + more, *case)
    assert all(vars(larger)[name] >= value for name, value in vars(smaller).items())
    assert larger.panel_size(64) >= smaller.panel_size(64)


@given(st.integers(1, 500), SHARES, ROWS, COSTS)
def test_the_budget_that_is_named_is_the_smallest_that_does(estimates, share, rows, costs):
    prices = prices_of(share, rows, costs)
    calls = prices.calls_for_estimates(estimates)
    assert planned(calls, share, False, rows, costs).estimates >= estimates
    assert planned(calls - 1, share, False, rows, costs).estimates < estimates


@given(st.floats(0, 1), SHARES, ROWS, COSTS)
def test_the_budget_that_is_named_for_rows_reaches_them(part, share, rows, costs):
    prices = prices_of(share, rows, costs)
    calls = prices.budget_for_rows(part * rows)
    assert planned(calls, share, False, rows, costs).rows >= part * rows


@given(st.integers(1, 64), SHARES, ROWS)
def test_the_default_budget_pays_for_its_panel(panel, share, rows):
    """A fit pays for its first round, and draws only from the survey."""
    in_fit = share == 0.25
    rows = min(rows, 2048) if in_fit else rows
    work = planned(800 * panel, share, not in_fit, rows, Costs(1.05, 5.05, 300))
    assert work.panel_size(panel) == panel


def test_evaluate_and_the_monitor_have_the_same_defaults():
    theirs = inspect.signature(lr.ReliabilityMonitor).parameters
    for name, parameter in inspect.signature(Settings).parameters.items():
        assert name in ("surrogate", "metrics") or parameter.default == theirs[name].default
