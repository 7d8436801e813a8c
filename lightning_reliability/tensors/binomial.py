"""Exact bounds on a probability from counts."""

from typing import Any

import numpy as np
from scipy import special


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
