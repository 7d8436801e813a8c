"""`Measurement`: one model on one set, under each noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from lightning_reliability.engine import notices
from lightning_reliability.engine.inputs.budget import affordable_panel, sufficient
from lightning_reliability.engine.inputs.panel import PanelChooser
from lightning_reliability.engine.inputs.selection import Selection, agree
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.result import Result, Time
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.stages import NoiseMeasurement, surveyor_of
from lightning_reliability.errors import warn

# Is told of model calls as they are made.
OnCalls = Callable[[int], object] | None


class Measurement:
    """Offer it each batch's examples, then call `plan` and `spend`, and take its `results`.

    Every rank must make the last three calls at the same time.

    Args:
        whole: Whether it will be offered every batch, which a resumed loop may not be.
    """

    def __init__(self, run: Run, whole: bool = True) -> None:
        self.run, self.whole, settings = run, whole, run.settings
        self._chooser = PanelChooser(settings.num_inputs, settings.survey, run.panel_ids)
        self.wants_examples, self._left_out = run.selection is None, 0
        self._noises: dict[str, NoiseMeasurement] = {}
        self._counts: dict[str, float] = {}

    def offer(self, examples: list[Example]) -> None:
        assert self.run.measured is not None
        kept = self.run.measured.kind.kept(examples)
        self._left_out += len(examples) - len(kept)
        self._chooser.offer(kept)

    def plan(self, trained_rows: int = 0) -> int | None:
        """Choose the inputs, and give the calls that the budget allows for each noise.

        Args:
            trained_rows: On this rank, since the last measurement.
        """
        run, settings = self.run, self.run.settings
        known = run.measured and (dict(run.seen), run.measured.kind.left_out_key)
        own = trained_rows, run.unpaid_calls, self._left_out, known
        *counts, reports = zip(*run.runtime.gather(own), strict=True)
        trained_rows, unpaid, self._left_out = map(sum, counts)
        run.unpaid_calls, ready = 0, [each for each in reports if each is not None]
        self._counts = {key: float(self._left_out) for _, key in ready if key}
        for name in settings.simulations if ready else ():
            # All ranks must plan alike, so they go by the one that fared worst.
            run.seen[name] = max(
                (seen[name] for seen, _ in ready),
                key=lambda x: (bool(x.traits.gradient_fault), x.operations),
            )
        worker = replace(
            run.worker(),
            ready=[each is not None for each in reports],
            on_fallback=partial(notices.announce_fallback, run.first_seen.seconds_a_call, run.told),
        )
        selection = run.selection or self._select(worker, trained_rows)
        unpaid = -(-unpaid // len(settings.simulations))
        self._noises = {
            name: NoiseMeasurement(run, name, worker, selection, unpaid)
            for name in settings.simulations
        }
        return run.budget(settings.num_inputs or len(selection.panel), trained_rows)

    def spend(self, calls: int | None, on_calls: OnCalls = None) -> None:
        """Give each noise so many more calls, over all ranks. None is as many as it wants."""
        for each in self._noises.values():
            each.spend(calls, on_calls)

    def results(self, time: Time) -> dict[str, Result]:
        """By noise. Later calls leave them as they are."""
        results = {name: each.result(time, self._counts) for name, each in self._noises.items()}
        for name, result in results.items():
            self.run.earlier[name] = result.mean
            notices.warn_of_clean_errors(self.run.settings.prefix, result, self.run.told)
        return results

    def _select(self, worker: Worker, trained_rows: int) -> Selection:
        run, settings = self.run, self.run.settings
        selection = agree(run.runtime, self._chooser, settings.num_inputs, settings.survey)
        if not (count := len(selection.panel)):
            found = " in which the detector finds an object" * bool(self._left_out)
            notices.report_no_input(f"no input{found}", run.policy.occasion)
            return selection
        budget, names = (
            run.budget(settings.num_inputs or count, trained_rows),
            list(settings.simulations),
        )
        if budget is not None:
            surveyed = selection.in_order
            costs = surveyor_of(run, names[0], worker).costs(surveyed)
            each = max(run.policy.calls_an_estimate(run.seen[name].method) for name in names)
            left = budget - costs.total(budget, len(surveyed))
            # The panel shrinks once, and not again at each resume.
            size = len(run.panel_ids) or affordable_panel(left, each, bool(surveyed))
            if size < count and not run.panel_ids:
                enough = sufficient(count, each, costs.total(None, len(surveyed)))
                notices.warn_of_smaller_panel(budget * len(names), count, size, enough * len(names))
            selection = selection.shrunk(size)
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
