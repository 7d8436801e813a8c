"""Undo what a forward pass does to its own weights, as a codebook or a norm constraint may."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor, nn

from lightning_reliability.errors import warn
from lightning_reliability.model.modules import any_is_sharded

# The most that is copied, of one buffer and of all the weights. More takes memory from the batches.
MOST_BYTES = 2**26
_SHARED: ContextVar[dict[tuple[int, ...], _SharedWeights] | None] = ContextVar(
    "weights", default=None
)


@contextmanager
def sharing_weights() -> Iterator[None]:
    """The guards inside share one copy, since making it can take longer than a few calls."""
    shared: dict[tuple[int, ...], _SharedWeights] = {}
    token = _SHARED.set(shared)
    try:
        yield
    finally:
        _SHARED.reset(token)
        for each in shared.values():
            each.release()


def weights_of(modules: Sequence[nn.Module]) -> Weights:
    sharded = any_is_sharded(modules)
    named = {
        id(tensor): (f"{type(module).__name__}.{name}", tensor)
        for module in ([] if sharded else modules)
        for name, tensor in (*module._parameters.items(), *module._buffers.items())
        if tensor is not None and _is_weight(tensor)
    }
    if (shared := _SHARED.get()) is None:
        return Weights(named)
    if (key := tuple(named)) not in shared:
        shared[key] = _SharedWeights(named)
    return shared[key]


class Weights:
    """A model's parameters, and the buffers that are too large to lend, as they were found.

    They stay in place, since optimisers and recurrent layers hold on to them.
    """

    def __init__(self, named: Mapping[int, tuple[str, Tensor]]) -> None:
        self._watched, room = [], MOST_BYTES
        alike: dict[object, list[_Weight]] = defaultdict(list)
        # A frozen parameter is the likeliest to be updated by hand.
        for name, tensor in sorted(named.values(), key=lambda x: (x[1].requires_grad, x[1].nbytes)):
            self._watched.append(_Weight(name, tensor))
            if tensor.nbytes <= room:
                room -= tensor.nbytes
                alike[tensor.device, tensor.dtype].append(self._watched[-1])
        # In one piece, so that a device is asked once whether any has changed.
        self._copies = [(weights, _joined(weights)) for weights in alike.values()]
        for weights, copy in self._copies:
            for weight, part in zip(
                weights, copy.split([x.data.numel() for x in weights]), strict=True
            ):
                weight.copy = part.view_as(weight.data)
        self._restless: list[_Weight] = []

    def notice_changes(self, by_value: bool = True) -> None:
        # By value, since a write through `.data` leaves no other trace.
        written = [
            each
            for weights, copy in (self._copies if by_value else ())
            if not _joined(weights).equal(copy)
            for each in weights
            if each.copy is not None and not each.data.equal(each.copy)
        ]
        changed = [*written, *(each for each in self._watched if each.moved)]
        self._restless = list(dict.fromkeys([*self._restless, *changed]))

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


class _SharedWeights(Weights):
    """It compares values after the first call and at its `release`, as one long run would."""

    _compared = False

    def notice_changes(self, by_value: bool = True) -> None:
        super().notice_changes(by_value and not self._compared)
        self._compared = True

    def close(self) -> None:
        self.notice_changes()
        self.reset()

    def release(self) -> None:
        self._compared = False
        super().close()


def _is_weight(tensor: Tensor) -> bool:
    if type(tensor) not in (Tensor, nn.Parameter):
        return False
    plain = tensor.layout == torch.strided and not (tensor.is_meta or tensor.is_inference())
    return plain and (type(tensor) is nn.Parameter or tensor.nbytes > MOST_BYTES)


def _joined(weights: Sequence[_Weight]) -> Tensor:
    return torch.cat([each.data.reshape(-1) for each in weights])


class _Weight:
    def __init__(self, name: str, tensor: Tensor) -> None:
        self.name, self._tensor, self.data = name, tensor, tensor.data
        self._version = tensor._version
        self.copy: Tensor | None = None

    @property
    def lost(self) -> bool:
        return self.copy is None and self._tensor._version != self._version

    @property
    def moved(self) -> bool:
        return self._tensor.data_ptr() != self.data.data_ptr()

    def restore(self) -> None:
        self._tensor.data = self.data
        if self.copy is not None:
            self.data.copy_(self.copy)
