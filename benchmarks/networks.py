"""The networks under test, trained on the bundled digits, with reference values for a panel."""

import time
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

import lightning_reliability as lr
from examples.digits import load_digits, mlp


def cnn() -> nn.Sequential:
    layers: list[nn.Module] = []
    for inputs, outputs, stride in ((1, 16, 1), (16, 32, 2), (32, 32, 2)):
        layers += [nn.Conv2d(inputs, outputs, 3, stride, 1), nn.BatchNorm2d(outputs), nn.SiLU()]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(32 * 7 * 7, 10))


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = outputs // inputs
        first = [nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False), nn.BatchNorm2d(outputs)]
        second = [nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False), nn.BatchNorm2d(outputs)]
        self.branch = nn.Sequential(*first, nn.ReLU(), *second)
        self.shortcut = nn.Conv2d(inputs, outputs, 1, stride) if stride > 1 else nn.Identity()

    def forward(self, x: Tensor) -> Tensor:
        return torch.relu(self.shortcut(x) + self.branch(x))


def resnet() -> nn.Sequential:
    """Twenty layers: three stages of three residual blocks, with 16, 32 and 64 channels."""
    layers: list[nn.Module] = [nn.Conv2d(1, 16, 3, 1, 1, bias=False), nn.BatchNorm2d(16), nn.ReLU()]
    for inputs, width in ((16, 16), (16, 32), (32, 64)):
        layers += [Block(inputs, width), Block(width, width), Block(width, width)]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10))


class Transformer(nn.Module):
    """A vision transformer of four layers, on 16 patches."""

    def __init__(self) -> None:
        super().__init__()
        self.patches, self.places = nn.Conv2d(1, 64, 7, 7), nn.Parameter(torch.randn(16, 64) / 10)
        layer = nn.TransformerEncoderLayer(64, 4, 128, 0, "gelu", batch_first=True, norm_first=True)
        self.layers = nn.TransformerEncoder(layer, 4, nn.LayerNorm(64), False)
        self.head = nn.Linear(64, 10)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.layers(self.patches(x).flatten(2).mT + self.places).mean(1))


# Each network with the radius of its uniform noise.
NETWORKS = {
    "MLP": (mlp, 0.18),
    "CNN": (cnn, 0.2),
    "ResNet": (resnet, 0.1),
    "Transformer": (Transformer, 0.15),
}


@dataclass
class Case:
    name: str
    model: nn.Module
    radius: float
    x: Tensor
    y: Tensor

    @property
    def noise(self) -> lr.Uniform:
        return lr.Uniform(self.radius, bounds=(0, 1))

    def estimate(self, estimator: str | lr.Estimator, seed: int = 0) -> lr.Estimate:
        return lr.failure_probability(
            self.model, self.x, self.y, noise=self.noise, estimator=estimator, seed=seed
        )


def trained(name: str, epochs: int, device: str) -> tuple[Case, float]:
    """The network with the held-out digits, and the seconds that its last epoch took."""
    torch.manual_seed(0)
    (train, test), (build, radius) = load_digits(), NETWORKS[name]
    model, batches = build().to(device), DataLoader(train, 64, shuffle=True)
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * len(batches))
    for _ in range(epochs):
        start = time.perf_counter()
        for x, y in batches:
            optimizer.zero_grad()
            loss = nn.functional.cross_entropy(model(x.to(device)), y.to(device))
            loss.backward()
            optimizer.step()
            schedule.step()
        loss.item()  # Waits for the device.
        seconds = time.perf_counter() - start
    held_out = (tensor.to(device) for tensor in test.tensors)
    return Case(name, model.eval().requires_grad_(False), radius, *held_out), seconds


def spread_over_depths(case: Case, count: int) -> Case:
    """Of the first inputs, those nearest to evenly spaced depths from 1e-3 to 1e-25."""
    pool = max(64, 3 * count)
    first = replace(case, x=case.x[:pool], y=case.y[:pool])
    rough, rows = first.estimate(lr.Auto(max_calls=500), seed=1000).log10_p, []
    rough[rough < -27] = torch.inf  # Near the floor, clamping would hide errors.
    for depth in torch.linspace(-3, -25, count):
        rows.append(int((rough - depth).abs().argmin()))
        rough[rows[-1]] = torch.inf
    return Case(case.name, case.model, case.radius, case.x[rows], case.y[rows])


def reference(case: Case) -> tuple[Tensor, float]:
    """The mean of long runs of two unrelated methods, and their largest disagreement in decades.

    A method that misses a region ends too low. So where they are a decade apart, the higher counts.
    """
    calls, particles = (20_000, 64) if case.name == "ResNet" else (40_000, 256)
    tilt = case.estimate(lr.AnnealedTilt(tolerance=0.02, max_calls=calls), seed=1001)
    smc = case.estimate(lr.TemperedSMC(num_particles=particles), seed=1002)
    weights = torch.stack([(e.log10_upper - e.log10_lower).clamp(max=9) ** -2 for e in (tilt, smc)])
    values = torch.stack([tilt.log10_p, smc.log10_p])
    mean = (weights * values).sum(0) / weights.sum(0)
    disagreement = (tilt.log10_p - smc.log10_p).abs()
    return mean.where(disagreement < 1, values.amax(0)), float(disagreement.max())
