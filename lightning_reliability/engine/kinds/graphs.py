"""Split and collate PyTorch Geometric's batches of whole graphs, without importing it.

Graphs are joined by their own `__cat_dim__` and `__inc__`, but all at once. The library's loop
over them would take longer than a small network's pass.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from lightning_reliability.engine.kinds.base import (
    Indices,
    InputKind,
    Reader,
    Stack,
    buckets,
    grouped,
    host_tensor,
    stacked,
    unknown_indices,
)
from lightning_reliability.engine.kinds.example import Example, content_id
from lightning_reliability.engine.kinds.images import fields
from lightning_reliability.noise.base import Noise, NoiseTraits, traits_of
from lightning_reliability.tensors.trees import equal, is_graph, leaves, mapped

# Parts of our own: a one for each undirected edge, each edge's place among those, and the nodes.
EDGES, _PAIR, _NODES = "edges_kept", "<pair>", "<nodes>"
# Two numbers of nodes below this fit into one integer.
_MOST_NODES = 2**31
ONE_GRAPH = (
    "There must be one prediction for each graph of a batch, but this is {task}, where one "
    "input holds many. Cut out each node's or link's neighbourhood as a graph of its own, with "
    "`k_hop_subgraph`, give it one `y`, and load those with PyTorch Geometric's `DataLoader`."
)


class _Layout(NamedTuple):
    """How a tensor joins those of other graphs.

    Attributes:
        axis: Its `__cat_dim__`. None stacks them along a new first axis.
        by_edge: Whether it has an entry for each edge along that axis.
    """

    axis: int | None
    by_edge: bool


def _increment(name: str) -> str:
    """The name of the part that holds a tensor's `__inc__`, which is added to later graphs'."""
    return f"<increment of {name}>"


def check_graphs(batch: Any) -> None:
    """Any other batch passes."""
    if not is_graph(batch):
        if any(map(is_graph, fields(batch).values())):
            raise ValueError(
                "The batch holds graphs beside other parts. Make those attributes of each graph, "
                "with the label as `y`, and load them with PyTorch Geometric's `DataLoader`."
            )
        return
    if hasattr(batch, "node_types"):
        raise ValueError("Heterogeneous graphs are not supported. Use `to_homogeneous()` on each.")
    keys = batch.to_dict()
    if "edge_label_index" in keys or "edge_label" in keys:
        raise ValueError(ONE_GRAPH.format(task="link prediction"))
    y = keys.get("y")
    if not hasattr(batch, "_slice_dict") or (isinstance(y, Tensor) and len(y) != batch.num_graphs):
        raise ValueError(ONE_GRAPH.format(task="node prediction"))
    if (edges := keys.get("edge_index")) is None:
        return  # Such as point clouds.
    if not isinstance(edges, Tensor) or edges.shape[:-1] != (2,) or edges.is_floating_point():
        got = f"{edges.dtype} {list(edges.shape)}" if isinstance(edges, Tensor) else repr(edges)
        raise ValueError(
            f"`edge_index` must be integers [2, edges], got {got}. Transpose a list of pairs."
        )
    if not _numbers_its_own_nodes(batch):
        return
    own = torch.arange(batch.num_graphs).repeat_interleave(batch._slice_dict["edge_index"].diff())
    ends = torch.bucketize(edges.cpu().contiguous(), batch.ptr.cpu(), right=True) - 1
    if (stray := (ends != own).any(0)).any():
        raise ValueError(
            f"The `edge_index` of the batch's graph {int(own[stray][0])} names a node that it does "
            "not have. Number each graph's nodes from 0, and set `num_nodes` if it has no `x`."
        )


def _numbers_its_own_nodes(batch: Any) -> bool:
    """Whether both ends of an edge are among the same nodes, unlike those of a bipartite graph."""
    offsets = batch._inc_dict["edge_index"]
    return (
        "ptr" in batch and isinstance(offsets, Tensor) and offsets.cpu().equal(batch.ptr[:-1].cpu())
    )


@dataclass(frozen=True)
class Graphs(InputKind):
    """An example's tensors have the axis along which they join first."""

    layouts: dict[str, _Layout] = field(default_factory=dict)

    unaligned = "The graphs differ in shape, so their nodes and edges do not line up."

    @classmethod
    def of(cls, read: Reader, batch: Any, noisy: str | None, inputs: list[str]) -> Graphs:
        graph = batch[0]
        edges = batch["edge_index"].shape[1] if "edge_index" in batch else None
        layouts = {}
        for name, own in leaves(graph).items():
            if name not in batch:
                raise ValueError(f"The graphs' {name!r} cannot be joined. Leave it out.")
            axis = graph.__cat_dim__(name, own)
            axis = None if axis is None else axis % batch[name].ndim
            by_edge = (
                axis is not None
                and batch[name].shape[axis] == edges
                and ("edge" in name or edges not in (batch.num_nodes, batch.num_graphs))
            )
            layouts[name] = _Layout(axis, by_edge)
        template = mapped(batch, lambda _, x: x.new_empty(0) if isinstance(x, Tensor) else x)
        inputs = [name for name in layouts if name in (*inputs, "edge_index", noisy)]
        return cls(read, template, list(layouts), inputs, noisy, layouts=layouts)

    def under(self, noise: Noise) -> InputKind:
        if traits_of(noise).on_edges:
            return replace(self, noisy=EDGES, inputs=[*self.inputs, EDGES])
        if self.noisy == EDGES:
            raise ValueError("The graphs have no node features `x`. Use `EdgeDrop`, or `perturb=`.")
        return self

    def doubts(self, batch: Any) -> list[str]:
        stack = self.stack(examples := self.split(batch), batch[self.names[0]].device)
        ours = leaves(stack.collate(torch.arange(len(examples)), None))
        lost = [
            name
            for name, x in leaves(batch).items()
            if name not in ours or not equal(x, ours[name])
        ]
        text = (
            f"The batch's {lost} cannot be rebuilt from its graphs. Compute them inside the model."
        )
        return [text] if lost else []

    def split(self, batch: Any, indices: Indices = unknown_indices) -> list[Example]:
        if (pair := self.read(batch)) is None or not self.holds(batch):
            return []
        check_graphs(batch)
        target = next((name for name in self.names if batch[name] is pair[1]), None)
        graphs = zip(indices(batch.num_graphs), batch.to_data_list(), strict=True)
        return [self._example(graph, index, target) for index, graph in graphs]

    def _example(self, graph: Any, index: int | None, target: str | None) -> Example:
        parts = {}
        for name, layout in self.layouts.items():
            value = host_tensor(graph[name])
            if layout.axis is None:
                parts[name] = value[None]
            else:
                parts[name] = torch.atleast_1d(value).movedim(layout.axis, 0)
            increment = graph.__inc__(name, graph[name])
            if isinstance(increment, Tensor) or increment:
                parts[_increment(name)] = host_tensor(torch.as_tensor(increment)).flatten()
        nodes = graph.num_nodes if "ptr" in self.template else 0
        if target is not None:
            parts[target] = parts[target][0]
        ends = parts.get("edge_index", torch.zeros(0, 2).long())
        if len(parts.get(_increment("edge_index"), ())) < 2:
            # Both ends are among the same nodes, so the two directions make one edge.
            ends = ends.sort(1).values
        pairs, parts[_PAIR] = (ends[:, 0] * _MOST_NODES + ends[:, 1]).unique(return_inverse=True)
        parts[EDGES] = torch.ones(len(pairs))
        parts[_NODES] = torch.zeros(nodes)
        items = {name: each for name, each in graph.to_dict().items() if name not in parts}
        name = content_id(*(parts[name] for name in self.inputs), parts.get(target or ""))
        return Example(name, index, parts, target, items)

    def groups(self, examples: Iterable[Example], may_pad: bool) -> list[list[Example]]:
        def size(example: Example) -> int:
            return len(example.parts[self.noisy or _NODES])

        alike = [list(examples)] if may_pad else grouped(examples, size)
        return [bucket for group in alike for bucket in buckets(group, size)]

    def stack(self, examples: Sequence[Example], device: torch.device) -> Stack:
        return GraphStack(self, examples, device)


