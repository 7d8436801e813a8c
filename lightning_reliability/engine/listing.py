"""What a result lists of single rows: their records, their columns, the weakest, and faults."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.engine.choice import MOST_WEAKEST
from lightning_reliability.engine.counted import joined_with_the_counts
from lightning_reliability.engine.inputs.census import Census
from lightning_reliability.engine.inputs.selection import fetched
from lightning_reliability.engine.kinds.example import Example, keys_of, label_text
from lightning_reliability.engine.stages import Estimated
from lightning_reliability.engine.subject import Subject
from lightning_reliability.engine.table import Table
from lightning_reliability.estimate import (
    NO_CLASS,
    Estimate,
    Status,
    classes_of,
    concatenate,
    unknown_estimate,
)
from lightning_reliability.methods.sampling.outcome import REASONS, Doubt
from lightning_reliability.report.record import OUT_OF_BUDGET, Record
from lightning_reliability.tensors.bounds import clopper_pearson

# A time is the stage, epoch and step.
Time = tuple[str, int, int]
ONLY_COUNTED = "only its count of failing draws is known; raise budget"


def estimate_for_users(estimated: Estimated) -> Estimate:
    """Return the estimate, with reasons that name the option which limited its calls.

    An estimator knows only its own `max_calls`, and not the `budget` that may have cut it short.
    """
    estimate = estimated.estimate
    reworded = {REASONS[Doubt.OUT_OF_CALLS]: _out_of_calls(estimated.subject)}
    return replace(estimate, reasons=[reworded.get(reason, reason) for reason in estimate.reasons])


def _out_of_calls(subject: Subject) -> str:
    if math.isinf(subject.limit):
        return "ran out of calls; raise the estimator's max_calls"
    if subject.run.policy.estimator.max_calls < subject.limit:
        return f"{OUT_OF_BUDGET}, or the estimator's max_calls"
    return OUT_OF_BUDGET


def fault_texts_of(estimated: Estimated) -> dict[int, str]:
    """Return why each row at fault could not be measured, by key, in the loaders' order."""
    fault_texts = {}
    for key, (_, place, cause) in sorted(estimated.faults.items(), key=lambda pair: pair[1]):
        fault_texts[key] = cause if math.isinf(place) else f"row {place}, {cause}"
    table = estimated.table
    measured = table.measured[table.rows_of(keys_of(estimated.examples))]
    reasons = estimate_for_users(estimated).reasons
    for row in np.flatnonzero(~measured):
        fault_texts.setdefault(estimated.examples[row].key, reasons[row])
    return fault_texts


def records_of(
    time: Time,
    examples: Sequence[Example],
    noise: str,
    estimate: Estimate,
    scales: Tensor | None = None,
) -> list[Record]:
    """Return a record for each example, from its row of the estimate and of the critical scales."""
    labels = _classes_or_none(estimate, "labels")
    clean_classes = _classes_or_none(estimate, "clean_classes")
    failure_classes = _classes_or_none(estimate, "failure_classes")
    names = ("log10_p", "log10_lower", "log10_upper", "calls", "found")
    columns = {name: getattr(estimate, name).tolist() for name in names}
    return [
        Record(
            *time,
            noise=noise,
            input_id=example.input_id,
            index=example.index,
            label=label_text(example) if labels[row] is None else str(labels[row]),
            **{name: column[row] for name, column in columns.items()},
            status=estimate.status[row],
            reason=estimate.reasons[row],
            critical_scale=None if scales is None else float(scales[row]),
            clean_class=clean_classes[row],
            failure_class=failure_classes[row],
        )
        for row, example in enumerate(examples)
    ]


def records_of_rows(time: Time, estimated: Estimated, keys: np.ndarray) -> list[Record]:
    """Return a record for each of these rows, whose values need not be in memory.

    A row whose input has no estimate is flagged, and has the interval of its count of failures.
    """
    subject = estimated.subject
    noise = subject.noise
    estimate = estimate_for_users(estimated)
    full_records = records_of(time, estimated.examples, noise, estimate)
    contents = [example.content for example in estimated.examples]
    by_content = dict(zip(contents, full_records, strict=True))

    rows = estimated.table.rows_of(keys)
    outlines = subject.selection.census.outlines(keys)
    counted = records_of(time, outlines, noise, estimate_from_counts(estimated, rows))
    table = estimated.table[rows]
    records = []
    for row, (outline, record) in enumerate(zip(outlines, counted, strict=True)):
        if outline.content in by_content:
            record = by_content[outline.content]._replace(index=outline.index)
        else:
            record = _with_classes(record, table, row)
        records.append(record)
    return list(map(_with_a_guess, records, table.weakness.tolist()))


