"""PyTorch Geometric's batches of whole graphs."""

import math
import warnings

import lightning.pytorch as pl
import pytest
import torch
from scipy import stats
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

import lightning_reliability as lr
from known import log10_tail
from lightning_reliability.monitor.batch.graphs import GraphCollator
from training import KEY, trainer

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It scripts functions with `torch.jit` on import.
    from torch_geometric.data import Batch, Data
    from torch_geometric.loader import DataLoader as GraphLoader

FEW = {"num_inputs": 4, "budget": 12_000}


def ring(lone=0, **extra):
    """Ten undirected edges, of which the first weighs 10, and features that sum to zero."""
    x, ends = torch.randn(10 + lone, 3), torch.stack([torch.arange(10), torch.arange(10).roll(1)])
    weights = torch.tensor([10.0, *[1] * 9]).repeat(2)[:, None]
    return Data(
        x - x.mean(), torch.cat([ends, ends.flip(0)], 1), weights, torch.tensor([0]), **extra
    )


def rings(**extra):
    return [ring(at % 4, **extra) for at in range(16)]


class Net(nn.Module):
    """It fails three deviations of unit noise away, or without the heavy edge and two more."""

    def __init__(self):
        super().__init__()
        self.lead = nn.Parameter(torch.tensor(3.0))

    def forward(self, x, edge_index, edge_attr, batch):
        nodes = batch.bincount()
        zeros = x.new_zeros(len(nodes))
        level = zeros.index_add(0, batch, x.sum(1)) / (3 * nodes).sqrt() + self.lead
        weight = zeros.index_add(0, batch[edge_index[0]], edge_attr[:, 0]) / 2
        return torch.stack([level + (weight - 19) * 3 / 11.5, zeros], 1)


class Task(pl.LightningModule):
    def __init__(self, scale=1):
        super().__init__()
        self.net, self.scale = Net(), scale

    def training_step(self, data):
        x = data.x if self.scale == 1 else self.scale * data.x
        return cross_entropy(self.net(x, data.edge_index, data.edge_attr, data.batch), data.y)

    def validation_step(self, data):
        self.log("loss", self.training_step(data), batch_size=data.num_graphs)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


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
    collator = GraphCollator.of(lambda each: (each, each.y), batch, "x", ["x"])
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
