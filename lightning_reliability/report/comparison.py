"""The level of one validation, and the difference between two."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from lightning_reliability.report.record import Record
from lightning_reliability.report.summary import Summary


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


class Comparison(NamedTuple):
    """The second validation's mean log10 p minus the first's, in decades.

    Attributes:
        difference: Over the `inputs` that both panels hold, paired by input.
        lower: With `upper`, its 95% interval as an estimate for all such inputs.
        population_difference: Over the surveyed inputs, where both have the same panel and as many
            of those; otherwise None. Its standard error is usually the smaller one.
    """

    difference: float
    lower: float
    upper: float
    stderr: float
    inputs: int
    population_difference: float | None = None
    population_stderr: float | None = None

    @property
    def significant(self) -> bool:
        """Whether the paired interval excludes zero."""
        return self.lower > 0 or self.upper < 0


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
    if not (
        ours
        and theirs
        and same_panel
        and (ours.surveyed, ours.p_min) == (theirs.surveyed, theirs.p_min)
    ):
        return result
    (old, old_error), (new, new_error) = first.level, second.level
    # As if the two errors were unrelated. They mostly lean the same way, so this is cautious.
    return result._replace(
        population_difference=new - old, population_stderr=math.hypot(old_error, new_error)
    )
