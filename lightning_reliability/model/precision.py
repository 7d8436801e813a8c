"""The one tolerance for rounding, from the precision that is in force."""

from __future__ import annotations

from collections.abc import Iterable

import torch
from torch import Tensor

# In single precision, sums differ by up to this share with the size of the batch.
_SINGLE = 1e-4
# An accelerator may multiply in TF32, and then they differ by this share.
_TF32 = 2e-3
# A deep network's outputs are rounded by so many units of its precision.
_UNITS = 8
# Outputs near zero are differences of larger terms, and keep the rounding of terms of this size.
_LEAST_SIZE = 0.1
# A value that is so many times the smallest one, and so many times 1, belongs to a masked class.
_MASKED = 1e4


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """Return the precision of the autocast region that the caller is in, if any."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.get_autocast_dtype(device.type)
    return None


def rounding_tolerance(device: torch.device, dtypes: Iterable[torch.dtype | None]) -> float:
    """Return the share of their size by which one row's outputs may differ from batch to batch.

    `dtypes` are those of autocast, the inputs and the weights. The outputs' own says nothing,
    since autocast returns float32 from a softmax.
    """
    floats = [dtype for dtype in dtypes if dtype is not None and dtype.is_floating_point]
    coarsest_step = max((torch.finfo(dtype).eps for dtype in floats), default=0.0)
    return max(_UNITS * coarsest_step, _SINGLE if device.type == "cpu" else _TF32)


def outputs_agree(first: Tensor, second: Tensor, share: float) -> bool:
    """Return whether two outputs differ by no more than `share` of their typical size."""
    if first.shape != second.shape:
        return False
    first = first.detach().float()
    second = second.detach().float().to(first.device)
    allowed = share * max(largest_unmasked_size(second), _LEAST_SIZE)
    return torch.allclose(first, second, rtol=share, atol=allowed, equal_nan=True)


def largest_unmasked_size(outputs: Tensor) -> float:
    """Return the size of the largest output. A masked class is huge, and must not set the scale."""
    sizes = outputs.abs().nan_to_num(0.0, 0.0).flatten()
    if not len(sizes):
        return 0.0
    return float(sizes[sizes < _MASKED * sizes.min().clamp(min=1)].max())
