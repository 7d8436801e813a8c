"""Take a batch's padding off its rows, where a mask or the lengths say what is padding."""

from __future__ import annotations

from collections.abc import Iterator

import torch
from torch import Tensor


def trimmed(tensors: dict[str, Tensor], guides: list[str]) -> list[dict[str, Tensor]] | None:
    """Each row without its padding; None if the tensors `guides` show no padding.

    A guide is believed only if another tensor holds one value wherever it says that there is
    padding. Every tensor that does so is cut.
    """
    for guide in guides:
        for kept in _readings(tensors[guide], tensors):
            axes = {name: _padded_axis(tensor, kept) for name, tensor in tensors.items()}
            if any(axes[name] for name in guides if name != guide):
                starts, lengths = kept.int().argmax(1).tolist(), kept.sum(1).tolist()
                return [
                    {
                        name: tensor[row].narrow(axis - 1, *span)
                        if (axis := axes[name])
                        else tensor[row]
                        for name, tensor in tensors.items()
                    }
                    for row, span in enumerate(zip(starts, lengths, strict=True))
                ]
    return None


def _readings(guide: Tensor, tensors: dict[str, Tensor]) -> Iterator[Tensor]:
    """The masks [rows, steps] of what is kept that `guide` could stand for."""
    masks = []
    if guide.ndim == 2 and ((guide == 0) | (guide == 1)).all():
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
        if tensor.shape[axis] == kept.shape[1]:
            padding = tensor.movedim(axis, 1)[~kept]
            if (padding == padding.flatten()[0]).all():
                return axis
    return None
