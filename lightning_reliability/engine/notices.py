"""Messages about the cost of a measurement, and about results that say little."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lightning_reliability.engine.dry_run import DryRun
from lightning_reliability.engine.inputs.budget import (
    AUTO_SHARE,
    CALLS_A_TRAINING_ROW,
    BudgetPolicy,
    is_share,
)
from lightning_reliability.engine.inputs.census import Census
from lightning_reliability.errors import warn
from lightning_reliability.estimators.auto import CHECKED_TILTS, WITHOUT_GRADIENTS, Auto
from lightning_reliability.estimators.base import usual_calls
from lightning_reliability.estimators.escalation import SPLITTING_CALLS
from lightning_reliability.estimators.strategies import FEW_DIMENSIONS
from lightning_reliability.methods.sampling.plain import SMALLEST_BOUND
from lightning_reliability.noise.base import Noise, traits_of
from lightning_reliability.report.latest import Latest
from lightning_reliability.report.summary import Summary, dropped_rows_text
from lightning_reliability.report.text import counted, probability_end
from lightning_reliability.scores.words import NO_GRADIENT
from lightning_reliability.tensors.rounding import End

# With no limit, `Auto` typically takes between these two numbers of calls for an input.
_FEWEST_USUAL_CALLS = 500
_MOST_USUAL_CALLS = 5000
# In few dimensions, its check by splitting typically adds so many.
_CROSS_CHECK_CALLS = 50_000
# A budget that is a share of the training is announced for so many training rows.
_ANNOUNCED_TRAINING_ROWS = 10_000
# A duration of so many seconds or more is given in minutes.
_MOST_SECONDS = 100
# From this clean error rate on, the set-up is likely at fault.
_SUSPECT_ERROR_RATE = 0.95
# On fewer inputs, such a rate may be chance.
_FEWEST_INPUTS_TO_SUSPECT = 8
# Equal rows are pointed out if at most this share differ. Fewer of them hardly move a bound.
_FEW_DIFFERENT_ROWS = 0.5

MORE_INPUTS_DO_NOT_HELP = "Estimating more inputs would leave the ranges wide."
SLIVERS_GO_UNSEEN = (
    "The score is flat, as that of trees is. A search can miss failures between two close cuts, so "
    "some rare values of p may be too low. A gate on the error rate does not rest on them."
)
TURNS_GO_UNSEEN = (
    "A search can miss a failure that the model reaches only by an unlikely lead-in, so rare "
    "values of p may be too low. If you know of one, put it in a prompt. A gate on the error rate "
    "does not rest on them."
)
RETURN_A_RISING_SCORE = (
    "Your `score` seems to be flat away from failure, and one that keeps rising toward failure, "
    "such as the raw margin, is far cheaper to estimate."
)


class Told:
    """The warnings that the user has had in one run, so that none is given twice."""

    def __init__(self) -> None:
        self._topics: set[str] = set()

    def warn_once(self, message: str, topic: str | None = None) -> None:
        """Give the warning unless it has been given. Warnings with one `topic` count as one."""
        if topic is None:
            topic = message
        if topic not in self._topics:
            self._topics.add(topic)
            warn(message)


def announce_cost(
    policy: BudgetPolicy,
    panel_size: int | None,
    calls_an_input: int,
    dry_run: DryRun,
    world_size: int,
) -> str:
    """Say what a measurement will cost, and warn if its method costs far more than is usual.

    A cap that is announced here is never passed.

    Args:
        panel_size: None if the panel is every input, whose number is not known yet.
        calls_an_input: What the default budget allows for each input of the panel.
    """
    inputs = panel_size or 1
    estimates = inputs * policy.noises
    seconds_a_call = dry_run.seconds_a_call / world_size
    first_cap = policy.calls_of_each_noise(inputs, calls_an_input, 0, dry_run.operations)

    if first_cap is None:
        cost = _cost_without_limit(policy, estimates, seconds_a_call)
    elif is_share(policy.setting):
        cost = _cost_of_a_share(float(policy.setting or 0), seconds_a_call)
    else:
        last_cap = policy.calls_of_each_noise(inputs, calls_an_input, math.inf, dry_run.operations)
        cost = _cost_under_a_cap(policy, first_cap, last_cap or first_cap, seconds_a_call)
    subject = policy.terms.name
    if panel_size is None and not isinstance(policy.setting, int | float):
        subject = f"for each input, {subject}"

    if isinstance(policy.estimator, Auto) and not policy.terms.on_a_table:
        _warn_of_costly_method(dry_run, estimates, seconds_a_call, is_capped=first_cap is not None)
    return (
        f"{subject} will take {cost}. A call is one input through the model, and `budget=` sets "
        "the limit."
    )


def _cost_without_limit(policy: BudgetPolicy, estimates: int, seconds_a_call: float) -> str:
    if isinstance(policy.estimator, Auto):
        fewest = _FEWEST_USUAL_CALLS * estimates
        cost = f"{fewest:,} to {_cost(_MOST_USUAL_CALLS * estimates, seconds_a_call)}"
    else:
        cost = _cost(usual_calls(policy.estimator) * estimates, seconds_a_call)
    return f"roughly {cost}, with no limit set"


def _cost_of_a_share(share: float, seconds_a_call: float) -> str:
    calls = round(share * CALLS_A_TRAINING_ROW * _ANNOUNCED_TRAINING_ROWS)
    cost = _cost(calls, seconds_a_call)
    return f"at most {cost}, for every {_ANNOUNCED_TRAINING_ROWS:,} training rows"


def _cost_under_a_cap(
    policy: BudgetPolicy, first_cap: int, last_cap: int, seconds_a_call: float
) -> str:
    """Put a cap in words. In a fit, each noise's may grow from the first to the last."""
    in_training = policy.terms.in_training
    cap = last_cap if in_training else first_cap
    cost = f"at most {_cost(cap * policy.noises, seconds_a_call)}"
    if policy.first_round_is_free:
        cost += ", and two more calls for each row of the data"
    if in_training and first_cap < last_cap:
        cost += (
            f". As the network is large, it keeps to {first_cap * policy.noises:,} calls or "
            f"{AUTO_SHARE:.0%} of the cost of the training before it, whichever is more"
        )
    return cost


