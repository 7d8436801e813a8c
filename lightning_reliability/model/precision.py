"""The one tolerance for rounding, from the precision that is in force."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

# Sums depend on the batch size: in single precision, and where an accelerator multiplies in TF32.
_SINGLE, _TF32 = 1e-4, 2e-3
# The rounding of a deep network's outputs, in units of its precision.
_UNITS = 8
# Outputs near zero are differences of larger terms, and keep those terms' rounding.
_LEAST_SIZE = 0.1


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """The precision of the autocast region that the caller is in, if any."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.get_autocast_dtype(device.type)
    return None


def rounding(device: torch.device, dtypes: Iterable[torch.dtype | None]) -> float:
    """The share of their size by which one row's outputs may differ from batch to batch.

    `dtypes` are those of autocast, the inputs and the weights. The outputs' own says nothing,
    since autocast returns float32 from a softmax.
    """
    steps = (torch.finfo(each).eps for each in dtypes if each and each.is_floating_point)
    return max(_UNITS * max(steps, default=0.0), _SINGLE if device.type == "cpu" else _TF32)


def agree(first: Tensor, second: Tensor, share: float) -> bool:
    """Whether two outputs differ by no more than `share` of their typical size."""
    if first.shape != second.shape:
        return False
    first, second = first.detach().float(), second.detach().float().to(first.device)
    sizes = second.abs().nan_to_num(0.0, 0.0).flatten()
    # A masked class is huge, and must not set the scale.
    sizes = sizes[sizes < 1e4 * sizes.min().clamp(min=1)] if len(sizes) else sizes
    allowed = share * max(float(sizes.max()) if len(sizes) else 0.0, _LEAST_SIZE)
    return torch.allclose(first, second, share, allowed, equal_nan=True)
