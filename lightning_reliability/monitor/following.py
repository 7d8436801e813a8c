"""Follow one validation or test loop: settle what its step measures, and hand on its batches."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

from lightning.pytorch.utilities import rank_zero_info
from torch import nn

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.inputs.batches import Unpack, read_batch, row_parts
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.graphs import check_graphs
from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.ranks.lockstep import Lockstep
from lightning_reliability.engine.run import Run
from lightning_reliability.errors import warn
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.monitor.loaders import LoaderView, views_of
from lightning_reliability.monitor.transfer import transfer_warnings
from lightning_reliability.rule.confirming.hooks import HookWatch
from lightning_reliability.rule.proposals.first_batch import noisy_text
from lightning_reliability.rule.replaying.callers import DirectCall
from lightning_reliability.rule.settling import Settlement, agree_between_ranks
from lightning_reliability.rule.sources import step_source
from lightning_reliability.rule.watching.watch import WatchedStep, watching

# After so many batches, a step that does nothing with any is taken to have no verdict at all.
_MOST_SKIPPED = 32


class Followers:
    """One for each loader that is measured.

    Args:
        owns: Whether a batch, by its number, is this rank's to measure.
        announces: Whether to say what will be measured, once that is known.
        every_loader: Whether each of several is measured, as a group.
    """

    def __init__(
        self,
        trainer: Any,
        measurement: Measurement,
        owns: Callable[[int], bool] = lambda _: True,
        announces: bool = True,
        every_loader: bool = False,
    ) -> None:
        self.measurement = measurement
        self._trainer = trainer
        self._announces = announces
        run = measurement.run
        loop = access.evaluation_loop(trainer)
        views = chosen_views(loop._combined_loader, run, every_loader)
        self._each = [_Follower(trainer, measurement, view, owns) for view in views]
        batches = sum(loop.max_batches[view.position] for view in views)
        self._batches = batches * trainer.world_size / run.runtime.world_size

    def before_step(self, batch: Any, batch_idx: int, dataloader_idx: int) -> None:
        for each in self._each:
            each.before_step(batch, batch_idx, dataloader_idx)

    def after_step(self, batch_idx: int) -> bool:
        """Whether the step was watched, so that what is measured may have changed."""
        run = self.measurement.run
        was_known = bool(run.calls)
        watched = [each.after_step(batch_idx) for each in self._each]
        if run.calls and not was_known and self._announces:
            rank_zero_info(run.announcement())
        self.measurement.catch_up(self._batches)
        return any(watched)

    def after_the_last_step(self) -> None:
        """The other ranks are waiting to hear of any loader that gave this one no batch."""
        for each in self._each:
            each.agree_once()

    def logged_by_hooks(self) -> dict[str, str]:
        """At the loop's end: the keys that may hide another rule of failure, each with its hook."""
        self.close()
        results = access.evaluation_loop(self._trainer)._results
        watches = (each.hooks for each in self._each if each.hooks is not None)
        found = [each.unexplained(results, self._trainer.callback_metrics) for each in watches]
        return {key: hook for each in found for key, hook in each.items()}

    def close(self) -> None:
        for each in reversed(self._each):
            if each.hooks is not None:
                each.hooks.close()


def chosen_views(combined: Any, run: Run, every_loader: bool) -> list[LoaderView]:
    """An evaluation takes each loader as a group. A monitor's curves are those of one."""
    # A function as `unpack` gets the batches of combined loaders together, and picks for itself.
    choice, chooses = (
        run.settings.dataloader,
        callable(run.settings.unpack) and combined._mode != "sequential",
    )
    views = views_of(combined, choice, every_loader)
    if len(views) > 1:
        run.loader_names = {view.position: view.name for view in views}
    elif choice is None and not chooses and (count := len(combined.flattened)) > 1:
        run.warn_once(
            [
                f"There are {count} loaders, and only the first is measured. Choose one with "
                "`dataloader=`, or use a monitor with its own `prefix` for each."
            ]
        )
    return views


