"""Feed a measurement from a model that has no step of its own."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from operator import length_hint
from typing import Any

import torch
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch.utilities import CombinedLoader, rank_zero_info
from torch import nn

from lightning_reliability.engine.calls.direct import PlainModel, direct_call
from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.inputs.batches import read_batch, row_tensors
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.kinds.graphs import check_graphs
from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.run import Run
from lightning_reliability.evaluation.hardware import Place
from lightning_reliability.evaluation.partial import show_figures
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.monitor.following import chosen_views
from lightning_reliability.monitor.loaders import LoaderView
from lightning_reliability.monitor.logs.progress import tqdm_line
from lightning_reliability.monitor.step.settling import settle
from lightning_reliability.monitor.step.watch import watching
from lightning_reliability.monitor.trainer_access import is_a
from lightning_reliability.tensors.trees import copied


def feed(
    model: Any,
    data: Any,
    measurement: Measurement,
    place: Place,
    progress_bar: bool,
    announces: bool,
) -> None:
    """The model stays on the device and in eval mode, ready to be measured."""
    run, plain = measurement.run, PlainModel(model, measurement.run.settings.options)
    make_ready(run.module, place)
    with _loaders(data, run.runtime.device) as (loaders, transferred):
        views = chosen_views(CombinedLoader(loaders, "sequential"), run, every_loader=True)
        batches = sum(length_hint(view.loader) or math.inf for view in views)
        hidden = not progress_bar or bool(run.runtime.rank)
        total = int(batches) if math.isfinite(batches) else None
        with tqdm_line(run.settings.prefix, total, " batches", disable=hidden) as line:
            show_figures(measurement, line)
            for view in views:
                for number, batch in enumerate(view.loader):
                    line.update()
                    known = bool(run.calls)
                    if place.owns(number) or view.position not in run.calls:
                        batch = transferred(place.converted(batch), view.position)
                        _take(plain, batch, view, number, measurement, place.owns(number))
                    if run.calls and not known and announces:
                        rank_zero_info(run.announcement())
                    measurement.catch_up(batches / run.runtime.world_size)


def make_ready(module: nn.Module | None, place: Place) -> None:
    if module is not None:
        place.move(module)
        with suppress(NotImplementedError):  # An exported module has only the one mode.
            module.eval()


def _take(
    plain: PlainModel,
    batch: Any,
    view: LoaderView,
    number: int,
    measurement: Measurement,
    owned: bool,
) -> None:
    run, source, counter = measurement.run, view.position, CallCounter()
    unpack, known = run.settings.options.unpack, run.calls.get(source)
    if batch is None or (unpack is not None and read_batch(batch, unpack) is None):
        return

    def read() -> list[Example]:
        # A batch without padding shows nothing of it, so the first with some is tried too.
        if known is None or (source not in run.padded and known.kind.is_padded(batch)):
            run.adopt(source, measured := _call_of(plain, batch, run, counter))
            if measured.kind.is_padded(batch):
                run.padded.add(source)
        examples = run.examples(source, batch, batch, partial(view.indices, number))
        if known is None:
            run.warn_once(run.calls[source].kind.doubts(batch))
            run.try_out(examples, counter)
        return examples

    examples = run.settling(read)
    run.unpaid_calls += counter.calls
    if owned:
        with run.calls[source].kind.offering(batch, examples, measurement.offer):
            pass


@contextmanager
def _loaders(data: Any, device: torch.device) -> Iterator[tuple[Any, Callable[[Any, int], Any]]]:
    """The loaders, and what brings one of their batches to the device."""
    with ExitStack() as stack:
        transferred: Callable[[Any, int], Any] = partial(_moved, device)
        if is_a(data, "LightningDataModule"):
            data.prepare_data()
            data.setup("validate")
            stack.callback(data.teardown, "validate")
            data, transferred = data.val_dataloader(), partial(_through_hooks, data, device)
        yield getattr(data, "iterables", data), transferred


def _moved(device: torch.device, batch: Any, source: int) -> Any:
    return move_data_to_device(batch, device)


def _through_hooks(hooks: Any, device: torch.device, batch: Any, source: int) -> Any:
    batch = hooks.transfer_batch_to_device(
        hooks.on_before_batch_transfer(batch, source), device, source
    )
    return hooks.on_after_batch_transfer(batch, source)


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
