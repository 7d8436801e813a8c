"""The mean of p over a set, with an interval that the plain draws back.

Plain draws of every row settle it where failures are common. Where they are rare, the full
estimates do, and the two are weighed by their precision. Nothing but plain draws can show that the
guesses overlooked no weak row, so they give the upper end unless every row was estimated.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lightning_reliability.engine.figures.assisted import Domain, Interval
from lightning_reliability.engine.table import Table
from lightning_reliability.tensors.bounds import clopper_pearson, gamma_interval
from lightning_reliability.tensors.normal import Z_95

# From this many draws that changed a result, plain draws are the best way to the error rate.
COMMON = 30
# Full estimates are dropped if the plain draws would be this unlikely under them.
_IMPLAUSIBLE = 1e-3


class _Count(NamedTuple):
    """A weighted sum of rates from plain draws.

    Attributes:
        step: The most that one draw adds.
        seen_step: The most that one event has added.
    """

    total: float
    variance: float
    step: float
    seen_step: float

    @classmethod
    def of(cls, events: np.ndarray, draws: np.ndarray, shares: np.ndarray) -> _Count:
        rates = events / draws
        variances = np.where(draws > 1, rates * (1 - rates) / np.maximum(draws - 1, 1), rates)
        steps = shares / draws
        return cls(
            total=float(shares @ rates),
            variance=float(shares**2 @ variances),
            step=float(steps.max(initial=0)),
            seen_step=float(steps[events > 0].max(initial=0)),
        )

    def interval(self, tail: float = 0.025) -> Interval:
        variance = max(self.variance, min(self.total, self.seen_step) * self.seen_step)
        return Interval(self.total, *gamma_interval(self.total, variance, self.step, tail))


def changed_draws(table: Table) -> float:
    """How many plain draws have broken a row that is right, or mended one that is wrong."""
    return float(np.where(table.clean_fails, table.draws - table.failures, table.failures).sum())


def error_rate(rows: Table, domain: Domain) -> Interval:
    """The error rate of a domain, whose measured `rows` are given with all that have a weight."""
    shares = rows.weight / rows.weight.sum()
    rate = _from_draws(rows, shares, domain) if rows.draws.all() else _from_estimates(rows, shares)
    value, lower, upper = _with_unseen_rows(rate, rows, shares, domain.size)
    # Rounding can leave a trace of the value where the lower end is really zero.
    return Interval(min(value, 1.0), lower if lower > 1e-9 * value else 0.0, min(upper, 1.0))


def _from_draws(rows: Table, shares: np.ndarray, domain: Domain) -> Interval:
    """The rows that fail anyway, less the draws that mend them, plus what the noise breaks."""
    wrong = rows.clean_fails
    wrong_share = float(shares[wrong].sum())
    mending = (rows.draws - rows.failures)[wrong]
    mended = _Count.of(mending, rows.draws[wrong], shares[wrong]).interval()
    broken = _broken(rows[~wrong], shares[~wrong], domain)
    value = max(wrong_share - mended.value, 0.0) + broken.value
    below = math.hypot(broken.value - broken.lower, min(mended.upper, wrong_share) - mended.value)
    above = math.hypot(broken.upper - broken.value, mended.value - mended.lower)
    return Interval(value, value - below, value + above)


def _broken(right: Table, shares: np.ndarray, domain: Domain) -> Interval:
    count = _Count.of(right.failures, right.draws, shares)
    plain = count.interval()
    if right.failures.sum() >= COMMON or not len(right):
        return plain
    estimate = Interval(*map(float, domain.mean_of(domain.p_where_right)))
    if estimate.upper < count.interval(_IMPLAUSIBLE).lower or estimate.value > plain.upper:
        return plain
    upper = min(plain.upper, estimate.upper) if right.estimated.all() else plain.upper
    if not (estimate.value and right.has_value.any()):
        return Interval(min(plain.value, upper), min(plain.lower, upper), upper)
    # The estimates and the draws are averaged, each weighed by the other's relative variance.
    # Both variances are taken at the level of the estimates, as far as the draws allow that.
    # At its own level, one chance failure would seem as sure as they are.
    step = count.variance / count.total if count.variance else count.step
    of_estimates = ((1 - max(estimate.lower, 0) / estimate.value) / Z_95) ** 2
    of_draws = step / max(estimate.value, plain.lower)
    say_of_draws = of_estimates / (of_estimates + of_draws)
    value = estimate.value + (plain.value - estimate.value) * say_of_draws
    value = max(value, count.interval(_IMPLAUSIBLE).lower)
    return Interval(value, min(max(estimate.lower, plain.lower), value), max(upper, value))


def _from_estimates(rows: Table, shares: np.ndarray) -> Interval:
    """Without rounds of draws. The errors of values average out, and mere bounds add up."""
    least, most = (10**end for end in rows.known_range())
    best = rows.best_p
    independent = rows.has_value & (least > 0)

    def reach(gaps: np.ndarray) -> float:
        weighted = shares * gaps.clip(min=0)
        return float(np.linalg.norm(weighted[independent]) + weighted[~independent].sum())

    value = float(shares @ best)
    return Interval(value, value - reach(best - least), value + reach(most - best))


def _with_unseen_rows(rate: Interval, rows: Table, shares: np.ndarray, size: float) -> Interval:
    """Widen the interval where rows stand for others that were never looked at."""
    stands_for_others = shares * size > 1 + 1e-9
    if not stands_for_others.any():
        return rate
    values = rows.best_p[stands_for_others]
    own_shares = shares[stands_for_others]
    part = float(own_shares.sum())
    count = part**2 / float(own_shares @ own_shares)
    mean = min(float(own_shares @ values), rate.value) / part if part < 1 - 1e-9 else rate.value
    unseen = part * math.sqrt(max(1 - count / (part * size), 0))
    spread = max(mean * float(values.max()) - mean**2, 0) / count
    highest = float(clopper_pearson(mean * count, count)[1])
    below = math.hypot(rate.value - rate.lower, unseen * Z_95 * math.sqrt(spread))
    above = math.hypot(rate.upper - rate.value, unseen * (highest - mean))
    return Interval(rate.value, rate.value - below, rate.value + above)
