"""The HTML report: one file, with nothing to fetch and no script."""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from torch import Tensor

from lightning_reliability.errors import check_count
from lightning_reliability.model.tables.encoding import TableEncoding
from lightning_reliability.report import charts, text
from lightning_reliability.report.charts import BandPoint, Chart
from lightning_reliability.report.comparison import Comparison, compare
from lightning_reliability.report.files import replace_file
from lightning_reliability.report.findings import NoiseReport
from lightning_reliability.report.history import History
from lightning_reliability.report.illustrations import CausesView, wav_url
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.requirement import Requirement, decision_on
from lightning_reliability.report.text import TextTable
from lightning_reliability.tensors.frames import FrameLayout
from lightning_reliability.tensors.rounding import End

Names = Sequence[str] | Mapping[int, str] | None
# The page charts no more metrics than this against the strength of a noise.
_MOST_METRIC_CHARTS = 12


@dataclass(frozen=True)
class StoredRun:
    """What the report is given of one run. The mappings are by noise.

    Only an evaluation has the fields after `is_evaluation`.

    Attributes:
        error_bounds: The upper bound on the error rate for new inputs, at 95%.
        metrics: The user's own, by name, without noise and under it.
        importance: Each value's share in the failures, and a note on that.
        multiples: For a noise of a sweep, the noise that it multiplies, and by how much.
        partial_table: All that is known of a run that did not come to its full estimates.
    """

    name: str
    history: History
    latest: Mapping[str, Latest]
    is_evaluation: bool = False
    requirements: Sequence[Requirement] = ()
    error_bounds: Mapping[str, float] = field(default_factory=dict)
    metrics: Mapping[str, Mapping[str, tuple[float, float]]] = field(default_factory=dict)
    importance: Mapping[str, tuple[Any, str]] = field(default_factory=dict)
    multiples: Mapping[str, tuple[str, float]] = field(default_factory=dict)
    partial_table: TextTable | None = None


@dataclass(frozen=True)
class PageNames:
    """What the user calls the classes and the columns, by their numbers as text.

    Attributes:
        layout: How to write each column's values, if the inputs came as a data frame.
    """

    classes: dict[str, str]
    columns: dict[str, str]
    sample_rate: int
    layout: FrameLayout | None = None

    @classmethod
    def of(
        cls,
        class_names: Names,
        column_names: Names,
        sample_rate: int = 16_000,
        encoding: TableEncoding | None = None,
    ) -> PageNames:
        """Check the arguments of a `report` method. By default a table's own names serve."""
        check_count("sample_rate", sample_rate)
        if encoding is None:
            encoding = TableEncoding()
        layout = encoding.layout
        if class_names is None:
            class_names = encoding.class_values
        if column_names is None and layout is not None:
            column_names = list(map(str, layout.names))
        classes = _by_number("class_names", class_names)
        return cls(classes, _by_number("column_names", column_names), sample_rate, layout)

    def class_name(self, label: object) -> str:
        return self.classes.get(str(label), str(label))

    def column_name(self, number: int | None) -> str | None:
        return self.columns.get(str(number))

    def wav(self, clip: Tensor) -> str:
        return wav_url(clip, sample_rate=self.sample_rate)

    def cell_text(self, value: float, column: int | None) -> str:
        """Write one value of an input, in the terms of its column."""
        if self.layout is not None and column is not None:
            return self.layout.columns[column].text(value)
        return "missing" if math.isnan(value) else f"{value:.4g}"


def template(name: str) -> jinja2.Template:
    """Return the template of a page. It needs the `PageNames` as `names`."""
    return _environment().get_template(name)


