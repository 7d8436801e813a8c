"""Tests of whether one input fails more often under one model than under another.

Each test gives a p-value for every row, and `discoveries` picks the rows to believe.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from lightning_reliability.tensors.normal import Z_95

# A list joins the discoveries of the draws and of the estimates, so each gets half of its 5%.
_FALSE_DISCOVERIES = 0.05 / 2
# A spread and a correlation take this many draws, with one degree of freedom to spare.
FEWEST_DRAWS = 3
# Scores are not normal, so two models' indices differ somewhat even where their p is the same, and
# more so far out. This allowance keeps the false discoveries in bounds for a skew of up to 3.
_ALLOWANCE_FOR_SKEW = 0.25
# Less of one score's variance than this, beside what the other explains, is rounding.
_ROUNDING = 1e-6


def grown_by_the_draws(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return the mask of the rows whose paired draws show that p has grown.

    Both arguments are scores [rows, rounds], with NaN where a draw was not made. A row must fail
    on more draws than it did, so the scores can sharpen what the counts show, and never contradict
    them.
    """
    is_paired = ~np.isnan(before + after)
    broken = (is_paired & (before < 0) & (after >= 0)).sum(1)
    mended = (is_paired & (before >= 0) & (after < 0)).sum(1)
    by_counts = stats.binom.sf(broken - 1, broken + mended, 0.5)
    by_scores = _p_values_of_the_scores(before, after, is_paired)
    # Taking the better of two tests doubles the chance of a fluke.
    p_values = np.where(broken > mended, 2 * np.minimum(by_counts, by_scores), 1.0)

    # A row whose draws all pass, or all fail, cannot be a discovery and need not count as a test.
    any_fails = ((before >= 0) | (after >= 0)).any(1)
    any_passes = ((before < 0) | (after < 0)).any(1)
    return discoveries(p_values, among=np.logical_and(any_fails, any_passes))


