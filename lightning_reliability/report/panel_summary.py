"""Summarise a validation that has records and no summary, such as one that was built by hand.

This is done at each use, since programs select and edit the records. The result is never stored.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import stats

from lightning_reliability.estimate import Status
from lightning_reliability.report.record import Record, wrong_without_noise
from lightning_reliability.report.summary import ClassRow, Summary

# Records hold neither the threshold of a reliable input nor the floor, so the defaults are assumed.
_DEFAULT_P_CRITICAL = 1e-6
_DEFAULT_P_MIN = 1e-30


def summary_of_the_panel(records: Sequence[Record]) -> Summary:
    """Return a summary that only restates the records of one validation."""
    log10_p = np.array([record.log10_p for record in records], dtype=float)
    stderr = float(stats.sem(log10_p)) if len(records) > 1 else math.inf
    reliable = [
        record.status != Status.UNRELIABLE and 10**record.log10_upper <= _DEFAULT_P_CRITICAL
        for record in records
    ]
    figures = {
        "population_mean_log10_p": float(log10_p.mean()),
        "population_mean_stderr": stderr,
        "population_median_log10_p": float(np.median(log10_p)),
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
