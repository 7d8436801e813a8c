"""Work out which `budget` and `num_inputs` to suggest, so that following a message helps.

The budgets come from `prices.py`, as those in the advice of a gate do.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lightning_reliability.engine import notices
from lightning_reliability.engine.inputs.budget import (
    USUAL_PANEL,
)
from lightning_reliability.engine.planning import Planner
from lightning_reliability.engine.stages import Estimated

# An interval narrows as the root of the panel's size, so this multiple of the panel halves it.
GROWTH_THAT_HALVES = 4


def warn_if_the_panel_shrinks(planner: Planner, size: int) -> None:
    """Warn if the budget pays for fewer inputs than were asked for, and name one that would do."""
    run = planner.run
    # A resumed run keeps the size that it had, of which it has warned before.
    if size >= planner.asked or planner.allowed_calls is None or run.memory.panel_ids:
        return
    notices.warn_of_smaller_panel(
        budget=planner.allowed_calls * run.policy.noises,
        asked=planner.asked,
        size=size,
        enough=_budget_for_the_whole_panel(planner),
        # The default budget shrinks with `num_inputs`, so a smaller panel would shrink again.
        fewer_inputs_would_do=not run.policy.is_automatic,
    )


def _budget_for_the_whole_panel(planner: Planner) -> int:
    """Return a whole number that, as `budget`, gives the panel all the inputs that were asked for.

    Under such a budget the default panel tries to grow. If the estimates are too few for that, the
    weakest rows take some of them, so more are needed than the panel has inputs.
    """
    estimates = planner.asked
    while _under_a_budget_for(planner, estimates).affordable_panel() < planner.asked:
        estimates += 1
    return planner.prices.budget_for_estimates(estimates)


def _under_a_budget_for(planner: Planner, estimates: int) -> Planner:
    """Return the planner of the same measurement, had its `budget` been that for the estimates."""
    prices = planner.prices
    planned_calls = prices.calls_for_estimates(estimates)
    return replace(
        planner,
        allowed_calls=prices.budget_for_estimates(estimates) // prices.noises,
        budget=replace(planner.budget, calls=planned_calls, first_round_is_free=False),
        panel_grows=planner.run.settings.num_inputs == "auto",
    )


def what_would_narrow(planner: Planner, estimated: Estimated) -> str:
    """Say which arguments would narrow the intervals of a measurement, or that none would."""
    selection = estimated.subject.selection
    wanted = max(USUAL_PANEL, GROWTH_THAT_HALVES * len(selection.panel))
    distinct_inputs = len(np.unique(selection.census.hashes))
    is_capped = planner.allowed_calls is not None
    if len(selection.panel) >= distinct_inputs and not _was_short_of_calls(estimated):
        return notices.no_larger_budget_helps(may_lift_the_cap=is_capped and _has_flags(estimated))

    arguments = []
    # A budget makes the default panel grow, but only as far as there are rows in memory.
    budget_brings_the_inputs = (
        is_capped
        and planner.run.settings.num_inputs == "auto"
        and len(selection.candidates) >= min(wanted, distinct_inputs)
    )
    if len(selection.panel) < distinct_inputs and not budget_brings_the_inputs:
        arguments.append(f"num_inputs={wanted}")
    if planner.allowed_calls is not None:
        prices = planner.prices
        budget = max(prices.budget_for_a_panel(wanted), 2 * planner.allowed_calls * prices.noises)
        arguments.append(f"budget={budget}")
    return notices.pass_to_narrow(arguments)


def _was_short_of_calls(estimated: Estimated) -> bool:
    """Say whether the estimates took most of the calls that they were allowed."""
    unspent_calls = estimated.subject.limit - estimated.calls
    return float(estimated.estimate.calls.sum()) >= unspent_calls


def _has_flags(estimated: Estimated) -> bool:
    return any(estimated.estimate.reasons)
