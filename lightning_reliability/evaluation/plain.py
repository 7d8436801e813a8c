"""Feed a measurement from a model that has no step of its own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch.utilities import CombinedLoader, rank_zero_info
from torch import nn

from lightning_reliability.engine.calls.direct import PlainModel, direct_call
from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.inputs.batches import read_batch, row_tensors
from lightning_reliability.engine.kinds.graphs import check_graphs
from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.run import Run
from lightning_reliability.evaluation.hardware import Place
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.monitor.loaders import LoaderView
from lightning_reliability.monitor.logs.progress import tqdm_line
from lightning_reliability.monitor.step.settling import settle
from lightning_reliability.monitor.step.watch import watching
from lightning_reliability.monitor.trainer_access import is_a
from lightning_reliability.tensors.trees import copied


def feed(model: Any, data: Any, measurement: Measurement, place: Place, progress_bar: bool) -> None:
    """The model stays on the device and in eval mode, ready to be measured."""
    run = measurement.run
    plain = PlainModel(model, run.settings.options)
    if run.module is not None:
        place.move(run.module)
        with suppress(NotImplementedError):  # An exported module has only the one mode.
            run.module.eval()
    with _loaders(data, run.runtime.device) as (loaders, transferred):
        view, settled = (
            LoaderView(CombinedLoader(loaders, "sequential"), run.settings.dataloader),
            False,
        )
        shown = progress_bar and not run.runtime.rank
        for number, batch in enumerate(
            tqdm_line(
                run.settings.prefix, None, " batches", iterable=view.loader, disable=not shown
            )
        ):
            if run.measured is not None and not place.owns(number):
                continue
            batch, unpack = transferred(place.converted(batch)), run.settings.options.unpack
            if batch is None or (unpack is not None and read_batch(batch, unpack) is None):
                continue
            counter, is_first = CallCounter(), run.measured is None
            # A batch without padding shows nothing of it, so the first with some is tried too.
            if run.measured is None or (not settled and run.measured.kind.is_padded(batch)):
                run.adopt(measured := _call_of(plain, batch, run, counter))
                settled = measured.kind.is_padded(batch)
            assert run.measured is not None
            examples = run.examples(batch, batch, partial(view.indices, number))
            if is_first:
                rank_zero_info(run.try_out(examples, counter))
            run.unpaid_calls += counter.calls
            if place.owns(number):
                with run.measured.kind.offering(batch, examples, measurement.offer):
                    pass


@contextmanager
def _loaders(data: Any, device: torch.device) -> Iterator[tuple[Any, Callable[[Any], Any]]]:
    """The loaders, and what brings one of their batches to the device."""
    with ExitStack() as stack:
        transferred: Callable[[Any], Any] = partial(move_data_to_device, device=device)
        if is_a(data, "LightningDataModule"):
            data.prepare_data()
            data.setup("validate")
            stack.callback(data.teardown, "validate")
            data, transferred = data.val_dataloader(), partial(_through_hooks, data, device)
        yield getattr(data, "iterables", data), transferred


def _through_hooks(hooks: Any, device: torch.device, batch: Any) -> Any:
    batch = hooks.transfer_batch_to_device(hooks.on_before_batch_transfer(batch, 0), device, 0)
    return hooks.on_after_batch_transfer(batch, 0)


def _call_of(plain: PlainModel, batch: Any, run: Run, counter: CallCounter) -> MeasuredCall:
    if run.settings.options.unpack is None:
        check_graphs(batch)
    if not plain.takes_labels(batch):
        return direct_call(plain, batch, run.settings.options, run.runtime, counter)
    judge, batch = _Judge(plain), copied(batch)
    with (
        torch.no_grad(),
        run.runtime.precision(),
        watching(judge, (batch,), row_tensors(batch, batch)) as step,
    ):
        judge.call(batch)
    return settle(run, judge, "call", step, lambda batch: batch, counter)


class _Judge(nn.Module):
    """A model that is given the labels may shift or mask them, so it is watched as a step is."""

    def __init__(self, plain: PlainModel) -> None:
        super().__init__()
        self.model, self._apply_to = plain.model, plain.apply

    def forward(self, **inputs: Any) -> Any:
        return self.model(**inputs)

    def call(self, batch: Any) -> None:
        self._apply_to(self, batch)
