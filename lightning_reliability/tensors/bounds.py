"""Bounds on a mean that hold at any sample size: exact ones from counts, and others by betting."""

import math
from typing import Any

import numpy as np
from scipy import optimize, special

# The most of the wealth that one value can take.
_MOST_AT_STAKE = 0.95


def clopper_pearson(hits: Any, trials: Any, tail: float = 0.025) -> tuple[Any, Any]:
    """Each is wrong with the chance `tail` at most. `hits` may be a sum of values in [0, 1]."""
    misses = np.maximum(trials - hits, 0)
    lower = np.where(hits > 0, special.betaincinv(np.maximum(hits, 1e-9), misses + 1, tail), 0.0)
    upper = special.betaincinv(hits + 1, np.maximum(misses, 1e-9), 1 - tail)
    return lower, np.where(misses > 0, upper, 1.0)


def gamma_interval(
    total: float, variance: float, step: float, tail: float = 0.025
) -> tuple[float, float]:
    """Fay and Feuer's bounds on a weighted count, to which one more event adds at most `step`."""

    def quantile(level: float, mean: float, spread: float) -> float:
        if not mean or not spread:
            return mean
        return float(special.gammaincinv(mean**2 / spread, level) * spread / mean)

    return quantile(tail, total, variance), quantile(1 - tail, total + step, variance + step**2)


def betting_upper_bound(values: np.ndarray, tail: float) -> float:
    """Below the true mean with the chance `tail` at most. The order of `values` must be random."""
    values, goal = values.astype(float), -math.log(tail)
    if not len(values):
        return 1.0
    # Each bet is sized by the values before it, beginning from the widest law that there is.
    seen = np.arange(1, len(values) + 1)
    means = (0.5 + np.cumsum(values)) / (seen + 1)
    variances = (0.25 + np.cumsum(np.append(0, (values - means)[:-1] ** 2))) / seen
    bets = np.sqrt(2 * goal / (len(values) * variances))

    def excess(mean: float) -> float:
        stakes = np.minimum(bets, _MOST_AT_STAKE / (1 - mean))
        return float(np.cumsum(np.log1p(stakes * (mean - values))).max()) - goal

    if excess(top := 1 - 1e-12) < 0:
        return 1.0
    # No bound is given below the values' own mean, which only makes it safer.
    low = min(float(values.mean()), top)
    return low if excess(low) >= 0 else float(optimize.brentq(excess, low, top, rtol=1e-4))


def betting_lower_bound(values: np.ndarray, tail: float) -> float:
    return 1 - betting_upper_bound(1 - values.astype(float), tail)


def values_needed(values: np.ndarray, limit: float, tail: float) -> float:
    """About how many values like these would show a mean below `limit`; infinite if none would."""
    if not len(values):
        values = np.zeros(1)
    if values.mean() >= limit:
        return math.inf
    stakes = _MOST_AT_STAKE / (1 - limit) * np.geomspace(1e-4, 1, 40)
    growth = max(float(np.log1p(each * (limit - values.astype(float))).mean()) for each in stakes)
    # Bets that are learnt on the way, and luck, take this many more than the best one would.
    return 1.5 * -math.log(tail) / growth if growth > 0 else math.inf
