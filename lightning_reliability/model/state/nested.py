"""Save what a module holds in containers and helper objects, at any depth."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from lightning_reliability.model.state.weights import MOST_BYTES
from lightning_reliability.tensors.generators import rewinder

# The attributes that every module has.
_TORCHS_OWN = frozenset(vars(nn.Module()))
# The objects of these packages belong to the run and not to the model, and other threads may
# write to them.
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
# Objects of these types are not looked into.
_OPAQUE = (str, bytes, int, float, type(None), type, FunctionType, MethodType, ModuleType, Tensor)


def named_attributes(module: nn.Module) -> dict[str, Any]:
    """Return the attributes that a subclass or its user has set, and not torch's bookkeeping."""
    return {name: held for name, held in vars(module).items() if name not in _TORCHS_OWN}


def own_attributes(module: nn.Module) -> list[Any]:
    """Return the values of the `named_attributes`."""
    return list(named_attributes(module).values())


def _entries(container: Any) -> Iterable[Any]:
    return container.values() if isinstance(container, dict) else container


def differs(container: Any, saved: Any) -> bool:
    """Return whether a container holds other objects than a shallow copy that was made of it."""
    if len(container) != len(saved):
        return True
    pairs = zip(_entries(container), _entries(saved), strict=True)
    return any(current is not original for current, original in pairs)


def refill(container: Any, contents: Any) -> None:
    """Give a list, deque, dict or set other contents, in place."""
    container.clear()
    if isinstance(container, list | deque):
        container.extend(contents)
    else:
        container.update(contents)


class _SavedContainer(NamedTuple):
    """A container of the model's, and a dict or a list of what it held when it was saved."""

    container: Any
    contents: Any

    @classmethod
    def of(cls, container: Any) -> _SavedContainer:
        return cls(container, dict(container) if isinstance(container, dict) else list(container))


class NestedState:
    """Everything that can be reached from the plain attributes of some modules.

    The states of random generators are saved at once, and the rest only by `save`.

    Attributes:
        modules: The modules that were found there and are not registered, such as listed metrics.
    """

    def __init__(self, modules: list[nn.Module]) -> None:
        self.modules: list[nn.Module] = []
        self._containers: list[Any] = []
        self._namespaces: list[dict[str, Any]] = []
        self._rewinders: list[Callable[[], Any]] = []
        self._saved: list[_SavedContainer] = []
        self._growing: list[_SavedContainer] = []
        visited = set(map(id, modules))
        pending = [held for module in modules for held in own_attributes(module)]
        while pending:
            held = pending.pop()
            if not isinstance(held, _OPAQUE) and id(held) not in visited:
                visited.add(id(held))
                pending += islice(self._visit(held), _MOST_ENTRIES)

    def _visit(self, held: Any) -> Iterable[Any]:
        """Note an object by its sort, and return the objects inside it."""
        rewind = rewinder(held)
        if rewind is not None:
            self._rewinders.append(rewind)
            return ()
        if isinstance(held, nn.Module):
            self.modules.append(held)
            return [*held.children(), *own_attributes(held)]
        if isinstance(held, tuple):
            return held
        if isinstance(held, _CONTAINERS):
            self._containers.append(held)
            return _entries(held)
        if hasattr(held, "__dict__") and not _is_infrastructure(held):
            self._namespaces.append(vars(held))
            return vars(held).values()
        return ()

    def save(self, with_namespaces: bool) -> None:
        """Remember what the containers hold.

        Args:
            with_namespaces: Whether the attributes of helper objects are remembered too, and the
                tensors and arrays in all of these are swapped for copies.
        """
        self._saved = [_SavedContainer.of(container) for container in self._containers]
        if with_namespaces:
            self._saved += [_SavedContainer.of(namespace) for namespace in self._namespaces]
            _lend_copies(self._saved)

    def notice_changes(self) -> None:
        """Find the containers whose length has changed, which `reset` then refills."""
        self._growing = [
            saved for saved in self._saved if len(saved.container) != len(saved.contents)
        ]

    def reset(self) -> None:
        """Keep what gathers outputs from growing with every call."""
        for container, contents in self._growing:
            refill(container, contents)
        _lend_copies(self._growing)

    def restore(self) -> None:
        """Put back all that was saved, and rewind the generators."""
        for container, contents in self._saved:
            if differs(container, contents):
                refill(container, contents)
        for rewind in self._rewinders:
            rewind()


def _is_infrastructure(helper: Any) -> bool:
    return any(base.__module__.startswith(_INFRASTRUCTURE) for base in type(helper).__mro__)


def _lend_copies(saved: list[_SavedContainer]) -> None:
    """Swap tensors and arrays for copies, up to `MOST_BYTES`, since `+=` changes them in place."""
    room = MOST_BYTES
    for container, contents in saved:
        if not isinstance(container, dict | list):
            continue
        originals = contents.items() if isinstance(contents, dict) else enumerate(contents)
        for key, original in islice(originals, _MOST_ENTRIES):
            is_tensor = type(original) is Tensor and original.layout == torch.strided
            if (is_tensor or type(original) is np.ndarray) and original.nbytes <= room:
                room -= original.nbytes
                container[key] = original.detach().clone() if is_tensor else original.copy()