def _with_a_guess(record: Record, guess: float) -> Record:
    """Give a flagged record the guess as its value, where it has only an upper bound for one."""
    if record.status != Status.UNRELIABLE or record.log10_lower > -math.inf:
        return record
    return record._replace(log10_p=min(guess, record.log10_upper))


def estimate_from_counts(estimated: Estimated, rows: np.ndarray) -> Estimate:
    """Return a flagged estimate of these rows of the table, from their plain draws alone."""
    no_inputs = torch.full((len(rows), 1), math.nan)
    blank = unknown_estimate(no_inputs, estimated.estimate.p_min, ONLY_COUNTED)
    return joined_with_the_counts(blank, estimated.table, rows)


def _with_classes(record: Record, table: Table, row: int) -> Record:
    """Add to a record the classes that a classifier's plain calls have shown."""
    if math.isnan(table.label[row]):
        return record
    return record._replace(
        label=str(int(table.label[row])),
        clean_class=int(table.clean_class[row]),
        failure_class=int(table.rival[row]) if table.failures[row] else None,
    )


def _classes_or_none(estimate: Estimate, field: str) -> list[int | None]:
    return [None if label == NO_CLASS else label for label in classes_of(estimate, field).tolist()]


def row_order(table: Table, census: Census) -> np.ndarray:
    """Return the order of the loaders and of each one's data set, or else of the rows' arrival."""
    in_census = np.searchsorted(census.keys, table.key)
    return np.lexsort(
        (census.arrivals[in_census], census.indices[in_census], census.sources[in_census])
    )


def row_columns(table: Table, census: Census) -> dict[str, np.ndarray]:
    """Return the columns of `Evaluation.rows`, in the `row_order`."""
    table = table[row_order(table, census)]
    columns = {"index": census.indices[np.searchsorted(census.keys, table.key)]}
    if any(name is not None for name in census.names):
        columns["group"] = np.array(census.names, dtype=object)[table.group]
    if not np.isnan(table.label).all():
        columns["label"] = np.nan_to_num(table.label, nan=NO_CLASS).astype(int)
    return columns | {
        "measured": table.measured,
        "clean_failure": table.clean_fails,
        "failures": table.failures.astype(int),
        "draws": table.draws.astype(int),
        "log10_p": table.log10_p,
        "log10_lower": table.lower,
        "log10_upper": table.upper,
    }


def weakest_inputs(estimated: Estimated) -> tuple[list[Example], Estimate]:
    """Return the weakest inputs, in order. Every rank must call it.

    A row that got no estimate is listed too if its draws show it to be weaker. It is then flagged,
    and has the interval of their count.
    """
    subject = estimated.subject
    table = estimated.table
    has_estimate = table.holds(keys_of(estimated.examples))
    has_failed = (table.failures > 0) & table.holds(subject.keys_at_hand())
    has_failed &= ~np.isin(table.content, table.content[has_estimate])
    candidates = np.flatnonzero((has_estimate | has_failed) & table.can_be_weak)
    # Among many rows of one p, some have unlucky counts. They must not push out those that have an
    # estimate and a counterexample, so a row without one earns its place by its count's lower end.
    least_p, _ = clopper_pearson(table.failures[candidates], table.draws[candidates])
    log10_least = np.log10(least_p.clip(min=np.finfo(float).tiny))
    cautious = np.where(table.estimated[candidates], table.weakness[candidates], log10_least)
    rows = table.distinct(_weakest_first(table, candidates, cautious))[:MOST_WEAKEST]
    rows = _weakest_first(table, rows, table.weakness[rows])

    only_counted = rows[~has_estimate[rows]]
    counted = fetched(subject.run.runtime, subject.rows.by_key, table.key[only_counted].tolist())
    estimate = concatenate(
        [estimate_for_users(estimated), estimate_from_counts(estimated, only_counted)]
    )

    examples = [*estimated.examples, *counted]
    place_of = {example.key: place for place, example in enumerate(examples)}
    places = [place_of[key] for key in table.key[rows].tolist()]
    return [examples[place] for place in places], estimate[places]


def _weakest_first(table: Table, rows: np.ndarray, log10_counted: np.ndarray) -> np.ndarray:
    """Sort these rows of the table by how weak they are shown to be, and then by their guesses.

    Args:
        log10_counted: What each row's failing draws show, for those without a value.
    """
    listed = table[rows]
    # A flagged estimate may be far off, so only a value or a failing draw shows a row to be weak.
    shown = np.where(listed.failures > 0, log10_counted, listed.lower)
    log10_p = np.where(listed.has_value, listed.log10_p, np.fmin(shown, listed.upper))
    return rows[np.lexsort((listed.guess, -log10_p))]
