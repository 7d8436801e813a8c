"""Follow one validation or test loop: settle what its step measures, and hand on its batches."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, Final, NamedTuple

from lightning.fabric.utilities.data import sized_len
from lightning.pytorch.utilities import rank_zero_info
from torch import nn

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.inputs.batches import Unpack, read_batch, row_parts
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.graphs import check_graphs
from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.errors import warn
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.monitor.loaders import LoaderView, chosen_views, transfer_warnings
from lightning_reliability.rule.confirming.hooks import HookWatch
from lightning_reliability.rule.proposals.first_batch import name_of_noisy_text
from lightning_reliability.rule.replaying.callers import DirectCall
from lightning_reliability.rule.settling import Settlement, agree_between_ranks
from lightning_reliability.rule.sources import step_source
from lightning_reliability.rule.watching.watch import WatchedStep

# After so many batches, a step that does nothing with any is taken to have no verdict at all.
_MOST_SKIPPED = 32


class LoopFollower:
    """Feeds a measurement from one validation or test loop, through the loop's hooks.

    Args:
        owns: Says whether a batch, by its number, is this rank's to measure.
        announces: Whether to say what will be measured, once that is known.
        every_loader: Whether each of several loaders is measured, as a group.
    """

    def __init__(
        self,
        trainer: Any,
        measurement: Measurement,
        *,
        owns: Callable[[int], bool] = lambda batch_idx: True,
        announces: bool = True,
        every_loader: bool = False,
    ) -> None:
        run = measurement.run
        loop = access.evaluation_loop(trainer)
        views = chosen_views(loop._combined_loader, run, every_loader=every_loader)
        batches = sum(loop.max_batches[view.position] for view in views)
        self.measurement: Final = measurement
        self._trainer = trainer
        self._announces = announces
        self._loaders = [_LoaderFollower(trainer, measurement, view, owns) for view in views]
        # The processes of `evaluate` each have a trainer of their own, which sees every batch.
        self._owned_batches = batches * trainer.world_size / run.runtime.world_size

    def before_step(self, batch: Any, batch_idx: int, dataloader_idx: int) -> None:
        """Prepare to watch the coming step, or to take the rows of its batch."""
        for loader in self._loaders:
            loader.before_step(batch, batch_idx, dataloader_idx)

    def after_step(self, batch_idx: int) -> bool:
        """Finish with a batch. Return whether what is measured has been settled anew."""
        run = self.measurement.run
        was_known = bool(run.call_by_loader)
        settled = [loader.after_step(batch_idx) for loader in self._loaders]
        if run.call_by_loader and not was_known and self._announces:
            rank_zero_info(run.announcement())
        self.measurement.intake.catch_up(self._owned_batches)
        return any(settled)

    def after_the_last_step(self) -> None:
        """Tell the other ranks, which are waiting, of any loader that gave this one no batch.

        The measurement learns what each loader has left out.
        """
        for loader in self._loaders:
            loader.agree_once()
            loader.end()

    def logged_by_hooks(self) -> dict[str, str]:
        """End the loop, and return the keys that may hide another rule, each with its hook."""
        self.close()
        results = access.evaluation_loop(self._trainer)._results
        hook_by_key: dict[str, str] = {}
        for watch in self._hook_watches():
            hook_by_key |= watch.unexplained(results, self._trainer.callback_metrics)
        return hook_by_key

    def close(self) -> None:
        """Stop watching the hooks. It may be called more than once."""
        for watch in reversed(self._hook_watches()):
            watch.close()

    def _hook_watches(self) -> list[HookWatch]:
        return [loader.hooks for loader in self._loaders if loader.hooks is not None]


class _NumberedBatch(NamedTuple):
    batch_idx: int
    batch: Any


class _LoaderFollower:
    """Follows one loader through one loop.

    It watches the first step of every loop, since what a step does can change during training.

    Attributes:
        hooks: It watches what the hooks log, if the step leaves the verdict on its outputs to them.
    """

    def __init__(
        self, trainer: Any, measurement: Measurement, view: LoaderView, owns: Callable[[int], bool]
    ) -> None:
        self.hooks: HookWatch | None = None
        self._trainer = trainer
        self._module = trainer.lightning_module
        self._run = measurement.run
        self._intake = measurement.intake
        self._view = view
        self._owns = owns
        self._collects = measurement.wants_examples and not trainer.sanity_checking
        # The step that is being watched, until it has ended.
        self._step: WatchedStep | None = None
        # A watched batch can be split into rows only once the call is settled.
        self._unoffered: list[_NumberedBatch] = []
        self._has_had_a_batch = False
        self._has_agreed = False
        self._has_watched = False
        # A batch without padding shows nothing of it, so the first with some is watched too.
        self._awaits_padding = False

    def before_step(self, batch: Any, batch_idx: int, dataloader_idx: int) -> None:
        """Prepare to watch the coming step, or to take the rows of its batch."""
        if not self._view.concerns(dataloader_idx):
            return
        self._has_had_a_batch = True
        call = self._run.call_by_loader.get(self._view.position)
        if call is not None and self._awaits_padding and call.kind.is_padded(batch):
            self._has_watched = False
        if call is not None and (self._has_watched or self._run.lockstep is not None):
            access.around_next_step(self._trainer, lambda _: self._later_step(batch, batch_idx))
        else:
            self._watch_next_step(batch)

    def _watch_next_step(self, batch: Any) -> None:
        """Record what the coming step does with the batch, unless that has nothing to measure."""
        options = self._run.settings.options
        lockstep = self._run.lockstep
        selected = self._view.selected(batch, unpack=options.unpack)
        if selected is None:
            return
        if options.unpack is None:
            check_graphs(batch)
        elif _unpacked(self._module, selected, options.unpack) is None:
            return
        parts = row_parts(batch, self._view.part(batch))
        self._has_watched = True
        text = name_of_noisy_text(batch, selected, parts, options)

        @contextmanager
        def watch(arguments: tuple[Any, ...]) -> Iterator[None]:
            learning = lockstep.learning_the_order() if lockstep else nullcontext()
            name = access.step_name(self._trainer)
            arguments = (batch, *arguments[1:])
            dtype = self._run.step_cast.dtype
            self._step = WatchedStep.of(self._module, name, arguments, list(parts), text, dtype)
            with learning, self._step.watching(batch):
                yield

        access.around_next_step(self._trainer, watch)

    @contextmanager
    def _later_step(self, batch: Any, batch_idx: int) -> Iterator[None]:
        """Take the batch's rows, and see that the shortcut is still what the step calls.

        That is done only as the step begins, since the hooks after ours may change the batch.
        """
        loader = self._view.position
        call = self._run.call_by_loader[loader]
        with ExitStack() as stack:
            if self._collects and self._owns(batch_idx):
                examples = self._examples(batch, batch_idx)
                offer = partial(self._offer, batch_idx)
                stack.enter_context(call.kind.offering(batch, examples, offer))
            if (
                isinstance(call.shortcut, DirectCall)
                and self._run.lockstep is None
                and not access.is_compiled(self._module)
                and call.kind.holds(batch)
            ):
                drop_shortcut = partial(self._run.call_by_loader.drop_shortcut, loader)
                stack.enter_context(call.shortcut.expecting(batch, drop_shortcut))
            yield

    def after_step(self, batch_idx: int) -> bool:
        """Settle what is measured, if the step was watched. Return whether that was done."""
        step = self._step
        self._step = None
        if step is None:
            if self._has_had_a_batch:
                self.agree_once()
            return False

        self._unoffered.append(_NumberedBatch(batch_idx, step.batch))
        if self._should_watch_another(step):
            self._has_watched = False
            self.agree_once()
            return False

        call = self._settle(step, batch_idx)
        self._offer_the_watched_batches()
        if self._collects:
            self._awaits_padding = not call.kind.is_padded(step.batch)
        if self.hooks is None and call.check is not None and call.check.leaves_it_to_hooks:
            self.hooks = HookWatch(step.metrics)
        return True

    def _should_watch_another(self, step: WatchedStep) -> bool:
        """Say whether the step has skipped its whole batch, and another one could show more."""
        is_last = access.is_last_batch(self._trainer)
        cannot_wait = self._run.settings.forward is not None or self._run.lockstep is not None
        if is_last or cannot_wait or len(self._unoffered) > _MOST_SKIPPED:
            return False
        return step.skipped_the_batch

    def _settle(self, step: WatchedStep, batch_idx: int) -> MeasuredCall:
        """Find the call of a watched step, agree on it with the other ranks, and return it."""
        run = self._run
        loader = self._view.position
        is_first = loader not in run.call_by_loader
        select = partial(self._view.selected, unpack=run.settings.options.unpack)
        settlement = Settlement(
            run,
            loader,
            source_under=partial(step_source, step, select),
            examples=partial(self._examples, step.batch, batch_idx),
            is_sanity_check=self._trainer.sanity_checking,
        )
        settlement.settle()
        self.agree_once()
        settlement.follow_the_ruling()
        call = run.call_by_loader[loader]
        if is_first:
            run.warn_once(transfer_warnings(self._trainer, self._module, step.batch, call))
        return call

    def agree_once(self) -> None:
        """Agree on the loader's ruling with the other ranks, unless that is done in this loop.

        It is done after the first batch, whatever that held, since steps may wait for each other.
        """
        if not self._has_agreed:
            self._has_agreed = True
            agree_between_ranks(self._run, self._view.position)

    def _offer_the_watched_batches(self) -> None:
        watched = self._unoffered
        self._unoffered = []
        for batch_idx, batch in watched:
            if self._collects and self._owns(batch_idx):
                self._offer(batch_idx, self._examples(batch, batch_idx))

    def _offer(self, batch_idx: int, examples: list[Example]) -> None:
        real = self._view.real_rows(batch_idx, len(examples))
        self._intake.offer(examples, real, self._view.origins(batch_idx, len(examples)))

    def end(self) -> None:
        """Tell the measurement what the loader has done to its data set."""
        if not self._collects:
            return
        batches = access.evaluation_loop(self._trainer).max_batches[self._view.position]
        # A loop that the user has limited would not have come to the last batch anyway.
        is_whole = batches >= (sized_len(self._view.loader) or 0)
        self._view.end(
            self._intake,
            counts_its_batches=is_whole and self._owns(0),
            is_first_rank=self._run.runtime.rank == 0,
        )

    def _examples(self, batch: Any, batch_idx: int) -> list[Example]:
        view = self._view
        indices = partial(view.indices, batch_idx)
        return self._run.examples(view.position, batch, view.part(batch), indices)


def _unpacked(module: Any, batch: Any, unpack: Unpack) -> Any:
    """Read a batch with `unpack`, and warn if that is a function which runs a trained layer."""
    if not callable(unpack):
        return read_batch(batch, unpack)

    def warn_of_weights(*_: Any) -> None:
        warn(
            "`unpack` runs a layer with weights, but the panel keeps its first outputs while the "
            "weights go on training. Pass the layer's name as `perturb_at=` instead."
        )

    with ExitStack() as stack:
        for layer in module.modules():
            if any(weights.requires_grad for weights in layer.parameters(recurse=False)):
                stack.enter_context(nn.Module.register_forward_hook(layer, warn_of_weights))
        return read_batch(batch, unpack)
