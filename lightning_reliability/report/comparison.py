"""The level of one validation, and the difference between two."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from lightning_reliability.report.record import Record
from lightning_reliability.report.summary import Summary
from lightning_reliability.tensors.normal import Z_95

# Two figures are tested, so each has half of the 5% of false alarms.
_Z_OF_TWO_TESTS = 2.24


class Side(NamedTuple):
    """One validation with one noise."""

    records: Sequence[Record]
    summary: Summary | None

    @property
    def estimates(self) -> dict[str, float]:
        """Log10 p by input, without those whose estimate failed outright."""
        return {r.input_id: r.log10_p for r in self.records if not r.is_blank}

    @property
    def level(self) -> tuple[float, float]:
        """The mean log10 p and its standard error: the population's, or else the panel's."""
        if self.summary is not None:
            figures = self.summary.figures
            return figures["population_mean_log10_p"], figures["population_mean_stderr"]
        values = np.array([record.log10_p for record in self.records])
        return float(values.mean()), float(stats.sem(values)) if len(values) > 1 else math.inf


class _Difference(NamedTuple):
    difference: float
    lower: float
    upper: float
    stderr: float
    inputs: int
    population_difference: float | None = None
    population_stderr: float | None = None


class Comparison(_Difference):
    """The second validation's mean log10 p minus the first's, in decades.

    Attributes:
        difference: Over the `inputs` that both panels hold, paired by input.
        lower: With `upper`, its 95% interval as an estimate for all such inputs.
        population_difference: Over the surveyed inputs, where both have the same panel and as many
            of those; otherwise None. Its standard error is usually the smaller one.
        direction: 1 if the second is clearly worse, -1 if it is clearly better, and else 0.
    """

    # No field of the tuple, which programs unpack.
    _direction: int | None = None

    @property
    def direction(self) -> int:
        paired = (self.lower > 0) - (self.upper < 0)
        return paired if self._direction is None else self._direction

    @property
    def significant(self) -> bool:
        """Whether the two differ beyond chance: in the set's error rate, or in its mean."""
        return self.direction != 0


def compare(first: Side, second: Side) -> Comparison:
    before, after = first.estimates, second.estimates
    changes = np.array([after[name] - before[name] for name in after if name in before])
    if len(changes) < 2:
        raise ValueError(
            f"The two validations share {len(changes)} estimated input(s), and a comparison needs "
            "two. Validate both models on the same data, with the same transforms."
        )
    mean, stderr = float(changes.mean()), float(stats.sem(changes))
    half = float(stats.t.ppf(0.975, len(changes) - 1)) * stderr
    result = Comparison(mean, mean - half, mean + half, stderr, len(changes))
    ours, theirs = first.summary, second.summary
    same_panel = {r.input_id for r in first.records} == {r.input_id for r in second.records}
    if not (ours and theirs):
        return result
    # Estimates by one method lean alike, and that cancels. Between two methods it does not.
    leaning = 2 * abs(ours.shared_error - theirs.shared_error)
    if same_panel and (ours.surveyed, ours.p_min) == (theirs.surveyed, theirs.p_min):
        difference, error = change(first, second)
        result = result._replace(population_difference=difference, population_stderr=error)
        clear = abs(difference) > math.hypot(_Z_OF_TWO_TESTS * error, leaning)
    else:
        difference = second.level[0] - first.level[0]
        clear = difference * mean > 0 and abs(mean) > math.hypot(half, leaning)
    result._direction = _rate_direction(first, second) or int(np.sign(difference) * clear)
    return result


def rate_of(side: Side) -> tuple[float, float, float] | None:
    """The error rate and its interval, which histories before version 3 lack."""
    figures, key = side.summary.figures if side.summary else {}, "population_error_rate"
    rate, ends = figures.get(key), (figures.get(key + end) for end in ("_lower", "_upper"))
    return None if rate is None else (rate, next(ends) or 0.0, next(ends) or rate)


def _rate_direction(first: Side, second: Side) -> int:
    if not all(
        x.summary and "population_error_rate_upper" in x.summary.figures for x in (first, second)
    ):
        return 0
    low, high = sorted(filter(None, map(rate_of, (first, second))))
    error = math.hypot(low[2] - low[0], high[0] - high[1]) / Z_95
    return (1 if high == rate_of(second) else -1) * (high[0] - low[0] > _Z_OF_TWO_TESTS * error)


def change(first: Side, second: Side) -> tuple[float, float]:
    """Of the mean, with its standard error. It is the logged one for two successive validations."""
    (old, old_error), (new, new_error) = first.level, second.level
    ours, theirs = first.summary, second.summary
    # As if the two errors were unrelated. They mostly lean the same way, so this is cautious.
    stderr = math.hypot(old_error, new_error)
    if ours and theirs and ours.residuals and theirs.residuals:
        before = dict(zip(sorted(r.input_id for r in first.records), ours.residuals, strict=False))
        after = zip(sorted(r.input_id for r in second.records), theirs.residuals, strict=False)
        pairs = [
            x - y for name, x in after if x is not None and (y := before.get(name)) is not None
        ]
        floor = math.log10(theirs.p_min)
        variance = sampling_variance(np.array(pairs), theirs.regressed, floor)
        stderr = min(
            math.sqrt(variance + ours.simulation_variance + theirs.simulation_variance), -floor
        )
    elif theirs and math.isclose(theirs.figures.get("population_change", math.nan), new - old):
        stderr = theirs.figures["population_change_stderr"]
    return new - old, stderr


def sampling_variance(residuals: np.ndarray, size: int, floor: float) -> float:
    """Of their mean, widened so that two standard errors cover as Student's interval does."""
    n = len(residuals)
    if n >= size and n:
        return 0.0
    if n < 2:
        return (floor / 2) ** 2
    # Where a few inputs make up the spread, it is known only as well as those few tell it.
    squares = (residuals - residuals.mean()) ** 2 + 1e-30
    widening = stats.t.ppf(0.975, min(n - 1, squares.sum() ** 2 / (squares**2).sum())) / Z_95
    return float(residuals.var(ddof=1) * (1 / n - 1 / size) * widening**2)
