"""Bring what a history was given, of any version, into the one shape that the report reads.

A history of any origin reaches the report only through here: a file, a checkpoint, a pickle, or
one built by hand. The history itself stays as it was given, since programs read and edit its
records, and since no derived figure may be saved as a measured one.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from lightning_reliability.estimate import Status
from lightning_reliability.methods.sampling.outcome import REASONS, Doubt
from lightning_reliability.report.comparison import ErrorRate, Validation
from lightning_reliability.report.record import (
    OUT_OF_BUDGET,
    Moment,
    Record,
    wrong_without_noise,
)
from lightning_reliability.report.summary import ClassRow, Summary

# Version 1 did not store the threshold of a reliable input, nor the floor. These were the defaults.
_DEFAULT_P_CRITICAL = 1e-6
_DEFAULT_P_MIN = 1e-30


def upgraded_validations(
    records: Iterable[Record], summaries: Mapping[Moment, Summary]
) -> dict[Moment, Validation]:
    """Return each moment's validation. Where one was repeated, an input's last record counts."""
    panels: dict[Moment, dict[str, Record]] = defaultdict(dict)
    for record in records:
        panels[record.moment][record.input_id] = _with_todays_reason(record)
    return {
        moment: upgraded(list(panel.values()), summaries.get(moment))
        for moment, panel in panels.items()
    }


def upgraded(records: Sequence[Record], stored: Summary | None) -> Validation:
    """Return one validation. Version 1 and a history of bare records have no `stored` summary."""
    summary = _summary_of_the_panel(records) if stored is None else _with_a_median(stored, records)
    return Validation(
        records=records,
        summary=summary,
        is_derived=stored is None,
        rate=_rate_with_a_band(summary.figures),
        has_rate_interval="population_error_rate_upper" in summary.figures,
    )


def _with_todays_reason(record: Record) -> Record:
    """Up to release 0.4 a monitor advised `max_calls`, although its option is `budget`."""
    if record.reason == REASONS[Doubt.OUT_OF_CALLS]:
        return record._replace(reason=OUT_OF_BUDGET)
    return record


def _with_a_median(summary: Summary, records: Sequence[Record]) -> Summary:
    """Let the panel's median stand in for the set's, which version 2 lacks."""
    if "population_median_log10_p" in summary.figures:
        return summary
    median = summary.figures.get("median_log10_p", _median(records))
    return replace(summary, figures=summary.figures | {"population_median_log10_p": median})


def _median(records: Sequence[Record]) -> float:
    return float(np.median([record.log10_p for record in records]))


def _rate_with_a_band(figures: Mapping[str, float]) -> ErrorRate:
    """Return the error rate. Version 2 has no interval, so its band reaches from zero to it."""
    rate = figures["population_error_rate"]
    lower = figures.get("population_error_rate_lower", 0.0)
    upper = figures.get("population_error_rate_upper", rate)
    return ErrorRate(rate, lower, upper)


def _summary_of_the_panel(records: Sequence[Record]) -> Summary:
    """Make a summary from the records alone."""
    log10_p = np.array([record.log10_p for record in records], dtype=float)
    stderr = float(stats.sem(log10_p)) if len(records) > 1 else math.inf
    reliable = [
        record.status != Status.UNRELIABLE and 10**record.log10_upper <= _DEFAULT_P_CRITICAL
        for record in records
    ]
    figures = {
        "population_mean_log10_p": float(log10_p.mean()),
        "population_mean_stderr": stderr,
        "population_median_log10_p": _median(records),
        "population_error_rate": float(np.mean([10**record.log10_p for record in records])),
        "population_reliable_fraction": float(np.mean(reliable)),
        "calls": sum(record.calls for record in records),
        "seconds": math.nan,
    }
    return Summary(
        figures=figures,
        p_min=_DEFAULT_P_MIN,
        p_critical=_DEFAULT_P_CRITICAL,
        surveyed=len(records),
        classes=_classes_of_the_panel(records),
    )


def _classes_of_the_panel(records: Sequence[Record]) -> list[ClassRow]:
    by_label = defaultdict(list)
    for record in records:
        # A record that was made by hand may have any label.
        if isinstance(record.label, str) and record.label.isdecimal():
            by_label[int(record.label)].append(record)
    rows = [_class_row(label, members) for label, members in by_label.items()]
    return sorted(rows, key=lambda row: row.error_rate or 0, reverse=True)


def _class_row(label: int, records: list[Record]) -> ClassRow:
    log10_p = np.array([record.log10_p for record in records], dtype=float)
    stderr = None
    if len(records) > 1:
        # The report shows two standard errors, which are then Student's 95% interval.
        stderr = float(stats.sem(log10_p) * stats.t.ppf(0.975, len(records) - 1) / 2)

    rivals = Counter(record.failure_class for record in records if record.failure_class is not None)
    rival = None
    rival_share = 0.0
    if rivals:
        rival, failures = rivals.most_common(1)[0]
        rival_share = failures / rivals.total()
    return ClassRow(
        label=label,
        inputs=len(records),
        estimated=len(records),
        mean_log10_p=float(log10_p.mean()),
        stderr=stderr,
        clean_errors=sum(map(wrong_without_noise, records)),
        rival=rival,
        rival_share=rival_share,
        error_rate=float(np.mean(10**log10_p)),
    )
