"""One fit, validation or test: what it measures, its inputs, and each of its estimates."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import nn

from lightning_reliability.engine import notices
from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.calls.options import StepOptions
from lightning_reliability.engine.description import as_text, description
from lightning_reliability.engine.dry_run import DryRun, dry_run
from lightning_reliability.engine.inputs.batches import (
    LoaderView,
    Unpack,
    labelled,
    read_batch,
    row_tensors,
)
from lightning_reliability.engine.inputs.budget import BudgetPolicy, affordable_panel, sufficient
from lightning_reliability.engine.inputs.groups import capped, groups_of
from lightning_reliability.engine.inputs.panel import PanelChooser
from lightning_reliability.engine.inputs.selection import Selection, agree
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.graphs import check_graphs
from lightning_reliability.engine.ranks.lockstep import Lockstep, on_every_rank, sharded_units
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.stages import Measurement, NoiseTracker
from lightning_reliability.errors import warn
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.monitor.logs.progress import progress
from lightning_reliability.monitor.step.settling import settle, transfer_warnings
from lightning_reliability.monitor.step.watch import WatchedStep, watching
from lightning_reliability.noise.base import Multiple, noise_text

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
        without_objects: The images so far in which a detector found nothing that it could miss.
        awaits_padding: Whether the watched batch had none, so that one with some is watched too.
    """

    view: LoaderView
    chooser: PanelChooser | None
    whole: bool = True
    watched: bool = False
    awaits_padding: bool = False
    without_objects: int = 0
    step: WatchedStep | None = None
    selection: Selection | None = None
    results: dict[str, Measurement] | None = None


