"""Predict each row's p from its guess and its counts.

The work is done on the reliability index β = -Φ⁻¹(p), on which scale rare and common failures
scatter about alike. With g_i the guess of row i, and ḡ the mean guess of the estimated rows,

    β_i = g_i + a + b (g_i - ḡ) + ε_i,    ε_i ~ N(0, σ²)

This is a censored regression, since some estimates are only known to lie in a range. It is fitted
by expectation and maximisation, with a ridge penalty that pulls a and b toward zero.

That normal law is each row's prior. Its k failures in n plain draws then weigh in by Bayes' rule,
with the likelihood pᵏ (1 - p)ⁿ⁻ᵏ. The posterior is worked out on a grid of cells.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from lightning_reliability.engine.table import Table
from lightning_reliability.tensors.normal import LATENT_LIMIT, log10_tail, reliability_index

# So many cells resolve a twentieth of a decade at p = 0.01, and a fifth at 1e-30.
_CELLS = 400
# Beyond this index p is above 0.9997, and no figure tells it from 1.
_CERTAIN_FAILURE = -3.5
# The ridge penalties of a and b. Before any estimate, the guess is taken as it is. That belief
# weighs as much as this many rows for the line's height, and as much as a row one standard
# deviation away for its slope.
_PRIOR_WEIGHTS = np.array([0.01, 1.0])
# σ begins from one imagined residual of this size, so that it is never zero. A larger one would
# inflate the mean of a rare p many times over where few rows are estimated.
_PRIOR_SCATTER = 0.4
# The steps of expectation and maximisation. A fit that has not settled costs precision, not truth.
_FITTING_STEPS = 40
# An end of a range is taken to lie at most so many standard deviations away, which keeps it finite.
_FARTHEST_END = 30
# In a range with less of the normal law than this, the formulas for its moments lose their digits.
_LEAST_MASS = 1e-9


class Cells(NamedTuple):
    """Ranges of log10 p from the floor up to zero, evenly spaced in the reliability index.

    Attributes:
        tops: The upper end of each cell. The first cell holds all that is at or below the floor.
    """

    tops: np.ndarray

    @classmethod
    def of(cls, floor: float, threshold: float) -> Cells:
        """Return cells of which one ends at the log10 p `threshold`, if that is above the floor."""
        deepest = reliability_index(floor)
        shallowest = min(_CERTAIN_FAILURE, deepest - 1)
        tops = log10_tail(np.linspace(deepest, shallowest, _CELLS - 1))
        tops[0] = floor
        if threshold > floor:
            nearest = 1 + np.abs(tops[1:] - threshold).argmin()
            tops[nearest] = threshold
        return cls(np.append(tops, 0.0))

    @property
    def floor(self) -> float:
        return float(self.tops[0])

    @property
    def bottoms(self) -> np.ndarray:
        return np.append(-math.inf, self.tops[:-1])

    @property
    def middles(self) -> np.ndarray:
        """The log10 p that stands for each cell. For the first cell it is the floor."""
        return np.append(self.floor, (self.tops[:-1] + self.tops[1:]) / 2)


@dataclass(frozen=True)
class Predictor:
    """The fitted line of one table.

    Attributes:
        centers: The prior mean of each row's β. An estimated row is left out of its own fit.
        scatter: σ, the standard deviation around the line.
    """

    cells: Cells
    centers: np.ndarray
    scatter: float

    @classmethod
    def fitted(cls, table: Table, cells: Cells) -> Predictor:
        """Fit the line to the estimated rows of a table. Without any, it is the guess itself."""
        rows = np.flatnonzero(table.estimated & table.measured)
        if not len(rows):
            return cls(cells, table.guess, _PRIOR_SCATTER)
        table = replace(table, guess=_supported_guesses(table, rows))
        guesses = table.guess[rows]
        design = np.stack([np.ones(len(table)), table.guess - guesses.mean()], 1)
        least_index, most_index = _index_ranges(table[rows], cells)
        fit = _censored_ridge_fit(design[rows], least_index - guesses, most_index - guesses)

        centers = table.guess + design @ fit.coefficients
        # Leaving row i out of a linear fit moves its own fitted value by -e_i h_i / (1 - h_i).
        centers[rows] -= fit.residuals * fit.leverages / (1 - fit.leverages)
        return cls(cells, centers, fit.scatter)

    def chances(
        self, table: Table, rows: np.ndarray, least: np.ndarray, most: np.ndarray
    ) -> np.ndarray:
        """Return the posterior [rows, cells], given that log10 p is from `least` to `most`."""
        cells = self.cells
        log_p = cells.middles * math.log(10)
        failures = table.failures[rows, None]
        successes = table.draws[rows, None] - failures

        log_posterior = self._log_prior(rows)
        log_posterior += failures * log_p
        log_posterior += successes * np.log(-np.expm1(log_p))
        is_ruled_out = (cells.tops < least[:, None]) | (cells.bottoms > most[:, None])
        log_posterior[is_ruled_out] = -math.inf
        return special.softmax(log_posterior, 1)

    def _log_prior(self, rows: np.ndarray) -> np.ndarray:
        """Return the logarithm of each cell's mass under each row's normal law, [rows, cells].

        The two outer cells get its tails. The others get its density at their middle, times their
        width.
        """
        # The index falls from each edge to the next, since p rises.
        edges = reliability_index(self.cells.tops[:-1])
        z_of_edges = (edges - self.centers[rows, None]) / self.scatter
        z_of_middles = (z_of_edges[:, :-1] + z_of_edges[:, 1:]) / 2
        widths = -np.diff(edges) / self.scatter
        inner = np.log(widths / math.sqrt(2 * math.pi)) - z_of_middles**2 / 2
        below_the_floor = special.log_ndtr(-z_of_edges[:, :1])
        certain_failure = special.log_ndtr(z_of_edges[:, -1:])
        return np.concatenate([below_the_floor, inner, certain_failure], 1)


def _supported_guesses(table: Table, estimated: np.ndarray) -> np.ndarray:
    """Return the guesses, with the blind ones replaced if few values support them.

    A score that never moves gives the farthest guess, whatever p is. Only estimates can tell what
    that guess stands for. Where most of those are flagged or bounds, it says no more than they do.
    """
    is_blind = ~table.has_moved & (table.guess >= LATENT_LIMIT)
    of_the_blind = table[estimated[is_blind[estimated]]]
    if not len(of_the_blind) or of_the_blind.has_value.mean() >= 0.5:
        return table.guess
    log10_p = np.where(table.estimated, table.rough, np.median(of_the_blind.rough))
    index = reliability_index(log10_p).clip(_CERTAIN_FAILURE, LATENT_LIMIT)
    return np.where(is_blind, index, table.guess)


def _index_ranges(table: Table, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the most β of each estimate. Both are its value, if it has one.

    An estimate that lies in one of the two outer cells is censored: it is that whole cell.
    """
    least, most = table.known_range()
    least = np.where(table.has_value, table.log10_p, least)
    most = np.where(table.has_value, table.log10_p, most)
    certain = cells.tops[-2]
    least = np.where(least <= cells.floor, -math.inf, np.minimum(least, certain))
    most = np.where(most >= certain, 0.0, np.maximum(most, cells.floor))
    return reliability_index(most), reliability_index(least)


