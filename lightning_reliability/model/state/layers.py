"""Save the buffers and plain attributes of one layer."""

from __future__ import annotations

import copy
from collections import OrderedDict, deque
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_reliability.model.state.nested import differs, own_attributes, refill
from lightning_reliability.model.state.weights import MOST_BYTES

# The types of most of a layer's attributes. Asking whether each is a tensor would take far longer.
_PLAIN_TYPES = frozenset((OrderedDict, dict, set, tuple, bool, int, float, str, type(None)))
# The buffer that lets a quantiser fit its scale to each batch, which would tie the rows together.
_OBSERVER_SWITCH = "observer_enabled"

# A module keeps what it holds in three tables, which have these names here.
_ATTRIBUTES = "attributes"
_BUFFERS = "buffers"
_PARAMETERS = "parameters"
# The name of a table, and a name in that table.
_Slot = tuple[str, str]


class LayerState:
    """A snapshot of what one module holds itself, without its children.

    Its small tensors and arrays are swapped for copies, so that the model can write only to those.
    Its parameters are left to `Weights`.
    """

    def __init__(self, module: nn.Module, shared_copies: dict[int, Tensor]) -> None:
        self.module = module
        self._tables: dict[str, Any] = {
            _ATTRIBUTES: vars(module),
            _BUFFERS: module._buffers,
            _PARAMETERS: module._parameters,
        }
        # The tables of a scripted module are no dicts, and offer little more than `items`.
        self._originals = {which: dict(table.items()) for which, table in self._tables.items()}
        self._containers = [
            (container, copy.copy(container))
            for container in own_attributes(module)
            if type(container) in (list, deque, dict)
        ]
        self._array_slots = [
            (_ATTRIBUTES, name) for name, held in vars(module).items() if type(held) is np.ndarray
        ]
        self.lend_copies(shared_copies)

    def lend_copies(self, shared_copies: dict[int, Tensor]) -> None:
        """Give the module copies in place of its tensors and arrays.

        Args:
            shared_copies: The copies so far, by the id of their originals. A tensor that several
                layers share thus stays one tensor.
        """
        for which, originals in self._originals.items():
            for name, original in originals.items():
                if type(original) in _PLAIN_TYPES:
                    continue
                stand_in = _stand_in(which, name, original, shared_copies)
                if stand_in is not None:
                    self._tables[which][name] = stand_in
        self._lent = self._current_tensors()

    def tensors_replaced(self) -> bool:
        """Return whether the module has gained, lost or replaced a tensor that is no parameter."""
        current = self._current_tensors()
        if current.keys() != self._lent.keys():
            return True
        return any(tensor is not self._lent[slot] for slot, tensor in current.items())

    def tensors_changed(self) -> bool:
        """Return whether the module has replaced such a tensor, or written to a copy of one."""
        return self.tensors_replaced() or any(map(self._was_written_to, self._lent))

    def attributes_changed(self) -> bool:
        """Return whether a plain attribute, or what a list or a dict holds, is another object."""
        originals = self._originals[_ATTRIBUTES]
        for name, current in self._tables[_ATTRIBUTES].items():
            if current is not originals.get(name) and not isinstance(current, Tensor | np.ndarray):
                return True
        return any(differs(container, saved) for container, saved in self._containers)

    def restore(self, with_attributes: bool) -> None:
        """Give the module its own tensors and arrays back.

        Args:
            with_attributes: Whether plain attributes are restored too, and new ones removed. A
                cache's length must match the cache, for instance.
        """
        for which, name in (*self._lent, *self._array_slots):
            self._tables[which][name] = self._originals[which][name]
        if not with_attributes:
            return
        for which in (_ATTRIBUTES, _BUFFERS):
            _restore_table(self._tables[which], self._originals[which])
        for container, saved in self._containers:
            refill(container, saved)

    def _current_tensors(self) -> dict[_Slot, Tensor]:
        """Return the tensors that the module holds now, apart from its parameters."""
        return {
            (which, name): held
            for which, table in self._tables.items()
            for name, held in table.items()
            if type(held) not in _PLAIN_TYPES
            and isinstance(held, Tensor)
            and not isinstance(held, nn.Parameter)
        }

    def _was_written_to(self, slot: _Slot) -> bool:
        which, name = slot
        lent = self._lent[slot]
        original = self._originals[which][name]
        if lent is original or name == _OBSERVER_SWITCH:
            return False
        can_be_compared = lent.layout == torch.strided and not lent.is_meta
        return can_be_compared and not lent.equal(original)


def _stand_in(which: str, name: str, original: Any, shared_copies: dict[int, Tensor]) -> Any:
    """Return what a module gets in place of an entry of its table `which`, or None to leave it."""
    if type(original) is np.ndarray:
        return original.copy() if original.nbytes <= MOST_BYTES else None
    if not isinstance(original, Tensor) or nn.parameter.is_lazy(original):
        return None
    if name == _OBSERVER_SWITCH:
        return torch.zeros_like(original)
    is_small = type(original) is Tensor and original.numel() * original.element_size() <= MOST_BYTES
    # Autograd also refuses a tensor made in inference mode, such as a cache.
    needs_a_copy = original.is_inference() or (is_small and which != _PARAMETERS)
    if not needs_a_copy:
        return None
    if id(original) not in shared_copies:
        shared_copies[id(original)] = original.detach().clone()
    return shared_copies[id(original)]


def _restore_table(table: Any, originals: dict[str, Any]) -> None:
    for name in set(table.keys()) - set(originals):
        del table[name]
    for name, original in originals.items():
        table[name] = original
