"""Work out which `budget` and `num_inputs` to suggest, so that following a message helps.

Every budget comes from `prices.py`, as those of a gate do, so the same work has the same price in
all messages. Each message says what its budget buys.
"""

from __future__ import annotations

import math
from collections import Counter

import numpy as np
from torch import Tensor

from lightning_reliability.engine import notices
from lightning_reliability.engine.inputs.budget import USUAL_PANEL
from lightning_reliability.engine.planning import Planner
from lightning_reliability.engine.stages import Estimated
from lightning_reliability.estimate import Estimate, Status, diagnostic, has_status
from lightning_reliability.methods.sampling.outcome import REASONS, Doubt
from lightning_reliability.report.text import WIDEST_SHARE

# An interval narrows as the root of the panel's size, so this multiple of the panel halves it.
GROWTH_THAT_HALVES = 4
# An input with one of these reasons has only an upper bound, as nothing led towards a failure.
_NEVER_FAILED_REASONS = (REASONS[Doubt.NO_FAILURE], REASONS[Doubt.PLATEAU])
# Such a bound falls slowly with the calls, so a larger budget may lower it by about these decades.
_DECADES_IN_REACH = 1
# Above this log10 p, the completions of one estimate would meet whatever could change it much.
_RAREST_COUNTED = -2
# If more than this share of the panel is flagged, more inputs would mostly add more flags.
_MOSTLY_FLAGGED = 0.5
# A score that saturates gives these reasons. Under a small budget, only its gradient is blamed.
_FLAT_SCORE_REASONS = (
    REASONS[Doubt.PLATEAU],
    REASONS[Doubt.MANY_VALUES],
    REASONS[Doubt.NO_GRADIENT],
)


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
    """Say what would narrow the intervals of a measurement: arguments, and maybe another score."""
    text = _arguments_that_would_narrow(planner, estimated)
    if _own_score_seems_flat(estimated):
        return f"{text} {notices.RETURN_A_RISING_SCORE}"
    return text


def _own_score_seems_flat(estimated: Estimated) -> bool:
    """Say whether many inputs are flagged under the user's own score, most often as it is flat."""
    subject = estimated.subject
    reasons = _flag_reasons(estimated)
    are_many = len(reasons) > WIDEST_SHARE * len(subject.selection.panel)
    if not are_many or not subject.run.settings.options.has_custom_score:
        return False
    commonest, _ = Counter(reasons).most_common(1)[0]
    has_steps = subject.run.dry_runs[subject.noise].traits.has_steps
    return commonest in _FLAT_SCORE_REASONS or (has_steps and commonest in _NEVER_FAILED_REASONS)


def _arguments_that_would_narrow(planner: Planner, estimated: Estimated) -> str:
    """Say which arguments would narrow the intervals, or that none would."""
    selection = estimated.subject.selection
    size = len(selection.panel)
    prices = planner.prices
    is_capped = planner.allowed_calls is not None
    if prices.was_short and size < planner.asked:
        # This is the budget that the warning of a smaller panel names.
        enough = prices.budget_for_a_panel(planner.asked)
        return notices.pass_for_more_inputs([f"budget={enough}"], planner.asked, size)

    many_never_failed = len(_never_failed_bounds(estimated)) > WIDEST_SHARE * size
    is_mostly_flagged = len(_flag_reasons(estimated)) > _MOSTLY_FLAGGED * size
    distinct_inputs = len(np.unique(selection.census.hashes))
    may_grow = size < distinct_inputs
    if may_grow and not (many_never_failed or is_mostly_flagged):
        wanted = min(max(USUAL_PANEL, GROWTH_THAT_HALVES * size), distinct_inputs)
        arguments = [f"num_inputs={wanted}"]
        if is_capped:
            arguments.append(f"budget={prices.budget_for_a_panel(wanted)}")
        return notices.pass_for_more_inputs(arguments, wanted, size)
    if many_never_failed and is_beyond_any_budget(estimated):
        return notices.MORE_INPUTS_DO_NOT_HELP
    if _was_short_of_calls(estimated):
        # Without `num_inputs`, a larger budget would go to a larger panel.
        arguments = [f"num_inputs={size}"] if may_grow else []
        arguments.append(f"budget={prices.budget_for_surer_estimates(size)}")
        return notices.pass_for_more_calls(arguments)
    method = planner.run.dry_runs[estimated.subject.noise].method
    if not is_capped and method.calls_without_a_limit is not None:
        calls = GROWTH_THAT_HALVES * max(method.calls_without_a_limit, _most_calls(estimated))
        if calls <= method.most_calls:
            return notices.pass_for_more_calls([f"estimator=Auto(max_calls={calls})"])
    return notices.no_larger_budget_helps(may_lift_the_cap=is_capped and _has_flags(estimated))


