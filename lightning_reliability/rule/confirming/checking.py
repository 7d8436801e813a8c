"""Give a proved call its check: confirmed, contradicted, or assumed with any sign against it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from lightning_reliability.engine.calls.measured import Check, MeasuredCall, Standing
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.rule.confirming.boxes import checked_by_confidences
from lightning_reliability.rule.confirming.clean_rows import with_sign_of_the_clean_rows
from lightning_reliability.rule.confirming.counts import checked_by_counts
from lightning_reliability.rule.confirming.hooks import hands_on_outputs
from lightning_reliability.rule.confirming.labels import flags_in, skipping_flags
from lightning_reliability.rule.confirming.rows import rankings
from lightning_reliability.rule.confirming.trial import Trial
from lightning_reliability.scores.detection import BoxScore
from lightning_reliability.scores.words import WordErrors

# A smaller cap could not spare the 300 calls or so that a test takes.
_FEWEST_CALLS = 2000


def checked(trial: Trial) -> MeasuredCall:
    """The call with its `check`, and with the step's own rule where that is one that we know."""
    measured = trial.measured
    if obstacle := _why_the_step_cannot_be_run(trial):
        return _assumed(measured, obstacle)
    if obstacle := _why_no_row_can_be_tested(trial):
        measured = _assumed(measured, obstacle)
    else:
        trial = _without_skipped_rows(trial)
        measured = trial.measured
        test = checked_by_confidences if isinstance(measured.score, BoxScore) else checked_by_counts
        measured = _unless_it_raises(partial(test, trial), measured)
        clean_rows = partial(with_sign_of_the_clean_rows, trial, measured)
        measured = _unless_it_raises(clean_rows, measured)
    return _unless_it_raises(partial(_with_sign_of_the_hooks, trial, measured), measured)


def _why_the_step_cannot_be_run(trial: Trial) -> str | None:
    if trial.measured.on_inputs:
        return "the step is not what is called"
    if trial.run.lockstep is not None:
        return "the model is sharded"
    if isinstance(trial.measured.score, WordErrors):
        return "text has no boundary to move an input to"
    return None


def _why_no_row_can_be_tested(trial: Trial) -> str | None:
    run = trial.run
    if not run.settings.options.needs_targets:
        return "failure is a change of the prediction"
    cap = run.budget(run.settings.panel_size or 1, 0)
    if not trial.is_sanity_check and cap is not None and cap < _FEWEST_CALLS:
        return "the budget is too small to test it"
    return None


def _without_skipped_rows(trial: Trial) -> Trial:
    """With the flags by which a classifier's step leaves rows out, and without those rows."""

    def with_the_flags() -> MeasuredCall:
        names = flags_in(trial) if trial.examples else []
        if not names or (ranking := next(rankings(trial), None)) is None:
            return trial.measured
        found = (*trial.measured.skipping_flags, *skipping_flags(names, ranking, trial))
        return replace(trial.measured, skipping_flags=tuple(dict.fromkeys(found)))

    measured = _unless_it_raises(with_the_flags, trial.measured)
    kept = [each for each in trial.examples if not measured.skips(each)]
    return replace(trial, measured=measured, examples=kept)


def _with_sign_of_the_hooks(trial: Trial, measured: MeasuredCall) -> MeasuredCall:
    """Whether a hook does log anything shows only at the end of the loop."""
    check = measured.check
    if check is None or check.standing is not Standing.ASSUMED or not hands_on_outputs(trial):
        return measured
    return replace(measured, check=check._replace(leaves_it_to_hooks=True))


def _assumed(measured: MeasuredCall, reason: str) -> MeasuredCall:
    return replace(measured, check=Check(Standing.ASSUMED, f"assumed, since {reason}"))


def _unless_it_raises(test: Callable[[], MeasuredCall], measured: MeasuredCall) -> MeasuredCall:
    """A step may refuse the rows that a test makes up. What was known before then stands."""
    try:
        return test()
    except Exception as error:
        if isinstance(error, Warning) or is_out_of_memory(error):
            raise
        if measured.check is not None and not measured.check.is_provisional:
            return measured
        return _assumed(measured, f"testing it raised {type(error).__name__}")
