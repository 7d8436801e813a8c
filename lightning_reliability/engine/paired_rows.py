"""`PairedRows`: two models' tables on the rows that both have, and what their draws show."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lightning_reliability.engine.figures.changes import grown_by_the_draws
from lightning_reliability.engine.subject import Subject
from lightning_reliability.engine.table import Table


@dataclass(frozen=True)
class PairedRows:
    """The same rows under the baseline and the candidate, in the order of their keys.

    Attributes:
        directions_by_draws: 1 where the paired draws show a row to be worse, -1 where they show it
            to be better, and else 0.
    """

    baseline: Table
    candidate: Table
    directions_by_draws: np.ndarray

    @classmethod
    def of(cls, subjects: Sequence[Subject], tables: Sequence[Table]) -> PairedRows:
        """Pair the two models' rows, and test their finished rounds. Every rank must call it."""
        keys = np.intersect1d(tables[0].key, tables[1].key, assume_unique=True)
        baseline, candidate = (table[table.rows_of(keys)] for table in tables)
        rounds = int(max(table.draws.max(initial=0) for table in tables))
        measured = baseline.measured & candidate.measured
        before, after = (
            np.where(measured[:, None], _scores_of(subject, keys, rounds), np.nan)
            for subject in subjects
        )
        grown = grown_by_the_draws(before, after)
        fallen = grown_by_the_draws(after, before)
        return cls(baseline, candidate, grown.astype(int) - fallen)

    def with_tables(self, baseline: Table, candidate: Table) -> PairedRows:
        """Return the same pairs from later tables, which have gained estimates but no draws."""
        keys = self.baseline.key
        return replace(
            self,
            baseline=baseline[baseline.rows_of(keys)],
            candidate=candidate[candidate.rows_of(keys)],
        )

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
        return np.where(self.clean_change != 0, self.clean_change, self.directions_by_draws)


def _scores_of(subject: Subject, keys: np.ndarray, rounds: int) -> np.ndarray:
    """Return one model's score of each draw, [keys, rounds], with NaN where it was not made."""
    assert subject.tally.draw_log is not None
    return subject.tally.draw_log.scores(subject.run.runtime, keys, rounds)
