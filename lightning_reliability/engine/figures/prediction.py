"""Predict each row's p from its guess and its counts.

A line leads from the guesses to the estimates. Both are reliability indices, -Φ⁻¹(p), on which
scale rare and common failures scatter about alike. The scatter around the line is each row's law
before its draws, and its counts then weigh in by Bayes' rule.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from lightning_reliability.engine.table import Table
from lightning_reliability.tensors.normal import log10_tail, reliability_index

# So many cells resolve a twentieth of a decade at p = 0.01, and a fifth at 1e-30.
_CELLS = 400
# Beyond this index p is above 0.9997, and no figure tells it from 1.
_CERTAIN_FAILURE = -3.5
# Before any estimate, the guess is taken as it is. That belief weighs as much as this many rows
# for the line's height, and as much as a row one standard deviation away for its slope.
_PRIOR_WEIGHTS = np.array([0.01, 1.0])
# The scatter begins from one imagined residual of this size, so that it is never zero. A larger
# one would inflate the mean of a rare p many times over where few rows are estimated.
_PRIOR_SCATTER = 0.4
# Rounds of expectation and maximisation. A fit that has not settled costs precision, not truth.
_FITTING_STEPS = 40


class Cells(NamedTuple):
    """Ranges of log10 p from the floor up to zero, evenly spaced in the reliability index.

    Attributes:
        tops: The upper end of each. The first holds all that is at or below the floor.
    """

    tops: np.ndarray

    @classmethod
    def of(cls, floor: float, threshold: float) -> Cells:
        """One cell ends at `threshold`, if that is above the floor."""
        deepest = reliability_index(floor)
        tops = log10_tail(np.linspace(deepest, min(_CERTAIN_FAILURE, deepest - 1), _CELLS - 1))
        tops[0] = floor
        if threshold > floor:
            tops[1 + np.abs(tops[1:] - threshold).argmin()] = threshold
        return cls(np.append(tops, 0.0))

    @property
    def floor(self) -> float:
        return float(self.tops[0])

    @property
    def bottoms(self) -> np.ndarray:
        return np.append(-math.inf, self.tops[:-1])

    @property
    def middles(self) -> np.ndarray:
        return np.append(self.floor, (self.tops[:-1] + self.tops[1:]) / 2)


@dataclass(frozen=True)
class Predictor:
    """The line of one table.

    Attributes:
        centers: The line at each row's guess. An estimated row is left out of its own fit.
        scatter: The standard deviation around the line.
    """

    cells: Cells
    centers: np.ndarray
    scatter: float

    @classmethod
    def fitted(cls, table: Table, cells: Cells) -> Predictor:
        """An estimate without a value, or at either end of the cells, counts as a range."""
        rows = np.flatnonzero(table.estimated & table.measured)
        if not len(rows):
            return cls(cells, table.guess, _PRIOR_SCATTER)
        guesses = table.guess[rows]
        design = np.stack([np.ones(len(table)), table.guess - guesses.mean()], 1)
        own_design = design[rows]
        # The fit is of how far the estimates lie from the guesses.
        low, high = (end - guesses for end in _index_ranges(table[rows], cells))
        solver = np.linalg.solve(own_design.T @ own_design + np.diag(_PRIOR_WEIGHTS), own_design.T)

        fit = np.zeros(len(rows))
        scatter = _PRIOR_SCATTER
        for _ in range(_FITTING_STEPS):
            offsets, variances = _truncated_moments(fit, scatter, low, high)
            fit = own_design @ (solver @ offsets)
            squares = np.square(offsets - fit).sum() + variances.sum()
            scatter = math.sqrt((squares + _PRIOR_SCATTER**2) / (len(rows) + 1))

        centers = table.guess + design @ (solver @ offsets)
        leverage = (own_design * solver.T).sum(1)
        centers[rows] -= (offsets - fit) * leverage / (1 - leverage)
        return cls(cells, centers, scatter)

    def chances(
        self, table: Table, rows: np.ndarray, least: np.ndarray, most: np.ndarray
    ) -> np.ndarray:
        """The chance of each cell [rows, cells], given that log10 p is from `least` to `most`."""
        cells = self.cells
        edges = reliability_index(cells.tops[:-1])
        standard = (edges - self.centers[rows, None]) / self.scatter
        middle = (standard[:, :-1] + standard[:, 1:]) / 2
        inner = np.log(-np.diff(edges) / self.scatter / math.sqrt(2 * math.pi)) - middle**2 / 2
        ends = special.log_ndtr(-standard[:, :1]), special.log_ndtr(standard[:, -1:])
        log_chances = np.concatenate([ends[0], inner, ends[1]], 1)

        log_p = cells.middles * math.log(10)
        failures = table.failures[rows, None]
        log_chances += failures * log_p
        log_chances += (table.draws[rows, None] - failures) * np.log(-np.expm1(log_p))
        log_chances[(cells.tops < least[:, None]) | (cells.bottoms > most[:, None])] = -math.inf
        return special.softmax(log_chances, 1)


def _index_ranges(table: Table, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """The least and the most reliability index of each estimate. A value is both."""
    least, most = table.known_range()
    least = np.where(table.has_value, table.log10_p, least)
    most = np.where(table.has_value, table.log10_p, most)
    certain = cells.tops[-2]
    least = np.where(least <= cells.floor, -math.inf, np.minimum(least, certain))
    most = np.where(most >= certain, 0.0, np.maximum(most, cells.floor))
    return reliability_index(most), reliability_index(least)


def _truncated_moments(
    center: np.ndarray, scatter: float, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of normals that are known to lie from `low` to `high`."""
    # Far out in a tail the formula loses its digits, and the nearest end is all but exact.
    start, end = (np.clip((each - center) / scatter, -30, 30) for each in (low, high))
    mass = special.ndtr(end) - special.ndtr(start)
    is_a_point = mass < 1e-9
    mass[is_a_point] = 1
    at_start, at_end = (np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi) / mass for x in (start, end))
    shift = at_start - at_end
    variance = (1 + start * at_start - end * at_end - shift**2).clip(0, 1)
    mean = np.where(is_a_point, center.clip(low, high), center + scatter * shift)
    return mean, np.where(is_a_point, 0.0, scatter**2 * variance)
