"""Work out which `budget` and `num_inputs` to suggest, so that following a message helps.

A suggestion is made by planning the same measurement again under the suggested arguments.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from lightning_reliability.engine import notices
from lightning_reliability.engine.inputs.budget import (
    CALLS_AN_INPUT,
    SHARE_FOR_LOGGED_METRICS,
    USUAL_PANEL,
)
from lightning_reliability.engine.plan import PanelCost, calls_for
from lightning_reliability.engine.planning import Planner
from lightning_reliability.engine.stages import Estimated

# So many times the panel halves the intervals.
_LARGER_PANEL = 4
# In a panel of so many inputs, the calls that any panel needs hardly count.
_LARGE_PANEL = 256
# The proofs, checks and dry runs of a run take fewer calls than this under each noise.
_SETUP_CALLS = 1000
# A suggested budget is a multiple of this for each noise.
_ROUND_CALLS = 1000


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
    return _budget_for(planner, estimates)


def _under_a_budget_for(planner: Planner, estimates: int) -> Planner:
    """Return the planner of the same measurement, had its `budget` been that for the estimates."""
    return replace(
        planner,
        allowed_calls=_budget_for(planner, estimates) // planner.run.policy.noises,
        budget=replace(
            planner.budget, calls=_calls_for(planner, estimates), first_round_is_free=False
        ),
        panel_grows=planner.run.settings.num_inputs == "auto",
    )


def _calls_for(planner: Planner, estimates: int) -> int:
    """Return the fewest calls in which one noise's three stages get to so many estimates."""
    # A whole number as `budget` pays for the first round too.
    explicit = replace(planner.budget, first_round_is_free=False)
    return calls_for(estimates, explicit, planner.rows, planner.surveyed, planner.costs)


def _budget_for(planner: Planner, estimates: int) -> int:
    """Return a whole number that, as `budget`, pays for so many estimates under every noise."""
    policy = planner.run.policy
    calls: float = _calls_for(planner, estimates) + _SETUP_CALLS
    if not policy.terms.in_training:
        # `evaluate` may validate a module once more under each noise, at one call for each row.
        census = planner.selection.census
        rows = len(census) + census.left_out.total()
        calls = min(calls + rows, calls / (1 - SHARE_FOR_LOGGED_METRICS))
    return _ROUND_CALLS * math.ceil(calls / _ROUND_CALLS) * policy.noises


def panel_cost(planner: Planner) -> PanelCost:
    """Return the part of `budget` that one noise needs for a panel of any size, as a line."""
    noises = planner.run.policy.noises
    calls_an_input = _budget_for(planner, _LARGE_PANEL) / _LARGE_PANEL / noises
    return PanelCost(
        base_calls=_budget_for(planner, 1) / noises,
        calls_an_input=max(calls_an_input, CALLS_AN_INPUT),
    )


def what_would_narrow(planner: Planner, estimated: Estimated) -> str:
    """Say which arguments would narrow the intervals of a measurement, or that none would."""
    selection = estimated.subject.selection
    wanted = max(USUAL_PANEL, _LARGER_PANEL * len(selection.panel))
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
        calls_a_noise = max(CALLS_AN_INPUT * wanted, 2 * planner.allowed_calls)
        budget = max(_budget_for(planner, wanted), calls_a_noise * planner.run.policy.noises)
        arguments.append(f"budget={budget}")
    return notices.pass_to_narrow(arguments)


def _was_short_of_calls(estimated: Estimated) -> bool:
    """Say whether the estimates took most of the calls that they were allowed."""
    unspent_calls = estimated.subject.limit - estimated.calls
    return float(estimated.estimate.calls.sum()) >= unspent_calls


def _has_flags(estimated: Estimated) -> bool:
    return any(estimated.estimate.reasons)
