"""Settle what a run measures of one loader: prove a call, try it, confirm it, and share it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.calls.options import CallOptions
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.run import Run
from lightning_reliability.errors import warn
from lightning_reliability.model.context import CallCounter
from lightning_reliability.rule.confirming.checking import checked
from lightning_reliability.rule.confirming.rebuilt_text import parts_that_are_not_rebuilt
from lightning_reliability.rule.confirming.trial import Trial
from lightning_reliability.rule.proof import proved_call
from lightning_reliability.rule.proposals.plain import guide_of
from lightning_reliability.rule.sharing import agreed_ruling, under_ruling
from lightning_reliability.rule.sources import Source


@dataclass
class Settlement:
    """The work on one batch. It ends with a frozen call in `run.calls[loader]`.

    Attributes:
        source_under: Gives the `source`. The options change if no score fits the outputs.
        examples: Reads the batch's rows, as the call that has been adopted splits them.
        is_sanity_check: Whether the model is yet to be trained. No budget pays for the calls then.
    """

    run: Run
    loader: int
    source_under: Callable[[CallOptions], Source]
    examples: Callable[[], list[Example]]
    is_sanity_check: bool = False
    counter: CallCounter = field(default_factory=CallCounter)
    source: Source = field(init=False)

    def settle(self) -> None:
        """Find and prove the call. The first time, also try it and confirm it."""
        run = self.run
        if run.selection is not None:
            self._renew()
            return
        run.settling(self._prove_and_try)
        check = run.calls[self.loader].check
        is_due = check is None or (check.is_provisional and not self.is_sanity_check)
        if is_due and self.source.has_counts and not run.unscored:
            # A first check may not overturn a rule that has been handed down.
            is_bound = check is None and self.loader in run.rulings
            trial = Trial(
                run,
                run.calls[self.loader],
                self.source,
                [each for each in self.examples() if each.labelled],
                self.counter,
                self.is_sanity_check,
                may_change_the_score=not is_bound,
            )
            self._replace_with(checked(trial))

    def follow_the_ruling(self) -> None:
        """After `agree_between_ranks`, measure what the other ranks do."""
        run = self.run
        measured = run.calls[self.loader]
        ruling = run.rulings.get(self.loader)
        if ruling is not None and ruling != measured.ruling and run.lockstep is None:
            self._replace_with(
                under_ruling(ruling, measured, self.source, run.runtime, self.counter)
            )

    def _prove_and_try(self) -> None:
        run = self.run
        is_first = self.loader not in run.calls
        measured = self._proved()
        # The ranks agree anew in every loop, but another model's ruling is given only once.
        ruling = run.rulings.get(self.loader)
        if ruling is not None and (is_first or ruling.description is None):
            measured = under_ruling(ruling, measured, self.source, run.runtime, self.counter)
        self._adopt(measured)
        if is_first:
            examples = self.examples()
            run.warn_once(measured.kind.doubts(self.source.batch))
            run.try_out(examples, self.counter, free=self.is_sanity_check)
            noises = [each.noise for each in run.settings.simulations.values()]
            run.warn_once(parts_that_are_not_rebuilt(measured, self.source.batch, noises))

    def _proved(self) -> MeasuredCall:
        self.source = self.source_under(self.run.settings.options)
        return proved_call(self.source, self.run.runtime, self.counter, self.run.lockstep)

    def _adopt(self, measured: MeasuredCall) -> None:
        settings = self.run.settings
        if settings.surrogate is not None:
            guide = guide_of(settings.surrogate, measured, settings.options)
            measured = replace(measured, guide=guide)
        self.run.adopt(self.loader, measured)

    def _replace_with(self, measured: MeasuredCall) -> None:
        """A call or a score that is new has to be tried again."""
        before = self.run.calls[self.loader]
        self._adopt(measured)
        if (measured.description, measured.score) != (before.description, before.score):
            self.run.try_out(self.examples(), self.counter, free=self.is_sanity_check)

    def _renew(self) -> None:
        """The inputs are chosen by now, so a new call must make do with what was kept of them."""
        old = self.run.calls[self.loader].kind
        try:
            measured = self._proved()
            new = measured.kind
            if not set(new.names) <= set(old.names) or new.noisy != old.noisy:
                raise ValueError(f"It now needs the batch's tensors {new.names}.")
        except (ValueError, TypeError) as error:
            warn(
                "The step has changed since the panel was chosen, and the monitor goes on "
                f"measuring the call that it made before. {error}"
            )
        else:
            self._adopt(measured)


def agree_between_ranks(run: Run, loader: int) -> None:
    """Every rank must call it, once for each loader of each loop, with a call or without one."""
    if run.runtime.world_size > 1:
        ruling = agreed_ruling(run.runtime, (run.settings.prefix, loader), run.calls.get(loader))
        if ruling is not None:
            run.rulings[loader] = ruling
