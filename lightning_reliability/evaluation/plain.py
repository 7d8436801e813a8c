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

from lightning_reliability.engine.inputs.batches import read_batch
from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.evaluation.hardware import Place
from lightning_reliability.evaluation.partial import show_figures
from lightning_reliability.monitor.following import chosen_views
from lightning_reliability.monitor.loaders import LoaderView
from lightning_reliability.monitor.progress import tqdm_line
from lightning_reliability.monitor.trainer_access import is_a
from lightning_reliability.rule.settling import Settlement
from lightning_reliability.rule.sources import plain_source


def feed(
    data: Any,
    measurement: Measurement,
    place: Place,
    progress_bar: bool,
    announces: bool,
) -> None:
    """The model stays on the device and in eval mode, ready to be measured."""
    run = measurement.run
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
                        _take(batch, view, number, measurement, place.owns(number))
                    if run.calls and not known and announces:
                        rank_zero_info(run.announcement())
                    measurement.catch_up(batches / run.runtime.world_size)


def make_ready(module: nn.Module | None, place: Place) -> None:
    if module is not None:
        place.move(module)
        with suppress(NotImplementedError):  # An exported module has only the one mode.
            module.eval()


def _take(batch: Any, view: LoaderView, number: int, measurement: Measurement, owned: bool) -> None:
    run = measurement.run
    loader = view.position
    unpack = run.settings.options.unpack
    if batch is None or (unpack is not None and read_batch(batch, unpack) is None):
        return
    examples = partial(run.examples, loader, batch, batch, partial(view.indices, number))

    # A batch without padding shows nothing of it, so the first with some is tried too.
    known = run.calls.get(loader)
    if known is None or (loader not in run.padded and known.kind.is_padded(batch)):
        source_under = partial(plain_source, run.model, batch, runtime=run.runtime)
        settlement = Settlement(run, loader, source_under, examples)
        settlement.settle()
        run.unpaid_calls += settlement.counter.calls
        if run.calls[loader].kind.is_padded(batch):
            run.padded.add(loader)
    if owned:
        with run.calls[loader].kind.offering(batch, examples(), measurement.offer):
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
