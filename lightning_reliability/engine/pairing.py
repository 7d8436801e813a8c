"""Two models on the same rows: what they can share, and how their figures differ."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lightning_reliability.engine.changed_inputs import (
    TIME,
    ChangedInputs,
    changed_inputs,
    directions_of,
)
from lightning_reliability.engine.figures.evidence import (
    Bounds,
    Evidence,
    Sample,
    failing_shares,
    samples_by_class,
    samples_by_group,
)
from lightning_reliability.engine.figures.summaries import summarized
from lightning_reliability.engine.inputs.census import Census
from lightning_reliability.engine.listing import fault_texts_of, records_of, row_columns, row_order
from lightning_reliability.engine.paired_rows import PairedRows
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.stages import Estimated
from lightning_reliability.report.comparison import Validation, change
from lightning_reliability.tensors.normal import Z_95

# These columns of `Evaluation.rows` are the same for both models.
_SHARED_COLUMNS = ("index", "group", "label")


def take_the_same_examples(first: Run, second: Run) -> bool:
    """Return whether each model's call can run on the other's examples and batches."""
    return _forms_of_the_calls(first) == _forms_of_the_calls(second)


def _forms_of_the_calls(run: Run) -> list[object]:
    """Return, for each loader, all that decides how its batches become examples."""
    return [
        (loader, type(call.kind), call.kind.names, call.kind.noisy, call.on_inputs)
        for loader, call in run.call_by_loader.items()
    ]


class RateDifference(NamedTuple):
    """How two models' error rates differ on the set, a group or a class.

    Attributes:
        growth: How much each row's share of failing draws has grown.
        clean_growth: The same without noise. Release 0.4 kept none.
        counted: Each model's rates on the rows that both measured, and the inputs that changed.
    """

    growth: Evidence
    clean_growth: Evidence | None
    counted: dict[str, float]


class MeanDifference(NamedTuple):
    """Both models' mean log10 p, and the 95% interval of the candidate's minus the baseline's."""

    baseline: float
    candidate: float
    lower: float
    upper: float


@dataclass(frozen=True)
class ModelDifference:
    """How the candidate differs from the baseline under one noise.

    Attributes:
        by_group: That of each group by its name, and that of the whole set under None.
        by_class: That of each class of a classifier.
        rows: The columns of `ModelComparison.rows`. Release 0.4 kept none.
        has_labels: Whether a failure goes by a label or the score alone, not by the prediction.
    """

    by_group: dict[Any, RateDifference]
    by_class: dict[int, RateDifference]
    mean: MeanDifference
    changed: ChangedInputs
    rows: dict[str, np.ndarray] | None
    has_labels: bool = True


def difference_of(baseline: Estimated, candidate: Estimated) -> ModelDifference:
    """Return how two models that were estimated together differ. Every rank must call it."""
    census = baseline.subject.selection.census
    assert baseline.paired is not None
    paired = baseline.paired.with_tables(baseline.table, candidate.table)
    directions = directions_of(paired)
    rates = _Rates(paired, fault_texts_of(baseline) | fault_texts_of(candidate))
    keys = paired.baseline.key
    groups = samples_by_group(census, keys)
    classes = samples_by_class(census, keys, paired.labels)

    unmeasured_keys = keys[~paired.measured]
    before, after = (_as_if_unmeasured(model, unmeasured_keys) for model in (baseline, candidate))
    unmeasured_share = float(np.mean(~paired.measured[groups[None].rows])) if len(keys) else 0.0
    unmeasured_share += (1 - unmeasured_share) * census.dropped / (len(census) + census.dropped)
    return ModelDifference(
        by_group={name: rates.difference_on(sample) for name, sample in groups.items()},
        by_class={label: rates.difference_on(sample) for label, sample in classes.items()},
        mean=mean_difference(before, after, unmeasured_share),
        changed=changed_inputs(baseline, candidate, paired, directions),
        rows=_paired_columns(paired, directions, census),
        has_labels=baseline.subject.run.settings.reference == "label",
    )


