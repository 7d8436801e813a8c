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
# Its numbers are stored with so many decimals.
_CURVE_DECIMALS = 4
# The median is where a share reaches this, which a half that was rounded down does too.
_HALF = 0.5 - 1e-9


@dataclass(frozen=True)
class SetFigures:
    """The figures of the `members` of a table, which stand for `size` rows of the set.

    Each value is that of the rows that could be measured. The others are lost, and widen its
    interval as if they might have any p. Without a measured row, the values are the worst case.
    So many more rows as were `dropped` by a loader may be members, and are lost too.
    """

    table: Table
    members: np.ndarray
    size: float
    predictor: Predictor
    dropped: int = 0

    @cached_property
    def rows(self) -> Table:
        """The measured members that are in the random sample."""
        return self.table[self.members & self.table.measured & (self.table.weight > 0)]

    @cached_property
    def lost_share(self) -> float:
        """The weighted share of the members that could not be measured."""
        if not len(self.rows):
            return 1.0
        weights = self.table.weight[self.members]
        is_lost = ~self.table.measured[self.members]
        return float(weights[is_lost].sum() / weights.sum())

    @cached_property
    def domain(self) -> Domain | None:
        """The measured members as the estimator takes them, or None if there are none."""
        if not len(self.rows):
            return None
        measured_size = max(round(self.size * (1 - self.lost_share)), len(self.rows))
        measured = self.members & self.table.measured
        return Domain.of(self.table, measured, measured_size, self.predictor)

    @property
    def clean_error_rate(self) -> float:
        """The share of rows that fail without noise."""
        if self.domain is None:
            return 1.0
        return float(np.average(self.rows.clean_fails, weights=self.rows.weight))

    @property
    def error_rate(self) -> Interval:
        """The mean of p."""
        return self._with_lost_rows(self._measured_error_rate, least=0.0, most=1.0)

    @cached_property
    def mean(self) -> tuple[float, float]:
        """The mean of log10 p, and a standard error that covers the longer side of its interval."""
        floor = self.predictor.cells.floor
        if self.domain is None:
            return 0.0, -floor / 2
        measured_mean = self.domain.mean_of(self.domain.log10_p)
        mean, lower, upper = self._with_lost_rows(measured_mean, least=floor, most=0.0)
        # By Jensen's inequality, no mean of logarithms exceeds the logarithm of the mean.
        highest = math.log10(max(self._measured_error_rate.upper, 10**floor))
        mean = float(np.clip(mean, floor, max(highest, floor)))
        reach = float(max(mean - lower, upper - mean))
        return mean, min(reach / Z_95, -floor)

    @cached_property
    def shares_below(self) -> Interval:
        """The share of rows at or below the top of each cell: the distribution function of p."""
        tops = self.predictor.cells.tops
        if self.domain is None:
            all_at_one = (tops == 0).astype(float)
            return Interval(all_at_one, all_at_one, np.ones_like(tops))
        # By Markov's inequality, the share above a threshold t is at most the error rate over t.
        least_shares = (1 - self._measured_error_rate.upper / 10**tops).clip(min=0)
        least_shares[-1] = 1
        # The same inequality for 1 - p bounds the share below t.
        most_shares = np.append((1 - self._measured_error_rate.lower) / (1 - 10 ** tops[:-1]), 1)
        most_shares = most_shares.clip(max=1)
        # Each threshold is estimated by itself, so the curves are made to rise by rearrangement.
        curves = self.domain.mean_of(self.domain.shares_below)
        rising = Interval(*(np.sort(curve).clip(least_shares, most_shares) for curve in curves))
        return self._with_lost_rows(rising, least=0.0, most=1.0)

    def share_below(self, threshold: float) -> Interval:
        """Return the share of rows whose log10 p is at most `threshold`, rounded to whole rows."""
        tops = self.predictor.cells.tops
        share, lower, upper = (np.interp(threshold, tops, curve) for curve in self.shares_below)
        if threshold < tops[0]:
            # No row is known to lie below the floor by any amount.
            share = 0.0
            lower = 0.0
        rows = max(round(self.size), 1)
        return Interval(*(round(float(exact) * rows) / rows for exact in (share, lower, upper)))

    @property
    def median(self) -> Interval:
        """The median of log10 p, with Woodruff's interval.

        That is where the share, and each end of the share's interval, pass a half.
        """
        shares = self.shares_below
        bottom, top = self._cell_that_passes_a_half(shares.value)
        lower, _ = self._cell_that_passes_a_half(shares.upper)
        _, upper = self._cell_that_passes_a_half(shares.lower)
        median = 0.0 if self.domain is None else (bottom + top) / 2
        return Interval(median, lower, upper)

    def curve(self) -> list[list[float]]:
        """Return rows of a threshold, the share above it, and the ends of that share's interval."""
        floor = self.predictor.cells.floor
        count = min(math.ceil(-floor), _MOST_THRESHOLDS)
        points = []
        for threshold in np.linspace(floor, 0, count, endpoint=False).tolist():
            below = self.share_below(threshold)
            point = (threshold, 1 - below.value, 1 - below.upper, 1 - below.lower)
            points.append([round(number, _CURVE_DECIMALS) for number in point])
        return points

    def by_name(self, p_critical: float) -> dict[str, float]:
        """Return the figures under the names that they are logged with."""
        mean, stderr = self.mean
        return {
            "population_mean_log10_p": mean,
            "population_mean_stderr": stderr,
            **_named("error_rate", self.error_rate),
            **_named("reliable_fraction", self.share_below(math.log10(p_critical))),
            **_named("median_log10_p", self.median),
            "clean_error_rate": self.clean_error_rate,
        }

    @cached_property
    def _measured_error_rate(self) -> Interval:
        if self.domain is None:
            return Interval(1.0, 0.0, 1.0)
        return error_rate(self.rows, self.domain)

    def _cell_that_passes_a_half(self, shares: np.ndarray) -> tuple[float, float]:
        """Return the bottom and the top of the first cell at which rising shares reach a half."""
        tops = self.predictor.cells.tops
        cell = min(int(np.searchsorted(shares, _HALF)), len(tops) - 1)
        return float(tops[max(cell - 1, 0)]), float(tops[cell])

    def _with_lost_rows(self, interval: Interval, least: float, most: float) -> Interval:
        """Widen the interval of a mean, for lost rows that may be from `least` to `most`."""
        lost = self.lost_share
        if self.dropped:
            lost = (lost * self.size + self.dropped) / (self.size + self.dropped)
        lower = interval.lower * (1 - lost) + least * lost
        upper = interval.upper * (1 - lost) + most * lost
        return Interval(interval.value, lower, upper)


def _named(name: str, interval: Interval) -> dict[str, float]:
    return {
        f"population_{name}": float(interval.value),
        f"population_{name}_lower": float(interval.lower),
        f"population_{name}_upper": float(interval.upper),
    }