@cache
def _environment() -> jinja2.Environment:
    """It keeps the compiled templates, which take longer to make than a page does."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lightning_reliability.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        probability=text.probability_text,
        percent=text.percent,
        upper_percent=partial(text.percent_end, end=End.UPPER),
        upper_decimals=End.UPPER.to_decimals,
        decimal_range=text.decimal_range,
        shown_mean=text.shown_mean,
        metric_text=text.metric_text,
        odds=text.odds,
    )
    return environment


class _RunReport(NamedTuple):
    """What the page shows of one run. A sweep is the text of its noise, and its chart."""

    stored: StoredRun
    noises: list[NoiseReport]
    causes: dict[str, CausesView]
    rate_sweeps: list[tuple[str, Chart]]
    metric_sweeps: list[tuple[str, Chart]]


class _Contestant(NamedTuple):
    """One run under a shared noise. `comparison` is with the first run, if one can be made."""

    name: str
    report: NoiseReport
    comparison: Comparison | None


class _Contest(NamedTuple):
    """The runs that share a noise, with the chart of their fits if all had one."""

    noise: str
    contestants: list[_Contestant]
    chart: Chart | None


def write_report(runs: Sequence[StoredRun], path: str | os.PathLike[str], names: PageNames) -> Path:
    """Write the report of one run, or of several and how they compare. Return its path."""
    for run in runs:
        if not len(run.history) and run.partial_table is None:
            raise ValueError(f"{run.name} has no results to report yet. Run a validation first.")

    reports = [_run_report(run, has_column_names=bool(names.columns)) for run in runs]
    requirements = [requirement for run in runs for requirement in run.requirements]
    page = template("report.html").render(
        names=names,
        runs=reports,
        contests=_contests(reports),
        is_evaluation=all(run.is_evaluation for run in runs),
        requirements=requirements,
        decision=decision_on(requirements) if requirements else None,
        frame=charts,
    )
    replace_file(os.fspath(path), page.encode())
    return Path(path)


def _by_number(argument: str, names: Names) -> dict[str, str]:
    """Return the names by their numbers, as text, since a record's label is text."""
    if isinstance(names, str):
        raise TypeError(f"`{argument}` must be a list of names, or a dict by index.")
    if names is None:
        return {}
    numbered = names.items() if isinstance(names, Mapping) else enumerate(names)
    return {str(number): str(name) for number, name in numbered}


def _run_report(run: StoredRun, *, has_column_names: bool) -> _RunReport:
    names = dict.fromkeys(record.noise for record in run.history)
    noises = [NoiseReport(run.history, name, run.latest.get(name)) for name in names]
    causes = {
        name: CausesView.of(shares, note, run.latest.get(name), has_column_names=has_column_names)
        for name, (shares, note) in run.importance.items()
    }
    return _RunReport(run, noises, causes, _rate_sweeps(noises), _metric_sweeps(run))


def _rate_sweeps(reports: list[NoiseReport]) -> list[tuple[str, Chart]]:
    """Chart the error rate against the strength, for each noise that was swept."""
    curves = defaultdict(list)
    for report in reports:
        if report.summary.sweep:
            noise, factor = report.summary.sweep
            curves[str(noise)].append(BandPoint(factor, *report.last.rate))
    return [
        (noise, charts.rate_chart(sorted(points), charts.MULTIPLE_OF_THE_NOISE))
        for noise, points in curves.items()
        if len(points) > 1
    ]


def _metric_sweeps(run: StoredRun) -> list[tuple[str, Chart]]:
    """Chart each metric against the strength of a swept noise, from its value without noise."""
    curves: dict[tuple[str, str], dict[float, float]] = defaultdict(dict)
    for name, (noise, factor) in run.multiples.items():
        for key, (clean, noisy) in run.metrics.get(name, {}).items():
            if math.isfinite(clean + noisy):
                curves[noise, key] |= {0: clean, factor: noisy}
    return [
        (noise, charts.metric_chart(by_multiple, key))
        for (noise, key), by_multiple in list(curves.items())[:_MOST_METRIC_CHARTS]
        if len(by_multiple) > 2
    ]


def _contests(runs: list[_RunReport]) -> list[_Contest]:
    """Compare the runs under each noise that at least two of them have."""
    by_noise = defaultdict(list)
    for run in runs:
        for report in run.noises:
            by_noise[report.noise].append((run.stored.name, report))
    return [_contest(noise, rivals) for noise, rivals in by_noise.items() if len(rivals) > 1]


def _contest(noise: str, rivals: list[tuple[str, NoiseReport]]) -> _Contest:
    reports = [report for _, report in rivals]
    contestants = [
        _Contestant(name, report, _comparison(reports[0], report)) for name, report in rivals
    ]
    axis = "epoch" if all(report.axis == "epoch" for report in reports) else "step"
    curves = [report.means(axis) for report in reports]
    chart = charts.mean_chart(curves, axis) if all(curves) else None
    return _Contest(noise, contestants, chart)


def _comparison(reference: NoiseReport, other: NoiseReport) -> Comparison | None:
    try:
        return compare(reference.last, other.last)
    except ValueError:  # They share too few inputs, which the page then says.
        return None
