"""The figures of the whole set, a group or a class, made to agree with each other."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lightning_reliability.engine.figures.assisted import Domain, Interval
from lightning_reliability.engine.figures.error_rate import error_rate
from lightning_reliability.engine.figures.prediction import Predictor
from lightning_reliability.engine.table import Table
from lightning_reliability.tensors.normal import Z_95

# The curve has a point for each decade, up to so many.
_MOST_THRESHOLDS = 30


@dataclass(frozen=True)
class SetFigures:
    """The figures of the `members` of a table, which stand for `size` rows of the set.

    Each value is that of the rows that could be measured. The others widen its interval, as if
    they might have any p. Without a measured row, the values are the worst case.
    """

    table: Table
    members: np.ndarray
    size: float
    predictor: Predictor

    @cached_property
    def rows(self) -> Table:
        """The measured members that are in the random sample."""
        return self.table[self.members & self.table.measured & (self.table.weight > 0)]

    @cached_property
    def lost_share(self) -> float:
        if not len(self.rows):
            return 1.0
        weights = self.table.weight[self.members]
        return float(weights[~self.table.measured[self.members]].sum() / weights.sum())

    @cached_property
    def domain(self) -> Domain | None:
        if not len(self.rows):
            return None
        size = max(round(self.size * (1 - self.lost_share)), len(self.rows))
        return Domain.of(self.table, self.members & self.table.measured, size, self.predictor)

    @property
    def clean_error_rate(self) -> float:
        if self.domain is None:
            return 1.0
        return float(np.average(self.rows.clean_fails, weights=self.rows.weight))

    @cached_property
    def _measured_error_rate(self) -> Interval:
        if self.domain is None:
            return Interval(1.0, 0.0, 1.0)
        return error_rate(self.rows, self.domain)

    @property
    def error_rate(self) -> Interval:
        return self._with_lost_rows(self._measured_error_rate, 0.0, 1.0)

    @cached_property
    def mean(self) -> tuple[float, float]:
        """The mean of log10 p, and its standard error."""
        floor = self.predictor.cells.floor
        if self.domain is None:
            return 0.0, -floor / 2
        found = self.domain.mean_of(self.domain.log10_p)
        value, lower, upper = self._with_lost_rows(found, floor, 0.0)
        # By Jensen's inequality, no mean of logarithms exceeds the logarithm of the mean.
        highest = math.log10(max(self._measured_error_rate.upper, 10**floor))
        value = float(np.clip(value, floor, max(highest, floor)))
        reach = float(max(value - lower, upper - value))
        return value, min(reach / Z_95, -floor)

    @cached_property
    def shares_below(self) -> Interval:
        """The share of rows at or below the top of each cell. All three curves rise."""
        tops = self.predictor.cells.tops
        if self.domain is None:
            return Interval(1.0 * (tops == 0), 1.0 * (tops == 0), np.ones_like(tops))
        # By Markov's inequality, the error rate limits how many rows can lie above a threshold.
        fewest = 1 - self._measured_error_rate.upper / 10**tops
        fewest[-1] = 1
        curves = (np.sort(each).clip(fewest.clip(min=0), 1) for each in self.domain.shares_below())
        return self._with_lost_rows(Interval(*curves), 0.0, 1.0)

    def share_below(self, threshold: float) -> Interval:
        """The share at one threshold, in whole rows. Below the floor nothing is known."""
        tops = self.predictor.cells.tops
        value, lower, upper = (np.interp(threshold, tops, each) for each in self.shares_below)
        if threshold < tops[0]:
            value = lower = 0.0
        rows = max(round(self.size), 1)
        return Interval(*(round(float(each) * rows) / rows for each in (value, lower, upper)))

    @property
    def median(self) -> Interval:
        """The log10 p at which the shares, and each end of their interval, pass a half."""
        tops = self.predictor.cells.tops
        value, lower, upper = self.shares_below

        def cell_that_passes(shares: np.ndarray) -> tuple[float, float]:
            cell = min(int(np.searchsorted(shares, 0.5 - 1e-9)), len(tops) - 1)
            return float(tops[max(cell - 1, 0)]), float(tops[cell])

        bottom, top = cell_that_passes(value)
        middle = 0.0 if self.domain is None else (bottom + top) / 2
        return Interval(middle, cell_that_passes(upper)[0], cell_that_passes(lower)[1])

    def curve(self) -> list[list[float]]:
        """Rows of a threshold, the share above it, and the ends of that share's interval."""
        floor = self.predictor.cells.floor
        count = min(math.ceil(-floor), _MOST_THRESHOLDS)
        points = []
        for threshold in np.linspace(floor, 0, count, endpoint=False).tolist():
            value, lower, upper = self.share_below(threshold)
            points.append([round(each, 4) for each in (threshold, 1 - value, 1 - upper, 1 - lower)])
        return points

    def by_name(self, p_critical: float) -> dict[str, float]:
        """The figures under the names that they are logged with."""
        mean, stderr = self.mean
        return {
            "population_mean_log10_p": mean,
            "population_mean_stderr": stderr,
            **_named("error_rate", self.error_rate),
            **_named("reliable_fraction", self.share_below(math.log10(p_critical))),
            **_named("median_log10_p", self.median),
            "clean_error_rate": self.clean_error_rate,
        }

    def _with_lost_rows(self, interval: Interval, least: float, most: float) -> Interval:
        lost = self.lost_share
        lower = interval.lower * (1 - lost) + least * lost
        upper = interval.upper * (1 - lost) + most * lost
        return Interval(interval.value, lower, upper)


def _named(name: str, interval: Interval) -> dict[str, float]:
    names = (f"population_{name}{end}" for end in ("", "_lower", "_upper"))
    return dict(zip(names, map(float, interval), strict=True))