class GraphStack(Stack):
    """Each part is padded to the largest graph's, and a collated batch leaves the padding out."""

    def __init__(self, kind: Graphs, examples: Sequence[Example], device: torch.device) -> None:
        self._layouts, self._own = kind.layouts, dict[str, Tensor]()
        super().__init__(kind, examples, device, {})
        parts, first = self.parts, examples[0]
        self._increments = {name: self._increments_of(name) for name in kind.layouts}
        for name in (*kind.layouts, EDGES, _PAIR, _NODES):
            rows = [each.parts[name] for each in self.examples]
            if name == first.target:
                parts[name] = torch.stack(rows).to(self.device)
                continue
            # One spare place, so that a graph without edges still has a tensor.
            spare = rows[0].new_zeros(1, *rows[0].shape[1:])
            repeats = name == self.noisy != EDGES
            padded = stacked(rows) if repeats else pad_sequence([*rows, spare], True)[:-1]
            sizes = torch.tensor([len(row) for row in rows])
            parts[name] = padded.to(self.device)
            self._own[name] = (torch.arange(padded.shape[1]) < sizes[:, None]).to(self.device)

    def _increments_of(self, name: str) -> Tensor | None:
        """[graphs, 1], or a column for each row of an edge list. It is None if all are zero."""
        given = [each.parts.get(_increment(name)) for each in self.examples]
        if (first := next((each for each in given if each is not None), None)) is None:
            return None
        rows = [torch.zeros_like(first) if each is None else each for each in given]
        return torch.stack(rows).to(self.device)

    def for_noise(self, traits: NoiseTraits) -> Tensor:
        x = super().for_noise(traits)
        own = self._own[str(self.noisy)]
        return x * own.view(*own.shape, *[1] * (x.ndim - 2)) if traits.padding == "zeros" else x

    def collate(self, rows: Tensor, noisy: Tensor | None) -> Any:
        rows = rows.to(self.device)
        batch, nodes = copy.copy(self.template), self._own[_NODES][rows]
        if "ptr" in batch:
            batch["batch"] = nodes.nonzero()[:, 0]
            batch["ptr"] = _starts(nodes)
        kept = self._own[_PAIR][rows]
        if noisy is not None and self.noisy == EDGES:
            kept = kept & (noisy.gather(1, self.parts[_PAIR][rows]) != 0)
        slices: dict[str, Tensor] = {}
        steps: dict[str, Any] = {}
        for name, layout in self._layouts.items():
            part = noisy if name == self.noisy and noisy is not None else self.parts[name][rows]
            steps[name] = torch.zeros_like(rows)
            if (increments := self._increments[name]) is not None:
                offsets = increments[rows].cumsum(0) - increments[rows]
                part = part + _broadcast(offsets, part)
                steps[name] = offsets[:, 0] if offsets.shape[1] == 1 else offsets[..., None]
            if name not in self._own:
                batch[name], slices[name] = part, torch.arange(len(rows) + 1)
                continue
            own = kept if layout.by_edge else self._own[name][rows]
            batch[name] = part[own].movedim(0, layout.axis or 0).contiguous()
            slices[name] = _starts(own)
            # What the loader's `follow_batch` adds.
            if f"{name}_batch" in batch:
                batch[f"{name}_batch"], batch[f"{name}_ptr"] = own.nonzero()[:, 0], slices[name]
        for name in self.examples[0].items:
            values = [self.examples[row].items[name] for row in rows.tolist()]
            batch[name] = sum(values) if name == "num_nodes" else values
            slices[name], steps[name] = torch.arange(len(rows) + 1), None
        # What `num_graphs` and `to_data_list` read.
        batch._num_graphs, batch._slice_dict, batch._inc_dict = len(rows), slices, steps
        return batch


def _broadcast(offsets: Tensor, part: Tensor) -> Tensor:
    """Offsets [graphs, columns] against a part [graphs, entries, ..., columns]."""
    if offsets.shape[1] == 1:
        return offsets.view(-1, *[1] * (part.ndim - 1))
    return offsets.view(len(offsets), *[1] * (part.ndim - 2), -1)


def _starts(own: Tensor) -> Tensor:
    return torch.nn.functional.pad(own.sum(1).cumsum(0), (1, 0))
