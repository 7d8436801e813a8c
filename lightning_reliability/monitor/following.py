"""Follow one validation or test loop: settle what its step measures, and hand on its batches."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

from lightning.pytorch.utilities import rank_zero_info
from torch import nn

from lightning_reliability.engine.calls.first_batch import noisy_text
from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.inputs.batches import Unpack, read_batch, row_tensors
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.graphs import check_graphs
from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.ranks.lockstep import Lockstep
from lightning_reliability.engine.run import Run
from lightning_reliability.errors import warn
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.monitor.loaders import LoaderView, views_of
from lightning_reliability.monitor.step.callers import DirectCall
from lightning_reliability.monitor.step.confirmation import confirmed
from lightning_reliability.monitor.step.settling import settle, transfer_warnings
from lightning_reliability.monitor.step.verdict import Rank
from lightning_reliability.monitor.step.watch import WatchedStep, watching
from lightning_reliability.monitor.step.whole import WholeStep
from lightning_reliability.tensors.trees import leaves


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
        self.measurement, self._trainer, self._announces, run = (
            measurement,
            trainer,
            announces,
            measurement.run,
        )
        combined = access.evaluation_loop(trainer)._combined_loader
        views = chosen_views(combined, run, every_loader)
        self._each = [_Follower(trainer, measurement, view, owns) for view in views]
        lengths = access.evaluation_loop(trainer).max_batches
        self._batches = (
            sum(lengths[view.position] for view in views)
            * trainer.world_size
            / run.runtime.world_size
        )

    def before_step(self, batch: Any, batch_idx: int, dataloader_idx: int) -> None:
        for each in self._each:
            each.before_step(batch, batch_idx, dataloader_idx)

    def after_step(self, batch_idx: int) -> bool:
        """Whether the step was watched, so that what is measured may have changed."""
        run = self.measurement.run
        known, watched = bool(run.calls), [each.after_step(batch_idx) for each in self._each]
        if run.calls and not known and self._announces:
            rank_zero_info(run.announcement())
        self.measurement.catch_up(self._batches)
        return any(watched)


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
    """It watches each loop's first step, since what a step does can change during training."""

    def __init__(
        self, trainer: Any, measurement: Measurement, view: LoaderView, owns: Callable[[int], bool]
    ) -> None:
        self._trainer, self._module, self._view = trainer, trainer.lightning_module, view
        self.measurement, self._run, self._owns = measurement, measurement.run, owns
        self._collects = measurement.wants_examples and not trainer.sanity_checking
        self._step: WatchedStep | None = None
        # A batch without padding shows nothing of it, so the first with some is watched too.
        self._watched = self._awaits_padding = False

    @property
    def _measured(self) -> MeasuredCall | None:
        return self._run.calls.get(self._view.position)

    def before_step(self, batch: Any, batch_idx: int, dataloader_idx: int) -> None:
        run, view, module = self._run, self._view, self._module
        if not view.concerns(dataloader_idx):
            return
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
        names, self._watched = row_tensors(batch, view.part(batch)), True
        parts = {name: each for name, each in leaves(batch).items() if name in names}
        text = noisy_text(batch, selected, parts, run.settings.options)
        if units := access.sharded_units(self._trainer, module):
            run.lockstep = Lockstep(units, module.device)

        @contextmanager
        def watch(arguments: tuple[Any, ...]) -> Iterator[None]:
            learning = run.lockstep.learning_the_order() if run.lockstep else nullcontext()
            with learning, watching(module, (batch, *arguments[1:]), names, text) as self._step:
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
                missed = partial(setattr, measured, "shortcut", None)
                stack.enter_context(shortcut.expecting(batch, missed))
            yield

    def after_step(self, batch_idx: int) -> bool:
        """If the step was watched, settle what is measured, and say so. The first time, try it."""
        step, self._step = self._step, None
        if step is None:
            return False
        run, trainer, module, counter = self._run, self._trainer, self._module, CallCounter()
        select, is_first = self._view.selector(run.settings.options.unpack), self._measured is None
        settled = partial(settle, run, module, access.step_name(trainer), step, select, counter)

        def read() -> list[Example]:
            run.adopt(self._view.position, measured := settled())
            examples = self._examples(step.batch, batch_idx)
            if is_first:
                run.warn_once(transfer_warnings(trainer, module, step.batch, measured))
                run.warn_once(measured.kind.doubts(step.batch))
                run.try_out(examples, counter, free=trainer.sanity_checking)
            return examples

        if run.selection is None:
            examples = run.settling(read)
            # The untrained model of the sanity check may have had no row right.
            check = run.calls[self._view.position].check
            if (is_first and not run.unscored) or (
                check and check.untested and trainer.global_step
            ):
                self._confirm(step, examples, counter)
            if self._collects:
                self._offer(batch_idx, examples if self._owns(batch_idx) else [])
                self._awaits_padding = not run.calls[self._view.position].kind.is_padded(step.batch)
        else:
            self._renew(settled)
        run.unpaid_calls += 0 if trainer.sanity_checking else counter.calls
        return True

    def _confirm(self, step: WatchedStep, examples: list[Example], counter: CallCounter) -> None:
        run, trainer, source = self._run, self._trainer, self._view.position
        name, before, free = access.step_name(trainer), run.calls[source], trainer.sanity_checking
        measured = confirmed(
            run, before, WholeStep(self._module, name, step), examples, counter, free
        )
        run.adopt(source, measured)
        if measured.score != before.score:
            run.try_out(examples, counter, free)
        hook = f"on_{name.removesuffix('_step')}_epoch_end"
        decides = any(each.rank >= Rank.LONE_DECISION for each in step.trace.verdicts)
        guessed = run.first_seen.guesses_threshold and not decides and run.settings.score is None
        if (
            guessed
            and measured.check
            and not measured.check.settled
            and access.defines(self._module, hook)
        ):
            run.warn_once(
                [
                    f"The step applies no threshold to its output, and `{hook}` may apply its "
                    "own. The output is cut at a logit of 0, or a probability of 0.5. Say where it "
                    "is cut with `score=MultiLabel(threshold=...)`."
                ]
            )

    def _offer(self, batch_idx: int, examples: list[Example]) -> None:
        self.measurement.offer(examples, len(self._view.without_padding(batch_idx, examples)))

    def _examples(self, batch: Any, batch_idx: int) -> list[Example]:
        view = self._view
        return self._run.examples(
            view.position, batch, view.part(batch), partial(view.indices, batch_idx)
        )

    def _renew(self, settled: Callable[[], MeasuredCall]) -> None:
        """The inputs are chosen by now, so a new call must make do with what was kept of them."""
        assert self._measured is not None
        old = self._measured.kind
        try:
            measured = settled()
            new = measured.kind
            if not set(new.names) <= set(old.names) or new.noisy != old.noisy:
                raise ValueError(f"It now needs the batch's tensors {new.names}.")
        except (ValueError, TypeError) as error:
            warn(
                "The step has changed since the panel was chosen, and the monitor goes on "
                f"measuring the call that it made before. {error}"
            )
        else:
            self._run.adopt(self._view.position, measured)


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
