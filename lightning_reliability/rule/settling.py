"""Settle what a run measures of one loader: prove a call, try it, confirm it, and share it."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.calls.options import CallOptions
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.metrics import takes_numbers
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.settings import Settings
from lightning_reliability.engine.trying import try_out
from lightning_reliability.errors import warn
from lightning_reliability.model.context import CallCounter
from lightning_reliability.rule.confirming.checking import with_check
from lightning_reliability.rule.confirming.rebuilt_text import warnings_of_parts_not_rebuilt
from lightning_reliability.rule.confirming.trial import Trial
from lightning_reliability.rule.proof import proved_call
from lightning_reliability.rule.proposals.plain import guide_of
from lightning_reliability.rule.sharing import agreed_ruling, under_ruling
from lightning_reliability.rule.sources import Source


class Settlement:
    """The work on one batch, which ends with a frozen call in `run.call_by_loader[loader]`.

    Args:
        source_under: Gives the batch's proposals under some options. The options change if no
            score fits the outputs.
        examples: Reads the batch's rows, as the call that has been adopted splits them.
        is_sanity_check: Whether the model is yet to be trained. No budget pays for the calls then.
    """

    # Each attempt at a proof reads the batch anew, and leaves its proposals here.
    _source: Source

    def __init__(
        self,
        run: Run,
        loader: int,
        source_under: Callable[[CallOptions], Source],
        examples: Callable[[], list[Example]],
        *,
        is_sanity_check: bool = False,
    ) -> None:
        self._run = run
        self._loader = loader
        self._source_under = source_under
        self._examples = examples
        self._is_sanity_check = is_sanity_check
        self._counter = CallCounter(on_calls=None if is_sanity_check else run.unpaid.add)

    @property
    def _adopted(self) -> MeasuredCall:
        return self._run.call_by_loader[self._loader]

    def settle(self) -> None:
        """Find and prove the call. The first time, also try it and confirm it."""
        if self._run.memory.selection is not None:
            self._renew()
            return
        self._prove_with_or_without_a_score()
        if self._needs_confirming():
            self._confirm()

    def follow_the_ruling(self) -> None:
        """Measure what the other ranks do. Call it after `agree_between_ranks`."""
        run = self._run
        ruling = run.call_by_loader.ruling(self._loader)
        if ruling is not None and ruling != self._adopted.ruling and run.lockstep is None:
            call = under_ruling(ruling, self._adopted, self._source, run.runtime, self._counter)
            self._replace_with(call)

    def _prove_with_or_without_a_score(self) -> None:
        """Prove and try the call. If that fails and `metrics` are given, try it without a score."""
        run = self._run
        may_do_without = (
            not run.call_by_loader and bool(run.settings.metrics) and run.settings.score is None
        )
        try:
            self._prove_and_try()
        except (ValueError, TypeError) as error:
            if not may_do_without:
                raise
            run.scoring.do_without_score(str(error))
            run.call_by_loader.clear()
            with suppress(ValueError, TypeError):
                self._prove_and_try()
                return
            # The score was not the cause, so the first error is the one to show.
            raise

    def _prove_and_try(self) -> None:
        run = self._run
        is_first = self._loader not in run.call_by_loader
        call = self._proved()
        # The ranks agree anew in every loop, but another model's ruling is given only once.
        ruling = run.call_by_loader.ruling(self._loader)
        if ruling is not None and (is_first or ruling.description is None):
            call = under_ruling(ruling, call, self._source, run.runtime, self._counter)
        self._adopt(call)
        if is_first:
            examples = self._examples()
            run.warn_once(call.kind.doubts(self._source.batch))
            try_out(run, examples, self._counter, is_free=self._is_sanity_check)
            noises = [simulation.noise for simulation in run.settings.simulations.values()]
            run.warn_once(warnings_of_parts_not_rebuilt(call, self._source.batch, noises))

    def _proved(self) -> MeasuredCall:
        run = self._run
        self._source = self._source_under(run.settings.options)
        return proved_call(self._source, run.runtime, self._counter, run.lockstep)

    def _needs_confirming(self) -> bool:
        """Say whether the rule can be held against the step's counts, and has not been yet."""
        check = self._adopted.check
        is_due = check is None or (check.is_provisional and not self._is_sanity_check)
        return is_due and self._source.has_counts and not self._run.unscored

    def _confirm(self) -> None:
        """Hold the rule of failure against what the step counts, and adopt the outcome."""
        has_a_ruling = self._run.call_by_loader.ruling(self._loader) is not None
        # A first check may not overturn a rule that has been handed down.
        is_bound = self._adopted.check is None and has_a_ruling
        trial = Trial(
            self._run,
            self._adopted,
            self._source,
            [example for example in self._examples() if example.labelled],
            self._counter,
            self._is_sanity_check,
            may_change_the_score=not is_bound,
        )
        self._replace_with(with_check(trial))

    def _adopt(self, call: MeasuredCall) -> None:
        """Measure this call from here on, and give its warnings."""
        run = self._run
        settings = run.settings
        if settings.surrogate is not None:
            guide = guide_of(settings.surrogate, call, settings.options, run.runtime)
            call = replace(call, guide=guide)
        call = run.call_by_loader.as_successor(
            self._loader, call, inputs_are_chosen=run.memory.selection is not None
        )
        _check_that_metrics_suit(call, settings)
        run.call_by_loader.adopt(self._loader, call)
        run.warn_once(call.warnings)
        if call.check is not None:
            run.warn_once(call.check.warnings)
            if call.check.contradiction:
                run.warn_once([call.check.contradiction])

    def _replace_with(self, call: MeasuredCall) -> None:
        """Adopt another call, and make a new dry run if what is called or its score differs."""
        earlier = self._adopted
        self._adopt(call)
        if (call.description, call.score) != (earlier.description, earlier.score):
            try_out(self._run, self._examples(), self._counter, is_free=self._is_sanity_check)

    def _renew(self) -> None:
        """Prove the call again. The inputs are chosen, so it must do with what is kept of them."""
        kept = self._adopted.kind
        try:
            call = self._proved()
            needed = call.kind
            if not set(needed.names) <= set(kept.names) or needed.noisy != kept.noisy:
                raise ValueError(f"It now needs the batch's tensors {needed.names}.")
        except (ValueError, TypeError) as error:
            warn(
                "The step has changed since the panel was chosen, and the monitor goes on "
                f"measuring the call that it made before. {error}"
            )
        else:
            self._adopt(call)


def _check_that_metrics_suit(call: MeasuredCall, settings: Settings) -> None:
    """Raise if the user's `metrics` cannot be measured on this call, or contradict its score."""
    if not settings.metrics:
        return
    if call.kind.left_out_key:
        raise NotImplementedError(
            "Images in which the detector finds nothing get no draws, so `metrics` would "
            "flatter it. Log them in a LightningModule's validation, which `metrics()` gives."
        )
    classes_are_assumed = call.score is None and not settings.options.needs_targets
    if classes_are_assumed and all(map(takes_numbers, settings.metrics.values())):
        raise ValueError(
            "The metrics take the outputs for numbers, and no label shows that they are "
            "classes. Say what fails with `score=Tolerance(...)` or `score=TopK(1)`."
        )


def agree_between_ranks(run: Run, loader: int) -> None:
    """Give every rank the same ruling for a loader.

    Every rank must call it once for each loader of each loop, even if it has settled no call.
    """
    if run.runtime.world_size > 1:
        ruling = agreed_ruling(
            run.runtime, (run.settings.prefix, loader), run.call_by_loader.get(loader)
        )
        if ruling is not None:
            run.call_by_loader.accept_ruling(loader, ruling)
