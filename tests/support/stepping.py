"""Modules whose validation step is any function, around a network with known probabilities."""

import dataclasses

import lightning.pytorch as pl
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, default_collate
from torchmetrics.classification import MulticlassAccuracy

import lightning_reliability as lr
from training import trainer


class Net(nn.Module):
    """Class 0 leads by four standard deviations of unit noise on rows that sum to zero."""

    def forward(self, x, gain=1):
        margin = 4 + (x * gain).flatten(1).sum(1) / 4
        return torch.stack([margin, 0 * margin], 1)


class Ladder(nn.Module):
    """Class 0 falls behind one rival at 2 standard deviations, and behind another at 4."""

    def forward(self, x):
        z = x.sum(1) / 4
        return torch.stack([z, 0 * z - 2, 0 * z - 4, 0 * z - 30], 1)


class Wrapping(nn.Module):
    def __init__(self, wrap):
        super().__init__()
        self.net, self.wrap = Net(), wrap

    def forward(self, x):
        return self.wrap(self.net(x))


class Judging(Net):
    def __init__(self, with_outputs):
        super().__init__()
        self.with_outputs = with_outputs

    def forward(self, x, y):
        z = super().forward(x)
        return (cross_entropy(z, y), z) if self.with_outputs else cross_entropy(z, y)


class OwnLoss(nn.Module):
    def forward(self, logits, labels):
        return -logits.log_softmax(1).gather(1, labels[:, None])


class Bare(pl.LightningModule):
    def __init__(self, step):
        super().__init__()
        self.step, self.net, self.other, self.flatten = step, Net(), Net(), nn.Flatten()
        self.as_dict = Wrapping(lambda z: {"features": -z, "scores": z})
        self.as_tuple = Wrapping(lambda z: (z.sum(), -z, z))
        self.lone = Wrapping(lambda z: -z[:, 0])
        self.steps = Wrapping(lambda z: torch.stack([-z, z], 1))
        self.with_loss, self.only_loss = Judging(True), Judging(False)
        self.own_loss, self.accuracy, self.dropout = OwnLoss(), MulticlassAccuracy(2), nn.Dropout()

    def validation_step(self, batch):
        self.step(self, batch)


class Full(Bare):
    def forward(self, x, gain=1):
        return self.net(x, gain)


class LearnsNothing:
    """Lets a module be fitted, and stay as it is."""

    def training_step(self, batch):
        return None

    def configure_optimizers(self):
        return torch.optim.SGD([torch.zeros(1, requires_grad=True)], 0.1)


@dataclasses.dataclass
class Sample:
    answer: torch.Tensor
    signal: torch.Tensor


def rows(count=40):
    x = torch.randn(count, 16)
    return x - x.mean(1, keepdim=True), torch.zeros(count, dtype=torch.long)


def validated(step, arrange=lambda x, y: (x, y), kind=Bare, noise=1.0, data=None, **options):
    samples = list(zip(*(data or rows()), strict=True))
    loader = DataLoader(samples, 10, collate_fn=lambda batch: arrange(*default_collate(batch)))
    watcher = lr.ReliabilityMonitor(lr.Gaussian(noise), **{"num_inputs": 8, **options})
    return trainer(watcher).validate(kind(step), loader, verbose=False)[0], watcher


def rows_at(z):
    """Rows of class 0 that lie `z` standard deviations from failure under `Net`."""
    x, y = rows(len(z))
    return x + (z[:, None] - 4) / 4, y
