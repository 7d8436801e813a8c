"""Split and collate PyTorch Geometric's batches of whole graphs, without importing it.

The library joins graphs by two methods of theirs. `__cat_dim__` gives the axis along which a tensor
is joined, and `__inc__` the increment that a graph adds to that tensor in all later graphs, as its
number of nodes does to `edge_index`. The same is done here, but for all graphs at once: the
library's loop over them would take longer than a small network's pass.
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
    grouped,
    host_tensor,
    size_buckets,
    stacked,
    unknown_indices,
)
from lightning_reliability.engine.kinds.example import Example, content_id
from lightning_reliability.engine.kinds.images import batch_fields
from lightning_reliability.noise.base import Noise, NoiseTraits, traits_of
from lightning_reliability.tensors.trees import is_graph, leaves, map_leaves, tensors_equal

# An example has three parts beside its graph's tensors. This one has a one for each undirected
# edge, and a noise on edges turns some of them to zero.
EDGES = "edges_kept"
# This one has the place in `EDGES` of each entry of `edge_index`.
_EDGE_PLACES = "<pair>"
# This one has a zero for each node, so that its length is their number.
_NODES = "<nodes>"
# Two numbers of nodes below this fit into one integer.
_MOST_NODES = 2**31
_ONE_PREDICTION_A_GRAPH = (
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

    @classmethod
    def of(cls, batch: Any, name: str, cat_dim: int | None) -> _Layout:
        """Work out the layout of the tensor `name` of a batch."""
        if cat_dim is None:
            return cls(axis=None, by_edge=False)
        axis = cat_dim % batch[name].ndim
        if "edge_index" not in batch:
            return cls(axis, by_edge=False)
        edges = batch["edge_index"].shape[1]
        if batch[name].shape[axis] != edges:
            return cls(axis, by_edge=False)
        # With as many nodes or graphs as edges, only its name can tell.
        return cls(axis, by_edge="edge" in name or edges not in (batch.num_nodes, batch.num_graphs))

    def with_axis_first(self, tensor: Tensor) -> Tensor:
        """Return one graph's tensor with the axis along which it joins as the first."""
        if self.axis is None:
            return tensor[None]
        return torch.atleast_1d(tensor).movedim(self.axis, 0)


def _increment_name(name: str) -> str:
    """Return the name of the part that holds the `__inc__` of the tensor `name`."""
    return f"<increment of {name}>"


@dataclass(frozen=True)
class Graphs(InputKind):
    """Inputs that are whole graphs. An example's tensors have the axis along which they join first.

    Attributes:
        layouts: How each of a graph's tensors is joined, by name.
    """

    layouts: dict[str, _Layout] = field(default_factory=dict)

    unaligned = "The graphs differ in shape, so their nodes and edges do not line up."

    @classmethod
    def of(cls, read: Reader, batch: Any, noisy: str | None, inputs: list[str]) -> Graphs:
        """Return the kind of batches like this one. The edges always count among the inputs."""
        graph = batch[0]
        layouts = {}
        for name, tensor in leaves(graph).items():
            if name not in batch:
                raise ValueError(f"The graphs' {name!r} cannot be joined. Leave it out.")
            layouts[name] = _Layout.of(batch, name, graph.__cat_dim__(name, tensor))
        return cls(
            read=read,
            template=map_leaves(batch, _without_values),
            names=list(layouts),
            inputs=[name for name in layouts if name in (*inputs, "edge_index", noisy)],
            noisy=noisy,
            layouts=layouts,
        )

    def under(self, noise: Noise) -> InputKind:
        if traits_of(noise).on_edges:
            return replace(self, noisy=EDGES, inputs=[*self.inputs, EDGES])
        if self.noisy == EDGES:
            raise ValueError("The graphs have no node features `x`. Use `EdgeDrop`, or `perturb=`.")
        return super().under(noise)

    def doubts(self, batch: Any) -> list[str]:
        examples = self.split(batch)
        stack = self.stack(examples, batch[self.names[0]].device)
        rebuilt = leaves(stack.collate(torch.arange(len(examples)), noisy=None))
        lost = [
            name
            for name, tensor in leaves(batch).items()
            if name not in rebuilt or not tensors_equal(tensor, rebuilt[name])
        ]
        if not lost:
            return []
        return [
            f"The batch's {lost} cannot be rebuilt from its graphs. Compute them inside the model."
        ]

    def split(self, batch: Any, indices: Indices = unknown_indices) -> list[Example]:
        if not self.holds(batch):
            return []
        targets = self.targets_of(batch)
        check_graphs(batch)
        target = next((name for name in self.names if batch[name] is targets), None)
        graphs = zip(indices(batch.num_graphs), batch.to_data_list(), strict=True)
        return [self._example(graph, index, target) for index, graph in graphs]

    def _example(self, graph: Any, index: int | None, target: str | None) -> Example:
        parts = self._tensors_and_increments(graph)
        if target is not None:
            parts[target] = parts[target][0]
        parts |= _edge_parts(parts)
        parts[_NODES] = torch.zeros(graph.num_nodes if "ptr" in self.template else 0)
        items = {name: entry for name, entry in graph.to_dict().items() if name not in parts}
        hashed = [parts[name] for name in self.inputs]
        if target is not None:
            hashed.append(parts[target])
        return Example(content_id(*hashed), index, parts, target, items)

    def _tensors_and_increments(self, graph: Any) -> dict[str, Tensor]:
        """Return a graph's tensors on the CPU, with the increment of each that has one."""
        parts = {}
        for name, layout in self.layouts.items():
            parts[name] = layout.with_axis_first(host_tensor(graph[name]))
            increment = graph.__inc__(name, graph[name])
            if isinstance(increment, Tensor) or increment:
                parts[_increment_name(name)] = host_tensor(torch.as_tensor(increment)).flatten()
        return parts

    def groups(self, examples: Iterable[Example], may_pad: bool) -> list[list[Example]]:
        measured_part = _NODES if self.noisy is None else self.noisy

        def size(example: Example) -> int:
            return len(example.parts[measured_part])

        alike = [list(examples)] if may_pad else grouped(examples, size)
        return [bucket for group in alike for bucket in size_buckets(group, size)]

    def stack(self, examples: Sequence[Example], device: torch.device) -> Stack:
        return GraphStack(self, examples, device)


