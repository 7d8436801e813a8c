"""Noise on the structure of a graph."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import check_share
from lightning_reliability.noise.base import Noise, NoiseMap, NoiseTraits, configurable, flat
from lightning_reliability.noise.sparse import ReplacedMap
from lightning_reliability.tensors.trees import is_graph

NEEDS_GRAPHS = (
    "EdgeDrop needs batches of PyTorch Geometric graphs, in the monitor or in `evaluate`, and "
    "cannot be part of a `Compose`. In the functions it takes a mask of ones, [inputs, edges]."
)


@configurable
@dataclass(frozen=True, eq=False)
class EdgeDrop(Noise):
    """Some edges go, in both of their directions and with their attributes.

    Args:
        rate: The chance of that for each.
    """

    rate: float

    _traits = NoiseTraits(padding="zeros", on_edges=True)

    def __post_init__(self) -> None:
        check_share("rate", self.rate)

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        kept = flat(inputs)
        if inputs.ndim != 2 or ((kept != 0) & (kept != 1)).any():
            raise ValueError(NEEDS_GRAPHS)
        rate, gone = (self.rate * factor).clamp(max=1) * kept, torch.zeros_like(kept)
        return ReplacedMap(rate, torch.ones_like(kept), kept, gone, gone)

    def _applied(self, batch: Any, name: str, draw: Callable[[Tensor], Tensor]) -> Any:
        if not is_graph(batch):
            return super()._applied(batch, name, draw)
        ends, pair = batch.edge_index.sort(0).values.unique(dim=1, return_inverse=True)
        graph = torch.zeros_like(ends[0]) if batch.batch is None else batch.batch[ends[0]]
        # A row for each graph. The pairs are sorted, so each graph's are adjacent.
        counts = graph.bincount(minlength=1)
        mask = torch.arange(int(counts.max()), device=graph.device) < counts[:, None]
        return batch.edge_subgraph((draw(mask.float())[mask] > 0)[pair])
