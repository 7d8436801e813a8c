"""The report's answers for one run and one noise, as values that its template puts into words.

The templates in `report/templates/` read the properties here by name. So one that no Python code
uses may still be needed, and a rename must be made there too.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

from lightning_reliability.estimate import Status
from lightning_reliability.report import charts
from lightning_reliability.report.charts import BandPoint, Chart, MeanPoint
from lightning_reliability.report.comparison import (
    Validation,
    change_over_time,
    direction_of_the_rate,
)
from lightning_reliability.report.history import History, validations_of
from lightning_reliability.report.illustrations import WeakInput, culprit_class, weak_inputs
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.pictures import MOST_PICTURED, worth_showing
from lightning_reliability.report.record import Record, wrong_without_noise
from lightning_reliability.report.summary import ClassRow
from lightning_reliability.report.text import Shown, shown_error_rate, shown_median, shown_share

# The page lists no more classes than this, and no more reasons for doubt.
_MOST_CLASSES = 20
_MOST_DOUBTS = 5
# A change since the first validation is clear from this many standard errors on.
_FROM_THE_FIRST = 2.0
# The best of many validations is partly luck, so a fall from it must be this many standard errors.
_FROM_THE_BEST = 3.0


class Headline(NamedTuple):
    """The main figures of a set or of one group, ready to be shown."""

    name: Any
    inputs: float
    clean_error_rate: float | None
    error_rate: Shown
    reliable_share: Shown
    median: Shown

    @classmethod
    def of(cls, name: Any, inputs: float, figures: Mapping[str, float], median: Shown) -> Headline:
        return cls(
            name=name,
            inputs=inputs,
            clean_error_rate=figures.get("clean_error_rate"),
            error_rate=shown_error_rate(figures),
            reliable_share=shown_share(figures),
            median=median,
        )


class Trend(NamedTuple):
    """How the mean log10 p has moved from an earlier validation to the last one of the fit.

    Attributes:
        since: The epoch or step of the earlier validation.
        is_clear: Whether the difference is beyond chance.
    """

    since: int
    difference: float
    stderr: float
    is_clear: bool


class NoiseReport:
    """What the report says of one run under one noise.

    Attributes:
        fit: The validations of the fit, in order.
        last: The validation that is described, and whose `summary` and `panel` these are.
    """

    def __init__(self, history: History, noise: str, latest: Latest | None) -> None:
        self.noise = noise
        self.validations = validations_of(history, noise)
        self.fit = [one for one in self.validations if one.records[0].stage == "fit"]
        self.last = self.validations[-1]
        self.summary = self.last.summary
        self.panel = self.last.records
        # A file of counterexamples may be of another validation than the history's last.
        if latest is not None and tuple(latest.moment) != self.panel[0].moment[:3]:
            latest = None
        self._latest = latest

    @cached_property
    def headline(self) -> Headline:
        summary = self.summary
        title = summary.titled(self.noise)
        median = shown_median(summary.figures_with_stand_ins, summary.p_min)
        return Headline.of(title, summary.surveyed, summary.figures, median)

    @property
    def groups(self) -> list[Headline]:
        return [
            Headline.of(name, figures["inputs"], figures, shown_median(figures, self.summary.p_min))
            for name, figures in self.summary.groups or ()
        ]

    @property
    def classes(self) -> list[ClassRow]:
        return self.summary.classes[:_MOST_CLASSES]

    def total(self, figure: str) -> float | None:
        """Return the sum of a figure over all validations, or None if one of them lacks it."""
        total = sum(validation.summary.figures[figure] for validation in self.validations)
        return None if math.isnan(total) else total

    @cached_property
    def axis(self) -> str:
        """The field of a record that tells the validations of the fit apart: epoch, or step."""
        epochs = {validation.records[0].epoch for validation in self.fit}
        return "epoch" if len(epochs) == len(self.fit) else "step"

    def means(self, axis: str) -> list[MeanPoint]:
        """Return the mean log10 p at each validation of the fit, by its epoch or step."""
        return [MeanPoint(_time_of(validation, axis), *validation.level) for validation in self.fit]

    @property
    def mean_chart(self) -> Chart:
        return charts.mean_chart([self.means(self.axis)], self.axis)

    @property
    def rate_chart(self) -> Chart | None:
        points = [
            BandPoint(_time_of(validation, self.axis), *validation.rate)
            for validation in self.fit
            if not validation.is_derived
        ]
        return charts.rate_chart(points, self.axis) if len(points) > 1 else None

    @property
    def distribution_chart(self) -> Chart | None:
        rows = self.summary.distribution
        return charts.distribution_chart(rows) if rows else None

    @property
    def since_first(self) -> Trend:
        return self._trend_since(self.fit[0], _FROM_THE_FIRST)

    @property
    def rate_direction(self) -> int:
        """1 if the error rate has clearly risen since the first validation, and -1 if fallen."""
        return direction_of_the_rate(self.fit[0], self.fit[-1])

    @property
    def direction(self) -> int:
        """1 for worse than at first, and -1 for better. As in `History`, the error rate leads."""
        mean = self.since_first
        return self.rate_direction or mean.is_clear * (1 if mean.difference > 0 else -1)

    @property
    def since_best(self) -> Trend | None:
        """The trend since the validation with the lowest mean, unless that is the last one."""
        best = min(self.fit, key=lambda validation: validation.level.mean)
        if best is self.fit[-1]:
            return None
        return self._trend_since(best, _FROM_THE_BEST)

    def _trend_since(self, earlier: Validation, standard_errors: float) -> Trend:
        difference, stderr = change_over_time(earlier, self.fit[-1])
        is_clear = abs(difference) > standard_errors * stderr
        return Trend(_time_of(earlier, self.axis), difference, stderr, is_clear)

    @property
    def weakest_of_the_set(self) -> list[Record]:
        return self.summary.weakest_records

    @cached_property
    def weak_inputs(self) -> list[WeakInput]:
        """The inputs to show: the weakest of the whole set if they are known, or of the panel."""
        records = self.weakest_of_the_set[:MOST_PICTURED]
        if not records:
            records = worth_showing(self.panel)
        return weak_inputs(records, self._latest)

    @property
    def has_the_inputs(self) -> bool:
        """Whether the inputs themselves were kept, so that they can be shown."""
        return self._latest is not None

    @property
    def culprits(self) -> list[tuple[int, int]]:
        """The classes of a detector's failures on the panel, each with its count."""
        if self._latest is None or self._latest.boxes is None:
            return []
        classes = [culprit_class(boxes) for boxes in self._latest.boxes if boxes]
        return Counter(classes).most_common(_MOST_CLASSES)

    @property
    def wrong_anyway(self) -> int:
        """How many of the panel's inputs are wrong even without noise."""
        return sum(wrong_without_noise(record) for record in self.panel if not record.is_blank)

    @property
    def doubts(self) -> list[tuple[str, int]]:
        """The commonest reasons why the panel's estimates are unreliable, each with its count."""
        reasons = [record.reason for record in self.panel if record.status == Status.UNRELIABLE]
        return Counter(reasons).most_common(_MOST_DOUBTS)

    def count(self, status: str) -> int:
        """Return how many of the panel's estimates have this status."""
        return sum(record.status == status for record in self.panel)


def _time_of(validation: Validation, axis: str) -> int:
    return getattr(validation.records[0], axis)
