"""What `evaluate` returns."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from lightning_reliability.engine.figures.importance import Importance
from lightning_reliability.engine.result import Result, add_to
from lightning_reliability.engine.settings import of_noise
from lightning_reliability.engine.tally import PlainAnswer
from lightning_reliability.errors import check_between, warn
from lightning_reliability.evaluation import requirement
from lightning_reliability.evaluation.own_metrics import Metric, OwnMetrics
from lightning_reliability.monitor.callback import ReliabilityMonitor
from lightning_reliability.report.history import History, last_summaries
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.page import Names, StoredRun, write_report
from lightning_reliability.report.record import Record
from lightning_reliability.report.requirement import Requirement
from lightning_reliability.report.text import (
    Table,
    metric_text,
    odds,
    percent,
    shown_median,
    shown_share,
    with_interval,
)

T = TypeVar("T")
E = TypeVar("E", bound="Evaluation")


class Evaluation:
    """The results of `evaluate`. It prints as a table.

    Args:
        monitor: One that has run. Its last results are copied.
    """

    def __init__(self, monitor: ReliabilityMonitor) -> None:
        history = History(monitor.history, monitor.history.summaries)
        latest = {name: monitor.latest(name) for name in last_summaries(history, history[-1].stage)}
        self._keep(history, latest, monitor.describe(), None)
        self._error_rate, self._unreliable = (
            {
                name: requirement.from_intervals(each, on_rate)
                for name, each in self._summaries.items()
            }
            for on_rate in (True, False)
        )

    @classmethod
    def _of(
        cls: type[E],
        results: dict[str, Result],
        description: str,
        columns: Names,
        metrics: OwnMetrics,
    ) -> E:
        made, history = cls.__new__(cls), History()
        made._keep(history, add_to(history, results), description, columns)
        made._error_rate = {name: each.error_rate for name, each in results.items()}
        made._unreliable = {name: each.unreliable for name, each in results.items()}
        made._metrics = metrics
        made._rows = {name: each.rows for name, each in results.items()}
        made._importance = {name: x.importance for name, x in results.items() if x.importance}
        return made

    def _keep(
        self, history: History, latest: dict[str, Latest], description: str, columns: Names
    ) -> None:
        self._history, self._latest, self._description = history, latest, description
        self._summaries = last_summaries(history, history[-1].stage) if len(history) else {}
        self._columns = columns
        self._requirements: list[Requirement] = []
        self._metrics = OwnMetrics()
        self._importance: dict[str, Importance] = {}
        self._rows: dict[str, dict[str, np.ndarray]] = {}
        self._first: dict[str, PlainAnswer] = {}
        self._multiples: dict[str, tuple[str, float]] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_monitor" in state:  # Release 0.3 kept its monitor.
            Evaluation.__init__(self, state.pop("_monitor"))
        vars(self).update({"_importance": {}, "_first": {}, "_multiples": {}, "_rows": {}, **state})

    def _name(self, noise: str | None) -> str:
        return of_noise({name: name for name in self._summaries}, noise)

    def _estimated(self, noise: str | None) -> str:
        """The name of a noise that has full estimates."""
        return self._name(noise)

    @property
    def history(self) -> History:
        """The panel's records, and what `History.compare` needs."""
        return self._history

    def figures(self, noise: str | None = None) -> dict[str, float]:
        """The figures of the whole set.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Each of the monitor's keys without its prefix, and its value.
        """
        return dict(of_noise(self._summaries, noise).figures)

    def metrics(self, noise: str | None = None) -> dict[str, Metric]:
        """Those given as `metrics=`, and whatever a `LightningModule` logs in validation.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Each key's `clean` value, and its `noisy` one with the `lower` and `upper` end of its
            95% interval. The two ends are NaN where each row had a single draw.
        """
        name = self._name(noise)
        given = self._first[name].metrics if name in self._first else {}
        return self._metrics.under(name) | {key: Metric.of(*each) for key, each in given.items()}

    def _metric_notes(self, noise: str) -> list[str]:
        notes = [
            f"{key}: {each.clean:.4g} without noise, {metric_text(each)} under {noise}."
            for key, each in self.metrics(noise).items()
        ]
        first = self._first.get(noise)
        summary = self._summaries.get(noise)
        if first and first.metrics and summary and first.rows < summary.rows:
            notes.append(f"`metrics` are of {first.rows:,} of the {summary.rows:,} rows.")
        return notes

    def rows(self, noise: str | None = None) -> dict[str, np.ndarray]:
        """What is known of each row that was drawn from. `pandas.DataFrame` makes a table of it.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Equally long arrays: each row's `index`, whether it was `measured`, its `clean_failure`,
            and the `failures` among its `draws`. `log10_p`, `log10_lower` and `log10_upper` are NaN
            without an estimate. There is a `group` and a `label` where the rows have those.
        """
        if (name := self._estimated(noise)) not in self._rows:
            raise ValueError(
                "This result kept no rows, since a monitor or a release before 0.5 made it. "
                "Run `evaluate` again."
            )
        return {column: values.copy() for column, values in self._rows[name].items()}

    def importance(self, noise: str | None = None) -> Tensor:
        """Each value's share in the failures, from the failing draws that were made anyway.

        Under Gaussian noise and a flat boundary, these are FORM's importance factors. Inputs weigh
        by their p, and those that are wrong without noise are left out.

        Args:
            noise: The name of one, where there are several.

        Returns:
            A tensor in the shape of one input, which sums to one.
        """
        name = self._estimated(noise)
        shares, note = self._importance.get(name, (None, "Only `evaluate` keeps failing draws."))
        if shares is None:
            raise ValueError(f"There is no importance to give. {note}")
        if note:
            warn(note)
        return shares.clone()

    @property
    def _contradiction(self) -> str:
        own = (each.contradiction for each in self._summaries.values())
        return next(filter(None, (*own, *self._metrics.contradictions.values())), "")

    def groups(self, noise: str | None = None) -> dict[Any, dict[str, float]]:
        """The figures of each group.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Each group and its figures, the highest error rate first.
        """
        return self._summaries[self._estimated(noise)].group_figures()

    def weakest(self, noise: str | None = None) -> list[Record]:
        """The weakest inputs that are right without noise, by all that is known.

        Args:
            noise: The name of one, where there are several.

        Returns:
            Their records, the weakest first.
        """
        return self._summaries[self._estimated(noise)].weakest_records

    def latest(self, noise: str | None = None) -> Latest:
        """The inputs that were estimated in full.

        Args:
            noise: The name of one, where there are several.

        Returns:
            The panel's inputs, estimates and counterexamples, and the `weakest` inputs'.
        """
        return self._latest[self._estimated(noise)]

    def describe(self) -> str:
        """Say what was measured.

        Returns:
            A line each on the call, the noise, the targets and the rule of failure.
        """
        return self._description

    def report(
        self,
        path: str | os.PathLike[str],
        class_names: Names = None,
        column_names: Names = None,
        sample_rate: int = 16_000,
    ) -> Path:
        """Write one HTML file, with every requirement that has been judged.

        Args:
            path: Of the file to write.
            class_names: A name for each class, as a list or by number.
            column_names: The same for the columns of a table.
            sample_rate: Of a speech model's clips, which the page lets one listen to.

        Returns:
            The file's path.
        """
        columns = self._columns if column_names is None else column_names
        return write_report(
            [self._stored("evaluation")], path, class_names, columns, sample_rate=sample_rate
        )

    def _stored(self, name: str) -> StoredRun:
        bounds = {
            noise: requirement.bounds(each[None], 0.05)[1]
            for noise, each in self._error_rate.items()
        }
        return StoredRun(
            name,
            self.history,
            self._latest,
            self._requirements,
            bounds,
            {x: self.metrics(x) for x in bounds},
            self._importance,
            self._multiples,
        )

    def require(
        self,
        max_error_rate: float | None = None,
        min_reliable_fraction: float | None = None,
        confidence: float = 0.95,
    ) -> None:
        """Raise an `AssertionError` unless the bounds meet the limits, for every noise and group.

        A bound is one-sided, and holds for new inputs from the same source. Few inputs therefore
        cannot meet a strict limit, however safe they are themselves. A row that could not be
        measured counts as failing. The message tells a limit that is violated from one not shown.

        Args:
            max_error_rate: The limit on how often the model fails under noise.
            min_reliable_fraction: The limit on the share of inputs with p below `p_critical`.
            confidence: The least chance of refusing a model that misses a limit.
        """
        __tracebackhide__ = True
        limits = {"max_error_rate": max_error_rate, "min_reliable_fraction": min_reliable_fraction}
        if not (limits := {name: each for name, each in limits.items() if each is not None}):
            raise ValueError("Give `max_error_rate` or `min_reliable_fraction`, or both.")
        for name, value in (*limits.items(), ("confidence", confidence)):
            check_between(name, value, 0, 1)
        found: list[Requirement] = []
        if max_error_rate is not None:
            found += requirement.on_error_rate(
                self._titled(self._error_rate), max_error_rate, confidence
            )
        if min_reliable_fraction is not None:
            found += requirement.on_reliable_share(
                self._titled(self._unreliable), min_reliable_fraction, confidence
            )
        requirement.enforce(found, self._requirements, self._contradiction)

    def _titled(self, by_noise: dict[str, T]) -> dict[str, T]:
        return {self._summaries[name].titled(name): each for name, each in by_noise.items()}

    def _table(self) -> Table:
        critical = next(iter(self._summaries.values())).p_critical
        header = (
            "noise",
            "inputs",
            "fail without noise",
            "fail under noise",
            f"inputs with p < {critical:g}",
            "median p",
        )
        rows: list[tuple[str, ...]] = []
        notes = [
            f"p is the chance that noise makes one input fail; {critical:g} is {odds(critical)}. "
            "Brackets are 95% intervals."
        ]
        for name, summary in self._summaries.items():
            whole = {**summary.figures, "inputs": summary.surveyed}
            rows.append(_row(summary.titled(name), whole, summary.p_min))
            for group, figures in summary.groups or ():
                rows.append(_row(f"  {group}", figures, summary.p_min))
            notes += summary.omissions
            notes += summary.advice
            notes += self._metric_notes(name)
        notes += self._metrics.contradictions.values()
        if flagged := sum(record.status == "unreliable" for record in self.history):
            notes.append(
                f"{flagged} of {len(self.history)} full estimates failed their own checks, which "
                "widens the intervals."
            )
        return Table(header, rows, list(dict.fromkeys(notes)))

    def __repr__(self) -> str:
        return str(self._table())

    def _repr_html_(self) -> str:
        return self._table().html()


def _row(name: str, figures: dict[str, float], p_min: float) -> tuple[str, ...]:
    if not figures["inputs"]:
        return name, "0", *"----"
    return (
        name,
        f"{figures['inputs']:,.0f}",
        percent(figures["clean_error_rate"]),
        with_interval(figures, "population_error_rate"),
        str(shown_share(figures)),
        str(shown_median(figures, p_min)),
    )
