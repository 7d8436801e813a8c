"""State that can be read and written whole: modes, hooks, locks, flags and the process's own."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from operator import setitem
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from lightning_reliability.model.state.nested import refill

_HOOKS = [name for name in vars(nn.Module()) if "hooks" in name and "state_dict" not in name]
_GLOBAL_HOOKS = [
    table
    for name, table in vars(nn.modules.module).items()
    if name.startswith("_global") and isinstance(table, dict)
]
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
# A larger table is data, such as a vocabulary, and holds no flags.
_MOST_ENTRIES = 100


class Setting(NamedTuple):
    """What is read compares equal as long as nothing has changed."""

    read: Callable[[], Any]
    write: Callable[[Any], Any]


def attribute(owner: Any, name: str) -> Setting:
    return Setting(partial(getattr, owner, name), partial(setattr, owner, name))


def _attribute_of_each(owners: Sequence[Any], name: str) -> Setting:
    """One setting for all, since a replay reads them thrice and a network has hundreds."""

    def write(values: list[Any]) -> None:
        for owner, value in zip(owners, values, strict=True):
            if getattr(owner, name) != value:
                setattr(owner, name, value)

    return Setting(lambda: [getattr(owner, name) for owner in owners], write)


def modes(layers: Sequence[nn.Module]) -> Setting:
    """A scripted layer keeps its mode in C++, so the mode is never written to a `__dict__`."""
    return _attribute_of_each(layers, "training")


def frozen_weights(layers: Sequence[nn.Module]) -> Setting:
    weights = [x for layer in layers for x in layer._parameters.values() if x is not None]
    return _attribute_of_each(weights, "requires_grad")


def hooks(layers: Sequence[nn.Module]) -> Setting:
    own = (vars(layer).get(name) for layer in layers for name in _HOOKS)
    tables = [*_GLOBAL_HOOKS, *(table for table in own if isinstance(table, dict))]

    def read() -> dict[int, dict[Any, Any]]:
        return {place: dict(table) for place, table in enumerate(tables) if table}

    def write(found: dict[int, dict[Any, Any]]) -> None:
        for place, table in enumerate(tables):
            refill(table, found.get(place, {}))

    return Setting(read, write)


def environment() -> Setting:
    def read() -> dict[bytes, bytes]:
        # Decoding every variable would take longer than a small model's pass.
        return dict(os.environ._data)  # type: ignore[attr-defined]

    def write(found: dict[bytes, bytes]) -> None:
        before = {os.fsdecode(name): os.fsdecode(value) for name, value in found.items()}
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update({name: x for name, x in before.items() if os.environ.get(name) != x})

    return Setting(read, write)


def of_the_process() -> list[Setting]:
    """The global settings of torch and NumPy, and the working folder."""
    backends = torch.backends
    settings = [
        Setting(torch.is_grad_enabled, torch.set_grad_enabled),
        Setting(torch.get_default_dtype, torch.set_default_dtype),
        Setting(torch.get_num_threads, torch.set_num_threads),
        Setting(torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms),
        Setting(torch.is_anomaly_enabled, torch.set_anomaly_enabled),
        Setting(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision),
        *(attribute(backends.cudnn, name) for name in ("enabled", "benchmark", "deterministic")),
        attribute(backends.mkldnn, "enabled"),
        Setting(np.geterr, lambda found: np.seterr(**found)),
        Setting(os.getcwd, os.chdir),
    ]
    readable = []
    for setting in settings:
        with suppress(RuntimeError):  # torch refuses one once its newer twin has been used.
            setting.read()
            readable.append(setting)
    return readable


def locks(values: Iterable[Any]) -> list[Setting]:
    """Those of the values that are locks. One that has been taken meanwhile is released."""

    def release(lock: Any, _: Any) -> None:
        with suppress(RuntimeError):
            lock.release()

    # Only its text tells how often a reentrant one is held.
    return [Setting(partial(repr, x), partial(release, x)) for x in values if isinstance(x, _LOCKS)]


def flags(holder: Any) -> list[Setting]:
    """Its truth values and texts. Numbers and lists may count the steps, so they stay."""
    if isinstance(holder, nn.Module | Tensor):
        return []
    table = holder if isinstance(holder, dict) else getattr(holder, "__dict__", {})
    names = list(table) if isinstance(table, dict) and len(table) <= _MOST_ENTRIES else []
    if isinstance(holder, FunctionType):
        table = holder.__globals__
        names = [name for name in holder.__code__.co_names if name in table]
    names = [name for name in names if isinstance(table[name], bool | str | None)]
    return [Setting(partial(table.get, name), partial(setitem, table, name)) for name in names]
