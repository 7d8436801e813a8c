"""The level of one validation, and the difference between two."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import stats

from lightning_reliability.report.record import Record
from lightning_reliability.report.summary import Summary
from lightning_reliability.tensors.normal import Z_95
from lightning_reliability.tensors.sampling_error import PanelMean, error_of_a_change

# Two figures are tested, so each has half of the 5% of false alarms.
_Z_OF_TWO_TESTS = 2.24


class MeanLevel(NamedTuple):
    """A mean of log10 p, and its standard error."""

    mean: float
    stderr: float


class ErrorRate(NamedTuple):
    """The share of noisy inputs that fail, and its 95% interval."""

    rate: float
    lower: float
    upper: float


class Validation(NamedTuple):
    """One validation under one noise.

    Attributes:
        records: The panel's, one for each input.
        summary: Its `seconds` are NaN if they are not known.
        is_derived: Whether the summary only restates the records, since none was measured. It then
            says nothing of the inputs outside the panel, and there is no `rate`.
    """

    records: Sequence[Record]
    summary: Summary
    is_derived: bool = False

    @property
    def rate(self) -> ErrorRate:
        """The set's error rate, with a band that can be drawn."""
        figures = self.summary.figures_with_stand_ins
        return ErrorRate(
            figures["population_error_rate"],
            figures["population_error_rate_lower"],
            figures["population_error_rate_upper"],
        )

    @property
    def has_rate_interval(self) -> bool:
        """Whether the band of the `rate` is a measured interval, which a test may rest on."""
        return "population_error_rate_upper" in self.summary.figures

    @property
    def estimates(self) -> dict[str, float]:
        """Log10 p by input, without those whose estimate failed outright."""
        return {record.input_id: record.log10_p for record in self.records if not record.is_blank}

    @property
    def input_ids(self) -> set[str]:
        return {record.input_id for record in self.records}

    @property
    def level(self) -> MeanLevel:
        """The mean log10 p, and its standard error."""
        figures = self.summary.figures
        return MeanLevel(figures["population_mean_log10_p"], figures["population_mean_stderr"])

    @property
    def panel_mean(self) -> PanelMean:
        """What the summary keeps to pair it with another validation."""
        summary = self.summary
        ids = sorted(record.input_id for record in self.records)

        def by_id(column: list[float | None] | None) -> dict[str, float]:
            cells = zip(ids, column or (), strict=False)
            return {input_id: cell for input_id, cell in cells if cell is not None}

        return PanelMean(
            mean=self.level.mean,
            noise=summary.simulation_variance,
            residuals=by_id(summary.residuals),
            predictions=by_id(summary.predictions),
            far=summary.far_residual,
        )


class _ComparisonFields(NamedTuple):
    difference: float
    lower: float
    upper: float
    stderr: float
    inputs: int
    population_difference: float | None = None
    population_stderr: float | None = None


class Comparison(_ComparisonFields):
    """The second validation's mean log10 p minus the first's, in decades.

    Attributes:
        difference: Over the `inputs` that both panels hold, paired by input.
        lower: With `upper`, its 95% interval as an estimate for all such inputs.
        population_difference: Over the surveyed inputs, where both have the same panel and as many
            of those; otherwise None. Its standard error is usually the smaller one.
        direction: 1 if the second is clearly worse, -1 if it is clearly better, and else 0.
    """

    # This is no field of the tuple, which programs unpack.
    _direction: int | None = None

    @property
    def direction(self) -> int:
        if self._direction is not None:
            return self._direction
        if self.lower > 0:
            return 1
        if self.upper < 0:
            return -1
        return 0

    @property
    def significant(self) -> bool:
        """Whether the two differ beyond chance: in the set's error rate, or in its mean."""
        return self.direction != 0


def compare(first: Validation, second: Validation) -> Comparison:
    """Compare two validations by their shared inputs, and by their sets if both were measured."""
    paired = _paired_by_input(first, second)
    if first.is_derived or second.is_derived:
        return paired

    before = first.summary
    after = second.summary
    # Estimates by one method lean alike, and that cancels. Between two methods it does not.
    leaning = 2 * abs(before.shared_error - after.shared_error)
    is_same_set = (before.surveyed, before.p_min) == (after.surveyed, after.p_min)
    if is_same_set and first.input_ids == second.input_ids:
        difference, stderr = change(first, second)
        comparison = paired._replace(population_difference=difference, population_stderr=stderr)
        is_clear = abs(difference) > math.hypot(_Z_OF_TWO_TESTS * stderr, leaning)
    else:
        comparison = paired
        difference = second.level.mean - first.level.mean
        signs_agree = difference * paired.difference > 0
        half_width = _half_width(paired.stderr, paired.inputs)
        is_clear = signs_agree and abs(paired.difference) > math.hypot(half_width, leaning)

    direction = direction_of_the_rate(first, second)
    if direction == 0 and is_clear:
        direction = int(np.sign(difference))
    comparison._direction = direction
    return comparison


def _paired_by_input(first: Validation, second: Validation) -> Comparison:
    before = first.estimates
    after = second.estimates
    changes = np.array([after[name] - before[name] for name in after if name in before])
    if len(changes) < 2:
        raise ValueError(
            f"The two validations share {len(changes)} estimated input(s), and a comparison needs "
            "two. Validate both models on the same data, with the same transforms, and "
            "with a `budget` that pays for two estimates or more."
        )
    mean = float(changes.mean())
    stderr = float(stats.sem(changes))
    half_width = _half_width(stderr, len(changes))
    return Comparison(mean, mean - half_width, mean + half_width, stderr, len(changes))


def _half_width(stderr: float, count: int) -> float:
    """Return half the width of Student's 95% interval for a mean of `count` values."""
    return float(stats.t.ppf(0.975, count - 1)) * stderr


def direction_of_the_rate(first: Validation, second: Validation) -> int:
    """Return 1 if the second error rate is clearly higher, -1 if clearly lower, and else 0."""
    if not (first.has_rate_interval and second.has_rate_interval):
        return 0
    low, high = sorted([first.rate, second.rate])
    # The intervals are lopsided, so each gives its error on the side that faces the other.
    stderr = math.hypot(low.upper - low.rate, high.rate - high.lower) / Z_95
    if high.rate - low.rate > _Z_OF_TWO_TESTS * stderr:
        return 1 if high == second.rate else -1
    return 0


def change(first: Validation, second: Validation) -> tuple[float, float]:
    """Return the change of the mean log10 p, and its standard error.

    For two successive validations, these are the figures that the monitor logged.
    """
    difference = second.level.mean - first.level.mean
    before = first.summary
    after = second.summary
    if before.residuals and after.residuals:
        size = max(after.rows, after.regressed)
        stderr = error_of_a_change(first.panel_mean, second.panel_mean, after.regressed, size)
        # Both means lie between the floor and zero, which also bounds the error.
        return difference, min(stderr, -math.log10(after.p_min))
    # Without residuals, only the change that was logged at the time pairs the two.
    logged_change = after.figures.get("population_change", math.nan)
    if math.isclose(logged_change, difference):
        return difference, after.figures["population_change_stderr"]
    # This takes the two errors as unrelated. They mostly lean the same way, so it is cautious.
    return difference, math.hypot(first.level.stderr, second.level.stderr)


def change_over_time(first: Validation, second: Validation) -> tuple[float, float]:
    """Return `change`, but pair the inputs where only the panel of a validation is known."""
    if first.is_derived or second.is_derived:
        with suppress(ValueError):  # Without shared inputs, the unpaired figures stand.
            paired = _paired_by_input(first, second)
            return paired.difference, paired.stderr
    return change(first, second)
