"""Find a batch's padding, where a mask or the lengths say what it is."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Padding:
    """How a batch is padded: the `guide` that shows it, and each padded tensor's axis and value."""

    guide: str
    axes: dict[str, int]
    fills: dict[str, float]
    left: bool

    def length(self, parts: Mapping[str, Tensor]) -> int:
        """Of one example."""
        name, axis = next(iter(self.axes.items()))
        return parts[name].shape[axis - 1]


def trimmed(
    tensors: dict[str, Tensor], guides: list[str]
) -> tuple[list[dict[str, Tensor]], Padding] | None:
    """Each row without its padding; None if the tensors `guides` show no padding.

    A guide is believed only if another tensor holds one value wherever it says that there is
    padding. Every tensor that does so is cut.
    """
    for guide in guides if len(guides) > 1 else ():
        for kept in _readings(tensors[guide], tensors):
            axes = {name: at for name, x in tensors.items() if (at := _padded_axis(x, kept))}
            if any(name in axes for name in guides if name != guide):
                starts, lengths = kept.int().argmax(1).tolist(), kept.sum(1).tolist()
                rows = [
                    {
                        name: x[row].narrow(axes[name] - 1, *span) if name in axes else x[row]
                        for name, x in tensors.items()
                    }
                    for row, span in enumerate(zip(starts, lengths, strict=True))
                ]
                fills = {
                    name: tensors[name].movedim(axis, 1)[~kept].flatten()[0].item()
                    for name, axis in axes.items()
                }
                return rows, Padding(guide, axes, fills, any(starts))
    return None


def _readings(guide: Tensor, tensors: dict[str, Tensor]) -> Iterator[Tensor]:
    """The masks [rows, steps] of what is kept that `guide` could stand for."""
    masks = []
    if guide.ndim == 2 and guide.numel() and ((guide == 0) | (guide == 1)).all():
        masks = [guide == 1, guide == 0]
    elif guide.ndim == 1 and not guide.is_floating_point():
        sizes = dict.fromkeys(size for each in tensors.values() for size in each.shape[1:])
        masks = [
            torch.arange(size, device=guide.device) < guide[:, None]
            for size in sizes
            if size >= guide.max()
        ]
    for kept in masks:
        steps = kept.int().diff(dim=1)
        one_sided = (steps <= 0).all() or (steps >= 0).all()
        if one_sided and kept.any(1).all() and not kept.all():
            yield kept


def _padded_axis(tensor: Tensor, kept: Tensor) -> int | None:
    for axis in range(1, tensor.ndim):
        if tensor.shape[axis] == kept.shape[1] and tensor.numel():
            padding = tensor.movedim(axis, 1)[~kept]
            if (padding == padding.flatten()[0]).all():
                return axis
    return None
