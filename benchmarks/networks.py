"""The networks under test, trained on the bundled digits, with reference values for a panel."""

from dataclasses import dataclass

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


# Each network with the radius of its uniform noise.
NETWORKS = {"MLP": (mlp, 0.18), "CNN": (cnn, 0.2)}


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


def trained(name: str, epochs: int) -> Case:
    """The network, with the first 64 held-out digits."""
    torch.manual_seed(0)
    (train, test), (build, radius) = load_digits(), NETWORKS[name]
    model = build()
    optimizer = torch.optim.Adam(model.parameters())
    for _ in range(epochs):
        for x, y in DataLoader(train, 64, shuffle=True):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(x), y).backward()
            optimizer.step()
    return Case(name, model.eval().requires_grad_(False), radius, *test[:64])


def spread_over_depths(case: Case, count: int) -> Case:
    """The inputs nearest to evenly spaced depths from 1e-3 to 1e-25."""
    rough, rows = case.estimate("auto", seed=1000).log10_p, []
    rough[rough < -27] = torch.inf  # Near the floor, clamping would hide errors.
    for depth in torch.linspace(-3, -25, count):
        rows.append(int((rough - depth).abs().argmin()))
        rough[rows[-1]] = torch.inf
    return Case(case.name, case.model, case.radius, case.x[rows], case.y[rows])


def reference(case: Case) -> tuple[Tensor, float]:
    """The mean of long runs of two unrelated methods, and their largest disagreement in decades."""
    tilt = case.estimate(lr.AnnealedTilt(tolerance=0.02, max_calls=50_000), seed=1001)
    smc = case.estimate(lr.TemperedSMC(num_particles=256), seed=1002)
    weights = torch.stack([(e.log10_upper - e.log10_lower).clamp(max=9) ** -2 for e in (tilt, smc)])
    values = torch.stack([tilt.log10_p, smc.log10_p])
    return (weights * values).sum(0) / weights.sum(0), float(values.diff(dim=0).abs().max())