def _cost(calls: int, seconds_a_call: float) -> str:
    """Put a number of calls in words, with their duration if the model has been timed."""
    if math.isnan(seconds_a_call):
        return f"{calls:,} calls"
    seconds = calls * seconds_a_call
    duration = f"{seconds:.2g} s" if seconds < _MOST_SECONDS else f"{seconds / 60:,.0f} min"
    return f"{calls:,} calls, about {duration}"


def _warn_of_costly_method(
    dry_run: DryRun, estimates: int, seconds_a_call: float, *, is_capped: bool
) -> None:
    """Warn if the default estimator will use splitting on every input."""
    gradient_fault = dry_run.traits.gradient_fault
    if dry_run.method is WITHOUT_GRADIENTS and gradient_fault != NO_GRADIENT:
        cost = "so the budget pays for fewer and rougher estimates"
        if not is_capped:
            cost = f"some {_cost(SPLITTING_CALLS * estimates, seconds_a_call)}"
        warn(
            f"The module gives no input gradient: {gradient_fault}. The estimator falls back on "
            f"splitting, a method that needs no gradient but far more calls, {cost}. To get "
            "gradients, keep the forward pass in torch and without reentrant checkpointing, or "
            "give `evaluate` a similar model that has them as `surrogate=`. To choose splitting "
            "yourself, pass estimator='ams'."
        )
    elif dry_run.method is CHECKED_TILTS and not is_capped:
        cost = _cost(_CROSS_CHECK_CALLS * estimates, seconds_a_call)
        warn(
            f"Each estimate is checked by a second, slower method, splitting, because "
            f"{FEW_DIMENSIONS}. That adds some {cost}. To cap the calls, pass a whole number as "
            "`budget`."
        )


