"""Find a batch's padding, where a mask or the lengths say what it is."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class Padding:
    """How a batch is padded.

    Attributes:
        guide: The name of the mask or the lengths that show it.
        axes: The padded axis of each padded tensor, where axis 0 is that of the rows.
        fills: The value that each of those tensors is padded with.
        left: Whether the padding comes before a row's values.
    """

    guide: str
    axes: dict[str, int]
    fills: dict[str, float]
    left: bool

    def length(self, parts: Mapping[str, Tensor]) -> int:
        """Return the number of steps of one example."""
        name, axis = next(iter(self.axes.items()))
        return parts[name].shape[axis - 1]


class Trimmed(NamedTuple):
    """The rows of a batch without their padding, and the padding that they had."""

    rows: list[dict[str, Tensor]]
    padding: Padding


def trimmed(tensors: dict[str, Tensor], inputs: list[str]) -> Trimmed | None:
    """Cut the padding off each row, or return None if none of the tensors `inputs` shows any.

    Each input is tried as the guide. It is believed only if another input holds one value wherever
    the guide says that there is padding. Every tensor that does so is cut.
    """
    if len(inputs) < 2:
        return None
    for guide in inputs:
        for unpadded in _plausible_masks(tensors[guide], tensors):
            axes = _padded_axes(tensors, unpadded)
            if any(name in axes for name in inputs if name != guide):
                return _cut(tensors, guide, unpadded, axes)
    return None


def _plausible_masks(guide: Tensor, tensors: dict[str, Tensor]) -> Iterator[Tensor]:
    """Yield the readings of a guide that pad some row, on one side, and leave no row empty."""
    for unpadded in _readings(guide, tensors):
        changes = unpadded.int().diff(dim=1)
        is_one_sided = (changes <= 0).all() or (changes >= 0).all()
        if is_one_sided and unpadded.any(1).all() and not unpadded.all():
            yield unpadded


def _readings(guide: Tensor, tensors: dict[str, Tensor]) -> list[Tensor]:
    """Return the masks [rows, steps] of what is no padding that `guide` could stand for.

    A mask may mark either the values or the padding. Lengths may count along any axis that is
    long enough.
    """
    if guide.ndim == 2 and guide.numel() and ((guide == 0) | (guide == 1)).all():
        return [guide == 1, guide == 0]
    if guide.ndim != 1 or guide.is_floating_point():
        return []
    sizes = dict.fromkeys(size for tensor in tensors.values() for size in tensor.shape[1:])
    return [
        torch.arange(size, device=guide.device) < guide[:, None]
        for size in sizes
        if size >= guide.max()
    ]


def _padded_axes(tensors: dict[str, Tensor], unpadded: Tensor) -> dict[str, int]:
    """Return each tensor's first axis along which it holds one value outside the mask, if any."""
    axes = {}
    for name, tensor in tensors.items():
        for axis in range(1, tensor.ndim):
            if _is_padded_along(tensor, axis, unpadded):
                axes[name] = axis
                break
    return axes


def _is_padded_along(tensor: Tensor, axis: int, unpadded: Tensor) -> bool:
    if tensor.shape[axis] != unpadded.shape[1] or not tensor.numel():
        return False
    padding = _values_outside(tensor, axis, unpadded)
    return bool((padding == padding[0]).all())


def _values_outside(tensor: Tensor, axis: int, unpadded: Tensor) -> Tensor:
    return tensor.movedim(axis, 1)[~unpadded].flatten()


def _cut(tensors: dict[str, Tensor], guide: str, unpadded: Tensor, axes: dict[str, int]) -> Trimmed:
    """Narrow each row of the tensors in `axes` to the steps that the mask marks."""
    starts = unpadded.int().argmax(1).tolist()
    lengths = unpadded.sum(1).tolist()
    rows = []
    for row, (start, length) in enumerate(zip(starts, lengths, strict=True)):
        parts = {name: tensor[row] for name, tensor in tensors.items()}
        for name, axis in axes.items():
            parts[name] = parts[name].narrow(axis - 1, start, length)
        rows.append(parts)
    fills = {
        name: _values_outside(tensors[name], axis, unpadded)[0].item()
        for name, axis in axes.items()
    }
    return Trimmed(rows, Padding(guide, axes, fills, left=any(starts)))
