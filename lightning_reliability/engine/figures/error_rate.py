"""The mean of p over a set, with an interval that the plain draws back.

Let s_i be the share of the set that row i stands for. The rate Σ s_i p_i is split into

    the share of rows that are wrong without noise
    - the share of draws that mend such a row
    + the share of draws that break a row that is right

Each of the last two is a weighted count, with Fay and Feuer's gamma interval. The intervals of
independent terms are joined side by side, in quadrature (the MOVER method).

Plain draws of every row settle the last term where failures are common. Where they are rare, the
full estimates do, and the two are weighed by their precision. Nothing but plain draws can show that
the guesses overlooked no weak row, so they give the upper end unless every row was estimated.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lightning_reliability.engine.figures.assisted import Domain, Interval
from lightning_reliability.engine.table import RULED_OUT, Table
from lightning_reliability.tensors.bounds import clopper_pearson, gamma_interval
from lightning_reliability.tensors.normal import Z_95

# From this many draws that changed a result, plain draws are the best way to the error rate.
COMMON_FAILURES = 30
# Each end of a 95% interval is wrong with this chance.
_TAIL = 0.025
# A relative difference below this is mere rounding.
_ROUNDING = 1e-9


class _WeightedCount(NamedTuple):
    """The sum Σ s_i k_i / n_i, where row i has k_i events in n_i plain draws and the share s_i.

    Attributes:
        variance: Its binomial variance. A row with a single draw is given a Poisson variance.
        step: The most that one event could add, which is the largest s_i / n_i.
        largest_event: The most that one event has added.
    """

    total: float
    variance: float
    step: float
    largest_event: float

    @classmethod
    def of(cls, events: np.ndarray, draws: np.ndarray, shares: np.ndarray) -> _WeightedCount:
        rates = events / draws
        variances = np.where(draws > 1, rates * (1 - rates) / np.maximum(draws - 1, 1), rates)
        steps = shares / draws
        return cls(
            total=float(shares @ rates),
            variance=float(shares**2 @ variances),
            step=float(steps.max(initial=0)),
            largest_event=float(steps[events > 0].max(initial=0)),
        )

    def interval(self, tail: float = _TAIL) -> Interval:
        """Return the sum with its gamma interval, each end of which is wrong with chance `tail`."""
        # Rows whose draws were all events show no variance, so that of one event is the least.
        least_variance = min(self.total, self.largest_event) * self.largest_event
        variance = max(self.variance, least_variance)
        return Interval(self.total, *gamma_interval(self.total, variance, self.step, tail))


def changed_draws(table: Table) -> float:
    """Return how many plain draws have broken a row that is right, or mended one that is wrong."""
    return float(np.where(table.clean_fails, table.draws - table.failures, table.failures).sum())


def error_rate(rows: Table, domain: Domain) -> Interval:
    """Return the error rate of a domain. Its `rows` are all the measured ones with a weight."""
    shares = rows.weight / rows.weight.sum()
    if rows.draws.all():
        of_these_rows = _from_draws(rows, shares, domain)
    else:
        of_these_rows = _from_estimates(rows, shares)
    rate, lower, upper = _with_unseen_rows(of_these_rows, rows, shares, domain.size)
    # Rounding can leave a trace of the rate where the lower end is really zero.
    lower = lower if lower > _ROUNDING * rate else 0.0
    return Interval(min(rate, 1.0), lower, min(upper, 1.0))


def _from_draws(rows: Table, shares: np.ndarray, domain: Domain) -> Interval:
    """Return the share that is wrong anyway, less what the noise mends, plus what it breaks."""
    is_wrong = rows.clean_fails
    wrong_share = float(shares[is_wrong].sum())
    mending_draws = (rows.draws - rows.failures)[is_wrong]
    mended = _WeightedCount.of(mending_draws, rows.draws[is_wrong], shares[is_wrong]).interval()
    broken = _broken_share(rows[~is_wrong], shares[~is_wrong], domain)

    rate = max(wrong_share - mended.value, 0.0) + broken.value
    below = math.hypot(broken.value - broken.lower, min(mended.upper, wrong_share) - mended.value)
    above = math.hypot(broken.upper - broken.value, mended.value - mended.lower)
    return Interval(rate, rate - below, rate + above)


def _broken_share(right: Table, shares: np.ndarray, domain: Domain) -> Interval:
    """Return Σ s_i p_i over the rows that are `right` without noise."""
    count = _WeightedCount.of(right.failures, right.draws, shares)
    counted = count.interval()
    if right.failures.sum() >= COMMON_FAILURES or not len(right):
        return counted

    estimated = Interval(*map(float, domain.mean_of(domain.p_where_right)))
    least_plausible = count.interval(RULED_OUT).lower
    is_contradicted = estimated.upper < least_plausible or estimated.value > counted.upper
    if is_contradicted:
        return counted

    upper = counted.upper
    if right.estimated.all():
        upper = min(upper, estimated.upper, _upper_by_all_draws(right, shares))
    if not estimated.value or not right.has_value.any():
        return Interval(min(counted.value, upper), min(counted.lower, upper), upper)
    rate = max(_precision_weighted_mean(estimated, counted, count), least_plausible)
    lower = max(estimated.lower, counted.lower)
    return Interval(rate, min(lower, rate), max(upper, rate))


def _upper_by_all_draws(rows: Table, shares: np.ndarray) -> float:
    """Return the upper end by the rounds and the plain draws of the estimates together.

    An estimator draws more or less by what it sees. So only as many of its draws count as every row
    has had, though all of its failures do.
    """
    draws = rows.draws + rows.later_draws.min()
    failures = np.minimum(rows.failures + rows.later_failures, draws)
    return float(_WeightedCount.of(failures, draws, shares).interval().upper)


def _precision_weighted_mean(
    estimated: Interval, counted: Interval, count: _WeightedCount
) -> float:
    """Average the rate by the estimates and that by the draws, by inverse relative variance.

    A count at the level μ has the relative variance w / μ, where w is what a typical event adds.
    μ is taken from the estimates, as far as the draws allow that. At its own level, one chance
    failure would seem as sure as the estimates are. The estimates' error is the side of their
    interval that faces the count. The upper side can span decades, so it is taken as a logarithm.
    """
    typical_event = count.variance / count.total if count.variance else count.step
    variance_of_draws = typical_event / max(estimated.value, counted.lower)
    if counted.value > estimated.value:
        reach = math.log(estimated.upper / estimated.value)
    else:
        reach = 1 - max(estimated.lower, 0) / estimated.value
    variance_of_estimates = (reach / Z_95) ** 2
    weight_of_draws = variance_of_estimates / (variance_of_estimates + variance_of_draws)
    return estimated.value + (counted.value - estimated.value) * weight_of_draws


def _from_estimates(rows: Table, shares: np.ndarray) -> Interval:
    """Return Σ s_i p_i where some rows have no plain draws.

    The errors of estimates that have a value are independent, and add in quadrature. Mere bounds
    add up in full.
    """
    least_log10_p, most_log10_p = rows.known_range()
    least = 10**least_log10_p
    most = 10**most_log10_p
    best = rows.best_p
    is_independent = rows.has_value & (least > 0)

    def reach(gaps: np.ndarray) -> float:
        weighted = shares * gaps.clip(min=0)
        return float(np.linalg.norm(weighted[is_independent]) + weighted[~is_independent].sum())

    rate = float(shares @ best)
    return Interval(rate, rate - reach(best - least), rate + reach(most - best))


def _with_unseen_rows(rate: Interval, rows: Table, shares: np.ndarray, size: float) -> Interval:
    """Add the sampling error of the rows that stand for others, which were never looked at.

    Those rows have the share W of the `size` rows N, the mean p̄, and Kish's effective number
    n = W² / Σ s_i². Their error weighs W √(1 - n / (W N)), which allows for a finite population.
    Upward it reaches to Clopper and Pearson's bound for n p̄ failures in n, since an unseen row may
    have any p. Downward it is normal, with the Bhatia-Davis bound p̄ (max p - p̄) on the variance.
    """
    stands_for_others = shares * size > 1 + _ROUNDING
    if not stands_for_others.any():
        return rate
    sample_p = rows.best_p[stands_for_others]
    sample_shares = shares[stands_for_others]
    total_share = float(sample_shares.sum())
    effective_rows = total_share**2 / float(sample_shares @ sample_shares)
    mean_p = rate.value
    if total_share < 1 - _ROUNDING:
        mean_p = min(float(sample_shares @ sample_p), rate.value) / total_share

    error_weight = total_share * math.sqrt(max(1 - effective_rows / (total_share * size), 0))
    variance_of_mean = max(mean_p * float(sample_p.max()) - mean_p**2, 0) / effective_rows
    _, highest_mean = clopper_pearson(mean_p * effective_rows, effective_rows)
    below = math.hypot(rate.value - rate.lower, error_weight * Z_95 * math.sqrt(variance_of_mean))
    above = math.hypot(rate.upper - rate.value, error_weight * (float(highest_mean) - mean_p))
    return Interval(rate.value, rate.value - below, rate.value + above)
