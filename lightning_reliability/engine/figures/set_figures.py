"""The figures of a whole set or of one group, under the names that they are logged with."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from lightning_reliability.engine.figures.distribution import Distribution, reliable_share
from lightning_reliability.engine.figures.error_rate import Interval, error_rate, weighted
from lightning_reliability.engine.figures.sample import Sample
from lightning_reliability.engine.inputs.census import Census, Coverage


@dataclass(frozen=True)
class Part:
    """A random sample of `size` rows, and whether each `failed` to be measured.

    Attributes:
        settled: The `sample` with the estimates that only say on which side of `p_critical` p is.
    """

    sample: Sample
    settled: Sample
    failed: np.ndarray
    size: int

    def take(self, rows: np.ndarray, size: int) -> Part:
        return Part(self.sample[rows], self.settled[rows], self.failed[rows], int(size))

    @property
    def measured(self) -> tuple[Sample, int]:
        """The rows that are not at fault, and how many of the set they stand for."""
        return self.sample[~self.failed], round(self.size * (1 - self._lost))

    @property
    def _lost(self) -> float:
        return float(self.failed.mean()) if len(self.failed) else 1.0

    def error_rate(self) -> Interval:
        """The value is that of the measured rows. The others may all fail, or none."""
        if (lost := self._lost) == 1:
            return Interval(1.0, 0.0, 1.0)
        value, lower, upper = error_rate(*self.measured)
        return Interval(value, lower * (1 - lost), upper * (1 - lost) + lost)

    def clean_error_rate(self) -> Interval:
        share = float(self.measured[0].clean_fails.mean()) if self._lost < 1 else 1.0
        return Interval(share, share, share)

    def figures(self, p_critical: float) -> dict[str, float]:
        """Without any measured row they are the worst case."""
        lost, (sample, size) = self._lost, self.measured
        reliable, median = Interval(0, 0, 1), 0.0
        if lost < 1:
            found = reliable_share(self.settled[~self.failed], size, math.log10(p_critical))
            value, lower, upper = (each * (1 - lost) for each in found)
            reliable, median = (
                Interval(value, lower, upper + lost),
                Distribution(sample, size).median(),
            )
        return {
            **_named("error_rate", self.error_rate()),
            **_named("reliable_fraction", reliable),
            "population_median_log10_p": median,
            "clean_error_rate": self.clean_error_rate().value,
        }


def _named(name: str, interval: Interval) -> dict[str, float]:
    names = (f"population_{name}{end}" for end in ("", "_lower", "_upper"))
    return dict(zip(names, map(float, interval), strict=True))


def set_figures(
    rows: Part, census: Census, coverage: Coverage, p_critical: float
) -> dict[str, float]:
    """In the error rates, a group that was sampled more densely weighs by its true size."""
    group, counted, uniform = coverage
    figures, sizes = rows.take(uniform, rows.size).figures(p_critical), census.sizes
    dense = np.unique(group[counted & ~uniform])
    if not len(dense):
        return figures
    parts = [rows.take(counted & (group == each), sizes[each]) for each in dense]
    if (rest := rows.size - sizes[dense].sum()) > 0:
        parts.append(rows.take(uniform & ~np.isin(group, dense), rest))
    rate = weighted([(each.error_rate(), each.size) for each in parts])
    clean = weighted([(each.clean_error_rate(), each.size) for each in parts])
    return figures | _named("error_rate", rate) | {"clean_error_rate": clean.value}


def group_figures(
    rows: Part, census: Census, coverage: Coverage, p_critical: float, floor: float
) -> list[list[Any]]:
    """Pairs of a group and its figures, the highest error rate first."""
    found = []
    for code, (name, size) in enumerate(zip(census.names, census.sizes, strict=True)):
        own = rows.take(coverage.counted & (coverage.group == code), size)
        mean, stderr = (
            Distribution(*own.measured).mean(floor) if not own.failed.all() else (0, -floor / 2)
        )
        figures = own.figures(p_critical) | {
            "population_mean_log10_p": mean,
            "population_mean_stderr": stderr,
        }
        figures = {key: float(f"{value:.5g}") for key, value in figures.items()}
        found.append(
            [
                name,
                figures
                | {"inputs": float(len(own.sample))}
                | row_counts(own.failed, census.left_out[name]),
            ]
        )
    return sorted(found, key=lambda row: -row[1]["population_error_rate"])


def row_counts(failed: np.ndarray, unlabelled: int) -> dict[str, float]:
    """Keys that appear only where some rows are in no figure."""
    counts = {"unmeasured_rows": failed.sum(), "unlabelled_rows": unlabelled}
    return {name: float(count) for name, count in counts.items() if count}
