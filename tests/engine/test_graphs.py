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
    for at, each in enumerate(graphs):
        each.update(
            {"pos": torch.randn(each.num_nodes, 2), "mass": torch.tensor([at]), "name": "a"}
        )
    batch = Batch.from_data_list(graphs)
    collator = Graphs.of(lambda each: (each, each.y), batch, "x", ["x"])
    stack, rows = collator.stack(collator.split(batch, range), torch.device("cpu")), [2, 1, 1, 0]
    ours, theirs = stack.collate(torch.tensor(rows), None), Batch.from_data_list(batch[rows])
    for made, right in ((ours, theirs), (ours[3], theirs[3])):
        assert set(made.keys()) == set(right.keys())
        assert all(torch.equal(made[k], v) for k, v in right.to_dict().items() if k != "name")


def test_training_is_untouched():
    def fitted(*callbacks):
        torch.manual_seed(0)
        module, data = Task(), GraphLoader(rings(), 5, shuffle=True)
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

    clouds = [Data(pos=each.x, y=each.y) for each in rings()]
    logged, _ = validated(Clouds(), GraphLoader(clouds, 5, follow_batch=["pos"]), lr.Gaussian(1.0))
    assert logged[KEY] == pytest.approx(log10_tail(3), abs=0.15)
