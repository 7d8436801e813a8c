"""PyTorch Geometric's batches of whole graphs."""

import math

import pytest
import torch
from scipy import stats
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

import lightning_reliability as lr
from graphs import Batch, Data, GraphLoader, Net, Task, ring, rings
from known import log10_tail
from lightning_reliability.engine.kinds.graphs import Graphs
from training import KEY, trainer

FEW = {"num_inputs": 4, "budget": 12_000}


def validated(module, data, noise, **options):
    watcher = lr.ReliabilityMonitor(noise, **{**FEW, **options})
    return trainer(watcher).validate(module, data, verbose=False)[0], watcher


@pytest.mark.parametrize("scale", [1, 0.75])
def test_noise_on_the_node_features(scale):
    logged, _ = validated(Task(scale), GraphLoader(rings(name="a"), 5), lr.Gaussian(1.0))
    assert logged[KEY] == pytest.approx(log10_tail(3 / scale), abs=0.15)


def test_edges_go_in_both_directions_and_with_their_attributes():
    logged, watcher = validated(Task(), GraphLoader(rings(), 5), lr.EdgeDrop(0.02))
    assert logged[KEY] == pytest.approx(math.log10(0.02 * stats.binom.sf(1, 9, 0.02)), abs=0.1)
    assert (watcher.latest().estimate.counterexamples.sum(1) <= 7).all()
    assert watcher.report("report.html")


def test_evaluate_with_two_noises_and_groups():
    class Whole(Net):
        def forward(self, data):
            assert data.num_graphs == len(data.y)
            return super().forward(data.x, data.edge_index, data.edge_attr, data.batch)

    noises = {"features": lr.Gaussian(1.0), "edges": lr.EdgeDrop(0.2)}
    for net in (Net(), Whole()):
        data = GraphLoader(rings(site="north"), 5)
        result = lr.evaluate(net, data, noises, group_by="site", progress_bar=False, **FEW)
        assert result.figures("features")["mean_log10_p"] == pytest.approx(log10_tail(3), abs=0.15)
        rate = result.groups("edges")["north"]["population_error_rate"]
        assert rate == pytest.approx(0.2 * stats.binom.sf(1, 9, 0.2), rel=0.3)


def test_collating_gives_the_library_s_own_batch():
    bare = Data(torch.ones(2, 3), torch.zeros(2, 0).long(), torch.zeros(0, 1), torch.tensor([1]))
    graphs = [ring(2), bare, ring()]
    for at, graph in enumerate(graphs):
        graph.update(
            {"pos": torch.randn(graph.num_nodes, 2), "mass": torch.tensor([at]), "name": "a"}
        )
    batch = Batch.from_data_list(graphs)
    collator = Graphs.of(lambda graphs: (graphs, graphs.y), batch, "x", ["x"])
    stack = collator.stack(collator.split(batch, range), torch.device("cpu"))
    rows = [2, 1, 1, 0]
    ours = stack.collate(torch.tensor(rows), None)
    theirs = Batch.from_data_list(batch[rows])
    for made, right in ((ours, theirs), (ours[3], theirs[3])):
        assert set(made.keys()) == set(right.keys())
        assert all(torch.equal(made[k], v) for k, v in right.to_dict().items() if k != "name")


def test_training_is_untouched():
    def fitted(*callbacks):
        torch.manual_seed(0)
        module = Task()
        data = GraphLoader(rings(), 5, shuffle=True)
        trainer(*callbacks).fit(module, data, GraphLoader(rings(), 5))
        return module.net.lead.item()

    watcher = lr.ReliabilityMonitor(lr.Gaussian(1.0), **FEW)
    assert fitted(watcher) == fitted()
    assert len(watcher.history) == 8


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": torch.zeros(10).long()}, "node prediction.*k_hop_subgraph"),
        ({"edge_label": torch.ones(3)}, "link prediction"),
        ({"edge_index": torch.tensor([[0], [10]])}, "names a node that it does not have"),
        ({"edge_index": torch.ones(2, 20)}, "must be integers"),
        ({"edge_index": torch.ones(20, 2).long()}, "Transpose"),
    ],
)
def test_what_is_refused(change, message):
    data = GraphLoader([ring().update(change) for _ in range(4)], 4)
    with pytest.raises(ValueError, match=message):
        validated(Task(), data, lr.Gaussian(1.0))


def test_one_large_graph_is_refused():
    with pytest.raises(ValueError, match="node prediction"):
        validated(Task(), DataLoader([ring()], collate_fn=lambda rows: rows[0]), lr.Gaussian(1.0))


