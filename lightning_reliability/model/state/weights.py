"""Undo what a forward pass does to its own weights, as a codebook or a norm constraint may."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lightning_reliability.errors import warn
from lightning_reliability.model.modules import any_is_sharded

# The most that is copied, of one buffer and of all the weights. More takes memory from the batches.
MOST_BYTES = 2**26
# A warning names at most so many weights.
_MOST_NAMED = 3
# Inside `sharing_weights`, the snapshots so far, by the ids of their tensors.
_SHARED: ContextVar[dict[tuple[int, ...], _SharedWeights] | None] = ContextVar(
    "weights", default=None
)


@contextmanager
def sharing_weights() -> Iterator[None]:
    """Let the guards inside share one snapshot, since it can take longer than a few calls."""
    snapshots: dict[tuple[int, ...], _SharedWeights] = {}
    token = _SHARED.set(snapshots)
    try:
        yield
    finally:
        _SHARED.reset(token)
        for snapshot in snapshots.values():
            snapshot.release()


def weights_of(modules: Sequence[nn.Module]) -> Weights:
    """Return a snapshot of the modules' weights. That of a sharded model is empty."""
    named = {} if any_is_sharded(modules) else _named_weights(modules)
    snapshots = _SHARED.get()
    if snapshots is None:
        return Weights(named.values())
    ids = tuple(named)
    if ids not in snapshots:
        snapshots[ids] = _SharedWeights(named.values())
    return snapshots[ids]


def _named_weights(modules: Sequence[nn.Module]) -> dict[int, tuple[str, Tensor]]:
    """Return each weight with a name for it, by its id, so that tied weights come once."""
    return {
        id(tensor): (f"{type(module).__name__}.{name}", tensor)
        for module in modules
        for name, tensor in (*module._parameters.items(), *module._buffers.items())
        if tensor is not None and _is_weight(tensor)
    }


def _is_weight(tensor: Tensor) -> bool:
    """Return whether a tensor is a plain parameter, or a plain buffer too large to lend a copy."""
    if type(tensor) not in (Tensor, nn.Parameter):
        return False
    if tensor.layout != torch.strided or tensor.is_meta or tensor.is_inference():
        return False
    return type(tensor) is nn.Parameter or tensor.nbytes > MOST_BYTES


class Weights:
    """A snapshot of a model's parameters, and of the buffers that are too large to lend a copy of.

    They stay in place, since optimisers and recurrent layers hold on to them. Their values are
    copied as far as `MOST_BYTES` goes, and the others are only watched.
    """

    def __init__(self, named: Collection[tuple[str, Tensor]]) -> None:
        weights = [_Weight(name, tensor) for name, tensor in named]
        self._weights = sorted(weights, key=_Weight.order_of_copying)
        self._copies = [_JoinedCopy.of(alike) for alike in _groups_to_copy(self._weights)]
        self._changing: list[_Weight] = []

    def notice_changes(self, by_value: bool = True) -> None:
        """Find the weights that have changed so far, which `reset` then puts back.

        Args:
            by_value: Whether values are compared. A write through `.data` leaves no other trace.
        """
        changed = list(self._changing)
        if by_value:
            for joined_copy in self._copies:
                changed += joined_copy.written_weights()
        changed += [weight for weight in self._weights if weight.has_moved]
        self._changing = list(dict.fromkeys(changed))

    def reset(self) -> None:
        """Put back the weights that are known to change."""
        for weight in self._changing:
            weight.restore()

    def restore(self) -> None:
        """Put back every weight that has changed, and warn of any that has no copy."""
        self.notice_changes()
        self.reset()
        lost = [weight.name for weight in self._weights if weight.is_lost]
        if lost:
            warn(
                f"The model's forward pass changes {lost[:_MOST_NAMED]} in eval mode, and that is "
                "too large to copy and put back, so it has now seen noisy inputs. Update it only "
                "`if self.training`."
            )


class _SharedWeights(Weights):
    """A snapshot that several guards use in turn.

    It compares values only after the first call and at its `release`, as one long run would.
    """

    _has_compared = False

    def notice_changes(self, by_value: bool = True) -> None:
        super().notice_changes(by_value=by_value and not self._has_compared)
        self._has_compared = True

    def restore(self) -> None:
        self.notice_changes()
        self.reset()

    def release(self) -> None:
        """Compare and restore in full, once the last guard has ended."""
        self._has_compared = False
        super().restore()


class _Weight:
    """One watched tensor.

    Attributes:
        data: The memory that it had when it was found.
        copy: The values that it had then, if there was room for them.
    """

    def __init__(self, name: str, tensor: Tensor) -> None:
        self.name = name
        self.data = tensor.data
        self.copy: Tensor | None = None
        self._tensor = tensor
        self._version = tensor._version

    def order_of_copying(self) -> tuple[bool, int]:
        """Sort frozen weights first, which are likeliest to be set by hand, and then small ones."""
        return self._tensor.requires_grad, self._tensor.nbytes

    @property
    def is_lost(self) -> bool:
        """Whether it has been written to, and has no copy."""
        return self.copy is None and self._tensor._version != self._version

    @property
    def has_moved(self) -> bool:
        """Whether it has been given other memory."""
        return self._tensor.data_ptr() != self.data.data_ptr()

    def restore(self) -> None:
        self._tensor.data = self.data
        if self.copy is not None:
            self.data.copy_(self.copy)


def _groups_to_copy(weights: list[_Weight]) -> list[list[_Weight]]:
    """Take in turn each weight that still fits in `MOST_BYTES`, grouped by device and dtype."""
    groups: dict[object, list[_Weight]] = defaultdict(list)
    room = MOST_BYTES
    for weight in weights:
        if weight.data.nbytes <= room:
            room -= weight.data.nbytes
            groups[weight.data.device, weight.data.dtype].append(weight)
    return list(groups.values())


class _JoinedCopy(NamedTuple):
    """Weights that are copied in one piece, so that a device is asked once if any has changed."""

    weights: list[_Weight]
    copy: Tensor

    @classmethod
    def of(cls, weights: list[_Weight]) -> _JoinedCopy:
        """Copy weights of one device and dtype, and give each its part of the copy."""
        copy = _concatenated(weights)
        parts = copy.split([weight.data.numel() for weight in weights])
        for weight, part in zip(weights, parts, strict=True):
            weight.copy = part.view_as(weight.data)
        return cls(weights, copy)

    def written_weights(self) -> list[_Weight]:
        """Return the weights whose values differ from their copies."""
        if _concatenated(self.weights).equal(self.copy):
            return []
        return [
            weight
            for weight in self.weights
            if weight.copy is not None and not weight.data.equal(weight.copy)
        ]


def _concatenated(weights: Sequence[_Weight]) -> Tensor:
    return torch.cat([weight.data.reshape(-1) for weight in weights])
