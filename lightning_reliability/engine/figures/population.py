"""The mean of log10 p over the surveyed inputs, from their sketches and the panel's estimates.

The panel is a random part of the survey, so its estimates are regressed on its sketches and the
fit is applied to every sketch. A useless sketch then costs precision, and never truth.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from lightning_reliability.estimate import Estimate, Status, has_status
from lightning_reliability.report.comparison import sampling_variance
from lightning_reliability.tensors.normal import Z_95

# Multiples of the sketch that are tried. They matter only where the floor cuts it off.
_STRETCHES = np.geomspace(0.5, 3, 9)
# A smaller panel cannot afford to fit a line.
_FEWEST_TO_FIT = 8
# Before any data the slope is 1, give or take this much. It decides where the panel has no spread.
_SLOPE_ERROR = 0.5
# The least scatter, in decades, that is assumed when the data are weighed against that belief.
_LEAST_SCATTER = 0.5
# With this share of the panel at the floor, its spread says nothing of the few inputs above it.
_ALL_AT_THE_FLOOR = 0.9


@dataclass
class Population:
    """The regression estimate of the mean of log10 p, with its residuals.

    Attributes:
        residuals: Each panel input's distance from the fit without it; NaN where it failed.
        noise: The variance that simulation adds to the mean, even were every input in the panel.
        guesses: The corrected sketch of each surveyed input, the panel first.
        scatter: The standard deviation of the residuals.
        size: The number of inputs that the regression speaks for.
        leaning: The error that all estimates may share, which does not average out.
    """

    figures: dict[str, float]
    residuals: np.ndarray
    noise: float
    guesses: np.ndarray
    scatter: float
    size: int
    leaning: float = 0.0


@dataclass
class PreviousMean:
    """The last estimate of the mean, with its `residuals` by input id. Plain values only."""

    mean: float
    noise: float
    residuals: dict[str, float]


def population(
    estimate: Estimate, sketches: np.ndarray | None, size: int, copies: np.ndarray | None = None
) -> Population:
    """The figures of `size` inputs.

    Args:
        sketches: The log10 p of a random part of them, the panel first; NaN is none.
        copies: For each of those, the estimate of an input that is common; NaN for the others.
    """
    rows = size
    floor, count = math.log10(estimate.p_min), len(estimate)
    y, lower, upper = (
        each.numpy() for each in (estimate.log10_p, estimate.log10_lower, estimate.log10_upper)
    )
    flagged = has_status(estimate, Status.UNRELIABLE).numpy()
    known = ~(flagged & np.isinf(lower) & (upper == 0))
    if sketches is None or (known & ~np.isnan(sketches[:count])).sum() < _FEWEST_TO_FIT:
        sketches = None
    else:
        known &= ~np.isnan(sketches[:count])
        size = int((~np.isnan(sketches)).sum())
    n, residuals = int(known.sum()), np.full(count, np.nan)
    if not n:
        worst = _named(0.0, -floor / 2)
        return Population(worst, residuals, 0.0, np.zeros(count), -floor / 2, size)

    if sketches is None:
        guesses, slope_variance = np.full(count, y[known].mean()), 0.0
        residuals[known] = (y - guesses)[known] * n / max(n - 1, 1)
        unevenness, between = 1.0, 0.0
        mean = guesses[0]
    else:
        guesses, residuals[known], slope_variance = _regress(y, sketches, known, floor)
        # The left-out residuals carry what a line fitted to few inputs gets wrong on average.
        mean = np.nanmean(guesses) + residuals[known].mean() * (1 - n / size)
        unevenness = _unevenness(residuals[known], guesses, known)
        between = (np.nanvar(guesses) + np.nanvar(residuals)) * max(1 / size - 1 / rows, 0)
        if copies is not None:
            # The panel holds each input once, so its errors say nothing of a common one's.
            mean += np.nansum((copies - guesses - residuals[known].mean())[count:]) / size

    error = np.where(np.isinf(lower), 0.0, (y - lower) / Z_95)
    error = np.where(flagged, (upper - np.maximum(lower, floor)) / 4, error)[known]
    noise = float(np.mean(error**2)) / size
    # These errors lean the same way for every input, so they do not average out.
    shared = estimate.diagnostics.get("shared_error", estimate.log10_p * 0).nan_to_num(0.0).numpy()
    leaning = np.where(flagged[known], error, shared[known] / math.log(10)).mean()
    unseen = (
        (floor / 2 / n) ** 2 * (1 - n / size) * ((y[known] <= floor).mean() >= _ALL_AT_THE_FLOOR)
    )
    sampling = (
        sampling_variance(residuals[known], size, floor) + slope_variance
    ) * unevenness + unseen
    stderr = min(math.sqrt(sampling + between + noise + leaning**2), -floor)
    figures = _named(float(np.clip(mean, floor, 0)), stderr)
    return Population(
        figures, residuals, noise, guesses, float(np.nanstd(residuals)), size, float(leaning)
    )


def change(now: Population, ids: list[str], before: PreviousMean, floor: float) -> dict[str, float]:
    """The change of the mean. Inputs are paired, so what they keep from epoch to epoch cancels."""
    pairs = now.residuals - np.array([before.residuals.get(name, np.nan) for name in ids])
    pairs = pairs[~np.isnan(pairs)]
    variance = sampling_variance(pairs, now.size, floor) + now.noise + before.noise
    return {
        "population_change": now.figures["population_mean_log10_p"] - before.mean,
        "population_change_stderr": min(math.sqrt(variance), -floor),
    }


def as_earlier(now: Population, ids: list[str]) -> PreviousMean:
    residuals = zip(ids, now.residuals.tolist(), strict=True)
    known = {name: value for name, value in residuals if not math.isnan(value)}
    return PreviousMean(now.figures["population_mean_log10_p"], now.noise, known)


def _named(mean: float, stderr: float) -> dict[str, float]:
    return {"population_mean_log10_p": mean, "population_mean_stderr": stderr}


def _unevenness(residuals: np.ndarray, guesses: np.ndarray, known: np.ndarray) -> float:
    """A factor on the variance for a panel that is short of deep inputs, which scatter the most."""
    scale = (1 - guesses.clip(max=0)) ** 2
    own, squares = scale[: len(known)][known], residuals**2 + 1e-30
    pooled = squares.sum() / own.sum() * np.nanmean(scale)
    return max(1.0, float(pooled / squares.mean()))


def _regress(
    y: np.ndarray, sketches: np.ndarray, known: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Fitted values for all, the panel's left-out residuals, and what the slope's error adds."""
    y, fits = y[known], []
    for stretch in _STRETCHES:
        feature = np.maximum(stretch * sketches, floor)
        feature = feature - feature[: len(known)][known].mean()
        own, centered = feature[: len(known)][known], y - y.mean()
        spread = own @ own
        plain = centered - own * (own @ centered) / max(spread, 1e-12)
        belief = max(plain.var(), _LEAST_SCATTER**2) / _SLOPE_ERROR**2
        slope = (own @ centered + belief) / (spread + belief)
        left_out = (centered - slope * own) / (1 - 1 / len(y) - own**2 / (spread + belief)).clip(
            0.1
        )
        slope_variance = np.nanmean(feature) ** 2 * _SLOPE_ERROR**2 * belief / (spread + belief)
        # Beyond the panel's range nothing shows that the line still holds.
        outside = np.nanmean(np.abs(feature - feature.clip(own.min(), own.max())))
        slope_variance += (_SLOPE_ERROR * slope * outside) ** 2
        fits.append((y.mean() + slope * feature, left_out, float(slope_variance)))
    # Where nothing tells the stretches apart, the one nearest to 1 is taken.
    losses = np.array([fit[1] @ fit[1] for fit in fits]) + 1e-6 * np.abs(np.log(_STRETCHES))
    return fits[int(losses.argmin())]
