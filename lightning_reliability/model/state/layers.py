"""The buffers and plain attributes of one layer."""

from __future__ import annotations

import copy
from collections import OrderedDict, deque
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_reliability.model.state.nested import differs, own_attributes, refill
from lightning_reliability.model.state.weights import MOST_BYTES

# Most of a layer's attributes. Asking whether each is a tensor would take far longer.
_PLAIN = frozenset((OrderedDict, dict, set, tuple, bool, int, float, str, type(None)))


class LayerState:
    """One module's own attributes. Its tensors that are no parameters are swapped for copies."""

    def __init__(self, module: nn.Module, copies: dict[int, Tensor]) -> None:
        self._tables: tuple[Any, ...] = (vars(module), module._buffers, module._parameters)
        self._found: list[dict[str, Any]] = [dict(table.items()) for table in self._tables]
        self.module, own = module, own_attributes(module)
        self._contents = [
            (each, copy.copy(each)) for each in own if type(each) in (list, deque, dict)
        ]
        self._arrays = [(0, name) for name, v in vars(module).items() if type(v) is np.ndarray]
        self.lend(copies)

    def lend(self, copies: dict[int, Tensor]) -> None:
        """`copies` keeps a tensor that several layers share one tensor."""
        for table, found in zip(self._tables, self._found, strict=True):
            for name, value in found.items():
                if type(value) in _PLAIN:
                    continue
                if type(value) is np.ndarray and value.nbytes <= MOST_BYTES:
                    table[name] = value.copy()
                if not isinstance(value, Tensor) or nn.parameter.is_lazy(value):
                    continue
                small = type(value) is Tensor and value.numel() * value.element_size() <= MOST_BYTES
                # Autograd also refuses a tensor made in inference mode, such as a cache.
                if value.is_inference() or (small and table is not self._tables[2]):
                    if id(value) not in copies:
                        copies[id(value)] = value.detach().clone()
                    table[name] = copies[id(value)]
                if name == "observer_enabled":
                    # A quantiser would fit its scale to each batch, and so tie the rows together.
                    table[name] = torch.zeros_like(value)
        self._lent = self._tensors()

    def _tensors(self) -> dict[tuple[int, str], Tensor]:
        return {
            (number, name): value
            for number, table in enumerate(self._tables)
            for name, value in table.items()
            if type(value) not in _PLAIN
            and isinstance(value, Tensor)
            and not isinstance(value, nn.Parameter)
        }

    def rebound(self) -> bool:
        now = self._tensors()
        return now.keys() != self._lent.keys() or any(
            now[key] is not self._lent[key] for key in now
        )

    def changed(self) -> bool:
        return self.rebound() or any(
            value is not self._found[number][name]
            and name != "observer_enabled"
            and value.layout == torch.strided
            and not value.is_meta
            and not value.equal(self._found[number][name])
            for (number, name), value in self._lent.items()
        )

    def attributes_changed(self) -> bool:
        """Whether a plain attribute, or what a list or a dict holds, is another object by now."""
        return any(
            value is not self._found[0].get(name) and not isinstance(value, Tensor | np.ndarray)
            for name, value in self._tables[0].items()
        ) or any(differs(now, then) for now, then in self._contents)

    def restore(self, everything: bool) -> None:
        """With `everything`, plain attributes too: a cache's length must match the cache."""
        for number, name in (*self._lent, *self._arrays):
            self._tables[number][name] = self._found[number][name]
        if everything:
            for table, found in zip(self._tables[:2], self._found, strict=False):
                for name in set(table.keys()) - set(found):
                    del table[name]
                for name, value in found.items():
                    table[name] = value
            for now, then in self._contents:
                refill(now, then)
