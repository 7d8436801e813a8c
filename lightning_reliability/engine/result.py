"""The result of a measurement under one noise."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.engine.description import identity
from lightning_reliability.engine.figures.allocation import MOST_WEAKEST
from lightning_reliability.engine.figures.classes import panel_sketches
from lightning_reliability.engine.figures.evidence import ByGroup, failing_shares, unreliable_rows
from lightning_reliability.engine.figures.importance import Importance
from lightning_reliability.engine.figures.population import PreviousMean
from lightning_reliability.engine.figures.sample import Sample, columns_of
from lightning_reliability.engine.figures.summaries import Learnt, summarized
from lightning_reliability.engine.inputs.budget import CALLS_AN_INPUT, SURVEY_SHARE
from lightning_reliability.engine.kinds.base import InputKind, grouped
from lightning_reliability.engine.kinds.example import TRANSCRIPT, Example, label_text
from lightning_reliability.engine.knowledge import Knowledge
from lightning_reliability.estimate import Estimate, quartiles
from lightning_reliability.noise.base import (
    Multiple,
    Noise,
    bind,
    flat,
    level_text,
    noise_text,
    traits_of,
)
from lightning_reliability.noise.moments import moments
from lightning_reliability.report.history import History, add_validation
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.record import Record, plain_row
from lightning_reliability.report.summary import Summary, provenance
from lightning_reliability.tensors.strings import decoded

# The stage, epoch and step.
Time = tuple[str, int, int]


@dataclass(frozen=True)
class Result:
    """On the CPU, and with no part of the model.

    Attributes:
        records: The panel's.
        latest: Its inputs and counterexamples; None if there was no input.
        mean: What the next measurement's change is taken from.
        error_rate: What a gate on that goes by.
        unreliable: The same for the share of inputs with p above `p_critical`.
    """

    records: tuple[Record, ...]
    summary: Summary
    latest: Latest | None
    mean: PreviousMean
    error_rate: ByGroup
    unreliable: ByGroup
    importance: Importance | None


def add_to(history: History, results: Mapping[str, Result]) -> dict[str, Latest]:
    """Append the results that had inputs, and give their `Latest`."""
    summaries = {each.records[0].moment: each.summary for each in results.values() if each.records}
    add_validation(
        history, [record for each in results.values() for record in each.records], summaries
    )
    return {name: each.latest for name, each in results.items() if each.latest is not None}


def result_of(own: Knowledge, time: Time, counts: dict[str, float]) -> Result:
    run, settings, panel, census = (
        own.run,
        own.run.settings,
        own.selection.panel,
        own.selection.census,
    )
    costs = {"calls": float(own.spent), "seconds": own.seconds, **counts}
    if (scales := own.scales if settings.critical_scale else None) is not None:
        band = quartiles(scales if panel else scales.new_zeros(1), "critical_scale")
        costs |= {name: float(value) for name, value in band.items()}
    rows, ids, causes = own.part(), [each.input_id for each in panel], causes_of(own)
    learnt = Learnt(own.panel, rows, own.sketches, ids, census)
    summary, mean = summarized(learnt, settings.p_critical, own.earlier)
    noise, (examples, estimate) = own.simulation.noise, _weakest(own.estimated, own.estimates)
    described = run.described(own.noise)
    summary = replace(
        summary,
        figures=summary.figures | costs,
        description=described and identity(run.model, census) | described,
        provenance=provenance(),
        sweep=[noise_text(noise.noise), float(noise.factor)]
        if isinstance(noise, Multiple)
        else None,
        level=level_text(noise) if isinstance(noise, Multiple) else None,
        weakest=list(map(plain_row, records_of(time, examples, own.noise, estimate))),
        contradiction=next(filter(None, run.runtime.gather(run.contradiction)), None),
        fault=next(iter(causes.values()), None),
    )
    kinds = {source: each.kind.under(noise) for source, each in run.calls.items()}
    weakest = _latest(noise, examples, estimate, kinds, time, own)
    tried = ~np.isnan(rows.settled.log10_p)
    return Result(
        tuple(records_of(time, panel, own.noise, own.panel, scales)),
        summary,
        _latest(noise, panel, own.panel, kinds, time, own, weakest),
        mean,
        failing_shares(rows, bool(own.sketches), causes).by_group(census, 2 / SURVEY_SHARE),
        unreliable_rows(rows, tried, settings.p_critical, causes).by_group(
            census, max(CALLS_AN_INPUT, 2 * own.each)
        ),
        _importance(own, kinds),
    )


def _importance(own: Knowledge, kinds: Mapping[int, InputKind]) -> Importance | None:
    if own.causes is None:
        return None
    if fault := next(
        filter(None, own.run.runtime.gather(next((x.unaligned for x in kinds.values()), None))),
        None,
    ):
        return Importance(None, fault)
    names = {source: each.noisy for source, each in kinds.items()}
    shapes = {x.parts[name].shape for x in own.held.values() if (name := names.get(x.source))}
    return own.causes.importance(own.sample, shapes, own.run.runtime)


def causes_of(own: Knowledge) -> dict[int, str]:
    """Why each row at fault could not be measured, by key, in the loaders' order."""
    causes = {}
    for key, (_, place, cause) in sorted(own.faults.items(), key=lambda pair: pair[1]):
        causes[key] = cause if math.isinf(place) else f"row {place}, {cause}"
    for at in np.flatnonzero(own.failed[: len(own.panel)]):
        causes.setdefault(own.selection.panel[at].key, own.panel.reasons[at])
    return causes


def _weakest(examples: list[Example], estimate: Estimate) -> tuple[list[Example], Estimate]:
    """A flagged input counts by its plain draws."""
    sample = Sample.of(columns_of(panel_sketches(estimate)), np.arange(len(estimate)))
    sample.add(range(len(estimate)), estimate)
    right = np.flatnonzero(sample.clean_score < 0)
    rows = right[np.lexsort((-sample.log10_p[right], -sample.value[right]))]
    rows = rows[:MOST_WEAKEST].tolist()
    return [examples[at] for at in rows], estimate[rows]


def _latest(
    noise: Noise,
    examples: Sequence[Example],
    estimate: Estimate,
    kinds: Mapping[int, InputKind],
    time: Time,
    own: Knowledge,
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
    targets, boxes = [each.y for each in examples if each.y is not None], own.boxes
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
        if kind and alike and not kind.unaligned and not own.transcripts
        else None,
        [own.transcripts.get(each.input_id) for each in examples] if own.transcripts else None,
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
    classes, names = (
        panel_sketches(estimate),
        ("log10_p", "log10_lower", "log10_upper", "calls", "found"),
    )
    columns = {name: getattr(estimate, name).tolist() for name in names}
    for row, example in enumerate(panel):
        yield Record(
            *time,
            noise=noise,
            input_id=example.input_id,
            index=example.index,
            label=label_text(example) if classes[row].label is None else str(classes[row].label),
            **{name: column[row] for name, column in columns.items()},
            status=estimate.status[row],
            reason=estimate.reasons[row],
            critical_scale=None if scales is None else float(scales[row]),
            clean_class=classes[row].clean_class,
            failure_class=classes[row].rival,
        )
