"""The result of a measurement under one noise."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.engine import notices
from lightning_reliability.engine.choice import MOST_WEAKEST
from lightning_reliability.engine.counted import joined_with_the_counts
from lightning_reliability.engine.description import identity
from lightning_reliability.engine.figures.evidence import ByGroup, failing_shares, unreliable_rows
from lightning_reliability.engine.figures.importance import Importance, importance
from lightning_reliability.engine.figures.summaries import summarized
from lightning_reliability.engine.inputs.budget import CALLS_AN_INPUT
from lightning_reliability.engine.inputs.census import Census
from lightning_reliability.engine.inputs.selection import fetched
from lightning_reliability.engine.kinds.base import InputKind, grouped
from lightning_reliability.engine.kinds.batch_rows import shapes_of
from lightning_reliability.engine.kinds.example import TRANSCRIPT, Example, keys_of, label_text
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.stages import Findings
from lightning_reliability.engine.table import Table, diagnostic
from lightning_reliability.estimate import Estimate, concatenate, quartiles, unknown
from lightning_reliability.noise.base import (
    Multiple,
    Noise,
    bind,
    flat,
    level_text,
    noise_text,
    traits_of,
)
from lightning_reliability.noise.trial import moments
from lightning_reliability.report.history import History, add_validation
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.record import Record, plain_row
from lightning_reliability.report.summary import Summary, provenance
from lightning_reliability.tensors.sampling_error import PanelMean
from lightning_reliability.tensors.strings import decoded

# The stage, epoch and step.
Time = tuple[str, int, int]
ONLY_COUNTED = "only its plain draws are known; raise budget"


@dataclass(frozen=True)
class Result:
    """On the CPU, and with no part of the model.

    Attributes:
        records: The panel's.
        latest: Its inputs and counterexamples; None if there was no input.
        mean: What the next measurement's change is taken from.
        error_rate: What a gate on that goes by.
        unreliable: The same for the share of inputs with p above `p_critical`.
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


def add_to(history: History, results: Mapping[str, Result]) -> dict[str, Latest]:
    """Append the results that had inputs, and give their `Latest`."""
    summaries = {each.records[0].moment: each.summary for each in results.values() if each.records}
    add_validation(
        history, [record for each in results.values() for record in each.records], summaries
    )
    return {name: each.latest for name, each in results.items() if each.latest is not None}


def result_of(found: Findings, time: Time, more_figures: dict[str, float], remedy: str) -> Result:
    """Every rank must call it.

    Args:
        remedy: The arguments that would narrow the intervals.
    """
    subject = found.subject
    run = subject.run
    settings = run.settings
    census = subject.selection.census
    panel = subject.selection.panel
    estimate = found.estimate[: len(panel)]
    scales = found.scales[: len(panel)] if settings.critical_scale else None
    noise = settings.simulations[subject.noise].noise
    causes = causes_of(found)

    earlier = run.earlier.get(subject.noise)
    summary, mean = summarized(found.table, census, panel, estimate, settings.p_critical, earlier)
    figures = summary.figures | {"calls": float(found.calls), **more_figures}
    if scales is not None:
        band = quartiles(scales if panel else scales.new_zeros(1), "critical_scale")
        figures |= {name: float(value) for name, value in band.items()}
    weak_examples, weak_estimate = weakest_inputs(found)
    described = run.described(subject.noise)
    summary = replace(
        summary,
        figures=figures,
        description=described and identity(run.model, census) | described,
        provenance=provenance(),
        weakest=list(map(plain_row, records_of(time, weak_examples, subject.noise, weak_estimate))),
        contradiction=next(filter(None, run.runtime.gather(run.contradiction)), None),
        fault=next(iter(causes.values()), None),
        remedy=notices.remedy(noise, settings.p_min, settings.p_critical, remedy),
    )
    if isinstance(noise, Multiple):
        sweep = [noise_text(noise.noise), float(noise.factor)]
        summary = replace(summary, sweep=sweep, level=level_text(noise))

    kinds = {source: each.kind.under(noise) for source, each in run.calls.items()}
    weakest = _latest(noise, weak_examples, weak_estimate, kinds, time, found)
    calls_an_estimate = run.policy.calls_an_estimate(run.seen[subject.noise].method)
    calls_a_panel_input = max(CALLS_AN_INPUT, 2 * calls_an_estimate)
    unreliable = unreliable_rows(found.table, settings.p_critical, causes)
    return Result(
        records=tuple(records_of(time, panel, subject.noise, estimate, scales)),
        summary=summary,
        latest=_latest(noise, panel, estimate, kinds, time, found, weakest),
        mean=mean,
        error_rate=failing_shares(found.table, causes).by_group(census, calls_a_drawn_row(run)),
        unreliable=unreliable.by_group(census, calls_a_panel_input),
        importance=_importance(found, kinds),
        rows=row_columns(found.table, census),
    )


