"""Graphs, and a network on them with known probabilities."""

import warnings

import lightning.pytorch as pl
import torch
from torch import nn
from torch.nn.functional import cross_entropy

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # It scripts functions with `torch.jit` on import.
    from torch_geometric.data import Batch, Data  # noqa: F401
    from torch_geometric.loader import DataLoader as GraphLoader  # noqa: F401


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
