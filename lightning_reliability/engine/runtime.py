"""All that the engine knows of its host."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Protocol, TypeVar
from weakref import WeakKeyDictionary

import torch

from lightning_reliability.model.precision import autocast_dtype

T = TypeVar("T")
# Ranks wait so long for each other, since an estimate without a budget may take any time.
_PATIENCE = timedelta(days=30)
# Each default process group gets one group with that patience.
_PATIENT_GROUPS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


class Runtime(Protocol):
    """The device, the ranks and the precision with which a measurement runs."""

    @property
    def device(self) -> torch.device: ...

    @property
    def rank(self) -> int: ...

    @property
    def world_size(self) -> int: ...

    def precision(self) -> AbstractContextManager[Any]:
        """Return the context, such as an autocast, in which the model is called."""

    def gather(self, value: T) -> list[T]:
        """Return every rank's value, in rank order. All ranks must call it at the same time."""


@dataclass(frozen=True)
class TorchRuntime:
    """The `Runtime` of one process alone, or of one of those in torch's default group.

    Attributes:
        least_dtype: What narrower floating-point data are widened to, before they get any noise.
    """

    device: torch.device
    rank: int = 0
    world_size: int = 1
    forward_context: Callable[[], AbstractContextManager[Any]] = nullcontext
    least_dtype: torch.dtype | None = None

    def precision(self) -> AbstractContextManager[Any]:
        return self.forward_context()

    def gather(self, value: T) -> list[T]:
        values = [value] * self.world_size
        if self.world_size > 1:
            with torch.inference_mode(False):
                torch.distributed.all_gather_object(values, value, _patient_group())
        return values


class RuntimeWithoutHardware:
    """The `Runtime` of one process for which no device was named, so that the data may decide.

    Attributes:
        data_device: Where the user's first batch was.
    """

    rank = 0
    world_size = 1

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.data_device = device

    def note_data_on(self, device: torch.device) -> None:
        self.data_device = device

    def move_to(self, device: torch.device) -> None:
        """Work on this device. Call it before any row is measured."""
        self.device = device

    def precision(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def gather(self, value: T) -> list[T]:
        return [value]


def data_device_of(runtime: Runtime) -> torch.device:
    """Return the device that the user's data are known to be on, or else the runtime's own."""
    return runtime.data_device if isinstance(runtime, RuntimeWithoutHardware) else runtime.device


def _patient_group() -> Any:
    """Return a process group of all ranks that waits as long as it takes.

    The default group ends the job if its ranks meet half an hour apart, as estimates may.
    """
    world = torch.distributed.group.WORLD
    if world not in _PATIENT_GROUPS:
        backend = "gloo" if torch.distributed.is_gloo_available() else None
        _PATIENT_GROUPS[world] = torch.distributed.new_group(backend=backend, timeout=_PATIENCE)
    return _PATIENT_GROUPS[world]


@contextmanager
def at_precision(runtime: Runtime) -> Iterator[None]:
    """Enter the host's autocast, so that the checks know the precision in force."""
    with runtime.precision():
        dtype = autocast_dtype(runtime.device)
    with torch.autocast(runtime.device.type, dtype) if dtype else nullcontext():
        yield