def announce_rest(calls: int | None, seconds_a_call: float) -> str:
    """Say what an evaluation will cost after its first round, which has timed the model."""
    cost = "has no limit" if calls is None else f"takes at most {_cost(calls, seconds_a_call)}"
    return f"The rest {cost}. Ctrl-C stops it, and keeps what has been measured."


def warn_of_fallback(told: Told, cause: str, calls: int, seconds_a_call: float) -> None:
    """Warn that a costly method is about to start, once for each cause."""
    # A cause may end in advice for the functions, whose options are not those of a monitor.
    cause = cause.partition(";")[0]
    told.warn_once(
        f"The estimator falls back on splitting, a slower method, for some inputs. The reason "
        f"is: {cause}. That will take some {_cost(calls, seconds_a_call)}. To cap the calls, pass "
        "a whole number as `budget`. Inputs that need more are then flagged as unreliable.",
        topic=cause,
    )


def warn_of_smaller_panel(
    *, budget: int, is_default: bool, calls_an_estimate: int, asked: int, size: int, enough: int
) -> None:
    """Warn that the `budget` pays for fewer inputs than were `asked` for, and name `enough`."""
    if is_default:
        cause = (
            f"To save time, the default keeps to {budget:,} calls, and a full estimate takes about "
            f"{calls_an_estimate:,} here. So the"
        )
        # The default budget shrinks with `num_inputs`, so a smaller panel would shrink again.
        alternative = ""
    else:
        cause = (
            f"A budget of {budget:,} calls is too small to estimate {asked} inputs in full. That"
        )
        alternative = f", or num_inputs={size} to settle for {size}"
    warn(
        f"{cause} panel shrinks to {counted(size, 'input')} for this run. The error rate stays "
        "valid, but the figures of rare failures are rough. "
        f"Pass budget={enough} to estimate {asked} inputs in full{alternative}."
    )


def warn_of_changed_panel(missing: int, stored: int) -> None:
    """Warn that some of the inputs that a checkpoint has `stored` are not in the new panel."""
    warn(
        f"{missing} of the checkpoint's {stored} panel inputs are no longer in the panel, which is "
        "the inputs that are estimated in full. So the curves may jump here. Keep the validation "
        "data, its transforms and `num_inputs` the same across a resume."
    )


def remedy(noise: Noise, p_min: float, p_critical: float, otherwise: str) -> str:
    """Say what the user can do about an interval that is too wide.

    Args:
        otherwise: What to say unless the settings themselves rule a narrow interval out.
    """
    if p_critical < p_min:
        return (
            "p_critical is below p_min, the smallest probability that is measured. Lower p_min, or "
            "raise p_critical."
        )
    if traits_of(noise).opaque and p_critical < SMALLEST_BOUND:
        return (
            "Under this noise failures can only be counted in random draws, which show no p below "
            f"about {SMALLEST_BOUND:.1g} at any budget. Raise p_critical, or write the noise as a "
            "CustomNoise."
        )
    return otherwise


def pass_for_more_inputs(arguments: Sequence[str], wanted: int, size: int) -> str:
    """Suggest arguments, as the user would write them, that grow a panel of this `size`."""
    return (
        f"Pass {' and '.join(arguments)} to estimate {wanted:,} inputs in full, in place of "
        f"{size:,}, which narrows the ranges."
    )


def pass_for_more_calls(arguments: Sequence[str]) -> str:
    """Suggest arguments, as the user would write them, for estimates that were short of calls."""
    return (
        f"Pass {' and '.join(arguments)} to give each estimate more calls, which narrows the "
        "ranges."
    )