def grown_by_the_estimates(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Return the mask of the rows whose estimates show that p has grown.

    Both arguments are [3, rows]: each log10 p with the lower and the upper end of its interval, or
    NaN where there is no estimate. The two intervals of a row must not even touch.
    """
    value_before, _, upper_before = before
    value_after, lower_after, _ = after
    half_width = np.hypot(upper_before - value_before, value_after - lower_after)
    with np.errstate(divide="ignore", invalid="ignore"):
        p_values = stats.norm.sf(Z_95 * (value_after - value_before) / half_width)
    p_values = np.where(lower_after > upper_before, p_values, 1.0)
    return discoveries(p_values, among=~np.isnan(value_before + value_after))


def discoveries(p_values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return the mask of the rows that Benjamini and Hochberg's procedure picks `among` some."""
    picked = np.zeros(len(p_values), dtype=bool)
    if among.any():
        adjusted = stats.false_discovery_control(p_values[among].clip(max=1))
        picked[among] = adjusted <= _FALSE_DISCOVERIES
    return picked


def _p_values_of_the_scores(
    before: np.ndarray, after: np.ndarray, is_paired: np.ndarray
) -> np.ndarray:
    """Test whether each row's mean score over its spread has grown. Without a spread, give one.

    That ratio is Φ⁻¹(p) for a normal score. The two models' outputs may be on different scales, so
    this is a paired t-test after one has been brought to the other's spread.
    """
    p_values = np.ones(len(before))
    pair = np.where(is_paired, np.stack([before, after]).astype(float), np.nan)
    varies = np.fmax.reduce(pair, 2, initial=-np.inf) > np.fmin.reduce(pair, 2, initial=np.inf)
    rows = np.flatnonzero(varies.all(0) & (is_paired.sum(1) >= FEWEST_DRAWS))
    if not len(rows):
        return p_values

    before, after = pair[:, rows]
    draws = is_paired[rows].sum(1)
    scale = _relative_scale(before, after, draws)
    # From here on both are in the units of `before`, and so share its variance.
    after = after / scale.factor[:, None]
    variance, _ = _moderated(np.nanvar(before, 1, ddof=1), draws - 1.0)
    ratio_before = np.nanmean(before, 1) / np.sqrt(variance)
    ratio_after = np.nanmean(after, 1) / np.sqrt(variance)
    # A scale that was fitted to the row itself has used up a degree of freedom.
    freedom = draws - 1 - scale.own_share
    scatter = np.nanvar(after - before, 1) * draws / freedom
    scatter, freedom = _moderated(scatter.clip(min=_ROUNDING * variance), freedom)

    allowance = _ALLOWANCE_FOR_SKEW * (1 + (ratio_before * ratio_after).clip(min=0))
    from_the_means = scatter / variance / draws
    from_the_scale = scale.log_variance * ((ratio_before + ratio_after) / 2) ** 2
    # The allowance is in standard deviations, and those are themselves known only roughly.
    from_the_allowance = allowance**2 / (2 * draws)
    error = np.sqrt(from_the_means + from_the_scale + from_the_allowance)
    p_values[rows] = stats.t.sf((ratio_after - ratio_before - allowance) / error, freedom)
    return p_values


class _RelativeScale(NamedTuple):
    """How many times wider one model's scores spread than another's, for each row.

    Attributes:
        log_variance: The squared error of the factor's logarithm.
        own_share: How far it rests on the row's own draws, and not on the other rows.
    """

    factor: np.ndarray
    log_variance: np.ndarray
    own_share: np.ndarray


def _relative_scale(before: np.ndarray, after: np.ndarray, draws: np.ndarray) -> _RelativeScale:
    """Compare the spreads, and pull the rows together as far as chance explains how they differ."""
    before = before - np.nanmean(before, 1, keepdims=True)
    after = after - np.nanmean(after, 1, keepdims=True)
    squares_before = np.nansum(before**2, 1)
    squares_after = np.nansum(after**2, 1)
    shared = np.nansum(before * after, 1) ** 2 / (squares_before * squares_after)
    unshared, _ = _moderated(
        (1 - shared).clip(min=_ROUNDING) * (draws - 1) / (draws - 2), draws - 2
    )

    # Two spreads err alike as far as the scores move together, and that part cancels.
    by_chance = unshared.clip(max=1) * special.polygamma(1, (draws - 1) / 2) / 2
    log_factor = np.log(squares_after / squares_before) / 2
    between_rows = max(log_factor.var() - by_chance.mean(), _ROUNDING)
    own_share = between_rows / (between_rows + by_chance)
    pooled = log_factor.mean() + own_share * (log_factor - log_factor.mean())
    log_variance = by_chance * (own_share + (1 - own_share) / len(draws))
    return _RelativeScale(np.exp(pooled), log_variance, own_share)


def _moderated(variances: np.ndarray, freedom: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pull the rows' variances toward their common value, and return their new degrees of freedom.

    This is Smyth's moderation. The more alike the rows are, the more each learns from the others,
    which is what lets a handful of draws show a change.
    """
    if len(variances) < 2:
        return variances, freedom
    logs = np.log(variances) - special.digamma(freedom / 2) + np.log(freedom / 2)
    scatter_beyond_chance = logs.var(ddof=1) - special.polygamma(1, freedom / 2).mean()

    def excess(shared_freedom: float) -> float:
        return float(special.polygamma(1, shared_freedom / 2) - scatter_beyond_chance)

    shared_freedom = float(freedom.sum())
    if excess(shared_freedom) < 0:
        shared_freedom = optimize.brentq(excess, _ROUNDING, shared_freedom)
    common = np.exp(logs.mean() + special.digamma(shared_freedom / 2)) / (shared_freedom / 2)
    total_freedom = shared_freedom + freedom
    return (shared_freedom * common + freedom * variances) / total_freedom, total_freedom
