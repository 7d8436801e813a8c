"""`Measurement`: one model on one set, under each noise."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import numpy as np

from lightning_reliability.engine import notices
from lightning_reliability.engine.dry_run import worst
from lightning_reliability.engine.inputs.census import Register
from lightning_reliability.engine.inputs.panel import PanelChooser
from lightning_reliability.engine.inputs.selection import Selection, agree
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.pairing import take_the_same_examples
from lightning_reliability.engine.planning import Planner
from lightning_reliability.engine.ranks.survey import CleanOutputs
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.result import Result, Time, result_of
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.stages import Findings, draw_the_rounds, guess_and_estimate
from lightning_reliability.engine.stream import Stream
from lightning_reliability.engine.subject import Subject
from lightning_reliability.engine.tally import PlainAnswer, Tally
from lightning_reliability.errors import warn
from lightning_reliability.report.summary import Summary

# Is told of model calls as they are made.
OnCalls = Callable[[int], object] | None


class Measurement:
    """Offer it each batch's examples. Then call `plan`, `draw`, `estimate` and `results`.

    Every rank must make those four calls at the same time.

    Args:
        whole: Whether it will be offered every batch, which a resumed loop may not be.
        keeps_causes: Whether the results say which values cause the failures.
        streamed_rounds: Those of another model's streamed rows, which this one's must equal.

    Attributes:
        findings: By noise, as far as `estimate` has come.
    """

    def __init__(
        self,
        run: Run,
        whole: bool = True,
        *,
        keeps_causes: bool = False,
        streamed_rounds: int | None = None,
    ) -> None:
        settings = run.settings
        self.run = run
        self.whole = whole
        self.wants_examples = run.selection is None
        self.tallies = {x: Tally(settings.metrics, keeps_causes) for x in settings.simulations}
        self.stream = Stream(run, self.tallies, streamed_rounds)
        self.subjects: dict[str, Subject] = {}
        self.findings: dict[str, Findings] = {}
        self.summaries: dict[str, Summary] = {}
        self._chooser = PanelChooser(settings.panel_size, settings.survey, run.panel_ids)
        self._register = Register(run.runtime.rank)
        self._seconds = dict.fromkeys(settings.simulations, 0.0)
        # The figures that count rows which the model's own outputs leave out.
        self._left_out: dict[str, float] = {}
        self._without_objects = 0
        self._batch_size = 0
        self._planner: Planner | None = None

    @property
    def rows(self) -> int:
        """How many this rank has been offered."""
        return len(self._register) + self._register.left_out.total() + self._without_objects

    @property
    def selection(self) -> Selection:
        return next(iter(self.subjects.values())).selection

    @property
    def lack_of_inputs(self) -> str | None:
        """After `plan`: what the data gave, if that was nothing to measure."""
        if self.selection.panel:
            return None
        if any(self._left_out.values()):
            return "no input in which the detector finds an object"
        return "no input"

    def offer(self, examples: list[Example], real: int | None = None) -> None:
        """Take the rows of one batch, of which the first few may be `real` and the rest pad it.

        It makes no call, so it may come in the middle of a step.
        """
        if not examples:
            return
        kept = self.run.calls[examples[0].source].kind.kept(examples)
        if real is not None:
            padding = set(map(id, examples[real:]))
            kept = [each for each in kept if id(each) not in padding]
        self._without_objects += len(examples[:real]) - len(kept)
        self._batch_size = max(self._batch_size, len(examples))
        self._register.left_out += Counter(each.group for each in kept if not each.labelled)
        labelled = [each for each in kept if each.labelled]
        self._register.enter(labelled)
        self.stream.add(self._chooser.offer(labelled))

    def catch_up(self, batches: float) -> None:
        """Between batches, give their draws to the rows that do not fit in memory.

        Args:
            batches: How many this rank will be offered in all; infinite if that is not known.
        """
        if self.stream.is_full:
            expected = math.ceil(batches) * self._batch_size if math.isfinite(batches) else None
            self.stream.flush(expected, min(len(self._chooser.held), self.run.settings.survey))

    def pair_with(self, other: Measurement) -> None:
        """Before `plan`: make both plan alike, and lend gradients if only one has any."""
        runs = self.run, other.run
        lacking = [bool(each.first_seen.traits.gradient_fault) for each in runs]
        if (
            sum(lacking) == 1
            and take_the_same_examples(*runs)
            and self.run.settings.perturb_at is None
        ):
            borrower, lender = (self, other) if lacking[0] else (other, self)
            borrower.run.borrow(lender.run, list(borrower._chooser.held.values()))
        for name in self.run.settings.simulations:
            seen = [each.seen[name] for each in runs]
            shared = {
                "operations": max(x.operations for x in seen),
                "method_number": worst(seen).method_number,
            }
            for run, own in zip(runs, seen, strict=True):
                run.seen[name] = replace(own, **shared)  # type: ignore[arg-type]

    def plan(self, trained_rows: int = 0, like: Measurement | None = None) -> int | None:
        """Choose the inputs and plan the work. It gives the calls that each noise may take.

        Args:
            trained_rows: On this rank, since the last measurement.
            like: Another model's measurement of the same rows, whose plan this one follows.
        """
        run = self.run
        worker, trained_rows, unpaid_calls = self._agree_between_ranks(trained_rows)
        selection = run.selection or self._select()
        planner = Planner.of(run, selection, trained_rows, unpaid_calls)
        if like is not None and like._planner is not None:
            if like.selection.census.digest != selection.census.digest:
                raise ValueError(_DIFFERENT_ROWS)
            planner = replace(like._planner, run=run, selection=selection)
        self._planner = planner
        if run.selection is None:
            selection = self._with_panel(selection, planner.panel_size())

        plan = planner.plan_after(self.stream)
        rows = planner.rows_at_hand(plan, self.stream)
        calls = planner.budget.calls
        limit = math.inf if calls is None else planner.allowed_calls
        clean_outputs = CleanOutputs()
        self.subjects = {
            name: Subject(
                run, name, worker, selection, rows, plan, tally, clean_outputs, limit, unpaid_calls
            )
            for name, tally in self.tallies.items()
        }
        return None if calls is None else planner.allowed_calls

    def draw(self, on_calls: OnCalls = None) -> None:
        """The first round, which is all that a plain loop does, under every noise."""
        run = self.run
        streamed_calls = sum(each.counter.calls for each in self.tallies.values())
        for name, subject in self.subjects.items():
            first_round = range(min(subject.plan.rounds, 1))
            with self._working_on(name, on_calls):
                if run.policy.first_round_is_free:
                    replace(subject, limit=math.inf).draw(first_round)
                    self.subjects[name] = replace(
                        subject, limit=subject.limit + subject.free_calls()
                    )
                else:
                    subject.draw(first_round)
        if calls := sum(each.counter.calls for each in self.tallies.values()) - streamed_calls:
            run.first_seen.seconds_a_call = sum(self._seconds.values()) / calls

    def estimate(self, on_calls: OnCalls = None, beside: Measurement | None = None) -> None:
        """The rest of the stages. A measurement `beside` this one takes the same rows and draws."""
        measurements = [self] if beside is None else [self, beside]
        if skipped := {key for each in measurements for key in each._skipped_rows()}:
            for each in measurements:
                each._leave_out(skipped)
        for name in self.subjects:
            subjects = [each.subjects[name] for each in measurements]
            if beside is not None and take_the_same_examples(self.run, beside.run):
                subjects = _sharing_rows(subjects)
            with ExitStack() as stack:
                for each in measurements:
                    stack.enter_context(each._working_on(name, on_calls, 1 / len(measurements)))
                tables, common = draw_the_rounds(subjects)
                if self.run.unscored:
                    continue
                findings = guess_and_estimate(subjects, tables, common)
            for each, found in zip(measurements, findings, strict=True):
                each.findings[name] = found

    def _skipped_rows(self) -> set[int]:
        """Those that the step has left out of the first round, on any rank."""
        own = {key for tally in self.tallies.values() for key in tally.skipped}
        return {key for each in self.run.runtime.gather(own) for key in each}

    def _leave_out(self, keys: set[int]) -> None:
        run = self.run
        selection = self.selection.without(run.runtime, keys)
        if run.selection is not None:
            run.selection = selection
            run.panel_ids = [example.input_id for example in selection.panel]
        for name, subject in self.subjects.items():
            subject.tally.leave_out(np.array(list(keys), dtype=np.int64))
            rows = subject.rows.without(keys)
            self.subjects[name] = replace(subject, selection=selection, rows=rows)

    def plain_answers(self, of_all_ranks: bool = True) -> dict[str, PlainAnswer]:
        """What the rounds have shown so far, by noise."""
        runtime = self.run.runtime if of_all_ranks else None
        scored = not self.run.unscored
        return {name: each.answer(runtime, scored) for name, each in self.tallies.items()}

    def results(self, time: Time) -> dict[str, Result]:
        """The results of each noise that has been estimated."""
        run = self.run
        results = {}
        for name, found in self.findings.items():
            seconds = max(run.runtime.gather(self._seconds[name]))
            assert self._planner is not None
            remedy = self._planner.remedy(len(self.selection.panel))
            result = result_of(found, time, {"seconds": seconds, **self._left_out}, remedy)
            run.earlier[name] = result.mean
            self.summaries[name] = result.summary
            notices.check_result(run.settings.prefix, run.told, result.summary, result.latest)
            results[name] = result
        return results

    @contextmanager
    def _working_on(self, noise: str, on_calls: OnCalls, share: float = 1.0) -> Iterator[None]:
        """Show the calls under a noise, and count this `share` of the time toward it."""
        self.tallies[noise].counter.on_calls = on_calls
        start = time.perf_counter()
        yield
        self._seconds[noise] += share * (time.perf_counter() - start)

    def _agree_between_ranks(self, trained_rows: int) -> tuple[Worker, int, int]:
        """The worker, the trained rows of all ranks, and each noise's part of the unpaid calls."""
        run = self.run
        known = run.measured and (dict(run.seen), run.measured.kind.left_out_key)
        own = trained_rows, run.unpaid_calls, self._without_objects, known
        *counts, reports = zip(*run.runtime.gather(own), strict=True)
        trained_rows, unpaid_calls, without_objects = map(sum, counts)
        run.unpaid_calls = 0
        if ready := [each for each in reports if each is not None]:
            self._left_out = {key: float(without_objects) for _, key in ready if key}
            for name in run.settings.simulations:
                run.seen[name] = worst(seen[name] for seen, _ in ready)
        worker = replace(
            run.worker(),
            ready=[each is not None for each in reports],
            on_fallback=lambda *why: notices.announce_fallback(
                run.first_seen.seconds_a_call, run.told, *why
            ),
        )
        return worker, trained_rows, math.ceil(unpaid_calls / len(self.tallies))

    def _select(self) -> Selection:
        """The survey, as yet without its panel."""
        run = self.run
        loaders = run.loader_names.values() if run.settings.group_by is None else ()
        census = self._register.census(run.runtime, loaders)
        selection, dropped = agree(run.runtime, self._chooser, census)
        self.stream.add(dropped)
        return selection

    def _with_panel(self, selection: Selection, size: int) -> Selection:
        run = self.run
        selection = selection.with_panel(run.runtime, size)
        # The next loop chooses again if it will see more batches, or may find other objects.
        if not selection.panel or not self.whole or self._left_out:
            return selection
        ids = [example.input_id for example in selection.panel]
        if missing := set(run.panel_ids) - set(ids):
            warn(
                f"{len(missing)} of the checkpoint's {len(run.panel_ids)} panel inputs are no "
                "longer in the panel, so the curves may jump here. Keep the validation data, its "
                "transforms and `num_inputs` the same across a resume."
            )
        run.selection = selection
        run.panel_ids = ids
        return selection


def _sharing_rows(subjects: list[Subject]) -> list[Subject]:
    """Each model has kept the streamed rows that it nearly fails on. The other gets them too."""
    every_row = {key: row for each in subjects for key, row in each.rows.by_key.items()}
    return [
        replace(each, rows=replace(each.rows, by_key=every_row | dict(each.rows.by_key)))
        for each in subjects
    ]


_DIFFERENT_ROWS = (
    "The two models were given different rows. Either the loader changes its rows by chance, in a "
    "way that cannot be repeated, or the models take different parts of the batch. Turn its "
    "augmentation off, or name the parts with `unpack=`."
)
