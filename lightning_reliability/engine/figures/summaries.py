"""Turn what one measurement has learnt into its summary."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lightning_reliability.engine.figures.classes import class_rows, panel_sketches
from lightning_reliability.engine.figures.distribution import Distribution
from lightning_reliability.engine.figures.population import (
    Population,
    PreviousMean,
    as_earlier,
    change,
    population,
)
from lightning_reliability.engine.figures.set_figures import (
    Part,
    group_figures,
    row_counts,
    set_figures,
)
from lightning_reliability.engine.inputs.census import Census, Coverage
from lightning_reliability.estimate import Estimate, summarize
from lightning_reliability.report.summary import Summary
from lightning_reliability.sampling.sketch import Sketch

# A summary must fit in one cell of the history file.
_MOST_RESIDUALS = 1024


@dataclass(frozen=True)
class Learnt:
    """All `rows` that were looked at. They begin with the panel, as `sketches` do.

    Attributes:
        sketches: Of the surveyed rows. Those that had only plain draws have no guess.
        ids: The panel's.
    """

    panel: Estimate
    rows: Part
    sketches: Sequence[Sketch]
    ids: Sequence[str]
    census: Census

    @property
    def coverage(self) -> Coverage:
        """The panel always counts, since without a survey it is all that there is."""
        group, counted, uniform = self.census.coverage(self.rows.sample.key)
        panel = (np.arange(len(group)) < len(self.panel)) & (uniform.sum() < len(self.panel))
        return Coverage(group, counted | panel, uniform | panel)

    def population(self) -> tuple[Population, Sequence[Sketch]]:
        """From the panel and the sketches of a random part of the set, which it gives too."""
        sample, guesses = self.rows.sample, np.array([each.log10_p for each in self.sketches])
        tried = np.flatnonzero(~np.isnan(guesses) | self.rows.failed[: len(guesses)])
        others = tried[self.census.coverage(sample.key[tried]).uniform & (tried >= len(self.panel))]
        if len(others := others[~np.isnan(guesses[others])]):
            rows = np.concatenate([np.arange(len(self.panel)), others])
            _, copy_of, copies = np.unique(
                sample.content[rows], return_inverse=True, return_counts=True
            )
            common = np.where(
                (copies[copy_of] > 1) & sample.sound[rows], sample.log10_p[rows], np.nan
            )
            now = population(self.panel, guesses[rows], len(self.census), common)
            if len(now.guesses) == len(rows):
                return now, [self.sketches[at] for at in rows]
        return population(self.panel, None, len(self.census)), panel_sketches(self.panel)


def summarized(
    learnt: Learnt, p_critical: float, earlier: PreviousMean | None
) -> tuple[Summary, PreviousMean]:
    panel, rows, census, coverage = learnt.panel, learnt.rows, learnt.census, learnt.coverage
    floor, ids = math.log10(panel.p_min), list(learnt.ids)
    now, sketches = learnt.population()
    figures = {
        **{name: float(value) for name, value in summarize(panel, p_critical).items()},
        **now.figures,
        **(change(now, ids, earlier, floor) if earlier else {}),
        **set_figures(rows, census, coverage, p_critical),
        **row_counts(rows.failed, census.left_out.total()),
    }
    sample, size = rows.take(coverage.uniform, rows.size).measured
    residuals = [None if math.isnan(x) else round(x, 4) for x in now.residuals.tolist()]
    grouped = any(name is not None for name in census.names)
    summary = Summary(
        figures,
        panel.p_min,
        float(p_critical),
        int((coverage.counted & ~rows.failed).sum()),
        class_rows(now, panel, sketches, sample, size),
        distribution=Distribution(sample, size).curve(floor) if len(sample) else None,
        groups=group_figures(rows, census, coverage, p_critical, floor) if grouped else None,
        residuals=residuals if len(residuals) <= _MOST_RESIDUALS else None,
        regressed=now.size,
        simulation_variance=now.noise,
        shared_error=now.leaning,
        rows=len(census),
    )
    return summary, as_earlier(now, ids)
