"""Follow one validation or test loop: settle what its step measures, and hand on its batches."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

from lightning.pytorch.utilities import rank_zero_info
from torch import nn

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.inputs.batches import Unpack, read_batch, row_tensors
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.graphs import check_graphs
from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.ranks.lockstep import Lockstep
from lightning_reliability.errors import warn
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.monitor.loaders import LoaderView
from lightning_reliability.monitor.step.callers import DirectCall
from lightning_reliability.monitor.step.settling import settle, transfer_warnings
from lightning_reliability.monitor.step.watch import WatchedStep, watching


class Follower:
    """It watches each loop's first step, since what a step does can change during training.

    Args:
        owns: Whether a batch, by its number, is this rank's to measure.
    """

    def __init__(
        self, trainer: Any, measurement: Measurement, owns: Callable[[int], bool] = lambda _: True
    ) -> None:
        self._trainer, self._module = trainer, trainer.lightning_module
        self.measurement, self._run, self._owns = measurement, measurement.run, owns
        combined = access.evaluation_loop(trainer)._combined_loader
        self._view = LoaderView(combined, self._run.settings.dataloader)
        self._collects = measurement.wants_examples and not trainer.sanity_checking
        self._step: WatchedStep | None = None
        # A batch without padding shows nothing of it, so the first with some is watched too.
        self._watched = self._awaits_padding = False

    def before_step(self, batch: Any, batch_idx: int, dataloader_idx: int) -> None:
        run, view, module = self._run, self._view, self._module
        if not view.concerns(dataloader_idx):
            return
        if self._awaits_padding and run.measured and run.measured.kind.is_padded(batch):
            self._watched = False
        if run.measured is not None and (self._watched or run.lockstep is not None):
            access.around_next_step(self._trainer, lambda _: self._later_step(batch, batch_idx))
            return
        unpack = run.settings.options.unpack
        selected = view.selector(unpack)(batch)
        if selected is None or (unpack is not None and _unpacked(module, selected, unpack) is None):
            return
        if unpack is None:
            check_graphs(batch)
        names, self._watched = row_tensors(batch, view.part(batch)), True
        if units := access.sharded_units(self._trainer, module):
            run.lockstep = Lockstep(units, module.device)

        @contextmanager
        def watch(arguments: tuple[Any, ...]) -> Iterator[None]:
            learning = run.lockstep.learning_the_order() if run.lockstep else nullcontext()
            with learning, watching(module, (batch, *arguments[1:]), names) as self._step:
                yield

        access.around_next_step(self._trainer, watch)

    @contextmanager
    def _later_step(self, batch: Any, batch_idx: int) -> Iterator[None]:
        """Take its examples, and see that the shortcut is still what the step calls.

        That is done only as the step begins, since the hooks after ours may change the batch.
        """
        measured = self._run.measured
        assert measured is not None
        with ExitStack() as stack:
            if self._collects and self._owns(batch_idx):
                examples = self._examples(batch, batch_idx)
                stack.enter_context(measured.kind.offering(batch, examples, self.measurement.offer))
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
        select, is_first = self._view.selector(run.settings.options.unpack), run.measured is None
        settled = partial(settle, run, module, access.step_name(trainer), step, select, counter)
        if run.selection is None:
            run.adopt(measured := settled())
            examples = self._examples(step.batch, batch_idx)
            if is_first:
                run.warn_once(transfer_warnings(trainer, module, step.batch, measured))
                rank_zero_info(run.try_out(examples, counter, free=trainer.sanity_checking))
            if self._collects:
                self.measurement.offer(examples if self._owns(batch_idx) else [])
                self._awaits_padding = not measured.kind.is_padded(step.batch)
        else:
            self._renew(settled)
        run.unpaid_calls += 0 if trainer.sanity_checking else counter.calls
        return True

    def _examples(self, batch: Any, batch_idx: int) -> list[Example]:
        view = self._view
        return self._run.examples(batch, view.part(batch), partial(view.indices, batch_idx))

    def _renew(self, settled: Callable[[], MeasuredCall]) -> None:
        """The inputs are chosen by now, so a new call must make do with what was kept of them."""
        assert self._run.measured is not None
        old = self._run.measured.kind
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
            self._run.adopt(measured)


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
