"""Snapshot and restore a module's state, so that nothing in it learns from noisy inputs."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any
from weakref import WeakSet

import torch
from torch import Tensor, nn

from lightning_reliability.model.weights import MOST_BYTES, Weights

_TORCHS_OWN = frozenset(vars(nn.Module()))
# Layers whose numbers and lists were seen to change the outputs. Those of other layers may count
# calls or seconds for the user, and are left to do so.
_REMEMBERING: WeakSet[nn.Module] = WeakSet()


class ModuleStateGuard:
    """The tensors of `modules` that are not parameters, swapped for copies until `close`."""

    def __init__(self, modules: Sequence[nn.Module]) -> None:
        copies: dict[int, Tensor] = {}
        self._layers = [_Layer(module, copies) for module in modules]
        self._restless = [each for each in self._layers if each.module in _REMEMBERING]
        self._weights = Weights(modules)

    def notice_changes(self) -> None:
        """From now on, `reset` undoes what each call does to the layers that have changed."""
        self._restless = [each for each in self._layers if each in self._restless or each.changed()]
        self._weights.notice_changes()

    def attributes_changed(self) -> bool:
        return any(each.attributes_changed() for each in self._layers)

    def explains(self, steady: Callable[[], bool]) -> bool:
        """Whether undoing each call's changes to plain attributes too makes it `steady`."""
        suspects = [each for each in self._layers if each.attributes_changed()]
        before, self._restless = self._restless, [*self._restless, *suspects]
        if suspects and steady():
            _REMEMBERING.update(each.module for each in suspects)
            return True
        self._restless = before
        return False

    def reset(self) -> None:
        self._weights.reset()
        for layer in self._restless:
            layer.restore(everything=True)
            layer.lend({})

    def close(self) -> None:
        for layer in self._layers:
            layer.restore(everything=layer.rebound() or layer.module in _REMEMBERING)
            for generator, state in layer.generators:
                generator.set_state(state)
        self._weights.close()


class _Layer:
    def __init__(self, module: nn.Module, copies: dict[int, Tensor]) -> None:
        self._tables: tuple[Any, ...] = (vars(module), module._buffers, module._parameters)
        self._found: list[dict[str, Any]] = [dict(table.items()) for table in self._tables]
        self.module, own = module, [v for k, v in vars(module).items() if k not in _TORCHS_OWN]
        self._contents = [
            (each, copy.copy(each)) for each in own if type(each) in (list, deque, dict)
        ]
        self.generators = [
            (each, each.get_state()) for each in own if type(each) is torch.Generator
        ]
        self.lend(copies)

    def lend(self, copies: dict[int, Tensor]) -> None:
        """`copies` keeps a tensor that several layers share one tensor."""
        for table, found in zip(self._tables, self._found, strict=True):
            for name, value in found.items():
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
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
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
            value is not self._found[0].get(name) and not isinstance(value, Tensor)
            for name, value in self._tables[0].items()
        ) or any(_identities(now) != _identities(then) for now, then in self._contents)

    def restore(self, everything: bool) -> None:
        """With `everything`, plain attributes too: a cache's length must match the cache."""
        for number, name in self._lent:
            self._tables[number][name] = self._found[number][name]
        if everything:
            for table, found in zip(self._tables[:2], self._found, strict=False):
                for name in set(table.keys()) - set(found):
                    del table[name]
                for name, value in found.items():
                    table[name] = value
            for now, then in self._contents:
                now.clear()
                (now.update if isinstance(now, dict) else now.extend)(then)


def _identities(container: Any) -> list[int]:
    return list(map(id, container.values() if isinstance(container, dict) else container))
