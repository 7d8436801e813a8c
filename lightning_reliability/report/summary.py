"""What is stored of one validation and noise, beside its records."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timezone
from importlib import metadata
from typing import Any, NamedTuple

from lightning_reliability.report.record import Record, record_of
from lightning_reliability.report.text import TOO_UNCERTAIN, shown_median, shown_share


class ClassRow(NamedTuple):
    """One class of the survey.

    Attributes:
        estimated: How many of its `inputs` are in the panel.
        error_rate: Under noise; None in a history before version 4.
        stderr: Of its mean; None where too few are.
        rival: The class that it most often turns into, and in what share of its failures.
    """

    label: int
    inputs: int
    estimated: int
    mean_log10_p: float
    stderr: float | None
    clean_errors: int
    rival: int | None
    rival_share: float
    error_rate: float | None = None


@dataclass(frozen=True)
class Summary:
    """The logged `figures`, the settings that they depend on, and the classes, weakest first.

    Attributes:
        description: What was measured, by heading.
        provenance: The date, and the versions of the packages.
        sweep: The noise that this one is a multiple of, as text, and the factor.
        level: Such a multiple as a noise of its own, as text.
        contradiction: How the step's own figures contradict the rule of failure, if they do.
        distribution: Rows of a log10 p, the share of inputs above it, and that share's interval.
        groups: Pairs of a group and its figures.
        weakest: The records of the weakest surveyed inputs, as plain rows.
        residuals: The panel's, in the order of the ids. They pair two validations, together with
            its `predictions`, the `far_residual` and the `simulation_variance`.
        regressed: The number of rows that had a prediction.
        shared_error: How far the method may have put all estimates off, in decades.
        rows: All that the loaders gave with a label, of which the figures rest on `surveyed`.
        fault: Why the first of the rows that could not be measured could not.
        remedy: What would narrow the intervals, as a sentence.
    """

    figures: dict[str, float]
    p_min: float
    p_critical: float
    surveyed: int
    classes: list[ClassRow]
    description: dict[str, str] | None = None
    provenance: dict[str, str] | None = None
    sweep: list[Any] | None = None
    distribution: list[list[float]] | None = None
    groups: list[list[Any]] | None = None
    weakest: list[list[Any]] | None = None
    residuals: list[float | None] | None = None
    regressed: int = 0
    simulation_variance: float = 0.0
    shared_error: float = 0.0
    rows: int = 0
    fault: str | None = None
    level: str | None = None
    contradiction: str | None = None
    predictions: list[float | None] | None = None
    far_residual: float = 0.0
    remedy: str | None = None

    @property
    def weakest_records(self) -> list[Record]:
        return [record_of(row) for row in self.weakest or ()]

    def titled(self, noise: str) -> str:
        """The name of a sweep's noise, such as `x2`, says nothing of its level."""
        return f"{noise} = {self.level}" if self.sweep and self.level else noise

    @property
    def omissions(self) -> list[str]:
        """A sentence on any contradiction, and on each kind of row that the figures leave out."""
        notes, counts = [], {name: int(self.figures.get(name, 0)) for name in _COUNTS}
        if self.contradiction:
            notes.append(self.contradiction)
        if lost := counts["unmeasured_rows"]:
            notes.append(
                f"{lost:,} rows could not be measured, and count against a gate. "
                f"The first: {self.fault}"
            )
        if self.surveyed + lost < self.rows:
            notes.append(f"The figures rest on a random sample of the {self.rows:,} rows.")
        if count := counts["unlabelled_rows"]:
            notes.append(f"{count:,} rows have no label, and are in no figure.")
        if count := counts["images_without_objects"]:
            notes.append(f"{count:,} image(s) had nothing to miss, and are in no figure.")
        return notes

    @property
    def advice(self) -> list[str]:
        """A sentence on what would help, if a figure is too uncertain to be given as a value."""
        of_each_part = [self.figures, *(each for _, each in self.groups or () if each["inputs"])]
        if self.remedy and any(
            shown_share(figures).is_rough or shown_median(figures, self.p_min).is_rough
            for figures in of_each_part
        ):
            return [f"{TOO_UNCERTAIN} {self.remedy}"]
        return []

    def group_figures(self) -> dict[Any, dict[str, float]]:
        if self.groups is None:
            raise ValueError("There are no groups. Pass `group_by=`, such as a key of the batch.")
        return {name: dict(figures) for name, figures in self.groups}

    def plain(self) -> dict[str, Any]:
        return {
            **{name: value for name, value in vars(self).items() if value is not None},
            "figures": dict(self.figures),
            "classes": list(map(list, self.classes)),
        }

    @classmethod
    def of(cls, plain: Any) -> Summary:
        """Raises ValueError for anything that `plain` could not have given."""
        try:
            summary = cls(**{**plain, "classes": [ClassRow(*row) for row in plain["classes"]]})
            required = [summary.figures[name] for name in _REQUIRED]
            numbers = [*required, *summary.figures.values(), summary.surveyed]
            for row in summary.classes:
                numbers += [
                    row.stderr or 0,
                    row.error_rate or 0,
                    row.rival or 0,
                    row.rival_share,
                    row.clean_errors,
                    *row[:4],
                ]
            numbers += [x for row in summary.distribution or () for x in (row[0], row[3], *row)]
            numbers += [g[name] for _, g in summary.groups or () for name in (*g, *_OF_A_GROUP)]
            numbers += [x for r in summary.weakest_records for x in (r.log10_p, r.log10_upper)]
            numbers += [x or 0 for x in summary.residuals or ()]
            numbers += [x or 0 for x in summary.predictions or ()]
            numbers += [summary.far_residual, len(summary.remedy or "")]
            numbers += [summary.rows, summary.shared_error, len(summary.fault or "")]
            numbers += [len(summary.level or ""), len(summary.contradiction or "")]
            numbers += [summary.regressed, summary.simulation_variance, *(summary.sweep or [0])[1:]]
            for texts in (summary.description, summary.provenance):
                "".join((texts or {}).values())
            sound = (
                all(map(math.isfinite, numbers))
                and 0 < summary.p_min < 1
                and 0 < summary.p_critical < 1
            )
        except (TypeError, KeyError, AttributeError, OverflowError, IndexError) as error:
            raise ValueError("not a summary") from error
        if not sound:
            raise ValueError("not a summary")
        return summary


_COUNTS = ("unmeasured_rows", "unlabelled_rows", "images_without_objects")
_OF_A_GROUP = ("inputs", "population_error_rate", "population_error_rate_upper")
_REQUIRED = (
    "population_mean_log10_p",
    "population_mean_stderr",
    "population_reliable_fraction",
    "population_error_rate",
    "calls",
    "seconds",
)


def provenance() -> dict[str, str]:
    versions = {}
    for package in ("lightning-reliability", "torch", "lightning"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return {"date": datetime.now(timezone.utc).date().isoformat(), **versions}