class _Rates:
    """Works out the `RateDifference` of any sample of the paired rows."""

    def __init__(self, paired: PairedRows, fault_texts: dict[int, str]) -> None:
        self._paired = paired
        self._before = failing_shares(paired.baseline, fault_texts)
        self._after = failing_shares(paired.candidate, fault_texts)
        self._growth = self._after.minus(self._before)
        clean_before, clean_after = (
            Bounds.of_measured(table, table.clean_fails, table.clean_fails, fault_texts)
            for table in (paired.baseline, paired.candidate)
        )
        self._clean_growth = clean_after.minus(clean_before)

    def difference_on(self, sample: Sample) -> RateDifference:
        paired = self._paired
        rows = sample.rows[paired.measured[sample.rows]]
        wrong_before = paired.baseline.clean_fails[rows]
        wrong_after = paired.candidate.clean_fails[rows]

        def mean(values: np.ndarray) -> float:
            return float(values.mean()) if len(values) else math.nan

        def inputs_among(mask: np.ndarray) -> float:
            return float(len(np.unique(paired.baseline.content[rows[mask]])))

        counted = {
            "inputs": float(len(rows)),
            "baseline_clean_error_rate": mean(wrong_before),
            "candidate_clean_error_rate": mean(wrong_after),
            "baseline_error_rate": mean(self._before.middle[rows]),
            "candidate_error_rate": mean(self._after.middle[rows]),
            "broken_inputs": inputs_among(wrong_after & ~wrong_before),
            "mended_inputs": inputs_among(wrong_before & ~wrong_after),
        }
        if not np.isnan(paired.baseline.clean_class).all():
            differs = paired.baseline.clean_class[rows] != paired.candidate.clean_class[rows]
            counted["changed_answers"] = inputs_among(differs)
        return RateDifference(self._growth.of(sample), self._clean_growth.of(sample), counted)


def _as_if_unmeasured(estimated: Estimated, keys: np.ndarray) -> Validation:
    """Return a model's figures as they would be if it could not measure these rows either."""
    subject = estimated.subject
    selection = subject.selection
    table = replace(estimated.table, faulty=estimated.table.faulty | estimated.table.holds(keys))
    estimate = estimated.estimate[: len(selection.panel)]
    p_critical = subject.run.settings.p_critical
    summary, _ = summarized(table, selection.census, selection.panel, estimate, p_critical, None)
    return Validation(records_of(TIME, selection.panel, subject.noise, estimate), summary)


def mean_difference(
    before: Validation, after: Validation, unmeasured_share: float
) -> MeanDifference:
    """Return the difference of two means of log10 p, which unmeasured rows only widen."""
    growth, stderr = change(before, after)
    # Estimates by one method lean alike, and that cancels. Between two methods it does not.
    stderr += abs(before.summary.shared_error - after.summary.shared_error)
    # An unmeasured row may have moved from the floor to one, or back.
    half_width = Z_95 * stderr - unmeasured_share * math.log10(after.summary.p_min)
    return MeanDifference(
        before.level.mean, after.level.mean, growth - half_width, growth + half_width
    )


def _paired_columns(
    paired: PairedRows, directions: np.ndarray, census: Census
) -> dict[str, np.ndarray]:
    """Return the columns of `ModelComparison.rows`, in the order of `Evaluation.rows`."""
    before = row_columns(replace(paired.baseline, label=paired.labels), census)
    after = row_columns(paired.candidate, census)
    columns = {name: before[name] for name in _SHARED_COLUMNS if name in before}
    for name in [name for name in before if name not in _SHARED_COLUMNS]:
        columns[f"baseline_{name}"] = before[name]
        columns[f"candidate_{name}"] = after[name]
    directions = directions[row_order(paired.baseline, census)]
    return columns | {"regressed": directions > 0, "improved": directions < 0}
