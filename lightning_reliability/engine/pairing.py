"""Two models on the same rows: what they share, and where they seem to differ."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from lightning_reliability.engine.figures.allocation import MOST_WEAKEST
from lightning_reliability.engine.figures.evidence import Bounds, ByGroup, failing_shares
from lightning_reliability.engine.inputs.budget import SURVEY_SHARE
from lightning_reliability.engine.knowledge import Knowledge
from lightning_reliability.engine.result import causes_of, records_of
from lightning_reliability.engine.run import Run
from lightning_reliability.report.record import Record


def reliability_index(log10_p: np.ndarray) -> np.ndarray:
    """-Φ⁻¹(p), on which a fall from 1e-30 to 1e-22 is less than one from 1e-3 to a half."""
    return -special.ndtri_exp(np.log(10) * np.minimum(log10_p, np.log10(0.999)))


def take_the_same_examples(first: Run, second: Run) -> bool:
    """Whether each model's call can run on the other's examples and batches."""

    def forms(run: Run) -> list[object]:
        return [
            (at, type(x.kind), x.kind.names, x.kind.noisy, x.on_inputs)
            for at, x in run.calls.items()
        ]

    return forms(first) == forms(second)


def share_rows(models: Sequence[Knowledge]) -> None:
    """Each model kept the streamed rows that it nearly fails on. Let the other have them too."""
    if len(models) == 2 and take_the_same_examples(models[0].run, models[1].run):
        for own, other in (models, models[::-1]):
            own.held = other.held | own.held
            for name in ("in_memory", "redrawable"):
                theirs = other.sample.key[getattr(other.sample, name)]
                getattr(own.sample, name)[np.isin(own.sample.key, theirs)] = True


def suspects(models: Sequence[Knowledge]) -> list[int]:
    """The keys of the rows that the second model seems to have lost the most on."""
    if len(models) < 2:
        return []
    first, second = (each.sample[each.sample.in_memory & ~each.failed] for each in models)
    keys, ours, theirs = np.intersect1d(first.key, second.key, True, return_indices=True)
    floor = np.log10(models[0].simulation.p_min)
    before, after = (
        reliability_index(np.maximum(each.weakness, floor))
        for each in (first[ours], second[theirs])
    )
    order = np.argsort(after - before, kind="stable")[:MOST_WEAKEST]
    return keys[order[after[order] < before[order]]].tolist()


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


def difference_of(first: Knowledge, second: Knowledge) -> Difference:
    before, after = (
        failing_shares(x.part(), bool(x.sketches), causes_of(x)) for x in (first, second)
    )
    keys, ours, theirs = np.intersect1d(before.key, after.key, True, return_indices=True)
    least, most = after.least[theirs] - before.most[ours], after.most[theirs] - before.least[ours]
    growth = Bounds(keys, least, most, before.causes | after.causes)

    old, new = (
        {
            (example.source, example.input_id): record
            for example, record in zip(
                x.estimated,
                records_of(("validate", 0, 0), x.estimated, x.noise, x.estimates),
                strict=True,
            )
        }
        for x in (first, second)
    )
    pairs = [Regression(new[key].index, old[key], new[key]) for key in new if key in old]
    pairs = [x for x in pairs if x.candidate.log10_lower > x.baseline.log10_upper]
    pairs.sort(
        key=lambda x: np.diff(
            reliability_index(np.array([x.baseline.log10_p, x.candidate.log10_p]))
        )[0]
    )
    return Difference(growth.by_group(first.selection.census, 2 / SURVEY_SHARE), pairs)