class _RidgeFit(NamedTuple):
    """A fitted line.

    Attributes:
        coefficients: Its height a and its slope b.
        scatter: σ, the standard deviation around it.
        residuals: e_i, each row's expected response less its fitted value.
        leverages: h_i, the diagonal of the hat matrix.
    """

    coefficients: np.ndarray
    scatter: float
    residuals: np.ndarray
    leverages: np.ndarray


def _censored_ridge_fit(design: np.ndarray, low: np.ndarray, high: np.ndarray) -> _RidgeFit:
    """Regress responses that lie from `low` to `high` on the columns of the `design` matrix X."""
    # (XᵀX + Λ)⁻¹ Xᵀ takes the responses to the coefficients, where Λ has the ridge penalties.
    solver = np.linalg.solve(design.T @ design + np.diag(_PRIOR_WEIGHTS), design.T)
    fitted = np.zeros(len(design))
    scatter = _PRIOR_SCATTER
    for _ in range(_FITTING_STEPS):
        # The expectation step finds the moments of each response within its range.
        responses, variances = _truncated_normal_moments(fitted, scatter, low, high)
        # The maximisation step fits the line and σ to those moments.
        coefficients = solver @ responses
        fitted = design @ coefficients
        squares = np.square(responses - fitted).sum() + variances.sum()
        scatter = math.sqrt((squares + _PRIOR_SCATTER**2) / (len(design) + 1))
    return _RidgeFit(
        coefficients=coefficients,
        scatter=scatter,
        residuals=responses - fitted,
        leverages=(design * solver.T).sum(1),
    )


def _truncated_normal_moments(
    center: np.ndarray, scatter: float, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of normals that are known to lie from `low` to `high`.

    With the standardised ends s and t, and Z = Φ(t) - Φ(s), a standard normal has the mean
    m = (φ(s) - φ(t)) / Z and the variance 1 + (s φ(s) - t φ(t)) / Z - m².
    """
    start = np.clip((low - center) / scatter, -_FARTHEST_END, _FARTHEST_END)
    end = np.clip((high - center) / scatter, -_FARTHEST_END, _FARTHEST_END)
    mass = special.ndtr(end) - special.ndtr(start)
    # A value is a single point. For a range far out in a tail, its nearest end is all but exact.
    is_a_point = mass < _LEAST_MASS
    mass[is_a_point] = 1
    density_at_start = _normal_density(start) / mass
    density_at_end = _normal_density(end) / mass
    shift = density_at_start - density_at_end
    variance = (1 + start * density_at_start - end * density_at_end - shift**2).clip(0, 1)
    mean = np.where(is_a_point, center.clip(low, high), center + scatter * shift)
    return mean, np.where(is_a_point, 0.0, scatter**2 * variance)


def _normal_density(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
