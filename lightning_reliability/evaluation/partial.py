"""Results without rare-event estimates: of an interrupted run, or of `metrics` alone."""

from __future__ import annotations

import os
import time
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from tqdm.auto import tqdm

from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.settings import of_noise
from lightning_reliability.engine.tally import PlainAnswer
from lightning_reliability.evaluation.comparison import ModelComparison
from lightning_reliability.evaluation.result import Evaluation
from lightning_reliability.monitor.progress import DELAY
from lightning_reliability.report.page import Names, StoredRun, write_report
from lightning_reliability.report.text import Table, percent, with_interval

INTERRUPTED = "The run was interrupted, so these figures are of the rows that had been measured."
UNSCORED = "No score fits the outputs, so only `metrics` were measured."
# The figures in a progress bar take at most this share of the time.
_FOR_FIGURES = 0.02


def answer_text(answer: PlainAnswer, most: int = 3) -> str:
    """In one line, with the `most` first metrics."""
    rate = answer.figures.get("population_error_rate")
    parts = [] if rate is None else [f"{percent(rate)} fail"]
    parts += [
        f"{key} {x:.3g} -> {y:.3g}" for key, (x, y, *_) in list(answer.metrics.items())[:most]
    ]
    return ", ".join(parts)


def show_figures(measurement: Measurement, line: tqdm) -> None:
    """Keep those of the plain draws so far at the end of a progress bar."""
    due = time.monotonic() + DELAY / 2

    def show(noise: str) -> None:
        nonlocal due
        if not line.disable and (start := time.monotonic()) >= due:
            answer = measurement.tallies[noise].answer(None, not measurement.run.unscored)
            line.set_postfix_str(f"{noise}: {answer_text(answer)}", refresh=False)
            due = start + (time.monotonic() - start) / _FOR_FIGURES

    for name, tally in measurement.tallies.items():
        tally.on_counts = partial(show, name)


class PartialEvaluation(Evaluation):
    """A noise whose panel was not estimated has only the figures of its plain draws."""

    reason: str

    def figures(self, noise: str | None = None) -> dict[str, float]:
        if (name := self._name(noise)) in self._summaries:
            return super().figures(name)
        if not self._first[name].figures:
            raise ValueError(f"There are no figures under {name}. {self.reason}")
        return dict(self._first[name].figures)

    def _name(self, noise: str | None) -> str:
        return of_noise({name: name for name in self._first}, noise)

    def _estimated(self, noise: str | None) -> str:
        if (name := self._name(noise)) not in self._summaries:
            raise ValueError(f"No input was estimated in full under {name}. {self.reason}")
        return name

    def require(self, *args: Any, **limits: Any) -> NoReturn:
        raise AssertionError(f"No gate passes. {self.reason}")

    def _stored(self, name: str) -> StoredRun:
        run = super()._stored(name)
        run.table, run.metrics = self._table(), {x: self.metrics(x) for x in self._first}
        return run

    def _table(self) -> Table:
        rows, notes = [], [self.reason]
        for name, answer in self._first.items():
            rows.append([name, f"{answer.rows:,}", "-", "-"])
            if figures := answer.figures and self.figures(name):
                rate = with_interval(figures, "population_error_rate")
                rows[-1][2:] = percent(figures["clean_error_rate"]), rate
            notes += self._metric_notes(name) if answer.rows else []
        header = ["noise", "inputs", "fail without noise", "fail under noise"]
        width = 4 if any(each.figures for each in self._first.values()) else 2
        return Table(header[:width], [each[:width] for each in rows], notes)


class PartialComparison(ModelComparison):
    """Each model's own results, with no difference between them."""

    def __init__(self, baseline: Evaluation, candidate: Evaluation, reason: str) -> None:
        super().__init__(baseline, candidate, {})
        self.reason = reason

    def figures(self, noise: str | None = None) -> NoReturn:
        raise ValueError(f"See `baseline` and `candidate`: there is no difference. {self.reason}")

    def regressions(self, noise: str | None = None) -> NoReturn:
        self.figures(noise)

    def require(self, *args: Any, **limits: Any) -> NoReturn:
        raise AssertionError(f"No gate passes. {self.reason}")

    def report(
        self,
        path: str | os.PathLike[str],
        class_names: Names = None,
        column_names: Names = None,
        sample_rate: int = 16_000,
    ) -> Path:
        runs = [self.baseline._stored("baseline"), self.candidate._stored("candidate")]
        return write_report(runs, path, class_names, column_names, sample_rate=sample_rate)

    def _table(self) -> Table:
        tables = {"baseline": self.baseline._table(), "candidate": self.candidate._table()}
        header = max((each.header for each in tables.values()), key=len)
        rows = [
            [model, *row, *["-"] * (len(header) - len(row))]
            for model, table in tables.items()
            for row in table.rows
        ]
        notes = [x for name in self.baseline._first for x in self._metric_notes(name)]
        return Table(["model", *header], rows, [self.reason, *notes])