@dataclass
class Run:
    """The state of one fit, validation or test, across its loops.

    Attributes:
        panel_ids: Of a fit: those that its checkpoint named, then those that were chosen.
        trained_rows: On this rank, since the last estimate.
        unpaid_calls: What the proof of the step has taken of the coming estimate's budget.
        told: What the user has been warned of.
    """

    settings: Settings
    trackers: dict[str, NoiseTracker]
    fitting: bool
    panel_ids: list[str] = field(default_factory=list)
    measured: MeasuredCall | None = None
    lockstep: Lockstep | None = None
    selection: Selection | None = None
    trained_rows: int = 0
    unpaid_calls: int = 0
    told: set[str] = field(default_factory=set)
    groups: dict[Any, None] = field(default_factory=dict)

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
        """Watch each loop's first step, since what a step does can change during training."""
        measured = self.measured
        if loop.awaits_padding and measured and measured.collator.padding_of(batch):
            loop.watched = False
        if measured is not None and (loop.watched or self.lockstep is not None):
            access.around_next_step(
                trainer, lambda _: self._later_step(module, loop, batch, batch_idx)
            )
            return
        unpack = self.settings.options.unpack
        selected = loop.view.selector(unpack)(batch)
        if selected is None or (unpack is not None and _unpacked(module, selected, unpack) is None):
            return
        if unpack is None:
            check_graphs(batch)
        names, loop.watched = row_tensors(batch, loop.view.part(batch)), True
        if units := sharded_units(trainer, module):
            self.lockstep = Lockstep(units, module.device)

        @contextmanager
        def watch(arguments: tuple[Any, ...]) -> Iterator[None]:
            learning = self.lockstep.learning_the_order() if self.lockstep else nullcontext()
            with learning, watching(module, (batch, *arguments[1:]), names) as loop.step:
                yield

        access.around_next_step(trainer, watch)

    @contextmanager
    def _later_step(self, module: Any, loop: Loop, batch: Any, batch_idx: int) -> Iterator[None]:
        """Take its examples, and see that the shortcut is still what the step calls.

        That is done only as the step begins, since the hooks after ours may change the batch.
        """
        measured = self.measured
        assert measured is not None
        if loop.chooser is not None and measured.objects and measured.collator.holds(batch):
            examples = [x.converted(torch.clone) for x in self._examples(loop, batch, batch_idx)]
            with measured.objects.listening(batch):
                yield
            self._offer(loop, examples)
            return
        if loop.chooser is not None:
            self._offer(loop, self._examples(loop, batch, batch_idx))
        shortcut = measured.shortcut
        if (
            shortcut is None
            or self.lockstep
            or access.is_compiled(module)
            or not measured.collator.holds(batch)
        ):
            yield
            return
        with shortcut.expecting(batch, partial(setattr, measured, "shortcut", None)):
            yield

    def after_step(self, trainer: Any, module: Any, loop: Loop, batch_idx: int) -> None:
        """After the step that was watched, settle what is measured. The first time, try it too."""
        step, loop.step = loop.step, None
        if step is None:
            return
        options, counter, before = self.settings.options, CallCounter(), self.measured
        select = loop.view.selector(options.unpack)
        settled = partial(settle, trainer, module, step, select, options, counter, self.lockstep)
        if self.selection is None:
            self._adopt(settled())
            assert self.measured is not None
            examples = self._examples(loop, step.batch, batch_idx)
            if before is None:
                self._warn_once(transfer_warnings(trainer, module, step.batch, self.measured))
                self._dry_run(trainer, module, examples, counter)
            if loop.chooser is not None:
                self._offer(loop, examples)
                loop.awaits_padding = self.measured.collator.padding_of(step.batch) is None
        else:
            self._renew(settled)
        self.unpaid_calls += 0 if trainer.sanity_checking else counter.calls

    def _offer(self, loop: Loop, examples: list[Example]) -> None:
        assert loop.chooser is not None
        objects = self.measured and self.measured.objects
        kept = objects.kept(examples) if objects else examples
        loop.without_objects += len(examples) - len(kept)
        loop.chooser.offer(kept)

    def _adopt(self, measured: MeasuredCall) -> None:
        """A batch without padding shows nothing of it, so what an earlier one showed stands."""
        old = self.measured and self.measured.collator
        if old and old.padding and (self.selection or measured.collator.padding is None):
            measured = measured.with_collator(padding=old.padding, lengths=old.lengths)
        self.measured = measured
        self._warn_once(measured.warnings)

    def _warn_once(self, messages: list[str]) -> None:
        for message in messages:
            if message not in self.told:
                self.told.add(message)
                warn(message)

    def _renew(self, settled: Callable[[], MeasuredCall]) -> None:
        """The inputs are chosen by now, so a new call must make do with what was kept of them."""
        assert self.measured is not None
        old = self.measured.collator
        try:
            measured = settled()
            new = measured.collator
            if not set(new.names) <= set(old.names) or new.noisy != old.noisy:
                raise ValueError(f"It now needs the batch's tensors {new.names}.")
        except (ValueError, TypeError) as error:
            warn(
                "The step has changed since the panel was chosen, and the monitor goes on "
                f"measuring the call that it made before. {error}"
            )
        else:
            self._adopt(measured)

    def descriptions(self) -> dict[str, dict[str, str]]:
        """What is measured under each noise; nothing before the first batch."""
        if (measured := self.measured) is None:
            return {}
        at = self.settings.options.perturb_at
        return {
            name: description(measured, each.simulation.noise, at, each.seen)
            for name, each in self.trackers.items()
        }

    def estimate(self, trainer: Any, module: Any, loop: Loop) -> None:
        seen = [each.seen for each in self.trackers.values()] if self.measured else None
        own = (
            self.trained_rows,
            self.unpaid_calls,
            loop.without_objects,
            bool(self.measured and self.measured.objects),
            seen,
        )
        *counts, dry_runs = zip(*access.gather(trainer, own), strict=True)
        trained_rows, unpaid, without_objects, detects = map(sum, counts)
        ready = [each is not None for each in dry_runs]
        self.trained_rows = self.unpaid_calls = 0
        # All ranks must plan alike, so they go by the one that fared worst.
        for tracker, *each in zip(self.trackers.values(), *filter(None, dry_runs), strict=True):
            tracker.seen = max(
                each, key=lambda x: (bool(x.traits.gradient_fault), x.operations), default=DryRun()
            )
        worker = replace(self._worker(trainer, module), ready=ready)
        selection = loop.selection = self.selection or self._select(worker, loop, trained_rows)
        policy, unpaid = self.settings.policy, -(-unpaid // len(self.trackers))
        budget = self._budget(self.settings.num_inputs or len(selection.panel), trained_rows)
        total = budget and budget * len(self.trackers) // trainer.world_size
        with progress(trainer, self.settings.prefix, total) as on_calls:
            fallback = partial(notices.announce_fallback, self._seen.seconds_a_call, self.told)
            worker = replace(worker, on_calls=on_calls, on_fallback=fallback)
            loop.results = {
                name: tracker.measure(
                    worker, selection, budget, unpaid, policy.calls_an_estimate(tracker.method)
                )
                for name, tracker in self.trackers.items()
            }
        for name, text in self.descriptions().items():
            loop.results[name].summary.description = text
        for name, result in loop.results.items():
            noise = self.trackers[name].simulation.noise
            if isinstance(noise, Multiple):
                result.summary.sweep = [noise_text(noise.noise), float(noise.factor)]
            if detects:
                result.summary.figures["images_without_objects"] = float(without_objects)
            notices.warn_of_clean_errors(self.settings.prefix, result, self.told)

    @property
    def _seen(self) -> DryRun:
        """The first noise's dry run, in which the model was timed and its operations counted."""
        return next(iter(self.trackers.values())).seen

    def _budget(self, panel: int, trained_rows: int) -> int | None:
        policy = self.settings.policy
        return policy.for_each_noise(self.fitting, panel, trained_rows, self._seen.operations)

    def _worker(self, trainer: Any, module: Any) -> Worker:
        labels = self.settings.options.needs_targets
        return Worker(trainer, module, self.measured, labels, self.lockstep)

    def _examples(self, loop: Loop, batch: Any, batch_idx: int) -> list[Example]:
        measured = self.measured
        assert measured is not None
        examples = measured.collator.split(batch, partial(loop.view.indices, batch_idx))
        if examples and (group_by := self.settings.options.group_by) is not None:
            groups = groups_of(loop.view.part(batch), group_by, len(examples))
            for example, group in zip(examples, capped(groups, self.groups), strict=True):
                example.group = group
        if not self.settings.options.needs_targets or measured.objects:
            return examples
        return labelled(examples, measured.score, measured.raw_targets, measured.ignore_index)

    def _dry_run(
        self, trainer: Any, module: Any, examples: list[Example], counter: CallCounter
    ) -> None:
        policy, worker = self.settings.policy, self._worker(trainer, module)
        size = self.settings.num_inputs
        budget, counted = self._budget(size or 1, 0), policy.is_automatic(self.fitting)
        timed = trainer.sanity_checking or budget is None or budget >= _FEWEST_CALLS_TO_TIME

        def each_noise() -> list[DryRun]:
            with worker.running():
                return [
                    dry_run(
                        worker,
                        tracker.simulation,
                        examples,
                        counter,
                        timed and not number,
                        counted and not number,
                    )
                    for number, tracker in enumerate(self.trackers.values())
                ]

        seen = on_every_rank(trainer, self.lockstep, each_noise)
        for tracker, each in zip(self.trackers.values(), seen, strict=True):
            tracker.seen = each
        rank_zero_info(f"{self.settings.prefix} measures:\n{as_text(self.descriptions())}")
        notices.announce_cost(
            self.settings.prefix, policy, self.fitting, size, seen[0], trainer.world_size
        )

    def _select(self, worker: Worker, loop: Loop, trained_rows: int) -> Selection:
        assert loop.chooser is not None
        settings = self.settings
        selection = agree(worker.trainer, loop.chooser, settings.num_inputs, settings.survey)
        if not (count := len(selection.panel)):
            found = " in which the detector finds an object" * bool(loop.without_objects)
            warn(f"The loader gave the monitor no input{found}, so the worst case is logged.")
            return selection
        budget = self._budget(settings.num_inputs or count, trained_rows)
        if budget is not None:
            trackers, surveyed = self.trackers.values(), selection.in_order
            costs = next(iter(trackers)).surveyor(worker).costs(surveyed)
            each = max(settings.policy.calls_an_estimate(one.method) for one in trackers)
            left = budget - costs.total(budget, len(surveyed))
            # The panel shrinks once, and not again at each resume.
            size = len(self.panel_ids) or affordable_panel(left, each, bool(surveyed))
            if size < count and not self.panel_ids:
                enough = sufficient(count, each, costs.total(None, len(surveyed)))
                noises = len(trackers)
                notices.warn_of_smaller_panel(budget * noises, count, size, enough * noises)
            selection = selection.shrunk(size)
        # The next loop chooses again if it will see more batches, or may find other objects.
        if not loop.whole or (self.measured and self.measured.objects):
            return selection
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
