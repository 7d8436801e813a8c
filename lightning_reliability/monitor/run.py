"""One fit, validation or test: its route, its inputs, and each of its estimates."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from torch import nn

from lightning_reliability.errors import warn
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.model.inputs import Arguments
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.monitor.dry_run import (
    DryRun,
    dry_run,
    labelled,
    on_every_rank,
    settle_route,
)
from lightning_reliability.monitor.figures.tracker import Measurement, NoiseTracker
from lightning_reliability.monitor.inputs.budget import BudgetPolicy
from lightning_reliability.monitor.inputs.loaders import LoaderView, Unpack, read_batch, row_tensors
from lightning_reliability.monitor.inputs.panel import Example, PanelChooser
from lightning_reliability.monitor.inputs.selection import Selection, agree
from lightning_reliability.monitor.logs import notices
from lightning_reliability.monitor.logs.progress import progress
from lightning_reliability.monitor.ranks.lockstep import Lockstep, sharded_units
from lightning_reliability.monitor.ranks.worker import Worker
from lightning_reliability.monitor.step.inference import StepOptions
from lightning_reliability.monitor.step.route import Route, ValidatedModel
from lightning_reliability.monitor.step.trace import Trace, tracing

# Under a smaller cap, the calls that timing the model takes would be missed.
_FEWEST_CALLS_TO_TIME = 5000


@dataclass(frozen=True)
class Settings:
    prefix: str
    options: StepOptions
    policy: BudgetPolicy
    num_inputs: int | None
    survey: int
    dataloader: int | str


@dataclass
class Loop:
    """One validation or test loop in which an estimate is due.

    Attributes:
        whole: Whether it runs every batch, which one resumed from a checkpoint may not.
        awaits_padding: Whether the traced batch had none, so that one with some is traced too.
    """

    view: LoaderView
    chooser: PanelChooser | None
    whole: bool = True
    traced: bool = False
    awaits_padding: bool = False
    trace: Trace | None = None
    selection: Selection | None = None
    results: dict[str, Measurement] | None = None


@dataclass
class Run:
    """The state of one fit, validation or test, across its loops.

    Attributes:
        panel_ids: Of a fit: those that its checkpoint named, then those that were chosen.
        trained_rows: On this rank, since the last estimate.
        unpaid_calls: What settling the route has taken of the coming estimate's budget.
        told: The causes of the fall-backs that the user has been warned of.
    """

    settings: Settings
    trackers: dict[str, NoiseTracker]
    fitting: bool
    panel_ids: list[str] = field(default_factory=list)
    route: Route | None = None
    lockstep: Lockstep | None = None
    selection: Selection | None = None
    trained_rows: int = 0
    unpaid_calls: int = 0
    told: set[str] = field(default_factory=set)

    def begin_loop(self, trainer: Any) -> Loop:
        settings = self.settings
        view = LoaderView(access.evaluation_loop(trainer)._combined_loader, settings.dataloader)
        if self.selection is not None or trainer.sanity_checking:
            return Loop(view, None)
        chooser = PanelChooser(settings.num_inputs, settings.survey, self.panel_ids)
        return Loop(view, chooser, not access.resumes_midway(trainer))

    def before_step(
        self, trainer: Any, module: Any, loop: Loop, batch: Any, batch_idx: int
    ) -> None:
        """Watch each loop's first step, since what a step calls can change during training."""
        if loop.awaits_padding and self.route is not None and self.route.shows_padding(batch):
            loop.traced = False
        if loop.traced or (self.route is not None and self.lockstep is not None):
            if loop.chooser is not None:
                access.around_next_step(trainer, lambda _: self._offering(loop, batch, batch_idx))
            return
        unpack = self.settings.options.unpack
        selected = loop.view.selector(unpack)(batch)
        if selected is None or (unpack is not None and _unpacked(module, selected, unpack) is None):
            return
        names, loop.traced = row_tensors(batch, loop.view.part(batch)), True
        if units := sharded_units(trainer, module):
            self.lockstep = Lockstep(units, module.device)

        @contextmanager
        def watch(arguments: tuple[Any, ...]) -> Iterator[None]:
            learning = self.lockstep.learning_the_order() if self.lockstep else nullcontext()
            with learning, tracing(module, (batch, *arguments[1:]), names) as loop.trace:
                yield

        access.around_next_step(trainer, watch)

    @contextmanager
    def _offering(self, loop: Loop, batch: Any, batch_idx: int) -> Iterator[None]:
        """Only as the step begins, since the hooks after ours may still change the batch."""
        assert loop.chooser is not None
        loop.chooser.offer(self._examples(loop, batch, batch_idx))
        yield

    def after_step(self, trainer: Any, module: Any, loop: Loop, batch_idx: int) -> None:
        """After the step that was watched, settle the route. The first time, also dry_run."""
        trace, loop.trace = loop.trace, None
        if trace is None:
            return
        options, counter, first = self.settings.options, CallCounter(), self.route is None
        select = loop.view.selector(options.unpack)
        settle = partial(
            settle_route, trainer, module, trace, select, options, counter, self.lockstep
        )
        if self.selection is None:
            self.route = settle()
            examples = self._examples(loop, trace.batch, batch_idx)
            if first:
                self._dry_run(trainer, module, examples, counter)
            if loop.chooser is not None:
                loop.chooser.offer(examples)
                loop.awaits_padding = not self.route.shows_padding(trace.batch)
        else:
            self._renew_route(settle, trace, self.selection.panel[0])
        self.unpaid_calls += 0 if trainer.sanity_checking else counter.calls

    def _renew_route(self, settle: Callable[[], Route], trace: Trace, kept: Example) -> None:
        """The inputs are chosen by now, so a new route must make do with what was kept of them."""
        try:
            route = settle()
            parts = (route.read(trace.batch) or ({}, None))[0]
            if not parts.keys() <= kept.parts.keys() or (
                self.route and route.noisy != self.route.noisy
            ):
                raise ValueError(f"It now needs the batch's tensors {list(parts)}.")
        except (ValueError, TypeError) as error:
            warn(
                "The step has changed since the panel was chosen, and the monitor goes on "
                f"measuring the call that it made before. {error}"
            )
        else:
            self.route = route

    def estimate(self, trainer: Any, module: Any, loop: Loop) -> None:
        gradients = all(tracker.gradients for tracker in self.trackers.values())
        own = (self.trained_rows, self.unpaid_calls, not gradients, self.route is not None)
        *counts, ready = zip(*access.gather(trainer, own), strict=True)
        trained_rows, unpaid, blind = map(sum, counts)
        self.trained_rows = self.unpaid_calls = 0
        for tracker in self.trackers.values():
            tracker.gradients = not blind
        selection = loop.selection = self.selection or self._select(trainer, loop, trained_rows)
        budget = self.settings.policy.for_each_noise(
            self.fitting, len(selection.panel), trained_rows
        )
        with progress(trainer, self.settings.prefix) as on_calls:
            worker = replace(self._worker(trainer, module), on_calls=on_calls, ready=ready)
            loop.results = {
                name: tracker.measure(worker, selection, budget, -(-unpaid // len(self.trackers)))
                for name, tracker in self.trackers.items()
            }
        for result in loop.results.values():
            notices.warn_of_fallbacks(result, self.told)

    def _worker(self, trainer: Any, module: Any) -> Worker:
        route = self.route or Route(lambda _: None, module, [], None)
        model = ValidatedModel(trainer, module, route)
        return Worker(trainer, model, self.settings.options.needs_targets, self.lockstep)

    def _examples(self, loop: Loop, batch: Any, batch_idx: int) -> list[Example]:
        assert self.route is not None
        pair, options = self.route.read(batch), self.settings.options
        if pair is None or not (count := len(Arguments.of(pair[0]))):
            return []
        examples = self.route.examples(*pair, loop.view.indices(batch_idx, count))
        return labelled(examples, pair[1] if options.needs_targets else None, options.score)

    def _dry_run(
        self, trainer: Any, module: Any, examples: list[Example], counter: CallCounter
    ) -> None:
        policy, worker = self.settings.policy, self._worker(trainer, module)
        size = self.settings.num_inputs or len(examples)
        budget = policy.for_each_noise(self.fitting, size, 0)
        timed = trainer.sanity_checking or budget is None or budget.calls >= _FEWEST_CALLS_TO_TIME

        def each_noise() -> list[DryRun]:
            with worker.running():
                return [
                    dry_run(worker, tracker.simulation, examples, counter, timed and not number)
                    for number, tracker in enumerate(self.trackers.values())
                ]

        seen = on_every_rank(trainer, self.lockstep, each_noise)
        for tracker, each in zip(self.trackers.values(), seen, strict=True):
            tracker.gradients = each.gradient_fault is None
        self.told = notices.announce_cost(
            self.settings.prefix, policy, budget, size, seen[0], trainer.world_size
        )

    def _select(self, trainer: Any, loop: Loop, trained_rows: int) -> Selection:
        assert loop.chooser is not None
        settings = self.settings
        selection = agree(trainer, loop.chooser, settings.num_inputs, settings.survey)
        if not (count := len(selection.panel)):
            warn("The loader gave the monitor no input, so the worst case is logged.")
            return selection
        budget = settings.policy.for_each_noise(self.fitting, count, trained_rows)
        if budget is not None and budget.strict:
            tracker = next(iter(self.trackers.values()))
            each = tracker.calls_a_sketch(selection)
            calls = budget.calls - int(each * len(selection.surveyed(budget, each)))
            # The panel shrinks once, and not again at each resume.
            size = len(self.panel_ids) or settings.policy.affordable_panel(calls, tracker.gradients)
            if size < count and not self.panel_ids:
                notices.warn_of_smaller_panel(settings.policy.setting, count, size)
            selection = selection.shrunk(size)
        if not loop.whole:
            return selection  # It has seen only some batches, so the next loop chooses again.
        ids = [example.input_id for example in selection.panel]
        if missing := set(self.panel_ids) - set(ids):
            warn(
                f"{len(missing)} of the checkpoint's {len(self.panel_ids)} panel inputs are no "
                "longer in the panel, so the curves may jump here. Keep the validation data, its "
                "transforms and `num_inputs` the same across a resume."
            )
        self.selection, self.panel_ids = selection, ids
        return selection


def _unpacked(module: Any, batch: Any, unpack: Unpack) -> Any:
    def object_to(*_: Any) -> None:
        warn(
            "`unpack` runs a layer with weights, but the panel keeps its first outputs while the "
            "weights go on training. Pass the layer's name as `perturb_at=` instead."
        )

    with ExitStack() as stack:
        for layer in module.modules() if callable(unpack) else ():
            if any(each.requires_grad for each in layer.parameters(recurse=False)):
                stack.enter_context(nn.Module.register_forward_hook(layer, object_to))
        return read_batch(batch, unpack)
