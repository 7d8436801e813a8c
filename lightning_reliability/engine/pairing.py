"""Two models on the same rows: what they can share, and where they differ."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lightning_reliability.engine.choice import fall_of_the_index
from lightning_reliability.engine.figures.evidence import Bounds, ByGroup, failing_shares
from lightning_reliability.engine.result import calls_a_drawn_row, causes_of, records_of
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.stages import Findings
from lightning_reliability.report.record import Record


def take_the_same_examples(first: Run, second: Run) -> bool:
    """Whether each model's call can run on the other's examples and batches."""

    def forms(run: Run) -> list[object]:
        return [
            (at, type(x.kind), x.kind.names, x.kind.noisy, x.on_inputs)
            for at, x in run.calls.items()
        ]

    return forms(first) == forms(second)


class Regression(NamedTuple):
    """An input that fails clearly more often under the candidate.

    Attributes:
        index: Its place in the data set, where the loader makes that known.
        baseline: Its estimate under that model.
        candidate: The same.
    """

    index: int | None  # type: ignore[assignment]
    baseline: Record
    candidate: Record


@dataclass(frozen=True)
class Difference:
    """Under one noise. `growth` is that of each row's share of failing draws."""

    growth: ByGroup
    regressions: list[Regression]


def difference_of(baseline: Findings, candidate: Findings) -> Difference:
    before = failing_shares(baseline.table, causes_of(baseline))
    after = failing_shares(candidate.table, causes_of(candidate))
    keys, ours, theirs = np.intersect1d(before.key, after.key, True, return_indices=True)
    least = after.least[theirs] - before.most[ours]
    most = after.most[theirs] - before.least[ours]
    growth = Bounds(keys, least, most, before.causes | after.causes)

    old = _records_by_content(baseline)
    new = _records_by_content(candidate)
    regressions = [
        Regression(record.index, old[content], record)
        for content, record in new.items()
        if content in old and record.log10_lower > old[content].log10_upper
    ]
    regressions.sort(key=lambda x: -fall_of_the_index(x.baseline.log10_p, x.candidate.log10_p))
    subject = baseline.subject
    return Difference(
        growth.by_group(subject.selection.census, calls_a_drawn_row(subject.run)), regressions
    )


def _records_by_content(found: Findings) -> dict[int, Record]:
    records = records_of(("validate", 0, 0), found.examples, found.subject.noise, found.estimate)
    return {each.content: record for each, record in zip(found.examples, records, strict=True)}