def test_graphs_beside_other_parts_are_refused():
    with pytest.raises(ValueError, match="beside other parts"):
        validated(Task(), GraphLoader([(ring(), 0)] * 4, 2), lr.Gaussian(1.0))


def test_graphs_of_one_size_through_unpack():
    logged, _ = validated(
        Task(),
        GraphLoader([ring() for _ in range(8)], 4),
        lr.Gaussian(1.0),
        unpack=lambda data: (data.x.view(-1, 30), data.y),
        forward=lambda _, x: torch.stack([2 + x.sum(1) / 30**0.5, 0 * x[:, 0]], 1),
    )
    assert logged[KEY] == pytest.approx(log10_tail(2), abs=0.15)


def test_point_clouds_and_followed_batches():
    class Clouds(Task):
        def validation_step(self, data):
            points = data.pos_batch.bincount()
            sums = data.pos.new_zeros(len(points)).index_add(0, data.pos_batch, data.pos.sum(1))
            level = sums / (3 * points).sqrt() + 3
            cross_entropy(torch.stack([level, 0 * level], 1), data.y)

    clouds = [Data(pos=graph.x, y=graph.y) for graph in rings()]
    logged, _ = validated(Clouds(), GraphLoader(clouds, 5, follow_batch=["pos"]), lr.Gaussian(1.0))
    assert logged[KEY] == pytest.approx(log10_tail(3), abs=0.15)


class Pair(Data):
    """Two graphs, as for matching them. Neither has the name `x`."""

    def __inc__(self, key, value, *args, **kwargs):
        sides = {"edge_index_s": self.x_s, "edge_index_t": self.x_t}
        return len(sides[key]) if key in sides else super().__inc__(key, value, *args, **kwargs)


class Bipartite(Data):
    def __inc__(self, key, value, *args, **kwargs):
        return torch.tensor([[len(self.x)], [len(self.x_t)]]) if key == "edge_index" else 0


class Clustered(Data):
    """Nodes belong to clusters, and `summary` gets a new axis in a batch."""

    def __inc__(self, key, value, *args, **kwargs):
        return int(value.max()) + 1 if key == "cluster" else super().__inc__(key, value)

    def __cat_dim__(self, key, value, *args, **kwargs):
        return None if key == "summary" else super().__cat_dim__(key, value)


def pair(first, second):
    sides = {"x_s": first.x, "x_t": second.x}
    return Pair(**sides, edge_index_s=first.edge_index, edge_index_t=second.edge_index, y=first.y)


def bipartite(first, second):
    return Bipartite(first.x, first.edge_index, y=first.y, x_t=second.x)


def clustered(first, second):
    # In the first graph there are as many clusters as nodes, so one graph cannot show the rule.
    cluster = torch.arange(first.num_nodes) // (first.num_nodes - 9)
    return Clustered(first.x, first.edge_index, y=first.y, cluster=cluster, summary=second.x[:2])


@pytest.mark.parametrize("make", [pair, bipartite, clustered])
@pytest.mark.filterwarnings("ignore:Unable to accurately infer 'num_nodes'")
def test_graphs_with_rules_of_their_own_are_joined_by_those(make):
    graphs = [make(ring(at), ring(5 - at)) for at in range(4)]
    noisy = "x_s" if make is pair else "x"
    batch = Batch.from_data_list(graphs, follow_batch=[noisy])
    kind = Graphs.of(lambda graphs: (graphs, graphs.y), batch, noisy, [noisy])
    rows = [3, 1, 1, 0]
    ours = kind.stack(kind.split(batch), torch.device("cpu")).collate(torch.tensor(rows), None)
    theirs = Batch.from_data_list([graphs[row] for row in rows], follow_batch=[noisy])
    for made, right in ((ours, theirs), (ours[1], theirs[1])):
        assert set(made.keys()) == set(right.keys())
        assert all(torch.equal(made[key], value) for key, value in right.to_dict().items())


@pytest.mark.filterwarnings("ignore:Unable to accurately infer 'num_nodes'")
def test_a_pair_of_graphs_is_measured():
    class Matching(Task):
        def validation_step(self, data):
            weights = torch.tensor([10.0, *[1] * 9]).repeat(2 * data.num_graphs)[:, None]
            cross_entropy(self.net(data.x_s, data.edge_index_s, weights, data.x_s_batch), data.y)

    data = GraphLoader([pair(graph, ring()) for graph in rings()], 5, follow_batch=["x_s"])
    logged, _ = validated(Matching(), data, lr.Gaussian(1.0), perturb="x_s")
    assert logged[KEY] == pytest.approx(log10_tail(3), abs=0.15)
