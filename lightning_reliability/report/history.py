"""Every per-input result of a monitor."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from lightning_reliability.estimate import Status
from lightning_reliability.report import history_file, plots
from lightning_reliability.report.record import Record


class History:
    """A sequence of `Record`s, one for each validation, noise and input.

    `pandas.DataFrame(history.records)` makes a table of it. The plots need the `plot` extra; each
    draws one stage, by default the fit, on `ax` if given, and returns the figure and the axes.
    """

    def __init__(self, records: Iterable[Record] = ()) -> None:
        self.records = list(records)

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
    def load(cls, path: str | os.PathLike[str]) -> History:
        """Read a history file, also after a spreadsheet has saved it."""
        return cls(history_file.read(os.fspath(path)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a history file. One that holds other rows is kept under a numbered name."""
        history_file.HistoryFile(os.fspath(path)).write(self.records)

    def select(self, **values: Any) -> History:
        """The records with the given field values, as in `select(noise="small", epoch=3)`."""
        if strange := set(values) - set(Record._fields):
            raise ValueError(f"A record has no {sorted(strange)}. Its fields: {Record._fields}.")
        return History(r for r in self if all(getattr(r, k) == v for k, v in values.items()))

    def plot_bands(self, ax: Any = None, *, stage: str | None = None) -> tuple[Any, Any]:
        """The median of log10 p over the epochs, inside the band of its quartiles."""
        return plots.bands(self.records, stage, ax)

    def plot_floor_fraction(self, ax: Any = None, *, stage: str | None = None) -> tuple[Any, Any]:
        """The share of inputs below the floor."""
        return plots.floor_fraction(self.records, stage, ax)

    def plot_inputs(self, ax: Any = None, *, stage: str | None = None) -> tuple[Any, Any]:
        """Each input's own curve, with a cross on every unreliable estimate."""
        return plots.inputs(self.records, stage, ax)


def add_validation(history: History, records: Sequence[Record]) -> None:
    """Append one validation. A fit that has gone back in time drops the rows from then on."""
    if records and records[0].stage == "fit":
        now = (records[0].epoch, records[0].step)
        history.records = [r for r in history if r.stage != "fit" or (r.epoch, r.step) < now]
    history.records.extend(records)


def to_columns(history: History) -> dict[str, list[Any]]:
    """Plain values, as checkpoints hold them."""
    columns = {name: [row[at] for row in history] for at, name in enumerate(Record._fields)}
    return {**columns, "status": [record.status.value for record in history]}


def from_columns(columns: dict[str, list[Any]]) -> History:
    columns = {**columns, "status": [Status(status) for status in columns["status"]]}
    return History(map(Record._make, zip(*(columns[name] for name in Record._fields), strict=True)))
