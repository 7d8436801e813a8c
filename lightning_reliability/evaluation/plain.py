"""Feed a measurement from a model that has no step of its own."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from operator import length_hint
from typing import Any

import torch
from lightning.fabric.utilities import move_data_to_device
from lightning.pytorch.utilities import CombinedLoader, rank_zero_info
from torch import nn

from lightning_reliability.engine.inputs.batches import read_batch
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.runtime import RuntimeWithoutHardware
from lightning_reliability.evaluation.hardware import Place
from lightning_reliability.evaluation.progress import show_figures
from lightning_reliability.model.forms import device_of_data, widened
from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.monitor.loaders import LoaderView, chosen_views
from lightning_reliability.monitor.progress import tqdm_line
from lightning_reliability.monitor.samplers import recording
from lightning_reliability.monitor.trainer_access import is_a
from lightning_reliability.rule.proposals.plain import PlainModel
from lightning_reliability.rule.settling import Settlement
from lightning_reliability.rule.sources import plain_source
from lightning_reliability.tensors.trees import detached_copy

# A function that brings a batch to a device. It is also given the number of the batch's loader.
_Transfer = Callable[[Any, torch.device, int], Any]


def feed(
    data: Any,
    measurement: Measurement,
    place: Place,
    progress_bar: bool,
    announces: bool,
) -> None:
    """Offer the rows of every batch to the measurement.

    The model stays on the device and in eval mode, ready to be measured.

    Args:
        announces: Whether to say what will be measured, once that is known.
    """
    run = measurement.run
    make_ready(run.module, place)
    with _loaders(data) as (loaders, transfer):
        combined = CombinedLoader(loaders, "sequential")
        combined.flattened = list(map(recording, combined.flattened))
        views = chosen_views(combined, run, every_loader=True)
        batches = sum(map(_number_of_batches, views))
        total = int(batches) if math.isfinite(batches) else None
        is_hidden = not progress_bar or run.runtime.rank > 0
        with tqdm_line(run.settings.prefix, total, " batches", disable=is_hidden) as line:
            show_figures(measurement, line)
            for view in views:
                reader = _LoaderReader(measurement, view, place, transfer)
                for batch_idx, batch in enumerate(view.loader):
                    line.update()
                    was_known = bool(run.call_by_loader)
                    reader.take(batch, batch_idx)
                    if run.call_by_loader and not was_known and announces:
                        rank_zero_info(run.announcement())
                    measurement.intake.catch_up(batches / run.runtime.world_size)
                view.end(
                    measurement.intake,
                    counts_its_batches=place.owns(0),
                    is_first_rank=run.runtime.rank == 0,
                )


def make_ready(module: nn.Module | None, place: Place) -> None:
    """Move a module to its device, and put it in eval mode."""
    if module is not None:
        place.move(module)
        with suppress(NotImplementedError):  # An exported module has only the one mode.
            module.eval()


def _number_of_batches(view: LoaderView) -> float:
    """Return the length of a loader, or infinity if that is not known."""
    length = length_hint(view.loader)
    return length if length > 0 else math.inf


class _LoaderReader:
    """Takes one loader's batches: it settles the call on the first, and offers this rank's rows."""

    def __init__(
        self, measurement: Measurement, view: LoaderView, place: Place, transfer: _Transfer
    ) -> None:
        self._run = measurement.run
        self._intake = measurement.intake
        self._view = view
        self._place = place
        self._transfer = transfer
        self._has_seen_padding = False

    def take(self, batch: Any, batch_idx: int) -> None:
        """Settle the call if that is due, and offer the rows if the batch is this rank's."""
        run = self._run
        loader = self._view.position
        is_owned = self._place.owns(batch_idx)
        if not is_owned and loader in run.call_by_loader:
            return
        if not run.call_by_loader and isinstance(run.runtime, RuntimeWithoutHardware):
            self._follow_the_data(batch, run.runtime)
        batch = self._prepared(batch)
        unpack = run.settings.options.unpack
        if batch is None or (unpack is not None and read_batch(batch, unpack) is None):
            return

        indices = partial(self._view.indices, batch_idx)
        examples = partial(run.examples, loader, batch, batch, indices)
        if self._must_settle_on(batch):
            source_under = partial(plain_source, run.model, batch, runtime=run.runtime)
            Settlement(run, loader, source_under, examples).settle()
            self._has_seen_padding = run.call_by_loader[loader].kind.is_padded(batch)
        if is_owned:
            kind = run.call_by_loader[loader].kind
            kind.offer_without_a_step(batch, examples(), partial(self._offer, batch_idx))

    def _offer(self, batch_idx: int, examples: list[Example]) -> None:
        self._intake.offer(examples, origins=self._view.origins(batch_idx, len(examples)))

    def _prepared(self, batch: Any) -> Any:
        """Return a batch on the device, and in the precision in which it gets the noise."""
        place = self._place
        batch = place.converted(batch)
        batch = self._transfer(batch, self._run.runtime.device, self._view.position)
        return widened(batch, place.runtime.least_dtype)

    def _follow_the_data(self, batch: Any, runtime: RuntimeWithoutHardware) -> None:
        """Run a function where the first batch is, unless it fails there as an export would.

        This settles where all rows, targets and draws live, whereas an `Entrance` only moves the
        arguments of each call. The CPU is not tried, so that settling the call shows any error.
        """
        device = device_of_data(batch)
        runtime.note_data_on(device)
        if self._run.module is not None or device.type == "cpu":
            return
        runtime.move_to(device)
        try:
            function = PlainModel(self._run.model, self._run.settings.options)
            with torch.no_grad():
                function(self._prepared(detached_copy(batch)))
        except Exception as error:
            if is_out_of_memory(error):
                raise
            runtime.move_to(torch.device("cpu"))

    def _must_settle_on(self, batch: Any) -> bool:
        """Say whether this is the first batch, or the first that shows the loader's padding."""
        call = self._run.call_by_loader.get(self._view.position)
        if call is None:
            return True
        return not self._has_seen_padding and call.kind.is_padded(batch)


@contextmanager
def _loaders(data: Any) -> Iterator[tuple[Any, _Transfer]]:
    """Yield the loaders of the user's `data`, and what brings their batches to the device."""
    if not is_a(data, "LightningDataModule"):
        yield _uncombined(data), lambda batch, device, loader: move_data_to_device(batch, device)
        return
    data.prepare_data()
    data.setup("validate")
    try:
        yield _uncombined(data.val_dataloader()), partial(_through_hooks, data)
    finally:
        data.teardown("validate")


def _uncombined(loaders: Any) -> Any:
    """Return the loaders inside a `CombinedLoader`, and any others as they are."""
    return getattr(loaders, "iterables", loaders)


def _through_hooks(datamodule: Any, batch: Any, device: torch.device, loader: int) -> Any:
    """Bring a batch to the device by a data module's three transfer hooks, as a trainer would."""
    batch = datamodule.on_before_batch_transfer(batch, loader)
    batch = datamodule.transfer_batch_to_device(batch, device, loader)
    return datamodule.on_after_batch_transfer(batch, loader)
