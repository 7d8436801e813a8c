"""Every per-input result of a monitor."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from lightning_reliability.errors import check_count
from lightning_reliability.estimate import Status
from lightning_reliability.migrations import history_state
from lightning_reliability.report import comparison, history_file, plots
from lightning_reliability.report.comparison import Comparison, Validation
from lightning_reliability.report.files import MOST_MEGABYTES
from lightning_reliability.report.panel_summary import summary_of_the_panel
from lightning_reliability.report.record import STAGES, Moment, Record
from lightning_reliability.report.summary import Summary
from lightning_reliability.report.upgrade import upgraded_record


class History:
    """A sequence of `Record`s, one for each validation, noise and input.

    `pandas.DataFrame(history.records)` makes a table of it. The plots need the `plot` extra.

    Args:
        records: In the order in which they were made.
        summaries: The logged figures and the classes, by (stage, epoch, step, noise).
    """

    def __init__(
        self, records: Iterable[Record] = (), summaries: Mapping[Moment, Summary] | None = None
    ) -> None:
        self.records = list(records)
        self.summaries: dict[Moment, Summary] = {}
        if summaries:
            moments = {record.moment for record in self.records}
            self.summaries = {
                moment: summary for moment, summary in summaries.items() if moment in moments
            }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(history_state(state))
        self.records = [upgraded_record(record) for record in self.records]

    def _validations(self) -> dict[Moment, Validation]:
        """Return the validations by moment. If one was repeated, an input's last record counts."""
        panels: dict[Moment, dict[str, Record]] = defaultdict(dict)
        for record in self.records:
            panels[record.moment][record.input_id] = record
        return {
            moment: _validation(list(panel.values()), self.summaries.get(moment))
            for moment, panel in panels.items()
        }

    def __len__(self) -> int:
        return len(self.records)

    def __iter__(self) -> Iterator[Record]:
        return iter(self.records)

    def __getitem__(self, index: int) -> Record:
        return self.records[index]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, History) and self.records == other.records

    def __repr__(self) -> str:
        validations = len({(record.stage, record.epoch, record.step) for record in self})
        return f"History({len(self)} records of {validations} validations)"

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, max_megabytes: float = MOST_MEGABYTES
    ) -> History:
        """Read a history file, also after a spreadsheet has saved it.

        Args:
            path: Local, or any that fsspec opens.
            max_megabytes: A larger file is refused unread.

        Returns:
            Its records and summaries.
        """
        return cls(*history_file.read(os.fspath(path), max_megabytes))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a history file. One that holds other rows is kept under a numbered name.

        Args:
            path: Local, or any that fsspec opens.
        """
        history_file.HistoryFile(os.fspath(path)).write(self.records, self.summaries)

    def select(self, **values: Any) -> History:
        """Keep some of the records, as in `select(noise="small", epoch=3)`.

        Args:
            values: Fields of a `Record`, and the value that each must have.

        Returns:
            A new history.
        """
        if unknown := set(values) - set(Record._fields):
            raise ValueError(f"A record has no {sorted(unknown)}. Its fields: {Record._fields}.")
        return History(_matching(self, values), self.summaries)

    def compare(
        self,
        a: int | History,
        b: int | History,
        *,
        noise: str | None = None,
        stage: str | None = None,
    ) -> Comparison:
        """The mean log10 p of `b` minus that of `a`, paired by input; below zero, `b` is better.

        Args:
            a: An epoch of this history, or any history, whose last validation is taken.
            b: The same.
            noise: The name of one, where there are several.
            stage: By default the fit for an epoch, and the last stage for a history.

        Returns:
            The `difference` in decades with its interval, and whether any is `significant`.
        """
        first = self._last_validation(a, noise, stage)
        second = self._last_validation(b, noise, stage)
        return comparison.compare(first, second)

    def _last_validation(
        self, given: int | History, noise: str | None, stage: str | None
    ) -> Validation:
        """Return the last validation of an epoch of this history, or of another history."""
        if isinstance(given, History):
            history = given
            candidates = given.records
        else:
            check_count("epoch", given, 0)
            history = self
            candidates = _matching(self, {"epoch": given})
            if not stage and any(record.stage == "fit" for record in candidates):
                stage = "fit"
        wanted = {}
        if noise:
            wanted["noise"] = noise
        if stage:
            wanted["stage"] = stage
        candidates = _matching(candidates, wanted)

        if not candidates:
            raise ValueError(
                f"There is no validation for {given!r} with {wanted}. This history has the epochs "
                f"{sorted({record.epoch for record in self})} and the noises "
                f"{sorted({record.noise for record in self})}."
            )
        noises = {record.noise for record in candidates}
        if len(noises) > 1:
            raise ValueError(f"There are several noises. Choose one, as in noise={min(noises)!r}.")
        return history._validations()[candidates[-1].moment]

    def plot_mean(self, ax: Any = None, *, stage: str | None = None) -> tuple[Any, Any]:
        """The population's mean log10 p, inside a band of two standard errors.

        Args:
            ax: The axes to draw on; by default new ones.
            stage: By default the fit.

        Returns:
            The figure and the axes.
        """
        return plots.mean(self.records, self._validations(), stage, ax)

    def plot_bands(self, ax: Any = None, *, stage: str | None = None) -> tuple[Any, Any]:
        """The median of log10 p over the epochs, inside the band of its quartiles.

        Args:
            ax: The axes to draw on; by default new ones.
            stage: By default the fit.

        Returns:
            The figure and the axes.
        """
        return plots.bands(self.records, stage, ax)

    def plot_floor_fraction(self, ax: Any = None, *, stage: str | None = None) -> tuple[Any, Any]:
        """The share of inputs below the floor.

        Args:
            ax: The axes to draw on; by default new ones.
            stage: By default the fit.

        Returns:
            The figure and the axes.
        """
        return plots.floor_fraction(self.records, stage, ax)

    def plot_inputs(self, ax: Any = None, *, stage: str | None = None) -> tuple[Any, Any]:
        """Each input's curve in the colour of its class. A cross marks an unreliable estimate.

        Args:
            ax: The axes to draw on; by default new ones.
            stage: By default the fit.

        Returns:
            The figure and the axes.
        """
        return plots.inputs(self.records, stage, ax)


def _validation(records: list[Record], summary: Summary | None) -> Validation:
    """Return one validation. Without a measured summary, its records are summarised."""
    if summary is None:
        return Validation(records, summary_of_the_panel(records), is_derived=True)
    return Validation(records, summary)


def _matching(records: Iterable[Record], values: Mapping[str, Any]) -> list[Record]:
    """Return the records whose fields have these values."""
    return [
        record
        for record in records
        if all(getattr(record, field) == wanted for field, wanted in values.items())
    ]


def validations_of(history: History, noise: str) -> list[Validation]:
    """Return the validations under one noise: those of the fit in order, and then any others."""
    validations = history.select(noise=noise)._validations()
    # A spreadsheet may have sorted the rows, so the order is not the file's.
    moments = sorted(validations, key=lambda moment: (STAGES.index(moment[0]), moment))
    return [validations[moment] for moment in moments]


def add_validation(history: History, validation: History) -> None:
    """Append one validation to a monitor's history, in place, since the user may hold that.

    A fit that has gone back in time drops the rows from then on.
    """
    if not validation.records:
        return
    if validation[0].stage == "fit":
        now = validation[0].moment
        history.records = [record for record in history if not _is_undone(record.moment, now)]
        history.summaries = {
            moment: summary
            for moment, summary in history.summaries.items()
            if not _is_undone(moment, now)
        }
    history.records.extend(validation.records)
    history.summaries.update(validation.summaries)


def _is_undone(moment: Moment, now: Moment) -> bool:
    """Return whether a fit that is at `now` has not yet passed this moment of a fit."""
    return moment[0] == "fit" and moment[1:3] >= now[1:3]


def last_summaries(history: History, stage: str) -> dict[str, Summary]:
    """Return each noise's latest summary in one stage."""
    return {
        noise: summary
        for (its_stage, _, _, noise), summary in history.summaries.items()
        if its_stage == stage
    }


def to_state(history: History) -> dict[str, Any]:
    """Return a history as the plain values that checkpoints hold."""
    columns = {name: [getattr(record, name) for record in history] for name in Record._fields}
    return {
        "history": {**columns, "status": [record.status.value for record in history]},
        "summaries": [[*moment, summary.plain()] for moment, summary in history.summaries.items()],
    }


def from_state(state: dict[str, Any]) -> History:
    """Build a history from a checkpoint. Version 1 has no summaries, and shorter records."""
    columns = {**state["history"], "status": list(map(Status, state["history"]["status"]))}
    rows = zip(*(columns[name] for name in Record._fields if name in columns), strict=True)
    summaries = {
        tuple(moment): Summary.checked(plain) for *moment, plain in state.get("summaries", ())
    }
    return History((upgraded_record(Record(*row)) for row in rows), summaries)
