"""A small U-Net that learns to find discs and squares, with a border that has no labels."""

import torch
from torch import nn

IGNORED = 255


def scenes(count, size):
    axis = torch.arange(size) / size
    labels = torch.zeros(count, size, size, dtype=torch.long)
    for kind, norm in ((1, torch.hypot), (2, torch.maximum)):
        x, y, radius = torch.rand(3, count, 1, 1)
        across, down = (axis[:, None] - 0.2 - 0.6 * x).abs(), (axis - 0.2 - 0.6 * y).abs()
        labels[norm(across, down) < 0.15 + 0.1 * radius] = kind
    images = 0.35 + 0.15 * labels + 0.12 * torch.randn(count, size, size)
    labels[:, :2] = IGNORED
    return images.clamp(0, 1)[:, None], labels


def block(inputs, outputs):
    return nn.Sequential(
        nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU()
    )


class UNet(nn.Module):
    def __init__(self, width=6):
        super().__init__()
        self.down = block(1, width)
        self.bottom = nn.Sequential(
            nn.MaxPool2d(2), block(width, width), block(width, width), nn.Upsample(scale_factor=2)
        )
        self.up = nn.Sequential(block(2 * width, width), nn.Conv2d(width, 3, 1))

    def forward(self, x):
        fine = self.down(x)
        return self.up(torch.cat([fine, self.bottom(fine)], 1))


def trained_unet(size, steps=120):
    network = UNet()
    optimizer = torch.optim.Adam(network.parameters(), 0.02)
    for _ in range(steps):
        x, y = scenes(8, size)
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(x), y, ignore_index=IGNORED).backward()
        optimizer.step()
    return network.eval()