def calls_a_drawn_row(run: Run) -> float:
    """The budget that reaches one more row: its clean call and one draw, of the plain share."""
    return 2 / run.policy.terms.plain_share


def _importance(found: Findings, kinds: Mapping[int, InputKind]) -> Importance | None:
    subject = found.subject
    runtime = subject.run.runtime
    if subject.tally.causes is None:
        return None
    own_fault = next((each.unaligned for each in kinds.values()), None)
    if fault := next(filter(None, runtime.gather(own_fault)), None):
        return Importance(None, fault)
    names = {source: each.noisy for source, each in kinds.items()}
    examples = subject.rows.by_key.values()
    shapes = {shapes_of(x.parts)[name] for x in examples if (name := names.get(x.source))}
    return importance(subject.tally.causes, found.table, shapes, runtime)


def causes_of(found: Findings) -> dict[int, str]:
    """Why each row at fault could not be measured, by key, in the loaders' order."""
    causes = {}
    for key, (_, place, cause) in sorted(found.faults.items(), key=lambda pair: pair[1]):
        causes[key] = cause if math.isinf(place) else f"row {place}, {cause}"
    measured = found.table.measured[found.table.rows_of(keys_of(found.examples))]
    for at in np.flatnonzero(~measured):
        causes.setdefault(found.examples[at].key, found.estimate.reasons[at])
    return causes


def _latest(
    noise: Noise,
    examples: Sequence[Example],
    estimate: Estimate,
    kinds: Mapping[int, InputKind],
    time: Time,
    found: Findings,
    weakest: Latest | None = None,
) -> Latest | None:
    if not examples:
        return None
    kind = kinds.get(examples[0].source)
    names = kind.inputs if kind else list(examples[0].parts)
    if alike := all(each.inputs == names for each in kinds.values()):
        parts = {name: _together([each.parts[name] for each in examples]) for name in names}
    else:
        # Loaders whose batches differ share only the tensor that gets the noise.
        noisy = {at: each.noisy or each.inputs[0] for at, each in kinds.items()}
        names = [noisy[examples[0].source]]
        parts = {names[0]: _together([each.parts[noisy[each.source]] for each in examples])}
    targets, boxes = [each.y for each in examples if each.y is not None], found.boxes
    return Latest(
        parts if len(parts) > 1 else parts[names[0]],
        decoded(targets) if examples[0].target == TRANSCRIPT else _together(targets),
        estimate,
        [each.input_id for each in examples],
        kind.noisy if kind else None,
        time,
        weakest,
        kind.texts(examples) if kind and alike else None,
        [boxes.get(each.input_id, {}) for each in examples] if boxes else None,
        _noise_sizes(noise, examples, kind.noisy)
        if kind and alike and not kind.unaligned and not found.transcripts
        else None,
        [found.transcripts.get(each.input_id) for each in examples] if found.transcripts else None,
    )


