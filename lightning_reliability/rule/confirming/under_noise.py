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
    lower = figures["population_error_rate_lower"]
    upper = figures["population_error_rate_upper"]
    differing: dict[str, float] = {}
    for key, (clean, noisy) in logged.items():
        for rate in _as_error_rates(clean, noisy, figures["clean_error_rate"], sizes):
            # A few failures are no evidence against a rate of zero.
            slack = _ERRORS * math.sqrt((max(rate, upper) + 1 / summary.rows) / summary.rows)
            if lower - slack <= rate <= upper + slack:
                return Comparison(agreeing=key)
            differing.setdefault(key, rate)
    if not differing:
        return Comparison()
    key, rate = next(iter(differing.items()))
    contradiction = (
        f"Under noise the module's own `{key}` puts the error rate at {rate:.2g}, and the measured "
        f"rule at {figures['population_error_rate']:.2g}, so no gate passes. {REMEDY}"
    )
    return Comparison(contradiction=contradiction)


def _as_error_rates(
    clean: float, noisy: float, our_clean_rate: float, sizes: Collection[int]
) -> list[float]:
    """The error rate under noise by each reading that fits best, if the value is a count at all."""
    if noisy == clean or not math.isfinite(clean + noisy):
        return []
    gaps = {}
    for scale, offset in _READINGS:
        rates = offset + scale * clean, offset + scale * noisy
        is_a_count = any(all(is_whole_rows(rate, size) for rate in rates) for size in sizes)
        if is_a_count and 0 <= rates[1] <= 1:
            gaps[rates[1]] = abs(rates[0] - our_clean_rate)
    return [rate for rate, gap in gaps.items() if gap == min(gaps.values()) < _NEAR]
