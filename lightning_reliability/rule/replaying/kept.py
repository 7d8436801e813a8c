"""Find the numbers that a step keeps in its module, for a hook to read at the end of the epoch.

    self.predictions.append(logits.argmax(1))
    self.right += int((logits.argmax(1) == y).sum())

This step logs nothing, yet both attributes show how it judges a row. A snapshot from before the
step gives the new entries of such lists, and the numbers that have changed.
"""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_reliability.model.state.nested import named_attributes
from lightning_reliability.tensors.trees import tensors_equal

# A dict with more entries than this is data, and is not looked into.
_MOST_ENTRIES = 100
# A tensor with more values than this is data, and is neither copied nor compared.
_MOST_VALUES = 2**20


class AttributeSnapshot:
    """The lengths of a module's own lists and the values of its numbers, before its step."""

    def __init__(self, module: nn.Module) -> None:
        self._module = module
        self._lengths: dict[str, int] = {}
        self._numbers: dict[str, Tensor] = {}
        for path, attribute in _attributes(module):
            if isinstance(attribute, list | deque):
                self._lengths[path] = len(attribute)
            elif (numbers := _as_tensor(attribute)) is not None:
                self._numbers[path] = numbers.clone()

    def changes(self) -> dict[str, Tensor]:
        """Return all numbers that have been added or changed since, by their paths."""
        changes: dict[str, Tensor] = {}
        for path, attribute in _attributes(self._module):
            if isinstance(attribute, list | deque):
                new_entries = list(attribute)[self._lengths.get(path, 0) :]
                changes |= numbers_in(new_entries, path)
            elif (numbers := _as_tensor(attribute)) is not None:
                before = self._numbers.get(path)
                if before is None or not tensors_equal(before, numbers):
                    changes[path] = numbers.clone()
        return changes


def _attributes(module: nn.Module) -> Iterator[tuple[str, Any]]:
    """Yield the module's attributes and buffers with their paths, and a dict entry by entry."""
    pending = deque([*named_attributes(module).items(), *module._buffers.items()])
    opened_dicts = set()
    while pending:
        path, attribute = pending.popleft()
        if not isinstance(attribute, dict):
            yield path, attribute
        elif len(attribute) <= _MOST_ENTRIES and id(attribute) not in opened_dicts:
            opened_dicts.add(id(attribute))
            pending.extend((f"{path}.{key}", child) for key, child in attribute.items())


def numbers_in(tree: Any, path: str = "") -> dict[str, Tensor]:
    """Return a tree's tensors, arrays and numbers by their paths, flat and on the CPU.

    The entries of a list share one path, and are joined.
    """
    pieces = defaultdict(list)

    def visit(node: Any, path: str) -> None:
        numbers = _as_tensor(node)
        if numbers is not None:
            pieces[path].append(numbers.flatten().cpu())
        elif isinstance(node, list):
            for child in node:
                visit(child, path)
        elif isinstance(node, Mapping | tuple):
            children = node.items() if isinstance(node, Mapping) else enumerate(node)
            for key, child in children:
                visit(child, f"{path}.{key}".lstrip("."))

    visit(tree, path)
    return {name: torch.cat(tensors) for name, tensors in pieces.items()}


def _as_tensor(candidate: Any) -> Tensor | None:
    """Return a number, an array or a small dense tensor as a tensor, and None for all else."""
    if isinstance(candidate, Real | np.ndarray | np.bool_):
        array = np.array(candidate)
        if array.dtype.kind not in "bif":  # These are booleans, signed integers and floats.
            return None
        candidate = torch.from_numpy(array)
    if not isinstance(candidate, Tensor) or candidate.layout != torch.strided or candidate.is_meta:
        return None
    return candidate.detach() if candidate.numel() <= _MOST_VALUES else None
