"""What a step keeps in its module for a hook to read: new entries of lists, and changed numbers."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_reliability.model.state.nested import named_attributes
from lightning_reliability.tensors.trees import equal

# A longer dict is data, and so is a larger tensor. Neither is looked into.
_MOST_ENTRIES = 100
_MOST_VALUES = 2**20


class Snapshot:
    """The module's own lists and numbers, as they are before its step."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._lengths: dict[str, int] = {}
        self._numbers: dict[str, Tensor] = {}
        for path, value in self._attributes():
            if isinstance(value, list | deque):
                self._lengths[path] = len(value)
            elif (numbers := _as_tensor(value)) is not None:
                self._numbers[path] = numbers.clone()

    def additions(self) -> dict[str, Tensor]:
        """All that has been added or changed since, by its path in the module."""
        found: dict[str, Tensor] = {}
        for path, value in self._attributes():
            if isinstance(value, list | deque):
                found |= numbers_in(list(value)[self._lengths.get(path, 0) :], path)
            elif (numbers := _as_tensor(value)) is not None:
                before = self._numbers.get(path)
                if before is None or not equal(before, numbers):
                    found[path] = numbers.clone()
        return found

    def _attributes(self) -> Iterator[tuple[str, Any]]:
        pending = [*named_attributes(self._module).items(), *self._module._buffers.items()]
        seen = set()
        while pending:
            path, value = pending.pop(0)
            if not isinstance(value, dict):
                yield path, value
            elif len(value) <= _MOST_ENTRIES and id(value) not in seen:
                seen.add(id(value))
                pending += [(f"{path}.{key}", inner) for key, inner in value.items()]


def numbers_in(tree: Any, path: str = "") -> dict[str, Tensor]:
    """Its tensors, arrays and numbers by their paths. The entries of one list are joined."""
    found = defaultdict(list)

    def visit(value: Any, path: str) -> None:
        if (numbers := _as_tensor(value)) is not None:
            found[path].append(numbers.flatten().cpu())
        elif isinstance(value, list):
            for inner in value:
                visit(inner, path)
        elif isinstance(value, Mapping | tuple):
            for key, inner in value.items() if isinstance(value, Mapping) else enumerate(value):
                visit(inner, f"{path}.{key}".lstrip("."))

    visit(tree, path)
    return {name: torch.cat(parts) for name, parts in found.items()}


def _as_tensor(value: Any) -> Tensor | None:
    if isinstance(value, Real | np.ndarray | np.bool_):
        array = np.array(value)
        value = torch.from_numpy(array) if array.dtype.kind in "bif" else None
    if not isinstance(value, Tensor) or value.layout != torch.strided or value.is_meta:
        return None
    return value.detach() if value.numel() <= _MOST_VALUES else None
