"""What is stored of one validation and noise, beside its records."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timezone
from functools import cache
from importlib import metadata
from typing import Any, NamedTuple

from lightning_reliability.report.record import Record, record_of
from lightning_reliability.report.text import TOO_UNCERTAIN, shown_median, shown_share
from lightning_reliability.report.upgrade import upgraded_summary_fields
from lightning_reliability.tensors.bounds import clopper_pearson

# Every summary has these figures or their stand-ins, and every group has the next ones.
_REQUIRED_FIGURES = (
    "population_mean_log10_p",
    "population_mean_stderr",
    "population_median_log10_p",
    "population_reliable_fraction",
    "population_error_rate",
    "calls",
    "seconds",
)
_REQUIRED_OF_A_GROUP = ("inputs", "population_error_rate", "population_error_rate_upper")


class ClassRow(NamedTuple):
    """The figures of one class of the survey.

    Attributes:
        estimated: How many of its `inputs` are in the panel.
        error_rate: How often it fails under noise; None in a history before version 4.
        stderr: The standard error of its mean; None if too few of its inputs were estimated.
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
        sampling: Why the rows may be no fair sample of their source, in whole sentences.
        never_failed_note: Why inputs that never failed do not count as reliable, in sentences.
        is_beyond_any_budget: True if only those are undecided, and no budget would decide them.
        sliver_note: That values may be too low, if any come from a search that can miss much.
        stand_ins: What the report shows in place of figures that were not measured. They are set
            when a summary loads, and are never saved.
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
    sampling: str | None = None
    never_failed_note: str | None = None
    sliver_note: str | None = None
    is_beyond_any_budget: bool | None = None
    stand_ins: dict[str, float] = field(default_factory=dict, compare=False, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return self._saved_fields()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(upgraded_summary_fields(state))

    def _saved_fields(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "stand_ins"}

    @property
    def figures_with_stand_ins(self) -> dict[str, float]:
        """The measured figures, and the stand-ins for those that are missing."""
        return self.stand_ins | self.figures

    @property
    def weakest_records(self) -> list[Record]:
        return [record_of(row) for row in self.weakest or ()]

    def titled(self, noise: str) -> str:
        """Return the title of the noise. A sweep's name, such as `x2`, gets its level added."""
        return f"{noise} = {self.level}" if self.sweep and self.level else noise

    @property
    def rows_at_fault(self) -> int:
        """How many of the rows that the loaders gave could not be measured."""
        return self._count("unmeasured_rows") - self._count("dropped_rows")

    @property
    def objections(self) -> list[str]:
        """Sentences on what counts against a gate: a contradiction, and unmeasured rows."""
        notes = []
        if self.contradiction:
            notes.append(self.contradiction)
        if unmeasured := self.rows_at_fault:
            notes.append(
                f"{unmeasured:,} rows could not be measured, and count against a gate. "
                f"The first: {self.fault}"
            )
        if dropped := self._count("dropped_rows"):
            notes.append(dropped_rows_text(dropped))
        return notes

    @property
    def omissions(self) -> list[str]:
        """A sentence on each other kind of row that the figures leave out, or count too often."""
        notes = _present([self.sampling])
        if repeated := self._count("repeated_rows"):
            notes.append(copies_text(self.rows, self.rows - repeated))
        if self._is_a_sample:
            notes.append(f"The figures rest on a random sample of the {self.rows:,} rows.")
        if unlabelled := self._count("unlabelled_rows"):
            notes.append(f"{unlabelled:,} rows have no label, and are in no figure.")
        if empty := self._count("images_without_objects"):
            notes.append(f"{empty:,} image(s) had nothing to miss, and are in no figure.")
        return notes

    @property
    def _is_a_sample(self) -> bool:
        return self.surveyed + self.rows_at_fault < self.rows

    def _count(self, figure: str) -> int:
        return int(self.figures.get(figure, 0))

    @property
    def advice(self) -> list[str]:
        """Sentences on why figures are uncertain, and on what would help."""
        notes = []
        if self.remedy and self._has_a_rough_figure:
            notes.append(f"{TOO_UNCERTAIN} {self.remedy}")
        return notes + _present([self.never_failed_note, self.sliver_note])

    @property
    def _has_a_rough_figure(self) -> bool:
        of_the_groups = [figures for _, figures in self.groups or () if figures["inputs"]]
        return any(
            shown_share(figures).is_rough or shown_median(figures, self.p_min).is_rough
            for figures in (self.figures, *of_the_groups)
        )

    def bound_of_a_class(self, row: ClassRow) -> float | None:
        """Return an upper bound on a class's error rate, if its sample is too small to show that.

        It follows from the stored figures, so the files do not hold it.
        """
        if row.error_rate is None or not self._is_a_sample:
            return None
        failing_inputs = row.error_rate * row.inputs
        if failing_inputs >= 1:
            return None
        _, upper = clopper_pearson(failing_inputs, row.inputs)
        return float(upper)

    def group_figures(self) -> dict[Any, dict[str, float]]:
        """Return a copy of each group's figures, by its name."""
        if self.groups is None:
            raise ValueError("There are no groups. Pass `group_by=`, such as a key of the batch.")
        return {name: dict(figures) for name, figures in self.groups}

    def plain(self) -> dict[str, Any]:
        """Return the fields that are set, without the stand-ins, in the types of JSON."""
        return {
            **{name: value for name, value in self._saved_fields().items() if value is not None},
            "figures": dict(self.figures),
            "classes": [list(row) for row in self.classes],
        }

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> Summary:
        """Build a summary from what `plain` gave in any release, without checking it."""
        fields = upgraded_summary_fields(plain)
        return cls(**{**fields, "classes": [ClassRow(*row) for row in plain["classes"]]})

    @classmethod
    def checked(cls, plain: Any) -> Summary:
        """Build a summary from a file. Raise ValueError unless `plain` could have given that."""
        try:
            summary = cls.from_plain(plain)
            is_sound = (
                all(math.isfinite(number) for number in summary._numbers())
                and all(isinstance(text, str) for text in summary._texts())
                and 0 < summary.p_min < 1
                and 0 < summary.p_critical < 1
            )
        except (TypeError, KeyError, AttributeError, OverflowError, IndexError) as error:
            raise ValueError("not a summary") from error
        if not is_sound:
            raise ValueError("not a summary")
        return summary

    def _numbers(self) -> Iterator[Any]:
        """Yield all that must be a finite number. A missing part raises an error."""
        yield from (self.surveyed, self.rows, self.regressed)
        yield from (self.far_residual, self.shared_error, self.simulation_variance)
        yield from _figures(self.figures_with_stand_ins, _REQUIRED_FIGURES)
        for _, figures in self.groups or ():
            yield from _figures(figures, _REQUIRED_OF_A_GROUP)
        for row in self.classes:
            yield from (row.label, row.inputs, row.estimated, row.clean_errors)
            yield from (row.mean_log10_p, row.rival_share)
            yield from _present([row.stderr, row.error_rate, row.rival])
        for log10_p, share, lower, upper in self.distribution or ():
            yield from (log10_p, share, lower, upper)
        for record in self.weakest_records:
            yield from (record.log10_p, record.log10_upper)
        yield from _present(self.residuals)
        yield from _present(self.predictions)
        if self.sweep:
            yield from self.sweep[1:]

    def _texts(self) -> Iterator[Any]:
        """Yield all that must be a string."""
        yield from _present(
            [
                self.remedy,
                self.fault,
                self.level,
                self.contradiction,
                self.sampling,
                self.never_failed_note,
                self.sliver_note,
            ]
        )
        for by_heading in _present([self.description, self.provenance]):
            yield from by_heading.values()


def dropped_rows_text(dropped: int) -> str:
    """Say that `drop_last` has left out so many rows, and what to do about it."""
    return (
        f"`drop_last` leaves out up to {dropped:,} row(s). They are unmeasured, so they widen the "
        "intervals and count against a gate. Pass drop_last=False to the loader and its samplers."
    )


def copies_text(rows: int, distinct: int) -> str:
    """Say that so many rows hold fewer distinct inputs."""
    inputs = "1 distinct input" if distinct == 1 else f"{distinct:,} distinct inputs"
    return f"The {rows:,} rows hold only {inputs}, and a copy shows a gate nothing new."


def _figures(figures: dict[str, float], required: tuple[str, ...]) -> list[float]:
    """Return the values of all figures. Raise KeyError if a required one is missing."""
    return [figures[name] for name in (*required, *figures)]


def _present(values: list[Any] | None) -> list[Any]:
    """Return those of the values that are not None."""
    return [value for value in values or () if value is not None]


def provenance() -> dict[str, str]:
    """Return today's date, and the versions of the packages that a result depends on."""
    return {"date": datetime.now(timezone.utc).date().isoformat(), **_versions()}


@cache
def _versions() -> dict[str, str]:
    versions = {}
    for package in ("lightning-reliability", "torch", "lightning"):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    return versions