def _noise_sizes(
    noise: Noise, examples: Sequence[Example], name: str | None
) -> list[Tensor] | None:
    """Only for tables and series, since the report draws an image's failure."""
    rows = [each.parts[name] for each in examples] if name else []
    if not rows or rows[0].ndim > 2 or not rows[0].is_floating_point() or traits_of(noise).opaque:
        return None
    sizes: dict[int, Tensor] = {}
    for group in grouped(examples, lambda each: each.parts[str(name)].shape):
        x = torch.stack([each.parts[str(name)] for each in group])
        try:
            found = torch.hypot(*moments(bind(noise, x), flat(x))).view(x.shape)
        except Exception:  # The rows at fault, or a noise that holds tensors of another device.
            return None
        sizes |= {each.key: size for each, size in zip(group, found, strict=True)}
    return [sizes[each.key] for each in examples]


def _together(rows: list[Tensor]) -> Tensor | list[Tensor] | None:
    if len({row.shape for row in rows}) > 1:
        return rows
    return torch.stack(rows) if rows else None


def records_of(
    time: Time,
    panel: Sequence[Example],
    noise: str,
    estimate: Estimate,
    scales: Tensor | None = None,
) -> Iterator[Record]:
    def classes(name: str) -> list[int | None]:
        return [None if math.isnan(each) else int(each) for each in diagnostic(estimate, name)]

    labels = classes("label")
    clean_classes = classes("clean_class")
    failure_classes = classes("failure_class")
    names = ("log10_p", "log10_lower", "log10_upper", "calls", "found")
    columns = {name: getattr(estimate, name).tolist() for name in names}
    for row, example in enumerate(panel):
        yield Record(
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


def row_columns(table: Table, census: Census) -> dict[str, np.ndarray]:
    """In the order of the loaders and of each one's data set, or else in the order of arrival."""
    in_census = np.searchsorted(census.keys, table.key)
    order = np.lexsort(
        (census.arrivals[in_census], census.indices[in_census], census.sources[in_census])
    )
    table = table[order]
    in_census = in_census[order]
    columns = {"index": census.indices[in_census]}
    if any(name is not None for name in census.names):
        columns["group"] = np.array(census.names, dtype=object)[table.group]
    if not np.isnan(table.label).all():
        columns["label"] = np.nan_to_num(table.label, nan=-1).astype(int)
    return columns | {
        "measured": table.measured,
        "clean_failure": table.clean_fails,
        "failures": table.failures.astype(int),
        "draws": table.draws.astype(int),
        "log10_p": table.log10_p,
        "log10_lower": table.lower,
        "log10_upper": table.upper,
    }


def weakest_inputs(found: Findings) -> tuple[list[Example], Estimate]:
    """Those that are right without noise, the weakest first. Every rank must call it.

    A row that got no estimate is listed too if its draws show it to be weaker. It is then flagged,
    and has the interval of their count.
    """
    subject = found.subject
    table = found.table
    estimated = table.holds(keys_of(found.examples))
    counted = (table.failures > 0) & table.holds(subject.keys_at_hand())
    counted &= ~np.isin(table.content, table.content[estimated])
    rows = np.flatnonzero((estimated | counted) & table.measured & ~table.clean_fails)

    # A flagged estimate may be far off, so only a value or a failing draw shows a row to be weak.
    listed = table[rows]
    shown = np.where(listed.failures > 0, listed.weakness, listed.lower)
    log10_p = np.where(listed.has_value, listed.log10_p, np.fmin(shown, listed.upper))
    rows = rows[np.lexsort((listed.guess, -log10_p))]
    rows = table.distinct(rows)[:MOST_WEAKEST]

    only_counted = rows[~estimated[rows]]
    more = fetched(subject.run.runtime, subject.rows.by_key, table.key[only_counted].tolist())
    blank = unknown(torch.full((len(more), 1), math.nan), found.estimate.p_min, ONLY_COUNTED)
    estimate = concatenate([found.estimate, joined_with_the_counts(blank, table, only_counted)])
    examples = [*found.examples, *more]
    place_of = {each.key: place for place, each in enumerate(examples)}
    places = [place_of[key] for key in table.key[rows].tolist()]
    return [examples[place] for place in places], estimate[places]
