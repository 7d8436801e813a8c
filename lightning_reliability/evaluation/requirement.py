"""Requirements, judged by bounds for new inputs from the same source."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np

from lightning_reliability.engine.figures.evidence import ByGroup, Evidence
from lightning_reliability.report.requirement import Requirement
from lightning_reliability.report.summary import Summary
from lightning_reliability.tensors.bounds import (
    betting_lower_bound,
    betting_upper_bound,
    clopper_pearson,
    values_needed,
)


def bounds(evidence: Evidence, tail: float, low: float = 0.0) -> tuple[float, float]:
    """On the mean of values between `low` and 1. Each is wrong with the chance `tail` at most."""
    least, most = ((each.astype(float) - low) / (1 - low) for each in evidence[:2])
    ends = betting_lower_bound(least, tail), betting_upper_bound(most, tail)
    return low + (1 - low) * ends[0], low + (1 - low) * ends[1]


def on_error_rate(
    evidence: Mapping[str, ByGroup], limit: float, confidence: float, growth: bool = False
) -> Iterator[Requirement]:
    """One for each noise and group. A `growth` is a difference of two shares."""
    low, tail = -1.0 if growth else 0.0, 1 - confidence
    for noise, groups in evidence.items():
        for group, each in groups.items():
            lower, upper = bounds(each, tail, low)
            needed = math.nan
            if lower <= limit < upper:
                scaled = (each.most - low) / (1 - low), (limit - low) / (1 - low)
                needed = values_needed(*scaled, tail)
            value = float(each.most.mean()) if len(each.most) else math.nan
            details = _details(each, groups[None], needed, len(evidence))
            yield Requirement(
                noise,
                group,
                True,
                limit,
                upper,
                confidence,
                len(each.most),
                lower,
                value,
                *details,
                growth,
            )


def on_reliable_share(
    evidence: Mapping[str, ByGroup], limit: float, confidence: float
) -> Iterator[Requirement]:
    """Each input is reliable or not, so Clopper and Pearson's exact bounds apply."""
    tail = 1 - confidence
    for noise, groups in evidence.items():
        for group, each in groups.items():
            count, surely, maybe = len(each.most), float(each.least.sum()), float(each.most.sum())
            lower = 1 - float(clopper_pearson(maybe, count, tail)[1])
            upper = 1 - float(clopper_pearson(surely, count, tail)[0])
            needed = values_needed(each.most, 1 - limit, tail) if lower < limit else math.nan
            value, details = (
                1 - maybe / max(count, 1),
                _details(each, groups[None], needed, len(evidence)),
            )
            yield Requirement(
                noise, group, False, limit, lower, confidence, count, upper, value, *details
            )


def _details(
    own: Evidence, whole: Evidence, needed: float, noises: int
) -> tuple[int, str, float, float]:
    """A larger budget helps only if the data has the rows. It goes to all groups and noises."""
    needed = max(needed, 1.2 * len(own.most))
    calls = needed * own.calls * noises * whole.rows / own.rows if needed <= own.rows else math.nan
    return own.unmeasured, own.cause, needed, calls


def from_intervals(summary: Summary, on_rate: bool) -> ByGroup:
    """For a result that kept no row's value: as if all that its intervals allow had been seen."""
    found, key = {}, "population_error_rate" if on_rate else "population_reliable_fraction"
    for group, figures in (
        (None, {**summary.figures, "inputs": summary.surveyed}),
        *(summary.groups or ()),
    ):
        size, lower, upper = (
            int(figures["inputs"]),
            figures[f"{key}_lower"],
            figures[f"{key}_upper"],
        )
        lower, upper = (lower, upper) if on_rate else (1 - upper, 1 - lower)
        places = np.random.default_rng(0).permutation(size)
        found[group] = Evidence(
            1.0 * (places + 1 <= lower * size), 1.0 * (places < upper * size), size
        )
    return found


def enforce(found: list[Requirement], kept: list[Requirement], contradiction: str) -> None:
    """Keep them for the report, and raise unless all are met."""
    __tracebackhide__ = True
    found = [each._replace(contradiction=contradiction) for each in found]
    known = set(map(str, kept))
    kept += [each for each in found if str(each) not in known]
    if missed := [str(each) for each in found if not each.met]:
        raise AssertionError("\n".join(missed))
