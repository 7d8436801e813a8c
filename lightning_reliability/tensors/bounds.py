"""Confidence bounds for the chance of a rare event, where the normal approximation fails.

A plain count takes `clopper_pearson`, a weighted count takes `gamma_interval`, and the mean of any
values in [0, 1] takes the betting bounds. Throughout, `tail` is the largest chance that one bound
lies on the wrong side of the truth.
"""

import math
from typing import Any

import numpy as np
from scipy import optimize, special

# One bet can lose at most this share of the wealth.
_MOST_AT_STAKE = 0.95
# The largest mean that is bet against. At 1 the limit on the stakes would divide by zero.
_LARGEST_MEAN = 1 - 1e-12
# Learning the stakes on the way, and luck, take this many times the values of the best fixed stake.
_COST_OF_LEARNING = 1.5


def clopper_pearson(hits: Any, trials: Any, tail: float = 0.025) -> tuple[Any, Any]:
    """Return the exact lower and upper bound on the chance of a hit, for numbers or arrays.

    `hits` may also be a sum of values in [0, 1].
    """
    misses = np.maximum(trials - hits, 0)
    # The beta law needs positive parameters. Where one is zero, the last line sets the bound.
    lower = special.betaincinv(np.maximum(hits, 1e-9), misses + 1, tail)
    upper = special.betaincinv(hits + 1, np.maximum(misses, 1e-9), 1 - tail)
    return np.where(hits > 0, lower, 0.0), np.where(misses > 0, upper, 1.0)


def gamma_interval(
    total: float, variance: float, step: float, tail: float = 0.025
) -> tuple[float, float]:
    """Return Fay and Feuer's lower and upper bound on a weighted count of events.

    Args:
        total: The sum of the weights of the events that were seen.
        variance: The variance of that sum.
        step: The most that one more event could add to it.
    """
    lower = _gamma_quantile(tail, total, variance)
    upper = _gamma_quantile(1 - tail, total + step, variance + step**2)
    return lower, upper


def _gamma_quantile(level: float, mean: float, variance: float) -> float:
    """Return the quantile at `level` of the gamma law with this mean and variance."""
    if mean == 0 or variance == 0:
        return mean
    return float(special.gammaincinv(mean**2 / variance, level) * variance / mean)


def betting_upper_bound(values: np.ndarray, tail: float) -> float:
    """Return an upper bound on the true mean of values in [0, 1], whose order must be random.

    A gambler bets that the mean is below m. With the stake λᵢ on the value xᵢ, the wealth is the
    running product of 1 + λᵢ·(m - xᵢ). If m is the true mean, the wealth ever reaches 1 / tail with
    a chance of at most `tail`. The bound is the least m at which it does.
    """
    values = values.astype(float)
    log_goal = -math.log(tail)
    if len(values) == 0:
        return 1.0
    wanted_stakes = _stakes(values, log_goal)

    def log_wealth_over_goal(mean: float) -> float:
        stakes = np.minimum(wanted_stakes, _MOST_AT_STAKE / (1 - mean))
        log_wealth = np.cumsum(np.log1p(stakes * (mean - values)))
        return float(log_wealth.max()) - log_goal

    if log_wealth_over_goal(_LARGEST_MEAN) < 0:
        return 1.0
    # No bound is given below the values' own mean, which only makes it safer.
    sample_mean = min(float(values.mean()), _LARGEST_MEAN)
    if log_wealth_over_goal(sample_mean) >= 0:
        return sample_mean
    return float(optimize.brentq(log_wealth_over_goal, sample_mean, _LARGEST_MEAN, rtol=1e-4))


def betting_lower_bound(values: np.ndarray, tail: float) -> float:
    """Return a lower bound on the true mean of values in [0, 1], whose order must be random."""
    return 1 - betting_upper_bound(1 - values.astype(float), tail)


def _stakes(values: np.ndarray, log_goal: float) -> np.ndarray:
    """Return the stake on each of the n values: λᵢ = √(2·log_goal / (n·σᵢ²)).

    The variance σᵢ² is that of the values before the i-th. It starts from the widest law on [0, 1],
    which has a mean of 0.5 and a variance of 0.25.
    """
    counts = np.arange(1, len(values) + 1)
    running_means = (0.5 + np.cumsum(values)) / (counts + 1)
    earlier_squares = np.append(0, (values - running_means)[:-1] ** 2)
    variances = (0.25 + np.cumsum(earlier_squares)) / counts
    return np.sqrt(2 * log_goal / (len(values) * variances))


def values_needed(values: np.ndarray, limit: float, tail: float) -> float:
    """Return about how many values like these bring `betting_upper_bound` below `limit`.

    The result is infinite if no number of them would.
    """
    if len(values) == 0:
        values = np.zeros(1)
    if values.mean() >= limit:
        return math.inf
    gains = limit - values.astype(float)
    fixed_stakes = _MOST_AT_STAKE / (1 - limit) * np.geomspace(1e-4, 1, 40)
    best_growth = max(float(np.log1p(stake * gains).mean()) for stake in fixed_stakes)
    if best_growth > 0:
        return _COST_OF_LEARNING * -math.log(tail) / best_growth
    return math.inf
