"""`Measurement`: one model on one set, under each noise."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from lightning_reliability.engine import notices
from lightning_reliability.engine.dry_run import worst
from lightning_reliability.engine.inputs.budget import CALLS_AN_INPUT, affordable_panel
from lightning_reliability.engine.inputs.census import Register
from lightning_reliability.engine.inputs.panel import PanelChooser
from lightning_reliability.engine.inputs.selection import Selection, agree
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.knowledge import Knowledge
from lightning_reliability.engine.pairing import take_the_same_examples
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.result import Result, Time, result_of
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.stages import plain_pass, planned_calls, spend
from lightning_reliability.engine.stream import Stream
from lightning_reliability.errors import warn
from lightning_reliability.report.summary import Summary

# Is told of model calls as they are made.
OnCalls = Callable[[int], object] | None


class Measurement:
    """Offer it each batch's examples, then call `plan` and `spend`, and take its `results`.

    An evaluation's spending begins with `first_draws`, which may also be taken apart. Every rank
    must make those four calls at the same time.

    Args:
        whole: Whether it will be offered every batch, which a resumed loop may not be.
    """

    def __init__(self, run: Run, whole: bool = True) -> None:
        self.run, self.whole, settings = run, whole, run.settings
        self._chooser = PanelChooser(settings.panel_size, settings.survey, run.panel_ids)
        self._register, self.stream = Register(run.runtime.rank), Stream(run)
        self.wants_examples, self._without_objects = run.selection is None, 0
        self.noises: dict[str, Knowledge] = {}
        self._counts: dict[str, float] = {}
        self.summaries: dict[str, Summary] = {}
        self._batch_size, self._drawn = 0, False

    @property
    def rows(self) -> int:
        """That this rank has been offered."""
        return len(self._register) + self._register.left_out.total() + self._without_objects

    def offer(self, examples: list[Example], real: int | None = None) -> None:
        """The rows of one batch, of which the first few may be `real` and the rest only pad it.

        It makes no call, so it may come in the middle of a step.
        """
        if not examples:
            return
        kept = self.run.calls[examples[0].source].kind.kept(examples)
        padding = set(map(id, examples[real:])) if real is not None else set()
        kept = [each for each in kept if id(each) not in padding]
        self._without_objects += len(examples[:real]) - len(kept)
        self._batch_size = max(self._batch_size, len(examples))
        self._register.left_out += Counter(each.group for each in kept if not each.labelled)
        self._register.enter(kept := [each for each in kept if each.labelled])
        self.stream.add(self._chooser.offer(kept))

    def catch_up(self, batches: float) -> None:
        """Between batches, give the rows that will not be kept their draws.

        Args:
            batches: How many this rank will be offered in all; infinite if that is not known.
        """
        self.stream.expected = (
            math.ceil(batches) * self._batch_size if math.isfinite(batches) else None
        )
        if self.stream.is_due:
            self.stream.measure(
                len(self._register), min(len(self._chooser.held), self.run.settings.survey)
            )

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

    def plan(self, trained_rows: int = 0) -> int | None:
        """Choose the inputs, and give the calls that the budget allows for each noise.

        Args:
            trained_rows: On this rank, since the last measurement.
        """
        run, settings = self.run, self.run.settings
        known = run.measured and (dict(run.seen), run.measured.kind.left_out_key)
        own = trained_rows, run.unpaid_calls, self._without_objects, known
        *counts, reports = zip(*run.runtime.gather(own), strict=True)
        trained_rows, unpaid, self._without_objects = map(sum, counts)
        run.unpaid_calls, ready = 0, [each for each in reports if each is not None]
        self._counts = {key: float(self._without_objects) for _, key in ready if key}
        for name in settings.simulations if ready else ():
            run.seen[name] = worst(seen[name] for seen, _ in ready)
        worker = replace(
            run.worker(),
            ready=[each is not None for each in reports],
            on_fallback=lambda *why: notices.announce_fallback(
                run.first_seen.seconds_a_call, run.told, *why
            ),
        )
        selection = run.selection or self._select(worker, trained_rows)
        unpaid = -(-unpaid // len(settings.simulations))
        self.noises = {
            name: Knowledge(run, name, worker, selection, self.stream.found[name], unpaid)
            for name in settings.simulations
        }
        return run.budget(settings.panel_size or len(selection.panel), trained_rows)

    def first_draws(self, calls: int | None, on_calls: OnCalls = None) -> None:
        """An evaluation's plain pass, under each noise, of a budget of so many `calls` each."""
        self._drawn = True
        for own in self.noises.values():
            plain_pass(own, calls, on_calls)
        if rows := sum(own.first.calls for own in self.noises.values()):
            seconds = sum(own.seconds for own in self.noises.values()) / rows
            self.run.first_seen.seconds_a_call = seconds * self.run.runtime.world_size

    def spend(
        self, calls: int | None, on_calls: OnCalls = None, beside: Measurement | None = None
    ) -> None:
        """Give each noise so many more calls, over all ranks. None is as many as it wants.

        A measurement `beside` this one gets as many, and spends them on the same rows and draws.
        """
        for each in (self, beside):
            if each is not None and each.run.plain_pass is not None and not each._drawn:
                each.first_draws(calls, on_calls)
        for name, own in self.noises.items():
            spend([own] if beside is None else [own, beside.noises[name]], calls, on_calls)

    def results(self, time: Time) -> dict[str, Result]:
        """By noise. Later calls leave them as they are."""
        run = self.run
        results = {name: result_of(each, time, self._counts) for name, each in self.noises.items()}
        for name, result in results.items():
            run.earlier[name], self.summaries[name] = result.mean, result.summary
            notices.check_result(
                run.settings.prefix, run.policy.occasion, run.told, result.summary, result.latest
            )
        return results

    def _select(self, worker: Worker, trained_rows: int) -> Selection:
        run, settings = self.run, self.run.settings
        loaders = run.loader_names.values() if settings.group_by is None else ()
        census = self._register.census(run.runtime, loaders)
        selection, dropped = agree(run.runtime, self._chooser, census)
        self.stream.add(dropped)
        self.stream.measure(len(self._register), len(selection.held))
        if not selection.candidates:
            found = " in which the detector finds an object" * bool(self._without_objects)
            notices.report_no_input(f"no input{found}", run.policy.occasion)
            return selection
        selection = selection.with_panel(
            run.runtime, self._panel_size(selection, worker, trained_rows)
        )
        # The next loop chooses again if it will see more batches, or may find other objects.
        if not self.whole or self._counts:
            return selection
        ids = [example.input_id for example in selection.panel]
        if missing := set(run.panel_ids) - set(ids):
            warn(
                f"{len(missing)} of the checkpoint's {len(run.panel_ids)} panel inputs are no "
                "longer in the panel, so the curves may jump here. Keep the validation data, its "
                "transforms and `num_inputs` the same across a resume."
            )
        run.selection, run.panel_ids = selection, ids
        return selection

    def _panel_size(self, selection: Selection, worker: Worker, trained_rows: int) -> int:
        """What was asked for, as far as the budget pays. It changes once, not at each resume."""
        run, settings, names = self.run, self.run.settings, list(self.run.settings.simulations)
        asked = len(selection.candidates[: settings.panel_size])
        if (
            budget := run.budget(settings.panel_size or asked, trained_rows)
        ) is None or run.unscored:
            return asked
        grows = settings.num_inputs == "auto" and not run.policy.is_automatic
        if run.panel_ids:
            return len(run.panel_ids) if grows else min(asked, len(run.panel_ids))
        surveyed = len(selection.order) if settings.survey else 0
        costs = run.surveyor(names[0], worker).costs(selection.order)
        each = max(run.policy.calls_an_estimate(run.seen[name].method) for name in names)
        streamed = sum(run.runtime.gather(self.stream.found[names[0]].calls))
        left = partial(planned_calls, run, each, costs=costs, rows=surveyed, streamed=streamed)
        size = affordable_panel(left(budget), each, surveyed > asked)
        if size < asked:
            enough = 1000 * (budget // 1000 + 1)
            while affordable_panel(left(enough), each, surveyed > asked) < asked:
                enough += 1000 * (enough // 20_000 + 1)
            notices.warn_of_smaller_panel(budget * len(names), asked, size, enough * len(names))
        return min(size, max(asked, (budget - streamed) // CALLS_AN_INPUT) if grows else asked)
