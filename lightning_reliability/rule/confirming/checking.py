"""Give a proved call its check: confirmed, contradicted, or assumed with any sign against it.

This module decides which tests can be run, and runs them in order. None of them may stop the
user's run, so a test that raises leaves the rule assumed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from lightning_reliability.engine.calls.measured import Check, MeasuredCall
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.rule.confirming.boxes import checked_by_confidences
from lightning_reliability.rule.confirming.clean_rows import with_sign_of_the_clean_rows
from lightning_reliability.rule.confirming.counts import checked_by_counts
from lightning_reliability.rule.confirming.hooks import with_sign_of_the_hooks
from lightning_reliability.rule.confirming.labels import skipping_flags
from lightning_reliability.rule.confirming.outcomes import assumed
from lightning_reliability.rule.confirming.trial import Trial
from lightning_reliability.scores.detection import BoxScore
from lightning_reliability.scores.words import TextScore

# A smaller budget for a noise could not spare the 300 calls or so that a test takes.
_FEWEST_CALLS = 2000


def with_check(trial: Trial) -> MeasuredCall:
    """Return the call with its `check`, and with the step's own rule if that is one we know."""
    check = _assumed_if_the_step_cannot_be_run(trial)
    if check is not None:
        return replace(trial.measured, check=check)

    check = _assumed_if_no_row_can_be_tested(trial)
    if check is not None:
        measured = replace(trial.measured, check=check)
    else:
        trial = _without_skipped_rows(trial)
        measured = trial.measured
        test = checked_by_confidences if isinstance(measured.score, BoxScore) else checked_by_counts
        measured = _unless_it_raises(partial(test, trial), trial, measured)
        clean_rows = partial(with_sign_of_the_clean_rows, trial, measured)
        measured = _unless_it_raises(clean_rows, trial, measured)
    return _unless_it_raises(partial(with_sign_of_the_hooks, trial, measured), trial, measured)


def _assumed_if_the_step_cannot_be_run(trial: Trial) -> Check | None:
    """Return the check that says why the whole step is of no use for a test, if that is so."""
    if trial.measured.on_inputs:
        reason = "the model is called directly, and not through the step"
    elif trial.run.lockstep is not None:
        reason = "the test cannot be run on a sharded model"
    elif isinstance(trial.measured.score, TextScore):
        reason = "the test cannot be run on outputs that are text"
    else:
        return None
    return assumed(reason, trial.advice_if_untested)


def _assumed_if_no_row_can_be_tested(trial: Trial) -> Check | None:
    """Return the check that says why no row may be moved to the boundary, if that is so."""
    run = trial.run
    if not run.settings.options.needs_targets:
        return assumed(
            "under reference='prediction' a failure is a change of the prediction, which a step "
            "does not count"
        )
    calls = run.budget_before_training
    if not trial.is_sanity_check and calls is not None and calls < _FEWEST_CALLS:
        needed = _FEWEST_CALLS * len(run.settings.simulations)
        advice = f"To have it tested, pass `budget={needed}` or more"
        return assumed("the budget cannot spare the calls", advice)
    return None


def _without_skipped_rows(trial: Trial) -> Trial:
    """Return the trial without the rows that the step skips by a flag. Its call notes the flags."""

    def with_the_flags() -> MeasuredCall:
        flags = (*trial.measured.skipping_flags, *skipping_flags(trial))
        return replace(trial.measured, skipping_flags=tuple(dict.fromkeys(flags)))

    measured = _unless_it_raises(with_the_flags, trial, trial.measured)
    kept = [example for example in trial.examples if not measured.skips(example)]
    return replace(trial, measured=measured, examples=kept)


def _unless_it_raises(
    test: Callable[[], MeasuredCall], trial: Trial, measured: MeasuredCall
) -> MeasuredCall:
    """Run a test, whose made-up rows the step may refuse. What `measured` knows then stands."""
    try:
        return test()
    except Exception as error:
        if isinstance(error, Warning) or is_out_of_memory(error):
            raise
        check = measured.check
        if check is not None and not check.is_provisional:
            return measured
        reason = f"{type(error).__name__} was raised on the inputs that the test makes up"
        return replace(measured, check=assumed(reason, trial.advice_if_untested))
