"""Where an evaluation runs. Several devices get a process each, through Fabric."""

from __future__ import annotations

import logging
import pickle
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import LightningEnvironment
from torch import nn

from lightning_reliability.engine.runtime import TorchRuntime
from lightning_reliability.tensors.generators import reseed

T = TypeVar("T")


@dataclass(frozen=True)
class Place:
    """One process's device and precision. `plugin` is Fabric's for that, if one was asked for."""

    runtime: TorchRuntime
    plugin: Any = None

    def owns(self, batch_idx: int) -> bool:
        return batch_idx % self.runtime.world_size == self.runtime.rank

    def move(self, module: nn.Module) -> None:
        if self.plugin is not None:
            self.plugin.convert_module(module.to(self.runtime.device))

    def converted(self, batch: Any) -> Any:
        """Under mixed precision the batch stays as it is, as a trainer leaves it."""
        plain = self.plugin is None or "mixed" in self.plugin.precision
        return batch if plain else self.plugin.convert_input(batch)


@dataclass(frozen=True)
class Hardware:
    """The arguments of `evaluate`, and the device that the model is on."""

    home: torch.device
    devices: Any
    accelerator: str | None
    precision: Any

    def run(self, job: Callable[[Place], T]) -> T:
        """What the job gives on rank 0."""
        if (self.devices, self.accelerator, self.precision) == (None, None, None):
            return job(Place(TorchRuntime(self.home)))
        if (fabric := self._fabric("auto")).world_size == 1:
            return job(_place(fabric))
        try:
            pickled = pickle.dumps(job)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(
                f"Several devices get a process each, so the model, the data and the options must "
                f"pickle ({error}). Use named functions, or one device."
            ) from None
        # Fabric's own queue would block on a result of this size.
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "result")
            self._fabric("ddp_spawn").launch(partial(_in_a_process, pickled, path))
            return pickle.loads(path.read_bytes())

    def _fabric(self, strategy: str) -> Fabric:
        accelerator, devices = self.accelerator or "auto", self.devices or 1
        if self.devices is None and self.accelerator is None:
            accelerator, devices = accelerator_of(self.home)
        with quietly():
            # Its own environment, so that it does not join a cluster's job that is under way.
            return Fabric(
                accelerator=accelerator,
                devices=devices,
                strategy=strategy,
                precision=self.precision,
                plugins=[LightningEnvironment()],
            )


def accelerator_of(device: torch.device) -> tuple[str, Any]:
    """As Lightning's `accelerator` and `devices`."""
    return device.type, [device.index or 0] if device.type == "cuda" else 1


def _place(fabric: Fabric) -> Place:
    plugin = fabric.strategy.precision
    ranks = fabric.global_rank, fabric.world_size
    return Place(TorchRuntime(fabric.device, *ranks, plugin.forward_context), plugin)


def _in_a_process(job: bytes, path: Path, fabric: Fabric) -> None:
    # Every rank goes through the data and keeps its own batches, so all must shuffle alike.
    reseed([], 0)
    result = pickle.loads(job)(_place(fabric))
    if fabric.is_global_zero:
        path.write_bytes(pickle.dumps(result))


@contextmanager
def quietly() -> Iterator[None]:
    """Lightning lists the hardware whenever it is set up."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.INFO))
    try:
        yield
    finally:
        logging.disable(before)
