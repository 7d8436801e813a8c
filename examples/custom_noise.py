"""Three uses of CustomNoise: a Rosenblatt map, a normalising flow, and an image corruption."""

import math

import torch
from torch import Tensor, nn

from digits import load_digits, mlp
from lightning_reliability import CustomNoise, Estimate, failure_probability


def dependent_point(u: Tensor, _: Tensor) -> Tensor:
    """A Rosenblatt map: each coordinate's conditional quantile, given those before it.

    x is Student's t with two degrees of freedom and scale 0.5; y is N(x, 0.5²); z is N(x, 0.5²).
    """
    tail = torch.special.log_ndtr(u[:, 0]) + torch.special.log_ndtr(-u[:, 0])
    x = 0.5 * torch.erf(u[:, 0] / math.sqrt(2)) * (-(tail + math.log(2)) / 2).exp()
    return torch.stack([x, x + 0.5 * u[:, 1], x + 0.5 * u[:, 2]], 1)


def inside_torus(point: Tensor, _: None = None) -> Tensor:
    return 1 - (point[:, :2].norm(dim=1) - 3) ** 2 - point[:, 2] ** 2


def correlated_torus(estimator: str = "pi-mais") -> Estimate:
    noise = CustomNoise(dependent_point)
    return failure_probability(
        nn.Identity(), torch.zeros(1, 3), noise=noise, score=inside_torus, estimator=estimator
    )


class Flow(nn.Module):
    """An autoregressive flow in the plane: the first coordinate places and scales the second."""

    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Parameter(torch.zeros(2))
        self.second = nn.Sequential(nn.Linear(1, 32), nn.Tanh(), nn.Linear(32, 2))

    def forward(self, u: Tensor) -> Tensor:
        a = self.first[0] + self.first[1].exp() * u[:, :1]
        shift, log_scale = self.second(a).split(1, 1)
        return torch.cat([a, shift + log_scale.exp() * u[:, 1:]], 1)

    def loss(self, errors: Tensor) -> Tensor:
        """The negative log-likelihood, up to a constant."""
        a, b = errors.split(1, 1)
        shift, log_scale = self.second(a).split(1, 1)
        u = torch.cat([(a - self.first[0]) / self.first[1].exp(), (b - shift) / log_scale.exp()], 1)
        return u.square().sum(1).mean() / 2 + self.first[1] + log_scale.mean()


def learned_sensor_errors() -> Estimate:
    """Fit a flow to simulated, banana-shaped errors, and ask how often their sum passes 6."""
    a = torch.randn(4000)
    errors, flow = torch.stack([a, 0.3 * a**2 + 0.3 * torch.randn(4000)], 1), Flow()
    optimizer = torch.optim.Adam(flow.parameters(), 0.02)
    for _ in range(400):
        optimizer.zero_grad()
        flow.loss(errors).backward()
        optimizer.step()
    noise = CustomNoise(lambda u, x: x + flow(u))
    return failure_probability(
        lambda x: x.sum(1), torch.zeros(1, 2), noise=noise, score=lambda total, _: total - 6
    )


def rotate_and_brighten(u: Tensor, images: Tensor) -> Tensor:
    """Two latents an image: a turn with a spread of 6 degrees, and a brightness of 0.05."""
    cos, sin = (u[:, 0] * math.radians(6)).cos(), (u[:, 0] * math.radians(6)).sin()
    matrices = torch.stack([cos, -sin, 0 * cos, sin, cos, 0 * cos], 1).view(-1, 2, 3)
    grid = nn.functional.affine_grid(matrices, list(images.shape), align_corners=False)
    turned = nn.functional.grid_sample(images, grid, align_corners=False)
    return (turned + 0.05 * u[:, 1].view(-1, 1, 1, 1)).clamp(0, 1)


def corrupted_digits() -> Estimate:
    (train, test), network = load_digits(), mlp()
    optimizer = torch.optim.Adam(network.parameters())
    for x, y in list(torch.utils.data.DataLoader(train, 64)) * 5:
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(x), y).backward()
        optimizer.step()
    noise = CustomNoise(rotate_and_brighten, latent_shape=2)
    return failure_probability(network, *test[:6], noise=noise, p_min=1e-12)


def main() -> None:
    torch.manual_seed(0)
    for example in (correlated_torus, learned_sensor_errors, corrupted_digits):
        print(example.__name__.replace("_", " "), example(), sep="\n", end="\n\n")


if __name__ == "__main__":
    main()
