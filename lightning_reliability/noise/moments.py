"""How far a noise usually moves each value. It takes no model call."""

from __future__ import annotations

import torch
from torch import Tensor

from lightning_reliability.noise.base import NoiseMap
from lightning_reliability.noise.sparse import SparseMap
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import even_slices

# Every latent takes each of so many quantiles once, which is all but exact for a noise that moves
# each value by itself. The second number is the most values at once.
_QUANTILES, _MOST_VALUES = 64, 2**22


def moments(law: NoiseMap, clean: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the standard deviation of each move from `clean`, all three [rows, 1, size]."""
    quantiles = normal.quantile((torch.arange(_QUANTILES) + 0.5) / _QUANTILES)
    order = torch.rand(_QUANTILES, law.dim, generator=torch.Generator().manual_seed(0)).argsort(0)
    u, parts = (quantiles / quantiles.std(correction=0))[order].to(clean), []
    for rows in even_slices(len(clean), max(1, _MOST_VALUES // _QUANTILES // clean.shape[-1])):
        moves = law.take(rows)(u.expand(len(clean[rows]), -1, -1)) - clean[rows]
        parts.append(torch.std_mean(moves, 1, correction=0, keepdim=True))
    spread, mean = (torch.cat(each) for each in zip(*parts, strict=True))
    return mean, spread


def chance_of_a_change(law: SparseMap, clean: Tensor) -> Tensor:
    """An option may be the value that is there already. Where there are many, none is."""
    first, last = (law.changed(each) != clean for each in (law.options.clamp(max=1), law.options))
    return law.rate * (first.to(clean) + last) / 2
