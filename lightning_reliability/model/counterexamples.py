"""The failing input that is kept for each input."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.tensors.rows import pick


@dataclass
class Counterexamples:
    """Tensors lead with [inputs + 1]. The spare last row takes the writes to discard.

    Attributes:
        values: Flat noisy inputs.
        mode: The column of the score that each fails most.
        clearance: Its score over `margin`, up to 1; -1 where there is none.
        margin: The score beyond which another batch's rounding cannot undo a failure.
    """

    values: Tensor
    mode: Tensor
    clearance: Tensor
    margin: float = 0.0

    @classmethod
    def none(cls, clean: Tensor) -> Counterexamples:
        slots = len(clean) + 1
        mode = torch.zeros(slots, dtype=torch.long, device=clean.device)
        dtype = clean.dtype if clean.is_floating_point() else torch.float32
        return cls(
            clean.new_full((slots, clean[0].numel()), math.nan, dtype=dtype), mode, mode.float() - 1
        )

    @property
    def found(self) -> Tensor:
        return self.clearance >= 0

    def keep(self, index: Tensor, x: Tensor, scores: Tensor) -> None:
        """Keep the latest clear failure: late samples are the most typical of the failure set.

        Args:
            index: Each row's input, [rows].
            x: Noisy inputs [rows, samples, size], whose `scores` are [rows, samples, modes].
        """
        worst, place = scores.flatten(1).max(1)
        clearance = (worst / max(self.margin, 1e-30)).clamp(max=1).float()
        spare = len(self.mode) - 1
        slot = index.masked_fill((worst < 0) | (clearance < self.clearance[index]), spare)
        # Of the rows that share an input only one may write, or their values could interleave.
        rows = torch.arange(len(index), device=index.device)
        writer = index.new_zeros(spare + 1).scatter_reduce_(0, slot, rows, "amax")
        slot = slot.masked_fill(writer[slot] != rows, spare)
        failing = pick(x, place[:, None] // scores.shape[-1])[:, 0]
        self.values.index_copy_(0, slot, failing.to(self.values.dtype))
        self.mode.index_copy_(0, slot, place % scores.shape[-1])
        self.clearance.index_copy_(0, slot, clearance)

    def forget(self, index: int) -> None:
        self.values[index], self.clearance[index] = math.nan, -1
