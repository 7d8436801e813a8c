"""The result of a measurement under one noise."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.engine.figures.classes import panel_sketches
from lightning_reliability.engine.figures.population import PreviousMean
from lightning_reliability.engine.kinds.base import Boxes, InputKind
from lightning_reliability.engine.kinds.example import Example, label_text
from lightning_reliability.estimate import Estimate
from lightning_reliability.report.history import History, add_validation
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.record import Record
from lightning_reliability.report.summary import Summary

# The stage, epoch and step.
Time = tuple[str, int, int]


@dataclass(frozen=True)
class Result:
    """On the CPU, and with no part of the model.

    Attributes:
        records: The panel's.
        latest: Its inputs and counterexamples; None if there was no input.
        mean: What the next measurement's change is taken from.
    """

    records: tuple[Record, ...]
    summary: Summary
    latest: Latest | None
    mean: PreviousMean


def add_to(history: History, results: Mapping[str, Result]) -> dict[str, Latest]:
    """Append the results that had inputs, and give their `Latest`."""
    summaries = {each.records[0].moment: each.summary for each in results.values() if each.records}
    add_validation(
        history, [record for each in results.values() for record in each.records], summaries
    )
    return {name: each.latest for name, each in results.items() if each.latest is not None}


def latest_of(
    examples: Sequence[Example],
    estimate: Estimate,
    kind: InputKind | None,
    time: Time,
    boxes: Boxes,
    weakest: Latest | None = None,
) -> Latest | None:
    if not examples:
        return None
    names = kind.inputs if kind else list(examples[0].parts)
    parts = {name: _together([each.parts[name] for each in examples]) for name in names}
    return Latest(
        parts if len(parts) > 1 else parts[names[0]],
        _together([each.y for each in examples if each.y is not None]),
        estimate,
        [each.input_id for each in examples],
        kind.noisy if kind else None,
        time,
        weakest,
        kind.texts(examples) if kind else None,
        [boxes.get(each.input_id, {}) for each in examples] if boxes else None,
    )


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
    classes = panel_sketches(estimate)
    for row, example in enumerate(panel):
        yield Record(
            *time,
            noise=noise,
            input_id=example.input_id,
            index=example.index,
            label=label_text(example) if classes[row].label is None else str(classes[row].label),
            log10_p=float(estimate.log10_p[row]),
            log10_lower=float(estimate.log10_lower[row]),
            log10_upper=float(estimate.log10_upper[row]),
            status=estimate.status[row],
            calls=int(estimate.calls[row]),
            found=bool(estimate.found[row]),
            reason=estimate.reasons[row],
            critical_scale=None if scales is None else float(scales[row]),
            clean_class=classes[row].clean_class,
            failure_class=classes[row].rival,
        )
