"""Where an evaluation runs. Several devices get a process each."""

from __future__ import annotations

import logging
import os
import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities import rank_zero_only
from torch import nn

from lightning_reliability.engine.runtime import TorchRuntime
from lightning_reliability.evaluation.processes import Link, run_in_processes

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
        fabric = self._fabric()
        if fabric.world_size == 1:
            plugin = fabric.strategy.precision
            runtime = TorchRuntime(fabric.device, forward_context=plugin.forward_context)
            return job(Place(runtime, plugin))
        devices = fabric.strategy.parallel_devices  # type: ignore[attr-defined]
        parent = _Globals.of_this_process()
        as_a_rank = partial(_run_as_a_rank, job, devices, self.precision, parent)
        return run_in_processes(as_a_rank, len(devices))

    def _fabric(self) -> Fabric:
        """Return a Fabric for the devices that were asked for, or else for the model's own."""
        if self.devices is None and self.accelerator is None:
            accelerator, devices = accelerator_of(self.home)
        else:
            accelerator = self.accelerator if self.accelerator else "auto"
            devices = self.devices if self.devices else 1
        return _fabric_for(accelerator, devices, self.precision)


def _fabric_for(accelerator: str, devices: Any, precision: Any) -> Fabric:
    """Return a Fabric that has read these arguments. It launches nothing."""
    with without_info_logs():
        # With its own environment, it does not join a cluster's job that is under way.
        return Fabric(
            accelerator=accelerator,
            devices=devices,
            precision=precision,
            plugins=[LightningEnvironment()],
        )


def accelerator_of(device: torch.device) -> tuple[str, Any]:
    """Return the `accelerator` and `devices` that make Lightning use this one device."""
    if device.type != "cuda":
        return device.type, 1
    return "cuda", [0 if device.index is None else device.index]


@dataclass(frozen=True)
class _LinkedRuntime(TorchRuntime):
    """The runtime of one of the processes that an evaluation has started."""

    link: Link = field(kw_only=True)

    def gather(self, value: T) -> list[T]:
        return self.link.gather(value)


@dataclass(frozen=True)
class _Globals:
    """What a process has set that bears on the figures, and that a new one would not inherit.

    Every rank goes through all the data, and with these generators shuffles it as the parent would.
    """

    generators: tuple[Any, Any, torch.Tensor]
    dtype: torch.dtype
    is_deterministic: bool
    only_warns: bool
    cudnn_benchmark: bool
    threads: int

    @classmethod
    def of_this_process(cls) -> _Globals:
        return cls(
            generators=(random.getstate(), np.random.get_state(), torch.get_rng_state()),
            dtype=torch.get_default_dtype(),
            is_deterministic=torch.are_deterministic_algorithms_enabled(),
            only_warns=torch.is_deterministic_algorithms_warn_only_enabled(),
            cudnn_benchmark=torch.backends.cudnn.benchmark,
            threads=torch.get_num_threads(),
        )

    def apply(self, world_size: int) -> None:
        """Set them in one of so many processes, which share the threads unless told otherwise."""
        python_state, numpy_state, torch_state = self.generators
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        torch.set_rng_state(torch_state)
        torch.set_default_dtype(self.dtype)
        if self.is_deterministic:
            torch.use_deterministic_algorithms(True, warn_only=self.only_warns)
        torch.backends.cudnn.benchmark = self.cudnn_benchmark
        if "OMP_NUM_THREADS" not in os.environ:
            torch.set_num_threads(max(1, self.threads // world_size))


def _run_as_a_rank(
    job: Callable[[Place], T],
    devices: list[torch.device],
    precision: Any,
    parent: _Globals,
    link: Link,
) -> T:
    """Set a new process up for its device, and run the job there."""
    rank_zero_only.rank = link.rank  # type: ignore[attr-defined]
    fabric = _fabric_for(*accelerator_of(devices[link.rank]), precision)
    fabric.accelerator.setup_device(fabric.device)
    plugin = fabric.strategy.precision
    runtime = _LinkedRuntime(
        fabric.device, link.rank, link.world_size, plugin.forward_context, link=link
    )
    parent.apply(link.world_size)
    return job(Place(runtime, plugin))


@contextmanager
def without_info_logs() -> Iterator[None]:
    """Mute the log for a while, since Lightning lists the hardware whenever it is set up."""
    before = logging.root.manager.disable
    logging.disable(max(before, logging.INFO))
    try:
        yield
    finally:
        logging.disable(before)
