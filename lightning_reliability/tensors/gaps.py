"""Gaps, which are the NaN values of an input. They are data wherever the model accepts them."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def has_gaps(values: Tensor) -> bool:
    """Tell whether any value is NaN."""
    # The sum is many times faster, and only infinities of both signs need the second look.
    return values.is_floating_point() and bool(values.sum().isnan() and values.isnan().any())


def gaps_as_zeros(values: Tensor) -> Tensor:
    """Return the values with zero in place of NaN. Infinite ones stay."""
    return torch.nan_to_num(values, nan=0.0, posinf=math.inf, neginf=-math.inf)


def differs(first: Tensor, second: Tensor) -> Tensor:
    """Mark the values that differ. Two gaps are equal."""
    return (first != second) & ~(first.isnan() & second.isnan())