def _without_values(name: str, leaf: Any) -> Any:
    return leaf.new_empty(0) if isinstance(leaf, Tensor) else leaf


def _edge_parts(parts: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return the parts `_EDGE_PLACES` and `EDGES` of a graph that has these other parts."""
    ends = parts.get("edge_index", torch.zeros(0, 2).long())
    is_bipartite = len(parts.get(_increment_name("edge_index"), ())) >= 2
    if not is_bipartite:
        # Both ends are among the same nodes, so the two directions make one edge.
        ends = ends.sort(1).values
    edge_codes = ends[:, 0] * _MOST_NODES + ends[:, 1]
    distinct_edges, places = edge_codes.unique(return_inverse=True)
    return {_EDGE_PLACES: places, EDGES: torch.ones(len(distinct_edges))}


class GraphStack(Stack):
    """A group of graphs.

    Each part but the target is padded to the largest graph's, and a collated batch leaves that
    padding out.
    """

    def __init__(self, kind: Graphs, examples: Sequence[Example], device: torch.device) -> None:
        super().__init__(kind, examples, device, parts={})
        self._layouts = kind.layouts
        self._increments = {name: self._stacked_increments(name) for name in kind.layouts}
        # For each padded part, a mask [graphs, entries] of what is no padding.
        self._masks: dict[str, Tensor] = {}
        for name in (*kind.layouts, EDGES, _EDGE_PLACES, _NODES):
            rows = [example.parts[name] for example in examples]
            if name == examples[0].target:
                self.parts[name] = torch.stack(rows).to(device)
                continue
            padded = self._padded(name, rows)
            sizes = torch.tensor([len(row) for row in rows])
            self.parts[name] = padded.to(device)
            self._masks[name] = (torch.arange(padded.shape[1]) < sizes[:, None]).to(device)

    def _padded(self, name: str, rows: list[Tensor]) -> Tensor:
        """Stack each graph's part `name`. Only features that get noise are not padded by zeros."""
        if name == self.noisy and name != EDGES:
            return stacked(rows)
        # One spare place lets graphs without edges still have a tensor.
        spare = rows[0].new_zeros(1, *rows[0].shape[1:])
        return pad_sequence([*rows, spare], batch_first=True)[:-1]

    def _stacked_increments(self, name: str) -> Tensor | None:
        """Return the graphs' increments of a tensor, or None if no graph has one.

        They are [graphs, 1], or have a column for each end of a bipartite graph's edges.
        """
        increments = [example.parts.get(_increment_name(name)) for example in self.examples]
        given = [increment for increment in increments if increment is not None]
        if not given:
            return None
        zero = torch.zeros_like(given[0])
        rows = [zero if increment is None else increment for increment in increments]
        return torch.stack(rows).to(self.device)

    def for_noise(self, traits: NoiseTraits) -> Tensor:
        clean = super().for_noise(traits)
        if traits.padding != "zeros":
            return clean
        mask = self._masks[str(self.noisy)]
        return clean * mask.view(*mask.shape, *[1] * (clean.ndim - 2))

    def collate(self, rows: Tensor, noisy: Tensor | None) -> Any:
        rows = rows.to(self.device)
        batch = copy.copy(self.template)
        if "ptr" in batch:
            nodes = self._masks[_NODES][rows]
            batch["batch"] = _graph_of_each_entry(nodes)
            batch["ptr"] = _starts(nodes)
        edges = self._edges_kept(rows, noisy)

        starts: dict[str, Tensor] = {}
        offsets: dict[str, Tensor | None] = {}
        for name, layout in self._layouts.items():
            part = noisy if name == self.noisy and noisy is not None else self.parts[name][rows]
            part, offsets[name] = self._renumbered(name, part, rows)
            if name not in self._masks:
                batch[name] = part
                starts[name] = torch.arange(len(rows) + 1)
                continue
            mask = edges if layout.by_edge else self._masks[name][rows]
            axis = 0 if layout.axis is None else layout.axis
            batch[name] = part[mask].movedim(0, axis).contiguous()
            starts[name] = _starts(mask)
            # The loader's `follow_batch` adds these two.
            if f"{name}_batch" in batch:
                batch[f"{name}_batch"] = _graph_of_each_entry(mask)
                batch[f"{name}_ptr"] = starts[name]
        for name in self.examples[0].items:
            entries = [self.examples[row].items[name] for row in rows.tolist()]
            batch[name] = sum(entries) if name == "num_nodes" else entries
            starts[name] = torch.arange(len(rows) + 1)
            offsets[name] = None

        # The library's `num_graphs` and `to_data_list` read these.
        batch._num_graphs = len(rows)
        batch._slice_dict = starts
        batch._inc_dict = offsets
        return batch

    def _edges_kept(self, rows: Tensor, noisy: Tensor | None) -> Tensor:
        """Return a mask [rows, edges] of the directed edges that exist and are not dropped."""
        exist = self._masks[_EDGE_PLACES][rows]
        if noisy is None or self.noisy != EDGES:
            return exist
        return exist & (noisy.gather(1, self.parts[_EDGE_PLACES][rows]) != 0)

    def _renumbered(self, name: str, part: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Add to each graph's part the increments of the graphs before it.

        Returns:
            The new part, and what was added, in the shape of the library's `_inc_dict`.
        """
        all_increments = self._increments[name]
        if all_increments is None:
            return part, torch.zeros_like(rows)
        increments = all_increments[rows]
        offsets = increments.cumsum(0) - increments
        if offsets.shape[1] == 1:
            return part + offsets.view(-1, *[1] * (part.ndim - 1)), offsets[:, 0]
        # Each column of the offsets goes with a column of the part's last axis.
        by_column = offsets.view(len(offsets), *[1] * (part.ndim - 2), -1)
        return part + by_column, offsets[..., None]


def _graph_of_each_entry(mask: Tensor) -> Tensor:
    """Return the graph that each entry of a mask [graphs, entries] belongs to, once joined."""
    return mask.nonzero()[:, 0]


def _starts(mask: Tensor) -> Tensor:
    """Return where each graph's entries start once they are joined, and where the last end."""
    return torch.nn.functional.pad(mask.sum(1).cumsum(0), (1, 0))


# The graphs that cannot be measured


def check_graphs(batch: Any) -> None:
    """Raise an error if a batch has graphs that cannot be measured. Any other batch passes."""
    if is_graph(batch):
        _check_one_prediction_a_graph(batch)
        _check_edges(batch)
    elif any(map(is_graph, batch_fields(batch).values())):
        raise ValueError(
            "The batch holds graphs beside other parts. Make those attributes of each graph, "
            "with the label as `y`, and load them with PyTorch Geometric's `DataLoader`."
        )


def _check_one_prediction_a_graph(batch: Any) -> None:
    if hasattr(batch, "node_types"):
        raise ValueError("Heterogeneous graphs are not supported. Use `to_homogeneous()` on each.")
    attributes = batch.to_dict()
    if "edge_label_index" in attributes or "edge_label" in attributes:
        raise ValueError(_ONE_PREDICTION_A_GRAPH.format(task="link prediction"))
    labels = attributes.get("y")
    is_a_single_graph = not hasattr(batch, "_slice_dict")
    if is_a_single_graph or (isinstance(labels, Tensor) and len(labels) != batch.num_graphs):
        raise ValueError(_ONE_PREDICTION_A_GRAPH.format(task="node prediction"))


def _check_edges(batch: Any) -> None:
    edges = batch.to_dict().get("edge_index")
    if edges is None:
        return  # Point clouds have none.
    if not isinstance(edges, Tensor) or edges.shape[:-1] != (2,) or edges.is_floating_point():
        got = f"{edges.dtype} {list(edges.shape)}" if isinstance(edges, Tensor) else repr(edges)
        raise ValueError(
            f"`edge_index` must be integers [2, edges], got {got}. Transpose a list of pairs."
        )
    if not _numbers_its_own_nodes(batch):
        return
    edge_counts = batch._slice_dict["edge_index"].diff()
    graph_of_edge = torch.arange(batch.num_graphs).repeat_interleave(edge_counts)
    graph_of_ends = torch.bucketize(edges.cpu().contiguous(), batch.ptr.cpu(), right=True) - 1
    is_stray = (graph_of_ends != graph_of_edge).any(0)
    if is_stray.any():
        graph = int(graph_of_edge[is_stray][0])
        raise ValueError(
            f"The `edge_index` of the batch's graph {graph} names a node that it does "
            "not have. Number each graph's nodes from 0, and set `num_nodes` if it has no `x`."
        )


def _numbers_its_own_nodes(batch: Any) -> bool:
    """Return whether both ends of an edge are among the same nodes, unlike a bipartite graph's."""
    offsets = batch._inc_dict["edge_index"]
    if "ptr" not in batch or not isinstance(offsets, Tensor):
        return False
    return offsets.cpu().equal(batch.ptr[:-1].cpu())
