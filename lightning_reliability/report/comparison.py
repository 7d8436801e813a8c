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
from lightning_reliability.tensors.sampling_error import PanelMean, error_of_a_change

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

    @property
    def panel_mean(self) -> PanelMean:
        """What the summary keeps to pair it with another validation."""
        summary = self.summary
        assert summary is not None
        ids = sorted(record.input_id for record in self.records)

        def by_id(values: list[float | None] | None) -> dict[str, float]:
            return {name: x for name, x in zip(ids, values or (), strict=False) if x is not None}

        return PanelMean(
            mean=self.level[0],
            noise=summary.simulation_variance,
            residuals=by_id(summary.residuals),
            predictions=by_id(summary.predictions),
            far=summary.far_residual,
        )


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
        size = max(theirs.rows, theirs.regressed)
        paired = error_of_a_change(first.panel_mean, second.panel_mean, theirs.regressed, size)
        stderr = min(paired, -math.log10(theirs.p_min))
    elif theirs and math.isclose(theirs.figures.get("population_change", math.nan), new - old):
        stderr = theirs.figures["population_change_stderr"]
    return new - old, stderr
