"""Requirements, judged by bounds for new inputs from the same source."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from lightning_reliability.engine.advice import GROWTH_THAT_HALVES
from lightning_reliability.engine.figures.evidence import ByGroup, Evidence
from lightning_reliability.engine.plan import FIRST_ROUNDS
from lightning_reliability.engine.prices import Prices
from lightning_reliability.report.requirement import HIDDEN_GROUP, Requirement
from lightning_reliability.report.summary import Summary
from lightning_reliability.tensors.bounds import (
    betting_lower_bound,
    betting_upper_bound,
    clopper_pearson,
    values_needed,
)

# Advice to measure more inputs asks for at least this many times those that were measured.
_LEAST_GROWTH = 1.2


def bounds(evidence: Evidence, tail: float, low: float = 0.0) -> tuple[float, float]:
    """Bound the mean of values between `low` and 1. Each end errs with the chance `tail`."""
    span = 1 - low
    readings = evidence.readings(low)
    lower = min(
        betting_lower_bound((reading.least.astype(float) - low) / span, tail)
        for reading in readings
    )
    upper = max(
        betting_upper_bound((reading.most.astype(float) - low) / span, tail) for reading in readings
    )
    return low + span * lower, low + span * upper


def on_error_rate(
    by_noise: Mapping[str, ByGroup],
    limit: float,
    confidence: float,
    prices: Prices | None,
    *,
    on_growth: bool = False,
) -> Iterator[Requirement]:
    """Judge an upper limit on the error rate, or on its growth, for each noise and group."""
    low = -1.0 if on_growth else 0.0
    span = 1 - low
    tail = 1 - confidence
    for noise, by_group in by_noise.items():
        for group, evidence in _with_any_hidden_group(by_group).items():
            lower, upper = bounds(evidence, tail, low)
            worst = _worst(evidence.readings(low))
            needed = math.nan
            if lower <= limit < upper:
                needed = values_needed((worst.most - low) / span, (limit - low) / span, tail)
            judged = Requirement(
                noise=noise,
                group=group,
                on_error_rate=True,
                on_growth=on_growth,
                limit=limit,
                confidence=confidence,
                inputs=len(evidence.distinct().most),
                bound=upper,
                other_bound=lower,
                value=float(worst.most.mean()) if len(worst.most) else math.nan,
            )
            yield _with_advice(judged, evidence, by_group[None], needed, prices)


def on_reliable_share(
    by_noise: Mapping[str, ByGroup],
    limit: float,
    confidence: float,
    prices: Prices | None,
    summaries: Mapping[str, Summary],
) -> list[Requirement]:
    """Judge a lower limit on the share of reliable inputs, for each noise and group."""
    judged = list(_on_each_reliable_share(by_noise, limit, confidence, prices, summaries))
    if prices is None:
        return judged

    # All requirements name one panel, so surer estimates are priced for the largest.
    panels = [one.sample_size for one in judged if not (one.met or one.violated)]
    estimated = max(len(by_group[None].distinct().most) for by_group in by_noise.values())
    panel = math.ceil(np.nanmax([estimated, prices.asked, *panels]))
    return [_with_surer_estimates(one, summaries[one.noise], panel, prices) for one in judged]


def _on_each_reliable_share(
    by_noise: Mapping[str, ByGroup],
    limit: float,
    confidence: float,
    prices: Prices | None,
    summaries: Mapping[str, Summary],
) -> Iterator[Requirement]:
    """Yield the requirements, with the inputs that they need. Surer estimates have no price yet."""
    tail = 1 - confidence
    for noise, by_group in by_noise.items():
        for group, evidence in _with_any_hidden_group(by_group).items():
            readings = evidence.readings()
            lowers, uppers = zip(
                *(_reliable_range(reading, tail) for reading in readings), strict=True
            )
            worst = _worst(readings)
            # New inputs would be undecided as often as these, so only surer estimates can help.
            needs_surer_estimates = _hinges_on_undecided_inputs(worst, limit, tail)
            needed = math.nan
            if min(lowers) < limit and not needs_surer_estimates:
                needed = _estimates_needed(readings[np.argmin(lowers)], limit, tail)
            judged = Requirement(
                noise=noise,
                group=group,
                on_error_rate=False,
                limit=limit,
                confidence=confidence,
                inputs=len(evidence.distinct().most),
                bound=min(lowers),
                other_bound=max(uppers),
                value=1 - float(worst.most.sum()) / max(len(worst.most), 1),
                never_failed_note=summaries[noise].never_failed_note or "",
            )
            yield _with_advice(judged, evidence, by_group[None].distinct(), needed, prices)


def _with_any_hidden_group(by_group: ByGroup) -> ByGroup:
    """Add the dropped rows as a group, if they could be one. Nothing is known of it."""
    whole_set = by_group[None]
    if not whole_set.may_hide_a_group:
        return by_group
    hidden = Evidence(np.zeros(0), np.zeros(0), rows=0, dropped=whole_set.dropped)
    return {**by_group, HIDDEN_GROUP: hidden}


def _worst(readings: list[Evidence]) -> Evidence:
    """Return the reading whose numbers may be the highest on average."""
    return max(readings, key=lambda reading: reading.most.sum() / max(len(reading.most), 1))


def _reliable_range(reading: Evidence, tail: float) -> tuple[float, float]:
    """Bound the reliable share. Each input is reliable or not, so Clopper and Pearson apply."""
    inputs = len(reading.most)
    _, most_unreliable = clopper_pearson(float(reading.most.sum()), inputs, tail)
    least_unreliable, _ = clopper_pearson(float(reading.least.sum()), inputs, tail)
    return 1 - float(most_unreliable), 1 - float(least_unreliable)


def _hinges_on_undecided_inputs(reading: Evidence, limit: float, tail: float) -> bool:
    """Say whether the limit can be met, but only if some undecided inputs prove reliable.

    An input is undecided if it was measured and its interval holds `p_critical`.
    """
    least = reading.least
    if reading.measured is not None:
        least = np.where(reading.measured, least, reading.most)
    _, most_without_them = _reliable_range(reading._replace(least=reading.most), tail)
    _, most_with_them = _reliable_range(reading._replace(least=least), tail)
    return most_without_them < limit <= most_with_them


def _with_surer_estimates(
    judged: Requirement, summary: Summary, panel: int, prices: Prices
) -> Requirement:
    """Add the budget that gives a `panel` more calls, if that is what the requirement needs."""
    is_decided = judged.met or judged.violated
    if is_decided or not math.isnan(judged.needed) or summary.is_beyond_any_budget:
        return judged
    if not prices.budget:
        return judged._replace(had_no_limit=True)
    return judged._replace(sample_size=panel, calls=prices.budget_for_surer_estimates(panel))


def _estimates_needed(evidence: Evidence, limit: float, tail: float) -> float:
    """Return about how many estimates would show a reliable share, or NaN if surer ones might.

    A small panel foresees that badly. So as long as many rows have no estimate, the advice is to
    estimate those, and not to find more data.
    """
    needed = values_needed(evidence.most, 1 - limit, tail)
    if _LEAST_GROWTH * len(evidence.most) <= evidence.rows:
        if math.isinf(needed):
            needed = GROWTH_THAT_HALVES * len(evidence.most)
        return min(needed, evidence.rows)
    if math.isinf(needed) and 1 - evidence.least.mean() > limit:
        return math.nan
    return needed


def _with_advice(
    judged: Requirement,
    evidence: Evidence,
    whole_set: Evidence,
    needed: float,
    prices: Prices | None,
) -> Requirement:
    """Add the rows that could not be measured, the inputs `needed`, and the budget for so many."""
    distinct = evidence.distinct()
    needed = max(needed, _LEAST_GROWTH * judged.inputs)
    calls = math.nan
    sample_size = math.nan
    # A larger budget helps only if the data has the rows. It goes to all groups and noises.
    if 0 < needed <= distinct.rows:
        sample_size = needed * whole_set.rows / distinct.rows
        if prices is not None and not judged.on_error_rate:
            # A smaller panel than the one asked for would undo the advice of the other messages.
            sample_size = max(sample_size, prices.asked)
        calls = _budget_for(judged, sample_size, prices)
    calls_for_draws = math.nan
    if math.isnan(calls):
        calls_for_draws = _budget_for_draws(judged, evidence, prices)
    return judged._replace(
        unmeasured=distinct.unmeasured,
        cause=evidence.cause,
        needed=needed,
        calls=calls,
        sample_size=sample_size,
        has_rows=evidence.rows > 0,
        rows=evidence.rows,
        copies=evidence.copies,
        dropped=evidence.dropped,
        calls_for_draws=calls_for_draws,
    )


def _budget_for_draws(judged: Requirement, evidence: Evidence, prices: Prices | None) -> float:
    """Return the budget for several draws of each row, or NaN if that would change little.

    With one or two draws, their luck widens a bound as much as the choice of the inputs does.
    """
    if prices is None or not judged.on_error_rate or evidence.dropped or evidence.unmeasured:
        return math.nan
    if not 0 < prices.rounds < FIRST_ROUNDS or not evidence.most.any():
        return math.nan
    return prices.budget_for_rounds(FIRST_ROUNDS)


def _budget_for(judged: Requirement, sample_size: float, prices: Prices | None) -> float:
    """Return the budget for a sample of this size to judge by, or NaN if none is known."""
    if prices is None:
        return math.nan
    if judged.on_error_rate:
        return prices.budget_for_rows(sample_size)
    return prices.budget_for_a_panel(math.ceil(sample_size))


def _with_one_budget(judged: list[Requirement]) -> list[Requirement]:
    """Have all inconclusive requirements name the largest budget and panel that any of them needs.

    A gate passes only if all are met, and a larger budget gives no less of any work.
    """
    inconclusive = [one for one in judged if not (one.met or one.violated)]
    budgets = [calls for one in inconclusive for calls in (one.calls, one.calls_for_draws)]
    panels = [one.sample_size for one in inconclusive if not one.on_error_rate]
    return [
        one._replace(
            calls=_largest_with(one.calls, budgets),
            calls_for_draws=_largest_with(one.calls_for_draws, budgets),
            sample_size=_largest_with(one.sample_size, panels),
        )
        for one in judged
    ]


def _largest_with(own: float, others: list[float]) -> float:
    """Return the largest of the numbers that are not NaN. If the `own` is NaN, it stays so."""
    return own if math.isnan(own) else float(np.nanmax([own, *others]))


def evidence_from_intervals(summary: Summary, *, on_error_rate: bool) -> ByGroup:
    """Make evidence for a result that kept no rows, as if all that its intervals allow was seen.

    It is on the error rate, or else on the share of inputs that are not reliable.
    """
    whole_set = {**summary.figures, "inputs": summary.surveyed}
    distinct = math.inf
    if "repeated_rows" in summary.figures:
        distinct = summary.rows - summary.figures["repeated_rows"]
    by_group = {}
    for group, figures in [(None, whole_set), *(summary.groups or ())]:
        if on_error_rate:
            lower = figures["population_error_rate_lower"]
            upper = figures["population_error_rate_upper"]
        else:
            lower = 1 - figures["population_reliable_fraction_upper"]
            upper = 1 - figures["population_reliable_fraction_lower"]
        # Which rows are copies is not kept, but no part has more inputs than the whole set.
        inputs = int(min(figures["inputs"], distinct))
        # The bounds take the rows in order, so the failing ones are spread at random.
        ranks = np.random.default_rng(0).permutation(inputs)
        surely_fails = ranks + 1 <= lower * inputs
        maybe_fails = ranks < upper * inputs
        by_group[group] = Evidence(surely_fails.astype(float), maybe_fails.astype(float), inputs)
    return by_group


class JudgedRequirements:
    """The requirements that have been judged on a result, for its report.

    They are the only part of a result that grows after it is made.
    """

    def __init__(self, requirements: Iterable[Requirement] = ()) -> None:
        self.requirements = list(requirements)

    def enforce(self, judged: Iterable[Requirement], contradiction: str) -> None:
        """Keep these requirements, and raise an `AssertionError` unless all are met."""
        __tracebackhide__ = True
        judged = [requirement._replace(contradiction=contradiction) for requirement in judged]
        judged = _with_one_budget(judged)
        known = {str(requirement) for requirement in self.requirements}
        self.requirements += [
            requirement for requirement in judged if str(requirement) not in known
        ]
        missed = [str(requirement) for requirement in judged if not requirement.met]
        if missed:
            raise AssertionError("\n".join(missed))

    def state(self) -> list[dict[str, Any]]:
        return [requirement._asdict() for requirement in self.requirements]

    @classmethod
    def from_state(cls, state: list[dict[str, Any]]) -> JudgedRequirements:
        return cls(Requirement(**fields) for fields in state)