class _Follower:
    """It watches each loop's first step, since what a step does can change during training.

    Attributes:
        hooks: It is there if the step leaves the verdict on its outputs to a hook.
    """

    def __init__(
        self, trainer: Any, measurement: Measurement, view: LoaderView, owns: Callable[[int], bool]
    ) -> None:
        self.measurement = measurement
        self.hooks: HookWatch | None = None
        self._trainer = trainer
        self._module = trainer.lightning_module
        self._view = view
        self._run = measurement.run
        self._owns = owns
        self._collects = measurement.wants_examples and not trainer.sanity_checking
        self._step: WatchedStep | None = None
        self._unoffered: list[tuple[int, Any]] = []
        self._has_had_a_batch = False
        self._has_agreed = False
        self._watched = False
        # A batch without padding shows nothing of it, so the first with some is watched too.
        self._awaits_padding = False

    @property
    def _measured(self) -> MeasuredCall | None:
        return self._run.calls.get(self._view.position)

    def before_step(self, batch: Any, batch_idx: int, dataloader_idx: int) -> None:
        run, view, module = self._run, self._view, self._module
        if not view.concerns(dataloader_idx):
            return
        self._has_had_a_batch = True
        if self._awaits_padding and self._measured and self._measured.kind.is_padded(batch):
            self._watched = False
        if self._measured is not None and (self._watched or run.lockstep is not None):
            access.around_next_step(self._trainer, lambda _: self._later_step(batch, batch_idx))
            return
        unpack = run.settings.options.unpack
        selected = view.selector(unpack)(batch)
        if selected is None or (unpack is not None and _unpacked(module, selected, unpack) is None):
            return
        if unpack is None:
            check_graphs(batch)
        parts = row_parts(batch, view.part(batch))
        self._watched = True
        text = noisy_text(batch, selected, parts, run.settings.options)
        if units := access.sharded_units(self._trainer, module):
            run.lockstep = Lockstep(units, module.device)

        @contextmanager
        def watch(arguments: tuple[Any, ...]) -> Iterator[None]:
            learning = run.lockstep.learning_the_order() if run.lockstep else nullcontext()
            name = access.step_name(self._trainer)
            self._step = WatchedStep.of(module, name, (batch, *arguments[1:]), list(parts), text)
            with learning, watching(self._step, batch):
                yield

        access.around_next_step(self._trainer, watch)

    @contextmanager
    def _later_step(self, batch: Any, batch_idx: int) -> Iterator[None]:
        """Take its examples, and see that the shortcut is still what the step calls.

        That is done only as the step begins, since the hooks after ours may change the batch.
        """
        measured = self._measured
        assert measured is not None
        with ExitStack() as stack:
            if self._collects and self._owns(batch_idx):
                examples = self._examples(batch, batch_idx)
                stack.enter_context(
                    measured.kind.offering(batch, examples, partial(self._offer, batch_idx))
                )
            if (
                isinstance(shortcut := measured.shortcut, DirectCall)
                and not (self._run.lockstep or access.is_compiled(self._module))
                and measured.kind.holds(batch)
            ):
                stack.enter_context(shortcut.expecting(batch, self._drop_the_shortcut))
            yield

    def _drop_the_shortcut(self) -> None:
        calls = self._run.calls
        calls[self._view.position] = replace(calls[self._view.position], shortcut=None)

    def after_step(self, batch_idx: int) -> bool:
        """If the step was watched, settle what is measured, and say so."""
        step = self._step
        self._step = None
        if step is not None:
            self._unoffered.append((batch_idx, step.batch))
        if step is None or self._waits_for_another(step):
            if self._has_had_a_batch:
                self.agree_once()
            return False
        measured = self._settled(step, batch_idx)
        batches = self._unoffered
        self._unoffered = []
        if self._collects:
            for number, batch in batches:
                if self._owns(number):
                    self._offer(number, self._examples(batch, number))
            self._awaits_padding = not measured.kind.is_padded(step.batch)
        if self.hooks is None and measured.check and measured.check.leaves_it_to_hooks:
            self.hooks = HookWatch(step.metrics)
        return True

    def _waits_for_another(self, step: WatchedStep) -> bool:
        """A batch that the step skips whole shows nothing of it, so the next is watched instead."""
        run = self._run
        is_last = access.evaluation_loop(self._trainer).batch_progress.is_last_batch
        is_given = run.settings.forward is not None or run.lockstep is not None
        if (
            is_last
            or is_given
            or len(self._unoffered) > _MOST_SKIPPED
            or not step.skipped_the_batch
        ):
            return False
        self._watched = False
        return True

    def _settled(self, step: WatchedStep, batch_idx: int) -> MeasuredCall:
        run = self._run
        trainer = self._trainer
        is_first = self._measured is None
        settlement = Settlement(
            run,
            self._view.position,
            partial(step_source, step, self._view.selector(run.settings.options.unpack)),
            partial(self._examples, step.batch, batch_idx),
            trainer.sanity_checking,
        )
        settlement.settle()
        self.agree_once()
        settlement.follow_the_ruling()
        if not trainer.sanity_checking:
            run.unpaid_calls += settlement.counter.calls
        measured = run.calls[self._view.position]
        if is_first:
            run.warn_once(transfer_warnings(trainer, self._module, step.batch, measured))
        return measured

    def agree_once(self) -> None:
        """After the loader's first batch, whatever that held. The steps may wait for each other."""
        if not self._has_agreed:
            self._has_agreed = True
            agree_between_ranks(self._run, self._view.position)

    def _offer(self, batch_idx: int, examples: list[Example]) -> None:
        self.measurement.offer(examples, len(self._view.without_padding(batch_idx, examples)))

    def _examples(self, batch: Any, batch_idx: int) -> list[Example]:
        view = self._view
        return self._run.examples(
            view.position, batch, view.part(batch), partial(view.indices, batch_idx)
        )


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
