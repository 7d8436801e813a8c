"""What a module holds in containers and helper objects, at any depth."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_reliability.model.state.weights import MOST_BYTES
from lightning_reliability.tensors.generators import rewinder

_TORCHS_OWN = frozenset(vars(nn.Module()))
# Their objects belong to the run and not to the model, and other threads may write to them.
_INFRASTRUCTURE = (
    "lightning.pytorch.trainer",
    "pytorch_lightning.trainer",
    "lightning.fabric",
    "lightning_fabric",
    "torch.utils",
    "torch.optim",
    "torch.distributed",
    "torch._",
    "logging",
    "threading",
    "queue",
    "wandb",
    "mlflow",
    "tqdm",
)
# A longer container is data, such as a vocabulary. Its later entries are not looked into.
_MOST_ENTRIES = 1000
_CONTAINERS = (dict, list, deque, set)
_OPAQUE = (str, bytes, int, float, type(None), type, FunctionType, MethodType, ModuleType, Tensor)


def named_attributes(module: nn.Module) -> dict[str, Any]:
    """Those that a subclass or its user has set, and not torch's own bookkeeping."""
    return {name: value for name, value in vars(module).items() if name not in _TORCHS_OWN}


def own_attributes(module: nn.Module) -> list[Any]:
    return list(named_attributes(module).values())


def _values(container: Any) -> Iterable[Any]:
    return container.values() if isinstance(container, dict) else container


def differs(now: Any, then: Any) -> bool:
    """Whether two containers hold other objects."""
    return len(now) != len(then) or any(
        a is not b for a, b in zip(_values(now), _values(then), strict=True)
    )


def refill(container: Any, contents: Any) -> None:
    container.clear()
    (container.extend if isinstance(container, list | deque) else container.update)(contents)


class NestedState:
    """Everything that can be reached from the plain attributes of `modules`.

    Attributes:
        modules: Those that were found there and are not registered, such as metrics in a list.
    """

    def __init__(self, modules: list[nn.Module]) -> None:
        self.modules: list[nn.Module] = []
        self._containers: list[Any] = []
        self._namespaces: list[dict[str, Any]] = []
        self._rewinders: list[Callable[[], Any]] = []
        self._found: list[tuple[Any, Any]] = []
        self._restless: list[tuple[Any, Any]] = []
        seen = set(map(id, modules))
        pending = [value for module in modules for value in own_attributes(module)]
        while pending:
            value = pending.pop()
            if not isinstance(value, _OPAQUE) and id(value) not in seen:
                seen.add(id(value))
                pending += islice(self._visit(value), _MOST_ENTRIES)

    def _visit(self, value: Any) -> Iterable[Any]:
        if (rewind := rewinder(value)) is not None:
            self._rewinders.append(rewind)
        elif isinstance(value, nn.Module):
            self.modules.append(value)
            return [*value.children(), *own_attributes(value)]
        elif isinstance(value, tuple):
            return value
        elif isinstance(value, _CONTAINERS):
            self._containers.append(value)
            return _values(value)
        elif hasattr(value, "__dict__") and not any(
            kind.__module__.startswith(_INFRASTRUCTURE) for kind in type(value).__mro__
        ):
            self._namespaces.append(vars(value))
            return vars(value).values()
        return ()

    def protect(self, namespaces: bool) -> None:
        """Remember the containers, and with `namespaces` the attributes of helper objects too."""
        tables = [*self._containers, *(self._namespaces if namespaces else ())]
        self._found = [(each, dict(each) if isinstance(each, dict) else [*each]) for each in tables]
        if namespaces:
            self._lend(self._found)

    def _lend(self, tables: list[tuple[Any, Any]]) -> None:
        """Swap arrays for copies, since `+=` changes them in place."""
        room = MOST_BYTES
        for table, found in tables:
            if not isinstance(table, dict | list):
                continue
            entries = found.items() if isinstance(found, dict) else enumerate(found)
            for key, value in islice(entries, _MOST_ENTRIES):
                plain = type(value) is Tensor and value.layout == torch.strided
                if (plain or type(value) is np.ndarray) and value.nbytes <= room:
                    room -= value.nbytes
                    table[key] = value.detach().clone() if plain else value.copy()

    def notice_changes(self) -> None:
        self._restless = [pair for pair in self._found if len(pair[0]) != len(pair[1])]

    def reset(self) -> None:
        """Keep what gathers outputs from growing with every call."""
        for table, found in self._restless:
            refill(table, found)
        self._lend(self._restless)

    def close(self) -> None:
        for table, found in self._found:
            if differs(table, found):
                refill(table, found)
        for rewind in self._rewinders:
            rewind()
