"""`PairedRows`: two models' tables and draws, on the rows that both have."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lightning_reliability.engine.figures.changes import grown_by_the_draws
from lightning_reliability.engine.subject import Subject
from lightning_reliability.engine.table import Table


@dataclass(frozen=True)
class PairedRows:
    """The same rows under the baseline and the candidate, in the order of their keys.

    Attributes:
        scores_before: The baseline's score of each draw, [rows, rounds]; NaN if it was not made.
        scores_after: The candidate's.
    """

    baseline: Table
    candidate: Table
    scores_before: np.ndarray
    scores_after: np.ndarray

    @classmethod
    def of(cls, subjects: Sequence[Subject], tables: Sequence[Table]) -> PairedRows:
        """Pair the baseline's rows with the candidate's. Every rank must call it."""
        keys = np.intersect1d(tables[0].key, tables[1].key, assume_unique=True)
        baseline, candidate = (table[table.rows_of(keys)] for table in tables)
        rounds = int(max(table.draws.max(initial=0) for table in tables))
        scores = []
        for subject in subjects:
            assert subject.tally.draw_log is not None
            scores.append(subject.tally.draw_log.scores(subject.run.runtime, keys, rounds))
        return cls(baseline, candidate, *scores)

    @property
    def measured(self) -> np.ndarray:
        """Whether a row was measured under both models."""
        return self.baseline.measured & self.candidate.measured

    @property
    def labels(self) -> np.ndarray:
        """A classifier's labels. Where predictions stand in for them, the baseline's hold."""
        return np.where(np.isnan(self.baseline.label), self.candidate.label, self.baseline.label)

    @property
    def clean_change(self) -> np.ndarray:
        """1 where a row turns wrong without noise, -1 where it turns right, and else 0."""
        return (self.candidate.clean_fails.astype(int) - self.baseline.clean_fails) * self.measured

    def directions_by_plain_calls(self) -> np.ndarray:
        """Return 1 where the plain calls show a row to be worse, -1 where better, and else 0.

        A change without noise is a fact, so it comes before whatever the draws suggest.
        """
        before = np.where(self.measured[:, None], self.scores_before, np.nan)
        after = np.where(self.measured[:, None], self.scores_after, np.nan)
        grown = grown_by_the_draws(before, after)
        fallen = grown_by_the_draws(after, before)
        return np.where(self.clean_change != 0, self.clean_change, grown.astype(int) - fallen)
