"""Two models on the same rows: what they can share, and where they differ."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lightning_reliability.engine.choice import fall_of_the_index
from lightning_reliability.engine.figures.evidence import Bounds, ByGroup, failing_shares
from lightning_reliability.engine.listing import estimate_for_users, fault_texts_of, records_of
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.stages import Estimated
from lightning_reliability.report.record import Record


def take_the_same_examples(first: Run, second: Run) -> bool:
    """Return whether each model's call can run on the other's examples and batches."""
    return _forms_of_the_calls(first) == _forms_of_the_calls(second)


def _forms_of_the_calls(run: Run) -> list[object]:
    """Return, for each loader, all that decides how its batches become examples."""
    return [
        (loader, type(call.kind), call.kind.names, call.kind.noisy, call.on_inputs)
        for loader, call in run.call_by_loader.items()
    ]


class Regression(NamedTuple):
    """An input that fails clearly more often under the candidate.

    Attributes:
        index: Its place in the data set, where the loader makes that known.
        baseline: Its estimate under the baseline.
        candidate: Its estimate under the candidate.
    """

    index: int | None  # type: ignore[assignment]
    baseline: Record
    candidate: Record


@dataclass(frozen=True)
class ModelDifference:
    """How the candidate differs from the baseline under one noise.

    Attributes:
        growth: How much each row's share of failing draws has grown.
        regressions: The inputs that fail clearly more often, the worst first.
    """

    growth: ByGroup
    regressions: list[Regression]


def difference_of(baseline: Estimated, candidate: Estimated) -> ModelDifference:
    """Pair two models' rows by their keys, and return how the candidate differs."""
    before = failing_shares(baseline.table, fault_texts_of(baseline))
    after = failing_shares(candidate.table, fault_texts_of(candidate))
    keys, rows_before, rows_after = np.intersect1d(
        before.key, after.key, assume_unique=True, return_indices=True
    )
    least = after.least[rows_after] - before.most[rows_before]
    most = after.most[rows_after] - before.least[rows_before]
    growth = Bounds(keys, least, most, before.fault_texts | after.fault_texts)
    return ModelDifference(
        growth=growth.by_group(baseline.subject.selection.census),
        regressions=_regressions(baseline, candidate),
    )


def _regressions(baseline: Estimated, candidate: Estimated) -> list[Regression]:
    """Return the inputs whose interval under the candidate lies wholly above the baseline's."""
    before = _records_by_content(baseline)
    regressions = [
        Regression(record.index, before[content], record)
        for content, record in _records_by_content(candidate).items()
        if content in before and record.log10_lower > before[content].log10_upper
    ]

    def severity(regression: Regression) -> float:
        return fall_of_the_index(regression.baseline.log10_p, regression.candidate.log10_p)

    return sorted(regressions, key=severity, reverse=True)


def _records_by_content(estimated: Estimated) -> dict[int, Record]:
    examples = estimated.examples
    estimate = estimate_for_users(estimated)
    records = records_of(("validate", 0, 0), examples, estimated.subject.noise, estimate)
    return {example.content: record for example, record in zip(examples, records, strict=True)}
