"""Work out which `budget` and `num_inputs` to suggest, so that following a message helps.

Every budget comes from `prices.py`, as those of a gate do, so the same work has the same price in
all messages. Each message says what its budget buys.
"""

from __future__ import annotations

import math

import numpy as np

from lightning_reliability.engine import notices
from lightning_reliability.engine.inputs.budget import USUAL_PANEL
from lightning_reliability.engine.planning import Planner
from lightning_reliability.engine.prices import LEAST_BUDGET_FACTOR
from lightning_reliability.engine.stages import Estimated
from lightning_reliability.methods.sampling.outcome import REASONS, Doubt
from lightning_reliability.report.text import WIDEST_SHARE

# An interval narrows as the root of the panel's size, so this multiple of the panel halves it.
GROWTH_THAT_HALVES = 4
# An input with one of these reasons has only an upper bound, as nothing led towards a failure.
_NEVER_FAILED_REASONS = (REASONS[Doubt.NO_FAILURE], REASONS[Doubt.PLATEAU])


def warn_if_the_panel_shrinks(planner: Planner, size: int) -> None:
    """Warn if the budget pays for fewer inputs than were asked for, and name one that would do."""
    # A resumed run keeps the size that it had, of which it has warned before.
    if size >= planner.asked or planner.allowed_calls is None or planner.run.memory.panel_ids:
        return
    prices = planner.prices
    notices.warn_of_smaller_panel(
        budget=prices.budget,
        is_default=planner.run.policy.is_automatic,
        calls_an_estimate=planner.costs.estimate,
        asked=planner.asked,
        size=size,
        enough=prices.budget_for_a_panel(planner.asked),
    )


def what_would_narrow(planner: Planner, estimated: Estimated) -> str:
    """Say which arguments would narrow the intervals of a measurement, or that none would."""
    selection = estimated.subject.selection
    size = len(selection.panel)
    prices = planner.prices
    is_capped = planner.allowed_calls is not None
    if prices.was_short and size < planner.asked:
        # This is the budget that the warning of a smaller panel names.
        enough = prices.budget_for_a_panel(planner.asked)
        return notices.pass_for_more_inputs([f"budget={enough}"], planner.asked, size)
    if len(_never_failed_bounds(estimated)) > WIDEST_SHARE * size:
        return notices.MORE_INPUTS_DO_NOT_HELP

    distinct_inputs = len(np.unique(selection.census.hashes))
    if size < distinct_inputs:
        wanted = min(max(USUAL_PANEL, GROWTH_THAT_HALVES * size), distinct_inputs)
        arguments = [f"num_inputs={wanted}"]
        if is_capped:
            arguments.append(f"budget={prices.budget_for_a_panel(wanted)}")
        return notices.pass_for_more_inputs(arguments, wanted, size)
    if _was_short_of_calls(estimated):
        budget = max(
            prices.budget_for_a_panel(max(size, USUAL_PANEL)), LEAST_BUDGET_FACTOR * prices.budget
        )
        return notices.pass_for_more_calls(budget)
    return notices.no_larger_budget_helps(may_lift_the_cap=is_capped and _has_flags(estimated))


def never_failed_note(estimated: Estimated) -> str | None:
    """Explain the inputs that a flat score keeps out of the reliable share, if there are any."""
    log10_bounds = _never_failed_bounds(estimated)
    if not log10_bounds:
        return None
    panel_size = len(estimated.subject.selection.panel)
    return notices.never_failed_note(len(log10_bounds), panel_size, max(log10_bounds))


def _never_failed_bounds(estimated: Estimated) -> list[float]:
    """Return log10 of the bounds that a flat score has left above `p_critical`, in the panel."""
    subject = estimated.subject
    if not subject.run.dry_runs[subject.noise].traits.has_steps:
        return []
    panel = estimated.estimate[: len(subject.selection.panel)]
    threshold = math.log10(subject.run.settings.p_critical)
    is_undecided = panel.log10_lower.isinf() & (panel.log10_upper > threshold)
    return [
        float(panel.log10_upper[row])
        for row, reason in enumerate(panel.reasons)
        if reason in _NEVER_FAILED_REASONS and is_undecided[row]
    ]


def _was_short_of_calls(estimated: Estimated) -> bool:
    """Say whether the estimates took most of the calls that they were allowed."""
    unspent_calls = estimated.subject.limit - estimated.calls
    return float(estimated.estimate.calls.sum()) >= unspent_calls


def _has_flags(estimated: Estimated) -> bool:
    return any(estimated.estimate.reasons)
