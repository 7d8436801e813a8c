"""The one estimator of a set's figures: the model-assisted estimator of survey sampling.

It is also known as prediction-powered inference. Every figure is the mean over the rows of some
function of each row's p, and is estimated as

    mean over all rows of prediction + mean over the sampled rows of (estimate - prediction)

A poor prediction therefore widens the interval, and adds no bias. Rows that were chosen for their
weakness enter by their own estimates.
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
# For a share it is a whole row on the other side.
_FAR_SHARE = 1.0


class Interval(NamedTuple):
    """A value and its 95% interval. Each is a number, or an array with one for each threshold."""

    value: Any
    lower: Any
    upper: Any


class Quantity(NamedTuple):
    """A function of p, for each row of a domain. The first four are [rows, ...].

    Attributes:
        predicted: Without the row's own estimate.
        estimated: The best value for a row that was estimated.
        least: With `most`, what is left in doubt. Such doubts need not cancel between rows.
        variance: Of each estimate's own error, which does cancel.
        far: One imagined residual beside those seen, so that a small sample never looks exact.
        extremes: The least and the most that the function can be.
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
    """The measured rows of the whole set, a group or a class.

    Attributes:
        table: Those that were chosen, or are in the random sample that has guesses.
        size: How many rows of the set the domain has.
        own_weight: How many rows a chosen one stands for; none for the others.
        rest_weight: The same for the others. Together the two make up the `size`.
        chances: Of each cell of log10 p, by the prediction [rows, cells].
        chances_after: The same, given what an estimate without a value has shown.
    """

    table: Table
    size: float
    predictor: Predictor
    own_weight: np.ndarray
    rest_weight: np.ndarray
    chances: np.ndarray
    chances_after: np.ndarray

    @classmethod
    def of(cls, table: Table, members: np.ndarray, size: float, predictor: Predictor) -> Domain:
        """`members` is a mask of measured rows, at least one of which has a weight."""
        members = members & (table.weight > 0)
        weight = table.weight * size / table.weight[members].sum()
        chosen = members & table.chosen
        rest = members & ~chosen
        sample_weight = table.guess_weight * rest
        if not sample_weight.any():
            # None was sketched, so their guesses from the draws must do.
            sample_weight = table.weight * rest
        rest_weight = sample_weight * weight[rest].sum() / (sample_weight.sum() or 1.0)
        rows = np.flatnonzero(chosen | (sample_weight > 0))

        own = table[rows]
        chances = predictor.chances(table, rows, *own.counted_range())
        bounded = own.estimated & ~own.has_value
        chances_after = chances.copy()
        chances_after[bounded] = predictor.chances(
            table, rows[bounded], *own[bounded].known_range()
        )
        own_weight = (weight * chosen)[rows]
        return cls(own, size, predictor, own_weight, rest_weight[rows], chances, chances_after)

    @cached_property
    def sampled(self) -> np.ndarray:
        """The rows whose residuals stand for those of all that were not chosen."""
        return self.table.sampled & ~self.table.chosen

    def shares_below(self) -> Interval:
        """The share of rows whose log10 p is at most the top of each cell."""
        tops = self.predictor.cells.tops
        table = self.table
        least, most = table.known_range()
        estimated = np.where(
            table.has_value[:, None], table.log10_p[:, None] <= tops, self.chances_after.cumsum(1)
        )
        surely = 1.0 * (most[:, None] <= tops)
        possibly = 1.0 * (least[:, None] <= tops)
        predicted = self.chances.cumsum(1)
        return self.mean_of(
            Quantity(predicted, estimated, surely, possibly, 0.0, _FAR_SHARE, (0.0, 1.0))
        )

    @cached_property
    def log10_p(self) -> Quantity:
        floor = self.predictor.cells.floor
        return self._smooth(lambda log10_p: np.maximum(log10_p, floor), _LEAST_FAR_DECADES)

    @cached_property
    def p_where_right(self) -> Quantity:
        """p for the rows that are right without noise. It is zero for others, and at the floor."""
        floor = self.predictor.cells.floor
        right = ~self.table.clean_fails
        return self._smooth(lambda log10_p: 10**log10_p * (log10_p > floor), 0.0, right)

    def _smooth(
        self, function: Callable[[np.ndarray], np.ndarray], least_far: float, factor: Any = 1.0
    ) -> Quantity:
        """A rising function of log10 p, times each row's `factor`.

        The interval of a value then counts as a random error, apart from what all values share.
        """
        table = self.table
        of_cells = function(self.predictor.cells.middles)
        predicted = self.chances @ of_cells
        variances = (self.chances * (of_cells - predicted[:, None]) ** 2).sum(1) * factor
        deviation = math.sqrt(variances[~table.chosen].max(initial=0.0))
        estimated = np.where(
            table.has_value, function(table.log10_p), self.chances_after @ of_cells
        )

        least, most = table.known_range()
        leaning = Z_95 * table.shared_error
        has_interval = table.has_value & (least > -math.inf)
        error = np.where(has_interval, function(most) - function(least), 0.0) / (2 * Z_95)
        least = np.where(table.has_value, table.log10_p - leaning, least)
        most = np.where(table.has_value, np.minimum(table.log10_p + leaning, 0), most)
        return Quantity(
            predicted=predicted * factor,
            estimated=estimated * factor,
            least=function(least) * factor,
            most=function(most) * factor,
            variance=error**2 * factor,
            far=max(least_far, _FAR_DEVIATIONS * deviation),
            extremes=tuple(function(np.array([-math.inf, 0.0]))),
        )

    def mean_of(self, quantity: Quantity) -> Interval:
        """The mean over the domain. Doubts count at their worst for each end of the interval."""
        predicted = quantity.predicted
        value = self._assisted_mean(quantity.estimated, predicted)
        lower = self._assisted_mean(quantity.least, predicted)
        upper = self._assisted_mean(quantity.most, predicted)
        reach = Z_95 * self._sampling_error(quantity)
        lower = lower - reach
        upper = upper + reach

        # The interval may not lie wholly beyond every estimated row. If none is surely reliable,
        # for instance, no share of the set is said to be.
        if (estimated := self.table.estimated).any():
            lower = np.minimum(lower, quantity.least[estimated].max(0))
            upper = np.maximum(upper, quantity.most[estimated].min(0))
        least, most = self._certain_range(quantity)
        lower = lower.clip(least, most)
        upper = upper.clip(least, most)
        weights = (self.own_weight + self.rest_weight) / self.size
        value = value.clip(weights @ quantity.least, weights @ quantity.most).clip(lower, upper)

        noise = Z_95 * math.sqrt(self.simulation_variance(quantity))
        below = np.hypot(value - lower, noise)
        above = np.hypot(upper - value, noise)
        return Interval(value, value - below, value + above)

    def doubt(self, quantity: Quantity) -> float:
        """How far the estimates that are in doubt could move the mean, on the larger side."""
        least, best, most = (
            float(self._assisted_mean(each, quantity.predicted))
            for each in (quantity.least, quantity.estimated, quantity.most)
        )
        return max(best - least, most - best)

    def simulation_variance(self, quantity: Quantity) -> float:
        """What the errors of the estimates would add to the mean, were every row estimated.

        The residuals show the rest of it.
        """
        weight = self.rest_weight.sum() / max(self.sampled.sum(), 1)
        # Copies of one input share its estimate, and their residuals cannot show that error.
        _, places = np.unique(self.table.content, return_inverse=True)
        other_copies = np.bincount(places, self.sampled)[places] - 1
        factors = self.own_weight**2 + self.sampled * weight * (1 + other_copies * weight)
        return float((factors * quantity.variance).sum()) / self.size**2

    def _assisted_mean(self, estimates: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        total = self.own_weight @ estimates + self.rest_weight @ predicted
        if self.sampled.any():
            residuals = (estimates - predicted)[self.sampled]
            total = total + self.rest_weight.sum() * residuals.mean(0)
        return np.asarray(total / self.size)

    def _sampling_error(self, quantity: Quantity) -> np.ndarray:
        """The error from estimating only some rows, and that from predicting only some."""
        rest = self.rest_weight > 0
        rest_size = round(float(self.rest_weight.sum()))
        residuals = (quantity.estimated - quantity.predicted)[self.sampled]
        of_residuals = standard_error(residuals, rest_size, quantity.far)
        weights = self.rest_weight[rest]
        of_predictions = standard_error(quantity.predicted[rest], rest_size, weights=weights)
        return np.hypot(of_residuals, of_predictions) * rest_size / self.size

    def _certain_range(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """What the mean must lie within, whatever the rows that were not looked at are like."""
        unseen = max(self.size - len(self.table), 0)
        least, most = quantity.extremes
        return (
            (quantity.least.sum(0) + unseen * least) / self.size,
            (quantity.most.sum(0) + unseen * most) / self.size,
        )
