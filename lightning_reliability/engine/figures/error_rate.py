"""The mean of p over a set, with an interval that the plain draws back.

Plain draws of every input settle it where failures are common. Where they are rare, a stratified
sample of full estimates does. Both are unbiased, and they are weighed by their precision. Nothing
but plain draws can show that the sketches overlooked no weak input, so they give the upper end.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lightning_reliability.engine.figures.allocation import COMMON
from lightning_reliability.engine.figures.sample import Sample
from lightning_reliability.tensors.binomial import clopper_pearson, gamma_interval
from lightning_reliability.tensors.normal import Z_95

# A few values of p seldom show how far those of their stratum spread, so this relative variance
# is always added.
_UNSEEN_SPREAD = 0.25
# Full estimates are dropped if the plain draws would be this unlikely under them.
_IMPLAUSIBLE = 1e-3


class Interval(NamedTuple):
    value: float
    lower: float
    upper: float


class _Count(NamedTuple):
    """A sum of rates from plain draws, the most that one draw adds, and that one hit has added."""

    total: float
    variance: float
    step: float
    seen_step: float

    @classmethod
    def of(cls, hits: np.ndarray, draws: np.ndarray) -> _Count:
        rates = hits / draws
        variances = np.where(draws > 1, rates * (1 - rates) / np.maximum(draws - 1, 1), rates)
        steps = (1 / each.min(initial=np.inf) for each in (draws, draws[hits > 0]))
        return cls(rates.sum(), variances.sum(), *steps)

    def interval(self, tail: float = 0.025) -> Interval:
        variance = max(self.variance, min(self.total, self.seen_step) * self.seen_step)
        return Interval(self.total, *gamma_interval(self.total, variance, self.step, tail))


def error_rate(sample: Sample, offered: int) -> Interval:
    """Of all the `offered` inputs, of which the sample is a random part."""
    size = len(sample)
    value, lower, upper = _summed(sample) if sample.estimated.all() else _surveyed(sample)
    rate, below, above = value / size, (value - lower) / size, (upper - value) / size
    if size < offered:
        unseen = math.sqrt(1 - size / offered)
        spread = max(rate * float(sample.value.max()) - rate**2, 0) / size
        below = math.hypot(below, unseen * Z_95 * math.sqrt(spread))
        above = math.hypot(above, unseen * (float(clopper_pearson(rate * size, size)[1]) - rate))
    return Interval(rate, max(rate - below, 0.0), min(rate + above, 1.0))


def weighted(parts: Sequence[tuple[Interval, float]]) -> Interval:
    """The mean of independent parts of a set, each with its number of rows."""
    values, lowers, uppers = np.array([each for each, _ in parts]).T
    weights = np.array([size for _, size in parts]) / sum(size for _, size in parts)
    value = float(weights @ values)
    below, above = (float(np.linalg.norm(weights * (end - values))) for end in (lowers, uppers))
    return Interval(value, value - below, value + above)


def _summed(sample: Sample) -> Interval:
    """Every input has an estimate. Errors of sound ones average out, and mere bounds add up."""
    value, exact = sample.value, sample.sound & (sample.lower > -300)
    below = (value - np.where(exact | ~sample.sound, 10**sample.lower, 0)).clip(min=0)
    above = (10**sample.upper - value).clip(min=0)
    # Inputs with only a bound pool their plain draws, if that says more.
    pooled = above[~exact].sum()
    if (~exact).any() and sample.draws[~exact].all():
        plain = _Count.of(sample.hits[~exact], sample.draws[~exact]).interval()
        pooled = min(pooled, max(plain.upper - value[~exact].sum(), 0))
    total = float(value.sum())
    lower = total - np.linalg.norm(below[exact]) - below[~exact].sum()
    return Interval(total, float(lower), float(total + np.linalg.norm(above[exact]) + pooled))


def _surveyed(sample: Sample) -> Interval:
    """The inputs that fail anyway, less the draws that mend them, plus what the noise breaks."""
    wrong, right = sample[sample.clean_fails], sample[~sample.clean_fails]
    mended, broken = _Count.of(wrong.draws - wrong.hits, wrong.draws).interval(), _broken(right)
    value = len(wrong) - mended.value + broken.value
    return Interval(
        value,
        value
        - math.hypot(broken.value - broken.lower, min(mended.upper, len(wrong)) - mended.value),
        value + math.hypot(broken.upper - broken.value, mended.value - mended.lower),
    )


def _broken(sample: Sample) -> Interval:
    count = _Count.of(sample.hits, sample.draws)
    plain, (total, variance) = count.interval(), _stratified(sample)
    # The spread of a few estimates is often too small, which would cost many hits their say.
    # Hits are counted by their weight, since one on a row with few draws may outweigh all others.
    if sample.hits.sum() >= COMMON and count.total**2 >= COMMON / 3 * count.variance:
        return plain
    if not total or not count.interval(_IMPLAUSIBLE).lower <= total <= plain.upper:
        return plain
    # Both variances are taken at the level of the estimates, as far as the draws allow that. At its
    # own level, one chance hit would seem as sure as they are.
    step = count.variance / count.total if count.variance else count.step
    ours, theirs = variance / total**2, step / max(total, plain.lower)
    value = total + (count.total - total) * ours / (ours + theirs)
    lower = value * math.exp(-Z_95 * math.sqrt(ours * theirs / (ours + theirs)))
    return Interval(value, lower, plain.upper)


def _stratified(sample: Sample) -> tuple[float, float]:
    """The sum of p and its variance. A stratum without an estimate has only its plain draws."""
    total = variance = 0.0
    for stratum in np.unique(sample.stratum):
        own = sample[sample.stratum == stratum]
        if not own.estimated.any():
            count = _Count.of(own.hits, own.draws)
            total, variance = total + count.total, variance + count.variance
            continue
        known = own[own.estimated]
        values, weight = known.value, len(own) / len(known)
        spread = (
            values.var(ddof=1) if len(values) > 1 else values[0] ** 2
        ) + _UNSEEN_SPREAD * values.mean() ** 2
        errors = np.where(
            known.sound, (10**known.upper - values).clip(0, 3 * values) / Z_95, values
        )
        total += weight * values.sum()
        variance += len(own) * (weight - 1) * spread + weight**2 * (errors**2).sum()
    return total, variance
