"""What a step may set and later undo, beyond the values that the guard of state restores."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from operator import getitem, setitem
from types import FunctionType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_reliability.model.patching import restore_environment
from lightning_reliability.model.state.nested import own_attributes, refill
from lightning_reliability.tensors.generators import reachable

# Reads a setting, and writes it.
Setting = tuple[Callable[[], Any], Callable[[Any], Any]]

_HOOKS = [name for name in vars(nn.Module()) if "hooks" in name and "state_dict" not in name]
_GLOBAL_HOOKS = [
    x
    for name, x in vars(nn.modules.module).items()
    if name.startswith("_global") and isinstance(x, dict)
]
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
# How far the search goes from the step's own variables, and the size of a table that is no data.
_DEEPEST, _MOST_ENTRIES = 4, 100


def _attribute(owner: Any, name: str) -> Setting:
    return partial(getattr, owner, name), partial(setattr, owner, name)


def _of_the_process() -> list[Setting]:
    backends = torch.backends
    return [
        (torch.is_grad_enabled, torch.set_grad_enabled),
        (torch.get_default_dtype, torch.set_default_dtype),
        (torch.get_num_threads, torch.set_num_threads),
        (torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms),
        (torch.is_anomaly_enabled, torch.set_anomaly_enabled),
        (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision),
        *(_attribute(backends.cudnn, name) for name in ("enabled", "benchmark", "deterministic")),
        _attribute(backends.mkldnn, "enabled"),
        (np.geterr, lambda modes: np.seterr(**modes)),
        (os.getcwd, os.chdir),
    ]


def _lock(lock: Any) -> Setting:
    def release(_: Any) -> None:
        with suppress(RuntimeError):
            lock.release()

    # Only its text tells how often a reentrant one is held.
    return partial(repr, lock), release


class Leftovers:
    """Hooks, frozen layers, modes, locks, flags outside the module, and the process's settings.

    Attributes:
        stores: The memory of the tensors that the step can reach, which it may write outputs to.
    """

    def __init__(self, layers: Sequence[nn.Module], step: Callable[..., Any]) -> None:
        self._layers = layers
        own = [x for layer in layers for x in (*own_attributes(layer), *layer._buffers.values())]
        # The trainer's things belong to the run, and other threads may write to them.
        own = [x for x in own if "Trainer" not in type(x).__name__ and not isinstance(x, nn.Module)]
        found = [x for each in own for x in reachable(each, _DEEPEST)]
        outside = reachable(getattr(step, "__func__", step), _DEEPEST)
        self._settings = [_lock(x) for x in (*found, *outside) if isinstance(x, _LOCKS)]
        self._settings += [each for x in outside for each in _flags(x)]
        for setting in _of_the_process():
            with suppress(RuntimeError):  # torch refuses one once its newer twin has been used.
                setting[0]()
                self._settings.append(setting)
        self._tables = [
            *_GLOBAL_HOOKS,
            *(
                x
                for layer in layers
                for name in _HOOKS
                if isinstance(x := vars(layer).get(name), dict)
            ),
        ]
        self.stores = {memory_of(x) for x in (*found, *outside) if type(x) is Tensor} - {0}

    def state(self) -> tuple[Any, ...]:
        weights = [x for layer in self._layers for x in layer._parameters.values() if x is not None]
        return (
            [read() for read, _ in self._settings],
            {at: dict(table) for at, table in enumerate(self._tables) if table},
            [layer.training for layer in self._layers],
            [each.requires_grad for each in weights],
            dict(os.environ._data),  # type: ignore[attr-defined]
        )

    def undo(self, state: tuple[Any, ...]) -> None:
        """Whatever has changed since then, as it will have if the step did not reach its end."""
        if self.state() == state:
            return
        values, tables, modes, trainable, environment = state
        for (read, write), value in zip(self._settings, values, strict=True):
            if read() != value:
                write(value)
        for at, table in enumerate(self._tables):
            refill(table, tables.get(at, {}))
        for layer, training in zip(self._layers, modes, strict=True):
            layer.training = training
        weights = [x for layer in self._layers for x in layer._parameters.values() if x is not None]
        for weight, wanted in zip(weights, trainable, strict=False):
            if weight.requires_grad != wanted:
                weight.requires_grad_(wanted)
        restore_environment({os.fsdecode(k): os.fsdecode(v) for k, v in environment.items()})


def _flags(holder: Any) -> list[Setting]:
    """Its truth values and texts. A number or a list may count the steps, and is left to."""
    table = holder if isinstance(holder, dict) else getattr(holder, "__dict__", {})
    names = list(table) if isinstance(table, dict) and len(table) <= _MOST_ENTRIES else []
    if isinstance(holder, FunctionType):
        table = holder.__globals__
        names = [name for name in holder.__code__.co_names if name in table]
    if isinstance(holder, nn.Module | Tensor):
        return []
    names = [name for name in names if isinstance(table[name], bool | str | None)]
    return [(partial(table.get, name), partial(setitem, table, name)) for name in names]


def memory_of(tensor: Tensor) -> int:
    with suppress(RuntimeError, NotImplementedError), torch._C.DisableTorchFunction():
        return tensor.untyped_storage().data_ptr()
    return 0


def undoing(name: str, args: Any, kwargs: Any, stores: set[int]) -> Callable[[], Any] | None:
    """What undoes a torch function, if it is about to write to one of the `stores`."""
    in_place = name == "__setitem__" or (
        name.endswith("_") and (name[:2] != "__" or name[2] == "i")
    )
    target = kwargs.get("out", args[0] if in_place and args else None)
    if not isinstance(target, Tensor) or memory_of(target) not in stores:
        return None
    place = args[1] if name == "__setitem__" else ...
    return partial(setitem, target.data, place, getitem(target.data, place).clone())
