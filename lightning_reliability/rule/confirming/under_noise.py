"""Hold our error rate against what the module logs for the whole set, clean and under noise.

`evaluate` validates a module twice, without noise and with it. If the module logs an `acc` of 0.98
and then of 0.91, our error rate should be 0.02 and about 0.09. That tests a rule which is only
assumed, wherever the module applies it, and even in a hook.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

from lightning_reliability.report.summary import Summary
from lightning_reliability.rule.confirming.outcomes import REMEDY
from lightning_reliability.rule.confirming.trial import is_whole_rows

# A count is read as an accuracy or an error rate if, without noise, it is this near to ours.
_NEAR = 0.05
# Under noise, it may then differ from ours by so many standard errors.
_STANDARD_ERRORS = 4
# Without noise, rounding in another batch may still turn up to two rows.
_ROWS_BY_ROUNDING = 2.5
# Each scale and offset makes an error rate of one kind of count.
_READINGS = (
    (-1, 1),  # An accuracy.
    (1, 0),  # An error rate.
    (-0.01, 1),  # An accuracy in percent.
    (0.01, 0),  # An error rate in percent.
)


class CountAgreement(NamedTuple):
    """How the module's counts compare with our error rate. Both are None if no count moves.

    Attributes:
        agreeing: The key of a count that moves under noise as our error rate does.
        contradiction: Why no gate may pass, if counts move and none of them does so.
    """

    agreeing: str | None = None
    contradiction: str | None = None

    @property
    def is_conclusive(self) -> bool:
        return self.agreeing is not None or self.contradiction is not None


class _ErrorRates(NamedTuple):
    """One of the module's counts, read as an error rate."""

    clean: float
    noisy: float


def compared_under_noise(
    logged: Mapping[str, tuple[float, float]], summary: Summary, sizes: Collection[int]
) -> CountAgreement:
    """Compare the counts among the module's values with the error rates of the summary.

    Args:
        logged: For each key, its value without noise and its value under noise.
        sizes: The numbers of rows of which a count may be a share.
    """
    clean_rate = summary.figures["clean_error_rate"]
    first_contradiction = None
    for key, (clean, noisy) in logged.items():
        for rates in _as_error_rates(clean, noisy, clean_rate, sizes):
            contradiction = _contradiction(key, rates, summary, sizes)
            if contradiction is None:
                return CountAgreement(agreeing=key)
            if first_contradiction is None:
                first_contradiction = contradiction
    return CountAgreement(contradiction=first_contradiction)


def _as_error_rates(
    clean: float, noisy: float, our_clean_rate: float, sizes: Collection[int]
) -> list[_ErrorRates]:
    """Return the readings of a value that come nearest to our clean rate, if it is a count."""
    if noisy == clean or not math.isfinite(clean + noisy):
        return []
    gaps = {}
    for scale, offset in _READINGS:
        rates = _ErrorRates(offset + scale * clean, offset + scale * noisy)
        is_a_count = any(all(is_whole_rows(rate, size) for rate in rates) for size in sizes)
        if is_a_count and 0 <= rates.noisy <= 1:
            gaps[rates] = abs(rates.clean - our_clean_rate)
    smallest = min(gaps.values(), default=math.inf)
    return [rates for rates, gap in gaps.items() if gap == smallest and gap < _NEAR]


def _contradiction(
    key: str, rates: _ErrorRates, summary: Summary, sizes: Collection[int]
) -> str | None:
    """Return how the module's error rates differ from ours beyond chance, if they do."""
    figures = summary.figures
    lower = figures["population_error_rate_lower"]
    upper = figures["population_error_rate_upper"]
    slack = _slack(max(rates.noisy, upper), summary.rows)
    if not lower - slack <= rates.noisy <= upper + slack:
        return _difference_text("Under noise", key, rates.noisy, figures["population_error_rate"])

    # Without noise the two must be equal, unless ours is that of a sample.
    clean_rate = figures["clean_error_rate"]
    is_a_sample = summary.rows < max(sizes)
    slack = _slack(clean_rate, summary.rows) if is_a_sample else _ROWS_BY_ROUNDING / summary.rows
    if abs(rates.clean - clean_rate) > slack:
        return _difference_text("Without noise", key, rates.clean, clean_rate)
    return None


def _slack(rate: float, rows: int) -> float:
    """Return how far chance may move a rate. A few failures are no evidence against a rate of 0."""
    return _STANDARD_ERRORS * math.sqrt((rate + 1 / rows) / rows)


def _difference_text(condition: str, key: str, theirs: float, ours: float) -> str:
    return (
        f"{condition} the module's own `{key}` puts the error rate at {theirs:.2g}, and the "
        f"measured rule at {ours:.2g}. So they do not count the same failures, and no gate passes. "
        f"{REMEDY}"
    )
