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
        rate: The chance that an edge goes.
    """

    rate: float

    _traits = NoiseTraits(padding="zeros", on_edges=True)

    def __post_init__(self) -> None:
        check_share("rate", self.rate)

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        """Bind to a mask [graphs, edges], in which 1 is an edge and 0 is padding."""
        present = flat(inputs)
        if inputs.ndim != 2 or ((present != 0) & (present != 1)).any():
            raise ValueError(NEEDS_GRAPHS)
        dropped = torch.zeros_like(present)
        return ReplacedMap(
            rate=(self.rate * factor).clamp(max=1) * present,
            options=torch.ones_like(present),
            clean=present,
            first=dropped,
            second=dropped,
        )

    def _applied(self, batch: Any, name: str, draw: Callable[[Tensor], Tensor]) -> Any:
        if not is_graph(batch):
            return super()._applied(batch, name, draw)
        # Both directions of an edge share one pair of nodes, and so one draw.
        undirected = batch.edge_index.sort(0).values
        pairs, pair_of_edge = undirected.unique(dim=1, return_inverse=True)
        graph_of_pair = torch.zeros_like(pairs[0]) if batch.batch is None else batch.batch[pairs[0]]
        # The mask has a row for each graph. The pairs are sorted, so each graph's are adjacent.
        pair_counts = graph_of_pair.bincount(minlength=1)
        columns = torch.arange(int(pair_counts.max()), device=graph_of_pair.device)
        present = columns < pair_counts[:, None]
        pair_stays = draw(present.float())[present] > 0
        return batch.edge_subgraph(pair_stays[pair_of_edge])
