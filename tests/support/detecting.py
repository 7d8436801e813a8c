"""A detector with known probabilities, and its batches."""

import lightning.pytorch as pl
import torch
from torch import nn
from torch.utils.data import DataLoader

BOXES = torch.tensor([[0.0, 0, 4, 4], [5, 0, 9, 4], [0, 5, 4, 9]])
LABELS = torch.tensor([1, 2, 1])


class Detector(nn.Module):
    """A box's logit is `levels` plus its channel's sum, which unit noise moves by one deviation."""

    def __init__(self, levels=(3.0, 9.0, -19.0), drift=0.0):
        super().__init__()
        self.levels, self.drift = nn.Parameter(torch.tensor(levels)), drift

    def read(self, image):
        z = image.flatten(1).sum(1) / image[0].numel() ** 0.5
        return BOXES + self.drift * z[0] * torch.tensor([1, 0, 1, 0]), self.levels + z

    def forward(self, images):
        return [
            {"boxes": boxes[kept], "scores": logits.sigmoid()[kept], "labels": LABELS[kept]}
            for boxes, logits in map(self.read, images)
            for kept in [logits > -3]
        ]


class Task(pl.LightningModule):
    def __init__(self, net=None):
        super().__init__()
        self.net = net or Detector()

    def training_step(self, batch):
        return -self.net.read(batch[0][0])[1][0] + torch.rand(())

    def validation_step(self, batch):
        self.log("boxes", float(len(self.net(list(batch[0]))[0]["boxes"])), batch_size=1)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def scenes(count=12):
    """Images of two sizes whose channels sum to zero, each with the first two boxes."""
    generator = torch.Generator().manual_seed(0)
    images = [torch.randn(3, 10, 10 + at % 2, generator=generator) for at in range(count)]
    target = {"boxes": BOXES[:2], "labels": LABELS[:2]}
    return [(x - x.mean((1, 2), keepdim=True), dict(target)) for x in images]


def as_lists(rows):
    return tuple(zip(*rows, strict=True))


def batches(rows=None):
    return DataLoader(scenes() if rows is None else rows, 4, collate_fn=as_lists)
