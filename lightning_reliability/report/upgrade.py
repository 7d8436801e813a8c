"""Read a history of any version as validations that all have a summary of today's kind.

The report starts here, and knows nothing of versions. The history itself stays as it was stored,
so that saving it again invents no figure.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from lightning_reliability.estimate import Status
from lightning_reliability.methods.sampling.outcome import REASONS, Doubt
from lightning_reliability.report.comparison import Side
from lightning_reliability.report.history import History
from lightning_reliability.report.record import (
    OUT_OF_BUDGET,
    STAGES,
    Moment,
    Record,
    wrong_without_noise,
)
from lightning_reliability.report.summary import ClassRow, Summary

# Version 1 did not store the threshold of a reliable input, nor the floor. These were the defaults.
_DEFAULT_P_CRITICAL = 1e-6
_DEFAULT_P_MIN = 1e-30


class Validation(NamedTuple):
    """One validation under one noise.

    Attributes:
        side: What was stored of it, by which it is compared with another.
        summary: The stored one, with any missing figures taken from the panel. Its `seconds` are
            NaN if they are not known.
    """

    side: Side
    summary: Summary

    @property
    def records(self) -> Sequence[Record]:
        return self.side.records


def validations_of(history: History, noise: str) -> list[Validation]:
    """Return the validations under one noise: those of the fit in order, and then any others."""
    panels: dict[Moment, dict[str, Record]] = defaultdict(dict)
    for record in history:
        if record.noise == noise:
            panels[record.moment][record.input_id] = _with_todays_reason(record)

    validations = []
    # A spreadsheet may have sorted the rows, so the order is not the file's.
    for moment in sorted(panels, key=lambda moment: (STAGES.index(moment[0]), moment)):
        side = Side(list(panels[moment].values()), history.summaries.get(moment))
        validations.append(Validation(side, _complete_summary(side)))
    return validations


def _with_todays_reason(record: Record) -> Record:
    """Up to release 0.4 a monitor advised `max_calls`, although its option is `budget`."""
    if record.reason == REASONS[Doubt.OUT_OF_CALLS]:
        return record._replace(reason=OUT_OF_BUDGET)
    return record


def _complete_summary(side: Side) -> Summary:
    summary = side.summary
    if summary is None:
        return _summary_of_the_panel(side)
    if "population_median_log10_p" in summary.figures:
        return summary
    # Version 2 has only the panel's median.
    median = {"population_median_log10_p": summary.figures["median_log10_p"]}
    return replace(summary, figures=summary.figures | median)


def _summary_of_the_panel(side: Side) -> Summary:
    """Make a summary from the records alone, which are all that version 1 has."""
    records = side.records
    mean, stderr = side.level
    reliable = [
        record.status != Status.UNRELIABLE and 10**record.log10_upper <= _DEFAULT_P_CRITICAL
        for record in records
    ]
    figures = {
        "population_mean_log10_p": mean,
        "population_mean_stderr": stderr,
        "population_median_log10_p": float(np.median([record.log10_p for record in records])),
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
        if record.label.isdecimal():
            by_label[int(record.label)].append(record)
    rows = [_class_row(label, members) for label, members in by_label.items()]
    return sorted(rows, key=lambda row: row.error_rate or 0, reverse=True)


def _class_row(label: int, records: list[Record]) -> ClassRow:
    log10_p = np.array([record.log10_p for record in records])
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
