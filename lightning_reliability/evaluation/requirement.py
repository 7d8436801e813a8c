"""Requirements, judged by bounds for new inputs from the same source."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

from scipy import stats

from lightning_reliability.report.findings import Requirement
from lightning_reliability.report.summary import Summary
from lightning_reliability.tensors.binomial import clopper_pearson
from lightning_reliability.tensors.normal import Z_95


def upper_bound(value: float, upper: float, inputs: float, confidence: float) -> float:
    """Of a mean over new inputs, from its `value` and the `upper` end of its 95% interval.

    The error of the simulation and that of having only so many inputs add up in squares.
    """
    sampling = float(clopper_pearson(value * inputs, inputs, 1 - confidence)[1]) - value
    stretch = max(stats.norm.ppf(confidence) / Z_95, math.log(1 - confidence) / math.log(0.025))
    return min(value + math.hypot(sampling, stretch * (upper - value)), 1.0)


def judged(
    summaries: Mapping[str, Summary],
    max_error_rate: float | None,
    min_reliable_fraction: float | None,
    confidence: float,
) -> Iterator[Requirement]:
    """One for each limit, noise and group."""
    for noise, summary in summaries.items():
        whole = None, {**summary.figures, "inputs": summary.surveyed}
        for group, figures in (whole, *(summary.groups or ())):
            inputs = figures["inputs"]
            if max_error_rate is not None:
                rate, upper = (figures[f"population_error_rate{end}"] for end in ("", "_upper"))
                bound = upper_bound(rate, upper, inputs, confidence)
                yield Requirement(
                    noise, group, True, max_error_rate, bound, confidence, int(inputs)
                )
            if min_reliable_fraction is not None:
                rest = (1 - figures[f"population_reliable_fraction{end}"] for end in ("", "_lower"))
                bound = 1 - upper_bound(next(rest), next(rest), inputs, confidence)
                limit = min_reliable_fraction
                yield Requirement(noise, group, False, limit, bound, confidence, int(inputs))
