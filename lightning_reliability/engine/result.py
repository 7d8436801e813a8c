"""The result of a measurement under one noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from lightning_reliability.engine import advice, notices
from lightning_reliability.engine.description import model_and_data_text
from lightning_reliability.engine.figures.evidence import ByGroup, failing_shares, unreliable_rows
from lightning_reliability.engine.figures.importance import Importance, importance
from lightning_reliability.engine.figures.summaries import summarized
from lightning_reliability.engine.kept_inputs import latest_of
from lightning_reliability.engine.kinds.base import InputKind
from lightning_reliability.engine.kinds.batch_rows import shapes_of
from lightning_reliability.engine.listing import (
    Time,
    estimate_for_users,
    fault_texts_of,
    records_of,
    row_columns,
    weakest_inputs,
)
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.stages import Estimated
from lightning_reliability.engine.subject import Subject
from lightning_reliability.estimate import quartiles
from lightning_reliability.noise.base import Multiple, level_text, noise_text
from lightning_reliability.report.history import History
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.record import Record, plain_row
from lightning_reliability.report.summary import Summary, provenance
from lightning_reliability.tensors.sampling_error import PanelMean


@dataclass(frozen=True)
class Result:
    """What a measurement gives under one noise. It is on the CPU, and holds no part of the model.

    Attributes:
        records: One for each input of the panel.
        latest: The panel's inputs and counterexamples; None if there was no input.
        mean: What the next measurement's change is taken from.
        error_rate: What a gate on the error rate goes by.
        unreliable: What a gate on the share of inputs with p above `p_critical` goes by.
        importance: Each value's share in the failures, if the measurement kept what that needs.
        rows: What is known of each row, by column.
    """

    records: tuple[Record, ...]
    summary: Summary
    latest: Latest | None
    mean: PanelMean
    error_rate: ByGroup
    unreliable: ByGroup
    importance: Importance | None
    rows: dict[str, np.ndarray]


def history_of(results: Mapping[str, Result]) -> History:
    """Return a history of one validation, from those of its results that had inputs."""
    with_inputs = [result for result in results.values() if result.records]
    records = [record for result in with_inputs for record in result.records]
    summaries = {result.records[0].moment: result.summary for result in with_inputs}
    return History(records, summaries)


def result_of(
    estimated: Estimated, time: Time, more_figures: dict[str, float], remedy: str
) -> Result:
    """Turn what the stages have found into a result. Every rank must call it.

    Args:
        more_figures: Figures that only the measurement knows, such as its seconds.
        remedy: A sentence on what would narrow the intervals.
    """
    subject = estimated.subject
    run = subject.run
    settings = run.settings
    table = estimated.table
    census = subject.selection.census
    panel = subject.selection.panel
    estimate = estimate_for_users(estimated)[: len(panel)]
    scales = estimated.scales[: len(panel)] if settings.critical_scale else None
    fault_texts = fault_texts_of(estimated)

    earlier = run.memory.last_mean(subject.noise)
    summary, mean = summarized(table, census, panel, estimate, settings.p_critical, earlier)
    calls = {"calls": float(estimated.calls)}
    weak_examples, weak_estimate = weakest_inputs(estimated)
    weak_records = records_of(time, weak_examples, subject.noise, weak_estimate)
    summary = replace(
        _described(summary, subject, remedy),
        figures=summary.figures | calls | more_figures | _scale_figures(scales),
        weakest=[plain_row(record) for record in weak_records],
        fault=next(iter(fault_texts.values()), None),
        never_failed_note=advice.never_failed_note(estimated),
        sliver_note=advice.sliver_note(estimated),
        is_beyond_any_budget=advice.is_beyond_any_budget(estimated) or None,
    )

    kinds = subject.kinds
    weakest = latest_of(weak_examples, weak_estimate, estimated, kinds, time)
    unreliable = unreliable_rows(table, settings.p_critical, fault_texts)
    return Result(
        records=tuple(records_of(time, panel, subject.noise, estimate, scales)),
        summary=summary,
        latest=latest_of(panel, estimate, estimated, kinds, time, weakest),
        mean=mean,
        error_rate=failing_shares(table, fault_texts).by_group(census),
        unreliable=unreliable.by_group(census),
        importance=_importance(estimated, kinds),
        rows=row_columns(table, census),
    )


def _scale_figures(scales: Tensor | None) -> dict[str, float]:
    """Return the quartiles of the critical scales, if those were sought. No input gives zeros."""
    if scales is None:
        return {}
    if not len(scales):
        scales = scales.new_zeros(1)
    return {name: float(scale) for name, scale in quartiles(scales, "critical_scale").items()}


def _described(summary: Summary, subject: Subject, remedy: str) -> Summary:
    """Add to a summary what it says in words. Every rank must call it."""
    run = subject.run
    settings = run.settings
    noise = settings.simulations[subject.noise].noise
    description = run.described(subject.noise)
    if description:
        description = model_and_data_text(run.model, subject.selection.census) | description
    summary = replace(
        summary,
        description=description,
        provenance=provenance(),
        sampling=notices.sampling_text(subject.selection.census),
        contradiction=_first_of_any_rank(run, run.call_by_loader.contradiction),
        remedy=notices.remedy(noise, settings.p_min, settings.p_critical, remedy),
    )
    if isinstance(noise, Multiple):
        sweep = [noise_text(noise.noise), float(noise.factor)]
        return replace(summary, sweep=sweep, level=level_text(noise))
    return summary


def _first_of_any_rank(run: Run, text: str | None) -> str | None:
    """Return the text of the first rank that has one. Every rank must call it."""
    return next((of_a_rank for of_a_rank in run.runtime.gather(text) if of_a_rank), None)


def _importance(estimated: Estimated, kinds: Mapping[int, InputKind]) -> Importance | None:
    """Return each value's share in the failures, if it was sought. Every rank must call it."""
    subject = estimated.subject
    if subject.tally.causes is None:
        return None
    unaligned = next((kind.unaligned for kind in kinds.values()), None)
    if fault := _first_of_any_rank(subject.run, unaligned):
        return Importance(None, fault)
    noisy_names = {loader: kind.noisy for loader, kind in kinds.items() if kind.noisy}
    shapes = {
        shapes_of(example.parts)[noisy_names[example.source]]
        for example in subject.rows.by_key.values()
        if example.source in noisy_names
    }
    return importance(subject.tally.causes, estimated.table, shapes, subject.run.runtime)
