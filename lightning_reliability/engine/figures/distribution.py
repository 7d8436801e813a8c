"""The distribution of p over a set. The estimate nearest in its guess stands for each input."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import stats

from lightning_reliability.engine.figures.error_rate import Interval
from lightning_reliability.engine.figures.sample import Sample
from lightning_reliability.tensors.binomial import clopper_pearson
from lightning_reliability.tensors.normal import Z_95

_MOST_THRESHOLDS = 31
# A plain draw that failed shows that p is above a threshold, if it would have been this unlikely.
_UNLIKELY = 1e-3


class Distribution:
    """`offered` is the number of inputs of which the sample is a random part."""

    def __init__(self, sample: Sample, offered: int) -> None:
        # Equal guesses keep the random order of choice, which must not favour the panel's end.
        order = np.lexsort((np.random.default_rng(0).random(len(sample)), sample.weakness))
        places = np.flatnonzero(sample.estimated[order])
        edges = np.concatenate([[-0.5], (places[1:] + places[:-1]) / 2, [len(sample) - 0.5]])
        self._sample, self._known = sample, sample[order[places]]
        self._weights = np.diff(edges) / len(sample) if len(places) else np.zeros(0)
        # The share of each estimate's weight that is other inputs than itself.
        self._others = (1 - 1 / (self._weights * max(offered, len(sample)))).clip(min=0)
        self._unsurveyed = 1 - len(sample) / max(offered, len(sample))

    def _variance(self, values: np.ndarray) -> float:
        """Of a weighted mean. Neighbours' differences tell how much inputs of one guess vary."""
        steps = np.diff(values) ** 2 / 2
        local = (
            (np.append(steps[:1], steps) + np.append(steps, steps[-1:])) / 2 if len(steps) else 0
        )
        between = np.cov(values, aweights=self._weights, ddof=0) / len(self._sample)
        return float((self._weights**2 * self._others * local).sum() + self._unsurveyed * between)

    def _share(self, holds: np.ndarray) -> Interval:
        value, error = float(self._weights @ holds), Z_95 * math.sqrt(self._variance(holds * 1.0))
        # However well neighbours agree, a share of about 3 / n may differ unseen.
        others = float(self._weights @ self._others)
        unseen = others * float(clopper_pearson(0, 1 / (self._weights**2).sum())[1])
        reach = math.hypot(error, unseen)
        return Interval(value, max(value - reach, 0.0), min(value + reach, 1.0))

    def above(self, threshold: float) -> Interval:
        """The share whose log10 p is above it. Unsure and flagged estimates widen the interval."""
        return self._bounded(threshold, self._known.log10_p > threshold)

    def reliable(self, threshold: float) -> Interval:
        """The share below it. The value counts only those that are surely so."""
        known = self._known
        value, lower, upper = self._bounded(threshold, ~(known.sound & (known.upper <= threshold)))
        return Interval(1 - value, 1 - upper, 1 - lower)

    def _bounded(self, threshold: float, counted: np.ndarray) -> Interval:
        known, sample = self._known, self._sample
        seen = float(((sample.hits > 0) & (sample.draws * 10.0**threshold <= _UNLIKELY)).mean())
        if not len(known):
            return Interval(1.0, seen * (1 - self._unsurveyed), 1.0)
        value = max(float(self._weights @ counted), seen)
        lower = max(self._share(known.lower > threshold).lower, seen * (1 - self._unsurveyed))
        upper = self._share(known.upper > threshold).upper
        return Interval(value, min(lower, value), max(upper, value))

    def median(self) -> float:
        if not len(self._known):
            return 0.0
        order = np.argsort(self._known.log10_p)
        middles = np.cumsum(self._weights[order]) - self._weights[order] / 2
        return float(np.interp(0.5, middles, self._known.log10_p[order]))

    def mean(self, floor: float) -> tuple[float, float]:
        """Of log10 p, with its standard error; the worst case without two estimates."""
        values = self._known.log10_p
        if len(values) < 2:
            return float(values.sum()), -floor / 2
        errors = (self._known.upper - np.maximum(self._known.lower, floor)) / (2 * Z_95)
        variance = self._variance(values) + ((self._weights * errors) ** 2).sum()
        widening = stats.t.ppf(0.975, len(values) - 1) / Z_95
        return float(self._weights @ values), min(widening * math.sqrt(variance), -floor)

    def curve(self, floor: float) -> list[list[float]]:
        """Rows of a threshold, the share above it, and that share's interval."""
        thresholds = np.linspace(floor, 0, min(math.ceil(-floor) + 1, _MOST_THRESHOLDS))
        return [[round(x, 4) for x in (float(t), *self.above(t))] for t in thresholds[:-1]]


def reliable_share(sample: Sample, offered: int, threshold: float) -> Interval:
    """A few undecided estimates only widen the interval, and their neighbours stand in for them."""
    value, lower, upper = Distribution(sample, offered).reliable(threshold)
    if 0 < (sample.estimated & ~sample.sound).sum() < (sample.sound & (sample.hits == 0)).sum():
        value = (
            Distribution(replace(sample, estimated=sample.sound), offered).reliable(threshold).value
        )
    return Interval(min(max(value, lower), upper), lower, upper)
