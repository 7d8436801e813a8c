"""Undo what a forward pass does to its own weights, as a codebook or a norm constraint may."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from lightning_reliability.errors import warn

# The most that is copied, of one buffer and of all the weights. More takes memory from the batches.
MOST_BYTES = 2**26


class Weights:
    """The parameters of `modules`, and the buffers that are too large to lend, as they were found.

    They stay in place, since optimisers and recurrent layers hold on to them.
    """

    def __init__(self, modules: Sequence[nn.Module]) -> None:
        # Sharding frees and refills the parameters at every pass.
        sharded = any(hasattr(module, "reshard") for module in modules)
        named = {
            id(tensor): (f"{type(module).__name__}.{name}", tensor)
            for module in ([] if sharded else modules)
            for name, tensor in (*module._parameters.items(), *module._buffers.items())
            if tensor is not None and _is_weight(tensor)
        }
        self._watched, room = [], MOST_BYTES
        # A frozen parameter is the likeliest to be updated by hand.
        for name, tensor in sorted(named.values(), key=lambda x: (x[1].requires_grad, x[1].nbytes)):
            fits = tensor.nbytes <= room
            room -= tensor.nbytes * fits
            self._watched.append(_Weight(name, tensor, fits))
        self._restless: list[_Weight] = []

    def notice_changes(self) -> None:
        self._restless += [w for w in self._watched if w not in self._restless and w.changed()]

    def reset(self) -> None:
        for weight in self._restless:
            weight.restore()

    def close(self) -> None:
        self.notice_changes()
        self.reset()
        if lost := [weight.name for weight in self._watched if weight.lost]:
            warn(
                f"The model's forward pass changes {lost[:3]} in eval mode, and that is too large "
                "to copy and put back, so it has now seen noisy inputs. Update it only "
                "`if self.training`."
            )


def _is_weight(tensor: Tensor) -> bool:
    if type(tensor) not in (Tensor, nn.Parameter):
        return False
    plain = tensor.layout == torch.strided and not (tensor.is_meta or tensor.is_inference())
    return plain and (type(tensor) is nn.Parameter or tensor.nbytes > MOST_BYTES)


class _Weight:
    def __init__(self, name: str, tensor: Tensor, copied: bool) -> None:
        self.name, self._tensor, self._data = name, tensor, tensor.data
        self._version, self._copy = tensor._version, tensor.data.clone() if copied else None

    @property
    def lost(self) -> bool:
        return self._copy is None and self._tensor._version != self._version

    def changed(self) -> bool:
        """By value, since a write through `.data` leaves no other trace."""
        moved = self._tensor.data_ptr() != self._data.data_ptr()
        return moved or (self._copy is not None and not self._data.equal(self._copy))

    def restore(self) -> None:
        self._tensor.data = self._data
        if self._copy is not None:
            self._data.copy_(self._copy)
