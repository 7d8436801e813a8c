"""The failing input that is kept for each input."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.tensors.rows import blend, pick


@dataclass
class Counterexamples:
    """`found` [inputs + 1] and flat `values`. The spare last row takes the writes to discard."""

    found: Tensor
    values: Tensor

    @classmethod
    def none(cls, clean: Tensor) -> Counterexamples:
        slots = len(clean) + 1
        found = torch.zeros(slots, dtype=torch.bool, device=clean.device)
        return cls(found, clean.new_full((slots, clean[0].numel()), math.nan))

    def keep(self, index: Tensor, x: Tensor, scores: Tensor) -> None:
        """Keep the latest failure: late samples are the most typical of the failure set.

        Args:
            index: Each row's input, [rows].
            x: Noisy inputs [rows, samples, size], whose `scores` are [rows, samples, modes].
        """
        worst, sample = scores.amax(-1).max(1)
        spare = len(self.found) - 1
        slot = index.masked_fill(worst < 0, spare)
        # Of the rows that share an input only one may write, or their values could interleave.
        rows = torch.arange(len(index), device=index.device)
        writer = index.new_zeros(spare + 1).scatter_reduce_(0, slot, rows, "amax")
        slot = blend(writer[slot] == rows, slot, torch.full_like(slot, spare))
        self.found.index_fill_(0, slot, True)
        self.values.index_copy_(0, slot, pick(x, sample[:, None])[:, 0].to(self.values.dtype))
