"""Lend a model copies of its buffers, so that nothing in it learns from noisy inputs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

# Larger tensors, such as a memory bank, are guarded against being replaced but are not copied.
_MOST_BYTES = 2**26


class Loan:
    """The tensors of `modules` that are not parameters, swapped for copies until `close`."""

    def __init__(self, modules: Sequence[nn.Module]) -> None:
        copies: dict[int, Tensor] = {}
        self._layers = [_Layer(module, copies) for module in modules]
        self._restless: list[_Layer] = []

    def notice_changes(self) -> None:
        """From now on, `reset` undoes what each call does to the layers that have changed."""
        self._restless = [each for each in self._layers if each in self._restless or each.changed()]

    def reset(self) -> None:
        for layer in self._restless:
            layer.restore(everything=True)
            layer.lend({})

    def close(self) -> None:
        for layer in self._layers:
            layer.restore(everything=layer.rebound())


class _Layer:
    def __init__(self, module: nn.Module, copies: dict[int, Tensor]) -> None:
        self._tables: tuple[Any, ...] = (vars(module), module._buffers, module._parameters)
        self._found: list[dict[str, Any]] = [dict(table.items()) for table in self._tables]
        self.lend(copies)

    def lend(self, copies: dict[int, Tensor]) -> None:
        """`copies` keeps a tensor that several layers share one tensor."""
        for table, found in zip(self._tables, self._found, strict=True):
            for name, value in found.items():
                if not isinstance(value, Tensor) or nn.parameter.is_lazy(value):
                    continue
                small = (
                    type(value) is Tensor and value.numel() * value.element_size() <= _MOST_BYTES
                )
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
