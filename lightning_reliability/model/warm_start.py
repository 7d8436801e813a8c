"""Warm starts for repeated runs on the same inputs, such as a monitor's validations."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from lightning_reliability.tensors.rows import Rows


@dataclass
class KnownTilts(Rows):
    """θ [inputs, 2, dim] and the modes [inputs, 2]. A mode of -1 is none."""

    theta: Tensor
    mode: Tensor


@dataclass
class WarmStart:
    """Starting points for the next run. They change its cost, and never what it estimates.

    Attributes:
        batch_values: The most input values in one model call, once memory has run out.
    """

    tilts: KnownTilts | None = None
    batch_values: int | None = None
