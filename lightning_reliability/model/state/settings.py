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

# The names of a module's tables of hooks, apart from those for saving and loading.
_HOOKS = [name for name in vars(nn.Module()) if "hooks" in name and "state_dict" not in name]
# The tables of hooks that apply to every module.
_GLOBAL_HOOKS = [
    table
    for name, table in vars(nn.modules.module).items()
    if name.startswith("_global") and isinstance(table, dict)
]
_LOCKS = (type(threading.Lock()), type(threading.RLock()))
# A larger table is data, such as a vocabulary, and holds no flags.
_MOST_ENTRIES = 100


class Setting(NamedTuple):
    """A piece of state. What `read` gives compares equal as long as nothing has changed."""

    read: Callable[[], Any]
    write: Callable[[Any], Any]


def _attribute(owner: Any, name: str) -> Setting:
    return Setting(partial(getattr, owner, name), partial(setattr, owner, name))


def _attribute_of_all(owners: Sequence[Any], name: str) -> Setting:
    """Return one setting for an attribute of many objects.

    A setting for each would be slow: a replay reads them three times, and a network has hundreds.
    """

    def read() -> list[Any]:
        return [getattr(owner, name) for owner in owners]

    def write(originals: list[Any]) -> None:
        for owner, original in zip(owners, originals, strict=True):
            if getattr(owner, name) != original:
                setattr(owner, name, original)

    return Setting(read, write)


def modes(layers: Sequence[nn.Module]) -> Setting:
    """Return the setting of which layers are in training mode.

    A scripted layer keeps its mode in C++, so the mode is never written to a `__dict__`.
    """
    return _attribute_of_all(layers, "training")


def frozen_weights(layers: Sequence[nn.Module]) -> Setting:
    """Return the setting of which parameters require a gradient."""
    weights = [
        weight for layer in layers for weight in layer._parameters.values() if weight is not None
    ]
    return _attribute_of_all(weights, "requires_grad")


def hooks(layers: Sequence[nn.Module]) -> Setting:
    """Return the setting of the layers' forward and backward hooks, and of the global ones."""
    layer_tables = [vars(layer).get(name) for layer in layers for name in _HOOKS]
    tables = _GLOBAL_HOOKS + [table for table in layer_tables if isinstance(table, dict)]

    def read() -> dict[int, dict[Any, Any]]:
        return {place: dict(table) for place, table in enumerate(tables) if table}

    def write(originals: dict[int, dict[Any, Any]]) -> None:
        for place, table in enumerate(tables):
            refill(table, originals.get(place, {}))

    return Setting(read, write)


def environment() -> Setting:
    """Return the setting of all environment variables."""

    def read() -> dict[bytes, bytes]:
        # Decoding every variable would take longer than a small model's pass.
        return dict(os.environ._data)  # type: ignore[attr-defined]

    def write(encoded: dict[bytes, bytes]) -> None:
        originals = {os.fsdecode(name): os.fsdecode(text) for name, text in encoded.items()}
        for name in os.environ.keys() - originals.keys():
            del os.environ[name]
        for name, text in originals.items():
            if os.environ.get(name) != text:
                os.environ[name] = text

    return Setting(read, write)


def of_the_process() -> list[Setting]:
    """Return the global settings of torch and NumPy, and the working folder."""
    settings = [
        Setting(torch.is_grad_enabled, torch.set_grad_enabled),
        Setting(torch.get_default_dtype, torch.set_default_dtype),
        Setting(torch.get_num_threads, torch.set_num_threads),
        Setting(torch.are_deterministic_algorithms_enabled, torch.use_deterministic_algorithms),
        Setting(torch.is_anomaly_enabled, torch.set_anomaly_enabled),
        Setting(torch.get_float32_matmul_precision, torch.set_float32_matmul_precision),
        _attribute(torch.backends.cudnn, "enabled"),
        _attribute(torch.backends.cudnn, "benchmark"),
        _attribute(torch.backends.cudnn, "deterministic"),
        _attribute(torch.backends.mkldnn, "enabled"),
        Setting(np.geterr, lambda handling: np.seterr(**handling)),
        Setting(os.getcwd, os.chdir),
    ]
    return [setting for setting in settings if _is_readable(setting)]


def _is_readable(setting: Setting) -> bool:
    try:
        setting.read()
    except RuntimeError:  # torch refuses a setting once its newer twin has been used.
        return False
    return True


def locks(objects: Iterable[Any]) -> list[Setting]:
    """Return a setting for each lock among the objects, which releases it if it has been taken."""

    def release(lock: Any, _: Any) -> None:
        with suppress(RuntimeError):
            lock.release()

    # Only its text tells how often a reentrant lock is held.
    return [
        Setting(partial(repr, lock), partial(release, lock))
        for lock in objects
        if isinstance(lock, _LOCKS)
    ]


def flags(holder: Any) -> list[Setting]:
    """Return a setting for each truth value, text or None that a dict, object or function holds.

    Numbers and lists may count the steps for the user, so they are left alone.
    """
    table, names = _variables_of(holder)
    return [
        Setting(partial(table.get, name), partial(setitem, table, name))
        for name in names
        if isinstance(table[name], bool | str | None)
    ]


def _variables_of(holder: Any) -> tuple[dict[Any, Any], list[Any]]:
    """Return the table of a holder's variables, and their names. A function's are its globals."""
    if isinstance(holder, nn.Module | Tensor):
        return {}, []
    if isinstance(holder, FunctionType):
        table = holder.__globals__
        return table, [name for name in holder.__code__.co_names if name in table]
    table = holder if isinstance(holder, dict) else getattr(holder, "__dict__", {})
    if not isinstance(table, dict) or len(table) > _MOST_ENTRIES:
        return {}, []
    return table, list(table)
