"""The figures of a whole set or of one group, under the names that they are logged with."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from lightning_reliability.engine.figures.distribution import Distribution
from lightning_reliability.engine.figures.error_rate import Interval, error_rate
from lightning_reliability.engine.figures.sample import Sample


def _named(name: str, interval: Interval) -> dict[str, float]:
    names = (f"population_{name}{end}" for end in ("", "_lower", "_upper"))
    return dict(zip(names, map(float, interval), strict=True))


def set_figures(sample: Sample, offered: int, p_critical: float) -> dict[str, float]:
    """Without any input they are the worst case."""
    if not len(sample):
        rate, reliable, median, clean = Interval(1, 0, 1), Interval(0, 0, 1), 0.0, 1.0
    else:
        distribution = Distribution(sample, offered)
        rate, reliable = error_rate(sample, offered), distribution.reliable(math.log10(p_critical))
        median, clean = distribution.median(), float(sample.clean_fails.mean())
    return {
        **_named("error_rate", rate),
        **_named("reliable_fraction", reliable),
        "population_median_log10_p": median,
        "clean_error_rate": clean,
    }


def group_figures(
    sample: Sample, groups: Sequence[Any], offered: int, p_critical: float, floor: float
) -> list[list[Any]]:
    """Pairs of a group and its figures, the highest error rate first."""
    rows = []
    for name in dict.fromkeys(groups):
        own = sample[np.array([each == name for each in groups])]
        size = round(offered * len(own) / len(sample))
        mean, stderr = Distribution(own, size).mean(floor)
        figures = {
            **set_figures(own, size, p_critical),
            "population_mean_log10_p": mean,
            "population_mean_stderr": stderr,
            "inputs": len(own),
        }
        rows.append([name, {key: float(f"{value:.5g}") for key, value in figures.items()}])
    return sorted(rows, key=lambda row: -row[1]["population_error_rate"])
