"""The figures of a comparison, and the plain values that its differences pickle as."""

from __future__ import annotations

import math
from typing import Any

from lightning_reliability.engine.changed_inputs import ChangedInput, ChangedInputs
from lightning_reliability.engine.figures.evidence import Evidence
from lightning_reliability.engine.metrics import mean_of_rounds
from lightning_reliability.engine.pairing import (
    MeanDifference,
    ModelDifference,
    RateDifference,
    mean_difference,
)
from lightning_reliability.evaluation.contents import EvaluationContents, State, UnderNoise
from lightning_reliability.evaluation.own_metrics import Metric
from lightning_reliability.evaluation.requirement import bounds
from lightning_reliability.model.answers import Behaviour
from lightning_reliability.report.comparison import Validation
from lightning_reliability.report.latest import Latest

UNPAIRED_METRICS = (
    "The two models' metrics are of different rows, so their differences are NaN. One model could "
    "not measure some rows, or the run was interrupted."
)
WITHOUT_LABELS = (
    "Under `reference='prediction'`, each model is held to its own answer without noise, so a "
    "steady model passes however wrong it is. To hold the candidate to the baseline, give the "
    "baseline's answers as the targets."
)

# Figures


def rate_figures(difference: RateDifference) -> dict[str, float]:
    """Return the figures of the set, a group or a class."""
    figures = _growth_figures("error_rate_difference", difference.growth)
    if difference.clean_growth is not None:
        figures |= _growth_figures("clean_error_rate_difference", difference.clean_growth)
    return figures | difference.counted


def _growth_figures(key: str, evidence: Evidence) -> dict[str, float]:
    """Return the growth of an error rate and its 95% interval, which unmeasured rows only widen."""
    middles = (evidence.least.astype(float) + evidence.most) / 2
    if evidence.measured is not None:
        middles = middles[evidence.measured]
    lower, upper = bounds(evidence, tail=0.025, low=-1.0)
    growth = math.nan
    if len(middles):
        growth = float(middles.mean())
        lower = min(lower, growth)
        upper = max(upper, growth)
    return {key: growth, f"{key}_lower": lower, f"{key}_upper": upper}


def have_paired_metrics(baseline: UnderNoise, candidate: UnderNoise) -> bool:
    """Return whether the two models' `metrics=` have seen the same rows."""
    before = baseline.plain_answer
    after = candidate.plain_answer
    return before is None or after is None or not before.metrics or before.digest == after.digest


def metric_differences(baseline: UnderNoise, candidate: UnderNoise) -> dict[str, Metric]:
    """Return the candidate's value minus the baseline's, for each metric that both have."""
    of_the_candidate = candidate.metrics
    differences = {
        key: Metric(
            of_the_candidate[key].clean - before.clean, of_the_candidate[key].noisy - before.noisy
        )
        for key, before in baseline.metrics.items()
        if key in of_the_candidate
    }
    before = baseline.plain_answer
    after = candidate.plain_answer
    if before is None or after is None or before.rounds is None or after.rounds is None:
        return differences

    for key in before.rounds.keys() & after.rounds.keys():
        if have_paired_metrics(baseline, candidate):
            # A budget may have ended one model's rounds a little sooner.
            pairs = zip(before.rounds[key], after.rounds[key], strict=False)
            changes = [new - old for old, new in pairs]
            under_noise = mean_of_rounds(changes, before.rows, typical=before.rounds[key])
            differences[key] = Metric.of(differences[key].clean, *under_noise)
        else:
            differences[key] = Metric(math.nan, math.nan)
    return differences


# Pickles


def difference_state(difference: ModelDifference) -> State:
    changed = difference.changed
    return {
        "by_group": _rates_state(difference.by_group),
        "by_class": _rates_state(difference.by_class),
        "mean": tuple(difference.mean),
        "regressions": [change._asdict() for change in changed.regressions],
        "improvements": [change._asdict() for change in changed.improvements],
        "behaviours": [[side._asdict() for side in pair] for pair in changed.behaviours],
        "inputs": None if changed.inputs is None else changed.inputs.fields(),
        "rows": difference.rows,
        "has_labels": difference.has_labels,
    }


def difference_from_state(state: State) -> ModelDifference:
    changed = ChangedInputs(
        regressions=[ChangedInput(**fields) for fields in state["regressions"]],
        improvements=[ChangedInput(**fields) for fields in state["improvements"]],
        behaviours=[(Behaviour(**old), Behaviour(**new)) for old, new in state["behaviours"]],
        inputs=None if state["inputs"] is None else Latest.from_fields(state["inputs"]),
    )
    return ModelDifference(
        by_group=_rates_from_state(state["by_group"]),
        by_class=_rates_from_state(state["by_class"]),
        mean=MeanDifference(*state["mean"]),
        changed=changed,
        rows=state["rows"],
        has_labels=state["has_labels"],
    )


def _rates_state(by_name: dict[Any, RateDifference]) -> dict[Any, State]:
    return {
        name: {
            "growth": growth.state(),
            "clean_growth": None if clean_growth is None else clean_growth.state(),
            "counted": counted,
        }
        for name, (growth, clean_growth, counted) in by_name.items()
    }


def _rates_from_state(by_name: dict[Any, State]) -> dict[Any, RateDifference]:
    return {
        name: RateDifference(
            growth=Evidence(**state["growth"]),
            clean_growth=Evidence(**state["clean_growth"]) if state["clean_growth"] else None,
            counted=state["counted"],
        )
        for name, state in by_name.items()
    }


def upgraded_difference(
    state: State, noise: str, baseline: EvaluationContents, candidate: EvaluationContents
) -> ModelDifference:
    """Complete a difference of release 0.4, which had only the `growth` and the `regressions`."""
    validations = [
        Validation(model.history.select(noise=noise).records, model.estimates[noise].summary)
        for model in (baseline, candidate)
    ]
    by_group = {}
    for group, fields in state["growth"].items():
        counted = {"inputs": float(len(fields["most"]))}
        for role, validation in zip(("baseline", "candidate"), validations, strict=True):
            summary = validation.summary
            figures = summary.figures if group is None else summary.group_figures()[group]
            counted[f"{role}_clean_error_rate"] = figures["clean_error_rate"]
            counted[f"{role}_error_rate"] = figures["population_error_rate"]
        by_group[group] = RateDifference(Evidence(**fields), None, counted)
    regressions = [ChangedInput(**fields) for fields in state["regressions"]]
    return ModelDifference(
        by_group=by_group,
        by_class={},
        mean=mean_difference(validations[0], validations[1], unmeasured_share=0.0),
        changed=ChangedInputs(regressions, improvements=[], behaviours=[], inputs=None),
        rows=None,
    )
