"""The one estimator of a set's figures: the model-assisted estimator of survey sampling.

It is the difference estimator of a two-phase sample, also known as prediction-powered inference.
Every figure is the mean, over the N rows of a domain, of some function y of each row's p:

    mean = (Σ_C c_i y_i  +  Σ_R r_i ŷ_i  +  N_R · mean_S (y_i - ŷ_i)) / N

    y_i   the function at row i's estimate
    ŷ_i   its prediction, which was made without that estimate
    C     the rows that were chosen for their weakness, and so enter by their own estimates
    R     a random sample of the rest that has predictions: the first phase
    S     the random sample of R that was estimated: the second phase
    c_i   how many rows of the domain a row of C stands for; r_i is the same for R
    N_R   Σ_R r_i, so that N = Σ_C c_i + N_R

A poor prediction therefore widens the interval, and adds no bias. The interval has three parts,
which `Domain.mean_of` joins: the doubts that need not cancel between rows, the sampling error of
the two phases, and the simulation error of the single estimates.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lightning_reliability.engine.figures.prediction import Predictor
from lightning_reliability.engine.table import Table
from lightning_reliability.tensors.normal import Z_95
from lightning_reliability.tensors.sampling_error import standard_error

# The imagined far residual is this many standard deviations of the least sure prediction.
_FAR_DEVIATIONS = 2
# For the mean of log10 p it is at least so many decades, however sure the predictions are.
_LEAST_FAR_DECADES = 2.0


class Interval(NamedTuple):
    """A value and its 95% interval. Each is a number, or an array with one for each threshold."""

    value: Any
    lower: Any
    upper: Any


class Quantity(NamedTuple):
    """A function y of p, for each row of a domain. The first four fields are [rows, ...].

    Attributes:
        predicted: ŷ, the expectation of y without the row's own estimate.
        estimated: The best value of y for a row that was estimated.
        least: The least y that is left in doubt. Such doubts need not cancel between rows.
        most: The most y that is left in doubt.
        variance: The variance of each estimate's own error, which does cancel between rows.
        far: One imagined residual beside those seen, so that a small sample never looks exact.
        extremes: The least and the most that y can be for any row.
    """

    predicted: np.ndarray
    estimated: np.ndarray
    least: np.ndarray
    most: np.ndarray
    variance: np.ndarray | float
    far: float
    extremes: tuple[float, float]


@dataclass(frozen=True)
class Domain:
    """The measured rows of the whole set, a group or a class. The symbols are the module's.

    Attributes:
        table: The rows of C and R.
        size: N, the number of rows of the set that the domain has.
        predictor: The line that leads from guesses to predictions.
        chosen_weight: c_i, which is zero outside C.
        rest_weight: r_i, which is zero outside R.
        chances: The predicted chance of each cell of log10 p, [rows, cells].
        chances_after: Those chances, given the bounds of any estimate that has no value.
    """

    table: Table
    size: float
    predictor: Predictor
    chosen_weight: np.ndarray
    rest_weight: np.ndarray
    chances: np.ndarray
    chances_after: np.ndarray

    @classmethod
    def of(cls, table: Table, members: np.ndarray, size: float, predictor: Predictor) -> Domain:
        """Return the domain of the `members`, a mask of measured rows of which one has a weight."""
        members = members & (table.weight > 0)
        weight = table.weight * size / table.weight[members].sum()
        is_chosen = members & table.chosen
        is_rest = members & ~is_chosen
        rest_weight = _first_phase_weights(table, is_rest, total=weight[is_rest].sum())
        rows = np.flatnonzero(is_chosen | (rest_weight > 0))

        domain_table = table[rows]
        chances = predictor.chances(table, rows, *domain_table.counted_range())
        is_only_bounded = domain_table.estimated & ~domain_table.has_value
        bounds = domain_table[is_only_bounded].known_range()
        chances_after = chances.copy()
        chances_after[is_only_bounded] = predictor.chances(table, rows[is_only_bounded], *bounds)
        return cls(
            table=domain_table,
            size=size,
            predictor=predictor,
            chosen_weight=(weight * is_chosen)[rows],
            rest_weight=rest_weight[rows],
            chances=chances,
            chances_after=chances_after,
        )

    @cached_property
    def sampled(self) -> np.ndarray:
        """A mask of S: the rows whose residuals stand for those of all that were not chosen."""
        return self.table.sampled & ~self.table.chosen

    # The functions y whose means are taken

    @cached_property
    def shares_below(self) -> Quantity:
        """y = 1 where log10 p is at most the top of a cell, with a column for each cell."""
        tops = self.predictor.cells.tops
        table = self.table
        least_log10_p, most_log10_p = table.known_range()
        is_below = table.log10_p[:, None] <= tops
        return Quantity(
            predicted=self.chances.cumsum(1),
            estimated=np.where(table.has_value[:, None], is_below, self.chances_after.cumsum(1)),
            least=(most_log10_p[:, None] <= tops).astype(float),
            most=(least_log10_p[:, None] <= tops).astype(float),
            variance=0.0,
            far=1.0,  # For a share, the far residual is a whole row on the other side.
            extremes=(0.0, 1.0),
        )

    @cached_property
    def log10_p(self) -> Quantity:
        """y = log10 p, but no less than the floor."""
        floor = self.predictor.cells.floor
        return self._rising_function(
            lambda log10_p: np.maximum(log10_p, floor),
            included=np.ones(len(self.table), dtype=bool),
            least_far=_LEAST_FAR_DECADES,
        )

    @cached_property
    def p_where_right(self) -> Quantity:
        """y = p for the rows that are right without noise. It is 0 for others, and at the floor.

        It is also 0 where not even a full estimate has met a failure, as in a plain loop. What is
        predicted for such a row only reflects its bound, and could outweigh all that was measured.
        The other predictions are no better, so they shrink by the part that falls away.
        """
        floor = self.predictor.cells.floor
        table = self.table
        p = self._rising_function(
            lambda log10_p: 10**log10_p * (log10_p > floor),
            included=~table.clean_fails,
            least_far=0.0,
        )
        never_failed = table.estimated & ~table.has_value & ~table.found & (table.failures == 0)
        shown = p.estimated * ~never_failed
        total = p.estimated[table.estimated].sum()
        share_shown = shown[table.estimated].sum() / total if total else 1.0
        return p._replace(predicted=share_shown * p.predicted, estimated=shown)

    def _rising_function(
        self, function: Callable[[np.ndarray], np.ndarray], included: np.ndarray, least_far: float
    ) -> Quantity:
        """Return y = `function(log10 p)` for the rows that are `included`, and 0 for the others.

        The interval of an estimate that has a value counts as a normal error. Only the error that
        its method shares between all rows is left in doubt. Any other row is in doubt over its
        whole known range.
        """
        table = self.table
        y_of_cells = function(self.predictor.cells.middles)
        predicted = self.chances @ y_of_cells
        predictive_variance = (self.chances * (y_of_cells - predicted[:, None]) ** 2).sum(1)
        largest_variance = predictive_variance[included & ~table.chosen].max(initial=0.0)
        within_bounds = self.chances_after @ y_of_cells
        estimated = np.where(table.has_value, function(table.log10_p), within_bounds)

        lower, upper = table.known_range()
        has_interval = table.has_value & (lower > -math.inf)
        stderr = np.where(has_interval, function(upper) - function(lower), 0.0) / (2 * Z_95)
        shared_reach = Z_95 * table.shared_error
        least = np.where(table.has_value, table.log10_p - shared_reach, lower)
        most = np.where(table.has_value, np.minimum(table.log10_p + shared_reach, 0), upper)
        return Quantity(
            predicted=predicted * included,
            estimated=estimated * included,
            least=function(least) * included,
            most=function(most) * included,
            variance=stderr**2 * included,
            far=max(least_far, _FAR_DEVIATIONS * math.sqrt(largest_variance)),
            extremes=tuple(function(np.array([-math.inf, 0.0]))),
        )

    # The estimator and its interval

    def mean_of(self, quantity: Quantity) -> Interval:
        """Return the mean of y over the domain, with its 95% interval.

        The simulation error is added in quadrature to each side of the interval that the doubts
        and the sampling error give.
        """
        lower, upper = self._interval_of_doubts_and_sampling(quantity)
        # A large residual must not carry the value beyond what the rows themselves allow.
        shares = (self.chosen_weight + self.rest_weight) / self.size
        value = self._assisted_mean(quantity.estimated, quantity.predicted)
        value = value.clip(shares @ quantity.least, shares @ quantity.most).clip(lower, upper)

        simulation_reach = Z_95 * math.sqrt(self.simulation_variance(quantity))
        below = np.hypot(value - lower, simulation_reach)
        above = np.hypot(upper - value, simulation_reach)
        return Interval(value, value - below, value + above)

    def doubt(self, quantity: Quantity) -> float:
        """Return how far the estimates in doubt could move the mean, on the larger side."""
        least = float(self._assisted_mean(quantity.least, quantity.predicted))
        best = float(self._assisted_mean(quantity.estimated, quantity.predicted))
        most = float(self._assisted_mean(quantity.most, quantity.predicted))
        return max(best - least, most - best)

    def doubt_without_values(self, quantity: Quantity) -> float:
        """Return the part of that `doubt` which comes from flagged estimates and mere bounds."""
        has_value = self.table.has_value
        least = np.where(has_value, quantity.estimated, quantity.least)
        most = np.where(has_value, quantity.estimated, quantity.most)
        return self.doubt(quantity._replace(least=least, most=most))

    def simulation_variance(self, quantity: Quantity) -> float:
        """Return the variance that the estimates' errors would add, were every row estimated.

        The residuals show the rest of those errors. Let v_i be the variance of row i's estimate,
        w = N_R / |S|, and m_i the number of other rows in S that hold the same input. Then it is

            (Σ_C c_i² v_i  +  Σ_S w (1 + m_i w) v_i) / N²

        The term in m_i is there because copies share one estimate, whose error their residuals
        cannot show.
        """
        weight = self.rest_weight.sum() / max(self.sampled.sum(), 1)
        _, input_of_row = np.unique(self.table.content, return_inverse=True)
        other_copies = np.bincount(input_of_row, self.sampled)[input_of_row] - 1
        factors = self.chosen_weight**2 + self.sampled * weight * (1 + other_copies * weight)
        return float((factors * quantity.variance).sum()) / self.size**2

    def _assisted_mean(self, estimates: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Return the module's formula, with y = `estimates` and ŷ = `predicted`."""
        total = self.chosen_weight @ estimates + self.rest_weight @ predicted
        if self.sampled.any():
            residuals = (estimates - predicted)[self.sampled]
            total = total + self.rest_weight.sum() * residuals.mean(0)
        return np.asarray(total / self.size)

    def _interval_of_doubts_and_sampling(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean with every doubt at its worst for each end, plus the sampling error."""
        reach = Z_95 * self._sampling_error(quantity)
        lower = self._assisted_mean(quantity.least, quantity.predicted) - reach
        upper = self._assisted_mean(quantity.most, quantity.predicted) + reach

        # The interval may not lie wholly beyond every estimated row. If none is surely reliable,
        # for instance, no share of the set is said to be.
        is_estimated = self.table.estimated
        if is_estimated.any():
            lower = np.minimum(lower, quantity.least[is_estimated].max(0))
            upper = np.maximum(upper, quantity.most[is_estimated].min(0))
        least, most = self._certain_range(quantity)
        return lower.clip(least, most), upper.clip(least, most)

    def _sampling_error(self, quantity: Quantity) -> np.ndarray:
        """Return the standard error of the two phases, which is N_R / N · √(se_S² + se_R²).

        Here se_S is that of the mean residual over S, and se_R that of the weighted mean prediction
        over R. Both are for a finite population of N_R rows, and are widened as Student's t is.
        """
        is_rest = self.rest_weight > 0
        rest_size = round(float(self.rest_weight.sum()))
        residuals = (quantity.estimated - quantity.predicted)[self.sampled]
        of_residuals = standard_error(residuals, rest_size, far=quantity.far)
        of_predictions = standard_error(
            quantity.predicted[is_rest], rest_size, weights=self.rest_weight[is_rest]
        )
        return np.hypot(of_residuals, of_predictions) * rest_size / self.size

    def _certain_range(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """Return what the mean must lie within, whatever the rows outside C and R are like."""
        unseen = max(self.size - len(self.table), 0)
        least, most = quantity.extremes
        lower = (quantity.least.sum(0) + unseen * least) / self.size
        upper = (quantity.most.sum(0) + unseen * most) / self.size
        return lower, upper


def _first_phase_weights(table: Table, is_rest: np.ndarray, total: float) -> np.ndarray:
    """Return r_i for each row of the table, scaled to add up to `total`.

    R has the rows that were not chosen and whose guesses are of the same kind as the panel's.
    """
    weights = table.guess_weight * is_rest
    if not weights.any():
        # None has a guess from gradients, so their guesses from the draws must do.
        weights = table.weight * is_rest
    if not weights.any():
        return weights
    return weights * total / weights.sum()