def never_failed_note(estimated: Estimated) -> str | None:
    """Explain the inputs that a flat score keeps out of the reliable share, if there are any."""
    log10_bounds = _never_failed_bounds(estimated)
    if not log10_bounds:
        return None
    panel_size = len(estimated.subject.selection.panel)
    return notices.never_failed_note(len(log10_bounds), panel_size, max(log10_bounds))


def sliver_note(estimated: Estimated) -> str | None:
    """Say what a search of flat scores or completions cannot show, if it has given any value."""
    subject = estimated.subject
    if subject.run.settings.options.on_prompts:
        table = estimated.table
        is_beyond_plain_draws = table.has_value & (table.log10_p < _RAREST_COUNTED)
        return notices.TURNS_GO_UNSEEN if is_beyond_plain_draws.any() else None
    if not subject.run.dry_runs[subject.noise].traits.has_steps:
        return None
    panel = _panel_of(estimated)
    was_searched = ~diagnostic(panel, "unknown_failures").isnan()
    has_value = ~has_status(panel, Status.UNRELIABLE)
    return notices.SLIVERS_GO_UNSEEN if (was_searched & has_value).any() else None


def is_beyond_any_budget(estimated: Estimated) -> bool:
    """Say whether all undecided inputs never failed, and have bounds far above `p_critical`."""
    highest_in_reach = math.log10(estimated.subject.run.settings.p_critical) + _DECADES_IN_REACH
    far_count = sum(bound > highest_in_reach for bound in _never_failed_bounds(estimated))
    return 0 < far_count == int(_is_undecided(estimated).sum())


def _panel_of(estimated: Estimated) -> Estimate:
    return estimated.estimate[: len(estimated.subject.selection.panel)]


def _flag_reasons(estimated: Estimated) -> list[str]:
    """Return the reason of each flagged input of the panel."""
    return [reason for reason in _panel_of(estimated).reasons if reason]


def _is_undecided(estimated: Estimated) -> Tensor:
    """Mark the inputs of the panel whose interval holds `p_critical`."""
    panel = _panel_of(estimated)
    threshold = math.log10(estimated.subject.run.settings.p_critical)
    return (panel.log10_lower <= threshold) & (panel.log10_upper > threshold)


def _never_failed_bounds(estimated: Estimated) -> list[float]:
    """Return log10 of the bounds that a flat score has left above `p_critical`, in the panel."""
    subject = estimated.subject
    if not subject.run.dry_runs[subject.noise].traits.has_steps:
        return []
    panel = _panel_of(estimated)
    is_undecided = panel.log10_lower.isinf() & _is_undecided(estimated)
    return [
        float(panel.log10_upper[row])
        for row, reason in enumerate(panel.reasons)
        if reason in _NEVER_FAILED_REASONS and is_undecided[row]
    ]


def _was_short_of_calls(estimated: Estimated) -> bool:
    """Say whether the estimates took most of the calls that they were allowed."""
    unspent_calls = estimated.subject.limit - estimated.calls
    return float(estimated.estimate.calls.sum()) >= unspent_calls


def _most_calls(estimated: Estimated) -> int:
    return int(_panel_of(estimated).calls.max())


def _has_flags(estimated: Estimated) -> bool:
    return any(estimated.estimate.reasons)
