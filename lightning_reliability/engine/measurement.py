"""`Measurement`: one model on one set, under each noise."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Final, NamedTuple

from lightning_reliability.engine import advice, notices
from lightning_reliability.engine.dry_run import DryRun
from lightning_reliability.engine.inputs.selection import Selection
from lightning_reliability.engine.intake import Intake
from lightning_reliability.engine.pairing import take_the_same_examples
from lightning_reliability.engine.planning import Planner
from lightning_reliability.engine.prices import Prices
from lightning_reliability.engine.ranks.survey import CleanOutputs
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.result import Result, Time, result_of
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.stages import Estimated, draw_the_rounds, guess_and_estimate
from lightning_reliability.engine.subject import Subject, sharing_rows
from lightning_reliability.engine.tally import PlainAnswer, Tally
from lightning_reliability.engine.trying import equalize_costs, lacks_gradients, lend_gradients

# A function that is told of model calls as they are made.
OnCalls = Callable[[int], object] | None

_DIFFERENT_ROWS = (
    "The two models were given different rows. Either the loader changes its rows by chance, in a "
    "way that cannot be repeated, or the models take different parts of the batch. Turn its "
    "augmentation off, or name the parts with `unpack=`."
)


class _RankReport(NamedTuple):
    """What one rank tells the others before the work is planned.

    Attributes:
        dry_runs: They are by noise, and None if the rank has had no batch.
        left_out_key: The name of the figure that counts the rows without objects, for a detector.
    """

    trained_rows: int
    unpaid_calls: int
    rows_without_objects: int
    dry_runs: dict[str, DryRun] | None
    left_out_key: str | None


class Measurement:
    """One validation or evaluation of one model.

    Offer each batch's examples to its `intake`. Then call `plan`, `draw`, `estimate` and `results`.
    Every rank must make those four calls at the same time.

    Args:
        whole: Whether it will be offered every batch, which a resumed loop may not be.
        keeps_causes: Whether the results say which values cause the failures.
        is_compared: Whether it keeps what a comparison with another model needs.
        like: That model's measurement, if it was offered the rows first.

    Attributes:
        wants_examples: Whether the inputs are yet to be chosen. If not, offer it no batch.
        tallies: What the plain draws have shown on this rank, by noise.
    """

    def __init__(
        self,
        run: Run,
        whole: bool = True,
        *,
        keeps_causes: bool = False,
        is_compared: bool = False,
        like: Measurement | None = None,
    ) -> None:
        noises = run.settings.simulations
        self.run: Final = run
        self.whole: Final = whole
        self.wants_examples: Final = run.memory.selection is None
        self.tallies: Final[Mapping[str, Tally]] = {
            noise: Tally(run.settings.metrics, keeps_causes, is_compared) for noise in noises
        }
        leader = None if like is None else like.intake.stream
        self.intake: Final[Intake] = Intake(run, self.tallies, leader)
        self._seconds = dict.fromkeys(noises, 0.0)
        # `plan` gives these three their values, and `estimate` the last.
        self._planner: Planner | None = None
        self._subjects: dict[str, Subject] = {}
        self._left_out_figures: dict[str, float] = {}
        self._estimated: dict[str, Estimated] = {}

    @property
    def subjects(self) -> Mapping[str, Subject]:
        """The model under each noise, by the noise's name. There are none before `plan`."""
        return self._subjects

    @property
    def first_subject(self) -> Subject:
        """The model under the first noise. All noises have the same rows and the same plan."""
        return next(iter(self._subjects.values()))

    @property
    def selection(self) -> Selection:
        """The inputs that `plan` has chosen."""
        return self.first_subject.selection

    @property
    def estimated(self) -> Mapping[str, Estimated]:
        """What the stages have found under each noise that `estimate` has finished."""
        return self._estimated

    @property
    def prices(self) -> Prices | None:
        """What more work would cost. It is None before `plan`."""
        return None if self._planner is None else self._planner.prices

    @property
    def lack_of_inputs(self) -> str | None:
        """What the data gave, in words, if `plan` found nothing to measure in it."""
        if self.selection.panel:
            return None
        if any(self._left_out_figures.values()):
            return "no input in which the detector finds an object"
        return "no input"

    def pair_with(self, other: Measurement) -> None:
        """Make two models plan alike, and lend gradients if only one has any. Call it first."""
        for lender, borrower in ((self, other), (other, self)):
            if lacks_gradients(borrower.run) and not lacks_gradients(lender.run):
                lend_gradients(lender.run, borrower.run, borrower.intake.held)
        equalize_costs(self.run, other.run)

    def share_lack_of_score(self, other: Measurement) -> None:
        """If no score fits one of two models, measure only the `metrics` of both."""
        reason = self.run.unscored or other.run.unscored
        if reason:
            self.run.scoring.ignore_score(reason)
            other.run.scoring.ignore_score(reason)

    def plan(self, trained_rows: int = 0, like: Measurement | None = None) -> int | None:
        """Choose the inputs and plan the work. Return each noise's cap on calls, if it has one.

        Args:
            trained_rows: The rows that this rank has trained on since the last measurement.
            like: Another model's measurement of the same rows, whose plan this one follows.
        """
        run = self.run
        reports = run.runtime.gather(self._report(trained_rows))
        self._go_by_all_ranks(reports)
        trained_rows = sum(report.trained_rows for report in reports)
        all_unpaid_calls = sum(report.unpaid_calls for report in reports)
        unpaid_calls = math.ceil(all_unpaid_calls / len(self.tallies))

        selection = run.memory.selection or self.intake.select()
        planner = Planner.of(run, selection, trained_rows, unpaid_calls)
        if like is not None and like._planner is not None:
            if like.selection.census.digest != selection.census.digest:
                raise ValueError(_DIFFERENT_ROWS)
            planner = replace(like._planner, run=run, selection=selection)
        self._planner = planner
        if run.memory.selection is None:
            panel_size = planner.panel_size()
            advice.warn_if_the_panel_shrinks(planner, panel_size)
            selection = selection.with_panel(run.runtime, panel_size)
            self._remember(selection)

        plan = planner.plan_after(self.intake.stream)
        rows = planner.rows_at_hand(plan, self.intake.stream)
        worker = self._worker(reports)
        clean_outputs = CleanOutputs()
        allowed_calls = planner.allowed_calls
        self._subjects = {
            noise: Subject(
                run=run,
                noise=noise,
                worker=worker,
                selection=selection,
                rows=rows,
                plan=plan,
                tally=tally,
                clean_outputs=clean_outputs,
                limit=math.inf if allowed_calls is None else allowed_calls,
                calls_elsewhere=unpaid_calls,
            )
            for noise, tally in self.tallies.items()
        }
        return allowed_calls

    def _report(self, trained_rows: int) -> _RankReport:
        call = self.run.call_by_loader.first
        return _RankReport(
            trained_rows=trained_rows,
            unpaid_calls=self.run.unpaid.pay(),
            rows_without_objects=self.intake.rows_without_objects,
            dry_runs=None if call is None else dict(self.run.dry_runs),
            left_out_key=None if call is None else call.kind.left_out_key,
        )

    def _go_by_all_ranks(self, reports: Sequence[_RankReport]) -> None:
        """Take the worst dry runs of all ranks, and count the rows that all have left out."""
        dry_runs = [report.dry_runs for report in reports if report.dry_runs is not None]
        if dry_runs:
            self.run.dry_runs.record_worst(*dry_runs)
        left_out = float(sum(report.rows_without_objects for report in reports))
        self._left_out_figures = {
            report.left_out_key: left_out for report in reports if report.left_out_key
        }

    def _worker(self, reports: Sequence[_RankReport]) -> Worker:
        """Return a worker that knows which ranks can take a share, and warns of costly methods."""
        run = self.run

        def on_fallback(cause: str, calls: int) -> None:
            notices.warn_of_fallback(run.told, cause, calls, run.dry_runs.first.seconds_a_call)

        ready = [report.dry_runs is not None for report in reports]
        return replace(run.worker(), ready=ready, on_fallback=on_fallback)

    def _remember(self, selection: Selection) -> None:
        """Keep the inputs for the rest of the run, unless the next loop should choose again."""
        # The next loop may see more batches than this one, or find other objects.
        if not selection.panel or not self.whole or self._left_out_figures:
            return
        memory = self.run.memory
        missing = set(memory.panel_ids) - {example.input_id for example in selection.panel}
        if missing:
            notices.warn_of_changed_panel(len(missing), len(memory.panel_ids))
        memory.keep_selection(selection)

    def draw(self, on_calls: OnCalls = None) -> None:
        """Make the first round under every noise, which is all that a plain loop does."""
        streamed_calls = self._calls_on_this_rank()
        for noise, subject in self._subjects.items():
            with self._working_on(noise, on_calls):
                self._subjects[noise] = subject.after_first_round()
        calls = self._calls_on_this_rank() - streamed_calls
        if calls:
            self.run.dry_runs.record_speed(sum(self._seconds.values()) / calls)

    def _calls_on_this_rank(self) -> int:
        return sum(tally.counter.calls for tally in self.tallies.values())

    def estimate(self, on_calls: OnCalls = None, beside: Measurement | None = None) -> None:
        """Make the other rounds, the guesses and the estimates.

        Args:
            beside: Another model's measurement, which gets the same rows and draws.
        """
        measurements = [self] if beside is None else [self, beside]
        skipped = {key for measurement in measurements for key in measurement._skipped_rows()}
        if skipped:
            for measurement in measurements:
                measurement._leave_out(skipped)

        for noise in self._subjects:
            subjects = [measurement._subjects[noise] for measurement in measurements]
            if beside is not None and take_the_same_examples(self.run, beside.run):
                subjects = sharing_rows(subjects)
            with ExitStack() as stack:
                time_share = 1 / len(measurements)
                for measurement in measurements:
                    stack.enter_context(measurement._working_on(noise, on_calls, time_share))
                tables, failures_are_common = draw_the_rounds(subjects)
                if self.run.unscored:
                    continue
                of_each_model = guess_and_estimate(subjects, tables, failures_are_common)
            for measurement, estimated in zip(measurements, of_each_model, strict=True):
                measurement._estimated[noise] = estimated

    def _skipped_rows(self) -> set[int]:
        """Return the keys of the rows that the step left out of the first round, on any rank."""
        on_this_rank = {key for tally in self.tallies.values() for key in tally.skipped}
        return {key for keys in self.run.runtime.gather(on_this_rank) for key in keys}

    def _leave_out(self, keys: set[int]) -> None:
        """Take the rows with these keys out of the selection and out of every noise's draws."""
        memory = self.run.memory
        selection = self.selection.without(self.run.runtime, keys)
        if memory.selection is not None:
            memory.keep_selection(selection)
        for noise, subject in self._subjects.items():
            self._subjects[noise] = subject.after_leaving_out(keys, selection)

    @contextmanager
    def _working_on(self, noise: str, on_calls: OnCalls, time_share: float = 1.0) -> Iterator[None]:
        """Tell `on_calls` of the calls under a noise, and give it this share of the time."""
        self.tallies[noise].counter.report_to(on_calls)
        start = time.perf_counter()
        yield
        self._seconds[noise] += time_share * (time.perf_counter() - start)

    def plain_answers(self, of_all_ranks: bool = True) -> dict[str, PlainAnswer]:
        """Return what the rounds have shown so far, by noise."""
        runtime = self.run.runtime if of_all_ranks else None
        scored = not self.run.unscored
        return {noise: tally.answer(runtime, scored) for noise, tally in self.tallies.items()}

    def results(self, time: Time) -> dict[str, Result]:
        """Return the result of each noise that has been estimated, and warn of weak ones."""
        run = self.run
        results = {}
        for noise, estimated in self._estimated.items():
            assert self._planner is not None
            seconds = max(run.runtime.gather(self._seconds[noise]))
            more_figures = {"seconds": seconds, **self._left_out_figures}
            remedy = advice.what_would_narrow(self._planner, estimated)
            result = result_of(estimated, time, more_figures, remedy)
            run.memory.keep_mean(noise, result.mean)
            notices.warn_of_unmeasured_rows(run.told, result.summary)
            notices.warn_of_clean_failures(
                run.told, run.settings.prefix, result.summary, result.latest
            )
            results[noise] = result
        return results
