"""`evaluate`: one validation under a monitor, by a trainer of our own."""

from __future__ import annotations

import logging
import pickle
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import lightning.pytorch
import pytorch_lightning
import torch
from torch import nn

from lightning_reliability.evaluation.result import Evaluation
from lightning_reliability.evaluation.wrapper import Wrapper
from lightning_reliability.monitor.callback import ReliabilityMonitor
from lightning_reliability.monitor.trainer_access import is_a, patched
from lightning_reliability.noise.base import Noise
from lightning_reliability.tensors.generators import global_generators_kept

_RESULT = "monitor.pickle"
# They concern a trainer that the user has not seen.
_IGNORED = (".*does not have many workers", ".*GPU available but not used", ".*LeafSpec")


class _CappedMonitor(ReliabilityMonitor):
    _always_capped = True

    def teardown(self, trainer: Any, pl_module: Any, stage: str) -> None:
        super().teardown(trainer, pl_module, stage)
        if trainer.world_size > 1 and trainer.is_global_zero and len(self.history):
            # The results must leave a spawned process.
            Path(trainer.default_root_dir, _RESULT).write_bytes(pickle.dumps(self))


def evaluate(
    model: Callable[..., Any],
    data: Any,
    noise: Noise | list[Noise] | dict[str, Noise],
    *,
    devices: int | list[int] | str | None = None,
    accelerator: str | None = None,
    precision: Any = None,
    progress_bar: bool = True,
    **options: Any,
) -> Evaluation:
    """Measure how often noise makes a trained model fail on a data set.

    Args:
        model: Any module or function of a batch. A `LightningModule` is measured through its own
            validation or test step, if it has one. It is left as found.
        data: A loader, or a `LightningDataModule`.
        noise: One noise model, or a list or a mapping of names to several.
        devices: As in `Trainer`. By default the model stays where it is. Several devices get a
            process each, so the model and the options must pickle.
        accelerator: As in `Trainer`. By default that of the model, or with `devices` the best.
        precision: As in `Trainer`.
        options: Those of `ReliabilityMonitor`. The default budget is a cap, as in `fit`.
    """
    if not callable(model):
        raise TypeError(f"`model` must be a module or a function, got a {type(model).__name__}.")
    if isinstance(data, torch.Tensor | torch.utils.data.Dataset):
        raise TypeError("`data` must give batches. Wrap it, as in `DataLoader(dataset, 64)`.")
    if isinstance(options.get("budget"), float):
        raise ValueError("`evaluate` has no training to take a share of. Give `budget` in calls.")
    method = _step_of(model)
    module: Any = model
    if method is None:
        module = Wrapper(model, options.get("unpack"), options.pop("forward", None))
    monitor = _CappedMonitor(noise, **options)
    tensors = chain(module.parameters(), module.buffers())
    home = next((each.device for each in tensors), torch.device("cpu"))
    if devices is None and accelerator is None:
        accelerator, devices = home.type, [home.index or 0] if home.type == "cuda" else 1
    several = devices not in (None, 1) and not (isinstance(devices, list) and len(devices) == 1)
    old = isinstance(module, pytorch_lightning.LightningModule)
    with tempfile.TemporaryDirectory() as folder, _left_as_found(module, home):
        with _quietly():
            trainer = (pytorch_lightning if old else lightning.pytorch).Trainer(
                callbacks=[monitor],
                accelerator=accelerator or "auto",
                devices=devices or 1,
                strategy="ddp_spawn" if several else "auto",
                precision=precision,
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=progress_bar,
                default_root_dir=folder,
            )
        with warnings.catch_warnings():
            for message in _IGNORED:
                warnings.filterwarnings("ignore", message)
            getattr(trainer, method or "validate")(module, data, verbose=False)
        if (stored := Path(folder, _RESULT)).exists():
            monitor = pickle.loads(stored.read_bytes())
    if not len(monitor.history):
        raise ValueError("`data` gave no labelled input, so there is nothing to evaluate.")
    return Evaluation(monitor)


def _step_of(model: Any) -> str | None:
    """The trainer's method that runs the model's own step."""
    if not is_a(model, "LightningModule"):
        return None
    for method, step in (("validate", "validation_step"), ("test", "test_step")):
        if not getattr(model, step).__qualname__.startswith("LightningModule."):
            return method
    return None


@contextmanager
def _left_as_found(module: nn.Module, device: torch.device) -> Iterator[None]:
    """A trainer ends by moving the module to the CPU, and stays attached to it."""
    with ExitStack() as stack:
        stack.enter_context(global_generators_kept(device))
        stack.callback(module.to, device)
        for layer in module.modules():
            stack.enter_context(patched(layer, "training", layer.training))
            if is_a(layer, "LightningModule"):
                stack.enter_context(patched(layer, "_trainer", layer._trainer))
        yield


@contextmanager
def _quietly() -> Iterator[None]:
    """A new trainer lists the hardware."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.INFO))
    try:
        yield
    finally:
        logging.disable(before)
