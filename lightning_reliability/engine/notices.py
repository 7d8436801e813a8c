"""Messages about the cost of a measurement, and about results that say little."""

from __future__ import annotations

import math

from lightning_reliability.engine.dry_run import DryRun
from lightning_reliability.engine.inputs.budget import (
    AUTO_SHARE,
    CALLS_A_TRAINING_ROW,
    BudgetPolicy,
    is_share,
)
from lightning_reliability.errors import warn
from lightning_reliability.estimators.auto import CHECKED_TILTS, WITHOUT_GRADIENTS, Auto
from lightning_reliability.estimators.base import usual_calls
from lightning_reliability.estimators.escalation import SPLITTING_CALLS
from lightning_reliability.estimators.strategies import FEW_DIMENSIONS
from lightning_reliability.methods.sampling.plain import SMALLEST_BOUND
from lightning_reliability.noise.base import Noise, traits_of
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.summary import Summary
from lightning_reliability.scores.words import NO_GRADIENT

# Typical calls for an input that nothing limits: by `Auto`, and by its check in few dimensions.
_USUAL = (500, 5000)
_CROSS_CHECK = 50_000
# From this clean error rate on, over so many inputs, the set-up is likely at fault.
_NEARLY_ALL, _FEWEST_TO_TELL = 0.95, 8


def _duration(seconds: float) -> str:
    return f"{seconds:.2g} s" if seconds < 100 else f"{seconds / 60:,.0f} min"


def _cost(calls: int, seconds_a_call: float) -> str:
    if math.isnan(seconds_a_call):
        return f"{calls:,} calls"
    return f"{calls:,} calls, about {_duration(calls * seconds_a_call)}"


def announce_cost(policy: BudgetPolicy, inputs: int | None, seen: DryRun, world: int) -> str:
    """What a measurement will cost. A cap that is announced here is never passed."""
    # Where the panel is every input, their number is not known yet.
    unit = ", for each input" * (inputs is None and not isinstance(policy.setting, int | float))
    inputs, fitting = inputs or 1, policy.terms.in_training
    each, count = seen.seconds_a_call / world, inputs * policy.noises
    least, most = (policy.for_each_noise(inputs, rows, seen.operations) for rows in (0, 10**12))
    automatic = isinstance(policy.estimator, Auto)
    if least is None or most is None:
        low, high = _USUAL if automatic else (usual_calls(policy.estimator),) * 2
        start = f"{low * count:,} to " if low < high else ""
        cost = f"roughly {start}{_cost(high * count, each)}, with no limit set"
    elif is_share(policy.setting):
        calls = round(float(policy.setting or 0) * CALLS_A_TRAINING_ROW * 10_000)
        cost = f"at most {_cost(calls, each)}, for every 10,000 training rows"
    else:
        cost = f"at most {_cost((most if fitting else least) * policy.noises, each)}"
        if policy.first_round_is_free:
            cost += ", and two more for each row"
        if fitting and least < most:
            cost += (
                f". As the network is large, it takes only {least * policy.noises:,} calls or "
                f"{AUTO_SHARE:.0%} of the training, whichever is more"
            )
    method, fault = seen.method, seen.traits.gradient_fault
    if automatic and method is WITHOUT_GRADIENTS and fault != NO_GRADIENT:
        price = (
            _cost(SPLITTING_CALLS * count, each) if least is None else "as far as the budget goes"
        )
        warn(
            f"The module gives no input gradient: {fault}. The estimator falls back on "
            f"splitting, which takes far more calls: {price}. Keep the forward pass in torch and "
            "without reentrant checkpointing, or pass estimator='ams'. "
            "`evaluate` also takes a `surrogate=`."
        )
    elif automatic and method is CHECKED_TILTS and least is None:
        warn(
            f"Each estimate is checked by splitting, because {FEW_DIMENSIONS}. That adds "
            f"some {_cost(_CROSS_CHECK * count, each)}. A whole number as `budget` caps it."
        )
    return f"{policy.terms.name} will take {cost}{unit}. `budget=` changes that."


def announce_rest(calls: int | None, seconds_a_call: float) -> str:
    """After an evaluation's first round, whose speed is known by then."""
    cost = "has no limit" if calls is None else f"takes at most {_cost(calls, seconds_a_call)}"
    return f"The rest {cost}. Ctrl-C stops it, and keeps what has been measured."


def announce_fallback(seconds_a_call: float, told: set[str], cause: str, calls: int) -> None:
    """Once for each cause, before the work starts."""
    if cause not in told:
        told.add(cause)
        warn(
            f"The estimator falls back on splitting for some inputs, because {cause}. That will "
            f"take some {_cost(calls, seconds_a_call)}. A whole number as `budget` caps it, and "
            "flags such inputs instead."
        )


def warn_of_smaller_panel(budget: int, before: int, after: int, enough: int) -> None:
    warn(
        f"A budget of {budget:,} calls is too small for a panel of {before} inputs, so the panel "
        f"shrinks to {after} for this run. The error rate holds, but the figures of rare failures "
        f"are rough. Pass budget={enough} for the whole panel, or num_inputs={after}."
    )


def remedy(noise: Noise, p_min: float, p_critical: float, arguments: str) -> str:
    """What the user can do about an interval that is too wide. `arguments` ask for more work."""
    if p_critical < p_min:
        return "No p below p_min is resolved. Lower that, or raise p_critical."
    if traits_of(noise).opaque and p_critical < SMALLEST_BOUND:
        return (
            "Only plain draws can follow this noise, and they show no p below "
            f"about {SMALLEST_BOUND:.1g} at any budget. Raise p_critical, or "
            "write the noise as a CustomNoise."
        )
    if arguments:
        return f"Pass {arguments} to narrow the ranges."
    return "Too many estimates were flagged, or have no interval. Another estimator may do better."


def check_result(prefix: str, told: set[str], summary: Summary, latest: Latest | None) -> None:
    """Warn, once in a run, of rows that are in no figure and of figures that say little."""
    count = summary.surveyed
    if lost := int(summary.figures.get("unmeasured_rows", 0)):
        what = f"{lost:,} of {lost + count:,} rows could not be measured"
        if "unmeasured" not in told:
            told.add("unmeasured")
            warn(
                f"The reliability estimate failed for {lost:,} input(s): {what}. They widen the "
                f"intervals, and count against a gate. The first: {summary.fault}"
            )
    # It is the usual sign that the wrong targets or the wrong rule are measured.
    rate = summary.figures["clean_error_rate"]
    ran = latest is not None and "clean_score" in latest.estimate.diagnostics
    if ran and rate >= _NEARLY_ALL and count >= _FEWEST_TO_TELL and "clean" not in told:
        told.add("clean")
        warn(
            f"{prefix}: {rate:.0%} of the inputs fail even without noise, so the figures say "
            "little. Unless the model is still untrained, check `describe()`, and whether "
            "the limit of `score` is within the model's reach."
        )
