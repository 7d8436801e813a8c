"""The HTML report: one file, with nothing to fetch and no script."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import jinja2

from lightning_reliability.report import charts
from lightning_reliability.report.comparison import Comparison, compare
from lightning_reliability.report.files import replace_file
from lightning_reliability.report.findings import Findings
from lightning_reliability.report.history import History
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.pictures import probability_text

ClassNames = Sequence[str] | Mapping[int, str] | None


@dataclass
class StoredRun:
    name: str
    history: History
    latest: Mapping[str, Latest]


@dataclass
class _Contest:
    """The runs that share a noise, each against the first."""

    noise: str
    entries: list[tuple[str, Findings, Comparison | None]]
    chart: charts.Chart | None


def write_report(
    runs: Sequence[StoredRun], path: str | os.PathLike[str], class_names: ClassNames
) -> Path:
    if isinstance(class_names, str):
        raise TypeError("`class_names` must be a list of names, or a dict by class index.")
    if empty := [run.name for run in runs if not len(run.history)]:
        raise ValueError(f"{empty[0]} has no results to report yet. Run a validation first.")
    listed = () if class_names is None else class_names
    names = {
        str(k): str(v)
        for k, v in (listed.items() if isinstance(listed, Mapping) else enumerate(listed))
    }
    findings = [
        (
            run.name,
            [
                Findings(run.history, noise, run.latest.get(noise))
                for noise in dict.fromkeys(r.noise for r in run.history)
            ],
        )
        for run in runs
    ]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lightning_reliability.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["class_name"] = lambda label: names.get(str(label), str(label))
    environment.filters["probability"] = probability_text
    environment.filters["percent"] = lambda share: (
        f"{share:.1%}" if share >= 1e-3 or not share else f"{share:.0e}"
    )
    page = environment.get_template("report.html").render(
        runs=findings, contests=_contests(findings), frame=charts
    )
    replace_file(os.fspath(path), page.encode())
    return Path(path)


def _contests(runs: list[tuple[str, list[Findings]]]) -> list[_Contest]:
    contests = []
    for noise in dict.fromkeys(each.noise for _, findings in runs for each in findings):
        rivals = [
            (name, each) for name, findings in runs for each in findings if each.noise == noise
        ]
        if len(rivals) < 2:
            continue
        entries = []
        for name, each in rivals:
            paired = None
            with suppress(ValueError):  # They share no inputs, which the page then says.
                paired = compare(rivals[0][1].last, each.last)
            entries.append((name, each, paired))
        axis = "epoch" if all(each.axis == "epoch" for _, each in rivals) else "step"
        series = [each.series(axis) for _, each in rivals]
        contests.append(
            _Contest(noise, entries, charts.chart(series, axis) if all(series) else None)
        )
    return contests
