"""The HTML report: one file, with nothing to fetch and no script."""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from lightning_reliability.errors import check_count
from lightning_reliability.report import charts
from lightning_reliability.report.audio import wav_url
from lightning_reliability.report.causes import CausesView
from lightning_reliability.report.comparison import Comparison, compare, rate_of
from lightning_reliability.report.files import replace_file
from lightning_reliability.report.findings import Findings
from lightning_reliability.report.history import History
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.requirement import Requirement, decision
from lightning_reliability.report.text import (
    Table,
    metric_text,
    odds,
    percent,
    probability_text,
    shown_mean,
    shown_median,
    shown_share,
)

Names = Sequence[str] | Mapping[int, str] | None
_MOST_CURVES = 12


@dataclass
class StoredRun:
    """Only an evaluation has the fields from `bounds` on.

    Attributes:
        bounds: On each noise's error rate for new inputs, at 95%.
        multiples: Of each noise of a sweep: the noise that it multiplies, and by how much.
        table: All that is known of a run that did not come to its full estimates.
    """

    name: str
    history: History
    latest: Mapping[str, Latest]
    requirements: Sequence[Requirement] = ()
    bounds: Mapping[str, float] | None = None
    metrics: Mapping[str, Mapping[str, tuple[float, float]]] | None = None
    importance: Mapping[str, tuple[Any, str]] = field(default_factory=dict)
    multiples: Mapping[str, tuple[str, float]] = field(default_factory=dict)
    table: Table | None = None


class Pairing(NamedTuple):
    """Of two runs on the same draws: their differences, and by noise the inputs that regressed."""

    table: Table
    regressions: Mapping[str, Sequence[Any]]
    requirements: Sequence[Requirement]


@dataclass
class _Contest:
    """The runs that share a noise, each against the first."""

    noise: str
    entries: list[tuple[str, Findings, Comparison | None]]
    chart: charts.Chart | None


def write_report(
    runs: Sequence[StoredRun],
    path: str | os.PathLike[str],
    class_names: Names,
    column_names: Names = None,
    pairing: Pairing | None = None,
    sample_rate: int = 16_000,
) -> Path:
    check_count("sample_rate", sample_rate)
    names, columns = (
        _by_number("class_names", class_names),
        _by_number("column_names", column_names),
    )
    if empty := [run.name for run in runs if not (len(run.history) or run.table)]:
        raise ValueError(f"{empty[0]} has no results to report yet. Run a validation first.")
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
    environment.filters["percent"] = percent
    environment.filters["column_name"] = lambda number: columns.get(str(number))
    environment.filters["shown_share"] = shown_share
    environment.filters["shown_median"] = shown_median
    environment.filters["shown_mean"] = shown_mean
    environment.filters["metric_text"] = metric_text
    environment.filters["odds"] = odds
    environment.filters["wav"] = partial(wav_url, sample_rate=sample_rate)
    requirements = (
        pairing.requirements if pairing else [x for run in runs for x in run.requirements]
    )
    page = environment.get_template("report.html").render(
        runs=findings,
        contests=_contests(findings),
        evaluation=all(run.bounds is not None for run in runs),
        bounds={run.name: run.bounds or {} for run in runs},
        metrics={run.name: run.metrics or {} for run in runs},
        causes={
            run.name: {
                noise: CausesView.of(*x, bool(columns)) for noise, x in run.importance.items()
            }
            for run in runs
        },
        pairing=pairing,
        stored=runs,
        metric_sweeps=_metric_sweeps,
        decision=decision(requirements) if requirements else None,
        frame=charts,
        sweeps=_sweeps,
        by_noise=lambda found: [(each.title, each.figures, each.p_min) for each in found],
        requirements=requirements,
    )
    replace_file(os.fspath(path), page.encode())
    return Path(path)


def _by_number(argument: str, names: Names) -> dict[str, str]:
    if isinstance(names, str):
        raise TypeError(f"`{argument}` must be a list of names, or a dict by index.")
    listed = () if names is None else names
    pairs = listed.items() if isinstance(listed, Mapping) else enumerate(listed)
    return {str(number): str(name) for number, name in pairs}


def _sweeps(findings: list[Findings]) -> dict[str, charts.Chart]:
    """The error rate against the strength, for each noise that was swept."""
    curves = defaultdict(list)
    for each in findings:
        if each.last.summary and each.last.summary.sweep and (rate := rate_of(each.last)):
            noise, factor = each.last.summary.sweep
            curves[str(noise)].append((factor, *rate))
    return {
        noise: charts.rate_chart(sorted(points), "multiple of the noise", 1e-9)
        for noise, points in curves.items()
        if len(points) > 1
    }


def _metric_sweeps(run: StoredRun) -> list[tuple[str, charts.Chart]]:
    """Each metric against the strength, from its value without noise."""
    curves: dict[tuple[str, str], dict[float, float]] = defaultdict(dict)
    for name, (noise, factor) in run.multiples.items():
        for key, (clean, noisy) in (run.metrics or {}).get(name, {}).items():
            if math.isfinite(clean + noisy):
                curves[noise, key] |= {0: clean, factor: noisy}
    return [
        (noise, charts.value_chart(sorted(points.items()), "multiple of the noise", key))
        for (noise, key), points in list(curves.items())[:_MOST_CURVES]
        if len(points) > 2
    ]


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
            _Contest(noise, entries, charts.mean_chart(series, axis) if all(series) else None)
        )
    return contests
