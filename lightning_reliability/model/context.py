"""What a caller hands to a simulation beside its inputs: a counter of calls, and a warm start."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.tensors.rows import Rows


@dataclass
class CallCounter:
    """Counts calls.

    Attributes:
        on_calls: Told of each model call's rows, and of each backward pass's.
        on_fallback: Told before a far costlier method starts: of the cause and the likely calls.
    """

    on_calls: Callable[[int], object] | None = None
    on_fallback: Callable[[str, int], object] = lambda cause, calls: None
    calls: int = 0

    def add(self, calls: int) -> None:
        self.calls += calls
        if self.on_calls is not None:
            self.on_calls(calls)


@dataclass
class KnownTilts(Rows):
    """θ [inputs, 2, dim] and the modes [inputs, 2]. A mode of -1 is none."""

    theta: Tensor
    mode: Tensor

    @classmethod
    def stacked(cls, rows: Sequence[KnownTilts | None]) -> KnownTilts | None:
        """Those of single inputs, some of which may have none, or none of the first one's size."""
        if (first := next(filter(None, rows), None)) is None:
            return None
        blank = cls(torch.zeros_like(first.theta), torch.full_like(first.mode, -1))
        known = [x if x is not None and x.theta.shape == first.theta.shape else blank for x in rows]
        return cls(torch.cat([x.theta for x in known]), torch.cat([x.mode for x in known]))


@dataclass
class WarmStart:
    """Starting points for the next run. They change its cost, and never what it estimates.

    Attributes:
        batch_values: The most input values in one model call, once memory has run out.
    """

    tilts: KnownTilts | None = None
    batch_values: int | None = None
