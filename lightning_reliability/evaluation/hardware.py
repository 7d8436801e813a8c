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
        """Return whether this process measures a batch. The processes take turns."""
        return batch_idx % self.runtime.world_size == self.runtime.rank

    def move(self, module: nn.Module) -> None:
        """Bring a module to the device and precision, if any were asked for."""
        if self.plugin is not None:
            self.plugin.convert_module(module.to(self.runtime.device))

    def converted(self, batch: Any) -> Any:
        """Return a batch in the precision. Under a mixed one it stays, as a trainer leaves it."""
        if self.plugin is None or "mixed" in self.plugin.precision:
            return batch
        return self.plugin.convert_input(batch)


@dataclass(frozen=True)
class Hardware:
    """The arguments of `evaluate`, and the device that the model is on."""

    home: torch.device
    devices: Any
    accelerator: str | None
    precision: Any

    def run(self, job: Callable[[Place], T]) -> T:
        """Run the job in each process, and return what it gives on rank 0."""
        if self.devices is None and self.accelerator is None and self.precision is None:
            return job(Place(TorchRuntime(self.home)))
        fabric = self._fabric("auto")
        if fabric.world_size == 1:
            return job(_place(fabric))
        return self._run_in_processes(job)

    def _run_in_processes(self, job: Callable[[Place], T]) -> T:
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
        if self.devices is None and self.accelerator is None:
            accelerator, devices = accelerator_of(self.home)
        else:
            accelerator = self.accelerator if self.accelerator else "auto"
            devices = self.devices if self.devices else 1
        with without_info_logs():
            # With its own environment, it does not join a cluster's job that is under way.
            return Fabric(
                accelerator=accelerator,
                devices=devices,
                strategy=strategy,
                precision=self.precision,
                plugins=[LightningEnvironment()],
            )


def accelerator_of(device: torch.device) -> tuple[str, Any]:
    """Return the `accelerator` and `devices` that make Lightning use this one device."""
    if device.type != "cuda":
        return device.type, 1
    return "cuda", [0 if device.index is None else device.index]


def _place(fabric: Fabric) -> Place:
    plugin = fabric.strategy.precision
    runtime = TorchRuntime(
        fabric.device, fabric.global_rank, fabric.world_size, plugin.forward_context
    )
    return Place(runtime, plugin)


def _in_a_process(job: bytes, path: Path, fabric: Fabric) -> None:
    """Run a pickled job as one rank. Rank 0 writes its result to `path`."""
    # Every rank goes through the data and keeps its own batches, so all must shuffle alike.
    reseed([], 0)
    result = pickle.loads(job)(_place(fabric))
    if fabric.is_global_zero:
        path.write_bytes(pickle.dumps(result))


@contextmanager
def without_info_logs() -> Iterator[None]:
    """Mute the log for a while, since Lightning lists the hardware whenever it is set up."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.INFO))
    try:
        yield
    finally:
        logging.disable(before)