def never_failed_note(count: int, panel_size: int, log10_bound: float) -> str:
    """Say that a flat score has left so many inputs with no more than this bound on p."""
    bound = probability_end(log10_bound, End.UPPER)
    return (
        f"For {count:,} of {counted(panel_size, 'estimated input')}, no plain draw "
        "failed, and the score is flat, so it does not show how close a draw came to failing. "
        f"All that is known of these inputs is p < {bound}, a bound that falls only with more "
        "plain draws. They may well be reliable, but a gate and the lower end of the reliable "
        f"share count them as unreliable unless p_critical is {bound} or more. If the model "
        "returns only a label, returning its probabilities may settle some of them."
    )


def no_larger_budget_helps(*, may_lift_the_cap: bool) -> str:
    """Say why the ranges are wide, where neither more inputs nor more calls would help.

    Args:
        may_lift_the_cap: Whether inputs were flagged under a cap. Without one, the default
            estimator goes on to slower methods for them.
    """
    causes = (
        "The estimates were made with calls to spare. Too many of them are "
        "flagged, have no interval, or lie too near p_critical to tell the side."
    )
    if may_lift_the_cap:
        return f"{causes} Another estimator, or having no limit with budget=None, may do better."
    return f"{causes} Another estimator may do better."


def warn_of_loaders(told: Told, census: Census) -> None:
    """Warn, once in a run, of rows that the loaders drop or favour."""
    if census.dropped:
        told.warn_once(dropped_rows_text(census.dropped), topic="dropped rows")
    if text := _changed_mix_text(census):
        told.warn_once(text)


def sampling_text(census: Census) -> str | None:
    """Say why the rows may be no fair sample of their source, if there is a sign of that."""
    texts = [text for text in (_changed_mix_text(census), _equal_rows_text(census)) if text]
    return " ".join(texts) or None


def _equal_rows_text(census: Census) -> str | None:
    """Point out a data set that itself holds many equal rows, which are taken on trust."""
    hashes = census.hashes[census.is_first]
    different = len(np.unique(hashes))
    if not len(hashes) or different > _FEW_DIFFERENT_ROWS * len(hashes):
        return None
    return (
        f"Only {different:,} of the data set's {len(hashes):,} rows differ in their values. A gate "
        "takes each row for an observation of its own, so remove any that are mere copies."
    )


def _changed_mix_text(census: Census) -> str | None:
    """Name the samplers that favour some rows, if there are any."""
    names = sorted({loading.unfair_sampler or "" for loading in census.loadings} - {""})
    if not names:
        return None
    samplers = " and ".join(f"`{name}`" for name in names)
    return (
        f"The sampler {samplers} gives some rows more often than others, which can change the mix "
        "of classes. The figures and any gate are for that mix, and not for the data set's. To "
        "measure the data set, use a loader without the sampler."
    )


def warn_of_unmeasured_rows(told: Told, summary: Summary) -> None:
    """Warn, once in a run, of rows that could not be measured."""
    unmeasured = summary.rows_at_fault
    if unmeasured:
        told.warn_once(
            f"The reliability estimate failed for {unmeasured:,} input(s): {unmeasured:,} of "
            f"{unmeasured + summary.surveyed:,} rows could not be measured. They widen the "
            f"intervals, and count as failures in `require`. The first: {summary.fault}",
            topic="unmeasured rows",
        )


def warn_of_clean_failures(
    told: Told, prefix: str, summary: Summary, latest: Latest | None
) -> None:
    """Warn, once in a run, if nearly all inputs fail without noise.

    That is the usual sign that the wrong targets or the wrong rule are measured.
    """
    if latest is not None and any(latest.sought or ()):
        return  # That a model says a text without noise is a finding.
    rate = summary.figures["clean_error_rate"]
    has_run = latest is not None and "clean_score" in latest.estimate.diagnostics
    if has_run and rate >= _SUSPECT_ERROR_RATE and summary.surveyed >= _FEWEST_INPUTS_TO_SUSPECT:
        told.warn_once(
            f"{prefix}: {rate:.0%} of the inputs fail even without noise, so the figures say "
            "little. Unless the model is still untrained, check in `describe()` that the right "
            "outputs and targets are compared, and that `score` does not ask too much.",
            topic="clean failures",
        )
