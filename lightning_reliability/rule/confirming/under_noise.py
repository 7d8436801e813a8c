"""Hold our error rate against what the module logs for the whole set, clean and under noise."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from lightning_reliability.report.summary import Summary
from lightning_reliability.rule.confirming.steps_of_one_row import is_whole_rows
from lightning_reliability.rule.confirming.trial import REMEDY

# A count is read as an accuracy or an error rate if, without noise, it is this near to ours.
_NEAR = 0.05
# The standard errors by which it may then differ from ours under noise.
_ERRORS = 4
# Without noise, rounding in another batch may still turn up to two rows.
_BY_ROUNDING = 2.5
# The scale and the offset that make an error rate of an accuracy or of an error, in percent or not.
_READINGS = ((-1, 1), (1, 0), (-0.01, 1), (0.01, 0))


class Comparison(NamedTuple):
    """Both are empty where no count of the module's moves under noise.

    Attributes:
        agreeing: The key of a count that moves as our error rate does.
        contradiction: Why no gate may pass, if counts move and none of them does so.
    """

    agreeing: str | None = None
    contradiction: str | None = None

    @property
    def is_conclusive(self) -> bool:
        return self.agreeing is not None or self.contradiction is not None


def compared_under_noise(
    logged: Mapping[str, tuple[float, float]], summary: Summary, sizes: Collection[int]
) -> Comparison:
    """Each `logged` pair is clean and noisy, and may be a share of any of these `sizes`."""
    figures = summary.figures
    clean_rate = figures["clean_error_rate"]
    # Without noise the two must be equal, unless ours is that of a sample.
    is_a_sample = summary.rows < max(sizes)
    clean_slack = _slack(clean_rate, summary.rows) if is_a_sample else _BY_ROUNDING / summary.rows
    contradictions = []
    for key, (clean, noisy) in logged.items():
        for own_clean_rate, rate in _as_error_rates(clean, noisy, clean_rate, sizes):
            lower = figures["population_error_rate_lower"]
            upper = figures["population_error_rate_upper"]
            slack = _slack(max(rate, upper), summary.rows)
            if not lower - slack <= rate <= upper + slack:
                ours = figures["population_error_rate"]
                contradictions.append(_contradiction("Under", key, rate, ours))
            elif abs(own_clean_rate - clean_rate) > clean_slack:
                contradictions.append(_contradiction("Without", key, own_clean_rate, clean_rate))
            else:
                return Comparison(agreeing=key)
    return Comparison(contradiction=next(iter(contradictions), None))


def _slack(rate: float, rows: int) -> float:
    """How far chance may move a rate. A few failures are no evidence against one of zero."""
    return _ERRORS * math.sqrt((rate + 1 / rows) / rows)


def _contradiction(preposition: str, key: str, theirs: float, ours: float) -> str:
    return (
        f"{preposition} noise the module's own `{key}` puts the error rate at {theirs:.2g}, and "
        f"the measured rule at {ours:.2g}, so no gate passes. {REMEDY}"
    )


def _as_error_rates(
    clean: float, noisy: float, our_clean_rate: float, sizes: Collection[int]
) -> list[tuple[float, float]]:
    """If the value is a count: the clean and the noisy error rate by each best reading."""
    if noisy == clean or not math.isfinite(clean + noisy):
        return []
    gaps = {}
    for scale, offset in _READINGS:
        rates = offset + scale * clean, offset + scale * noisy
        is_a_count = any(all(is_whole_rows(rate, size) for rate in rates) for size in sizes)
        if is_a_count and 0 <= rates[1] <= 1:
            gaps[rates] = abs(rates[0] - our_clean_rate)
    return [rates for rates, gap in gaps.items() if gap == min(gaps.values()) < _NEAR]
