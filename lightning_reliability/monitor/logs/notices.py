"""Messages about the cost of a validation."""

from __future__ import annotations

import math
from typing import Any

from lightning.pytorch.utilities import rank_zero_info

from lightning_reliability.errors import warn
from lightning_reliability.estimators.auto import FEW_DIMENSIONS, NO_GRADIENT, Auto
from lightning_reliability.estimators.base import usual_calls
from lightning_reliability.monitor.dry_run import DryRun
from lightning_reliability.monitor.figures.tracker import Measurement
from lightning_reliability.monitor.inputs.budget import CALLS_A_TRAINING_ROW, BudgetPolicy, is_share
from lightning_reliability.sampling.allowance import Budget
from lightning_reliability.sampling.levels import LOW_DIMENSION

# Typical calls for an input that nothing limits: by `Auto`, and by its two kinds of splitting.
_USUAL = (500, 5000)
_WITHOUT_GRADIENTS, _CROSS_CHECK = 200_000, 50_000
# A fall-back is worth a warning once it has this share of a validation's calls.
_COSTLY_SHARE = 0.5
# From this clean error rate on, over so many inputs, the set-up is likely at fault.
_NEARLY_ALL, _FEWEST_TO_TELL = 0.95, 8


def _duration(seconds: float) -> str:
    return f"{seconds:.2g} s" if seconds < 100 else f"{seconds / 60:,.0f} min"


def _cost(calls: int, seconds_a_call: float) -> str:
    if math.isnan(seconds_a_call):
        return f"{calls:,} calls"
    return f"{calls:,} calls, about {_duration(calls * seconds_a_call)}"


def announce_cost(
    prefix: str, policy: BudgetPolicy, budget: Budget | None, inputs: int, seen: DryRun, world: int
) -> set[str]:
    """Say what a validation will cost. Returns the causes of the fall-backs that it warned of."""
    each, count = seen.seconds_a_call / world, inputs * policy.noises
    automatic, strict = isinstance(policy.estimator, Auto), budget is not None and budget.strict
    if strict and is_share(policy.setting):
        calls = round(float(policy.setting or 0) * CALLS_A_TRAINING_ROW * 10_000)
        cost = f"at most {_cost(calls, each)}, for every 10,000 training rows"
    elif budget is not None:
        cost = f"{'at most' if strict else 'up to'} {_cost(budget.calls * policy.noises, each)}"
    else:
        low, high = _USUAL if automatic else (usual_calls(policy.estimator),) * 2
        least = f"{low * count:,} to " if low < high else ""
        cost = f"roughly {least}{_cost(high * count, each)}, with no limit set"
    rank_zero_info(
        f"{prefix}: a validation of {inputs} inputs will take {cost}. `budget=` changes that."
    )
    if automatic and seen.traits.gradient_fault is not None:
        price = (
            "which the budget will cut short" if strict else _cost(_WITHOUT_GRADIENTS * count, each)
        )
        warn(
            f"The module gives no input gradient: {seen.traits.gradient_fault}. "
            "The monitor falls back on "
            f"splitting, which takes over a hundred times the calls: {price}. Keep the forward "
            "pass in torch and without reentrant checkpointing, or pass estimator='ams'."
        )
        return {NO_GRADIENT}
    if automatic and seen.dim <= LOW_DIMENSION and not strict:
        warn(
            f"The monitor checks each estimate by splitting, because {FEW_DIMENSIONS}. That adds "
            f"some {_cost(_CROSS_CHECK * count, each)}. A whole number as `budget` caps it."
        )
        return {FEW_DIMENSIONS}
    return set()


def warn_of_fallbacks(result: Measurement, told: set[str]) -> None:
    """Warn once of each cause that took most of a validation's calls."""
    total, seconds = result.summary.figures["calls"], result.summary.figures["seconds"]
    if sum(result.fallbacks.values()) < _COSTLY_SHARE * total:
        return
    for cause, calls in result.fallbacks.most_common(1):
        if cause not in told:
            told.add(cause)
            warn(
                f"The monitor fell back on splitting for some inputs, because {cause}. That took "
                f"{_cost(calls, seconds / total)}, of this validation's {total:,.0f}. A whole "
                "number as `budget` caps it, and flags such inputs instead."
            )


def warn_of_smaller_panel(budget: Any, before: int, after: int) -> None:
    warn(
        f"`budget={budget}` is too small for a panel of {before} inputs, so the panel shrinks to "
        f"{after} for this run. Raise `budget`, or pass num_inputs={after}."
    )


def warn_of_clean_errors(prefix: str, result: Measurement, told: set[str]) -> None:
    """Once in a run. It is the usual sign that the wrong targets or the wrong rule are measured."""
    rate, count = result.summary.figures["clean_error_rate"], result.summary.surveyed
    ran = "clean_fails" in result.estimate.diagnostics
    if ran and rate >= _NEARLY_ALL and count >= _FEWEST_TO_TELL and "clean" not in told:
        told.add("clean")
        warn(
            f"{prefix}: {rate:.0%} of the inputs fail even without noise, so the figures say "
            "little. Unless the model is still untrained, check `monitor.describe()`, and whether "
            "the limit of `score` is within the model's reach."
        )
