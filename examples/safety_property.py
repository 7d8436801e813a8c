"""A safety property over input boxes: a learned brake controller must brake hard enough."""

import torch
from torch import Tensor, nn

from lightning_reliability import Uniform, failure_probability

# Speed (m/s), gap (m) and the road's grip, from the lower to the upper corner of each box.
BOXES = {
    "city": ([5.0, 22.0, 0.6], [15.0, 60.0, 1.0]),
    "country": ([14.0, 30.0, 0.6], [25.0, 100.0, 1.0]),
    "wet, at the edge of the training data": ([10.0, 40.0, 0.42], [22.0, 100.0, 0.7]),
}
TYPICAL = torch.tensor([30.0, 100.0, 1.0])


def needed(state: Tensor) -> Tensor:
    """The share of full braking that just stops the car within the gap."""
    speed, gap, grip = state.unbind(1)
    return speed**2 / (2 * 9.81 * grip * gap)


def train_controller() -> nn.Module:
    """Imitate the needed braking plus a small reserve, on roads with a grip of 0.5 or more."""
    network = nn.Sequential(
        nn.Linear(3, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1)
    )
    low, high = torch.tensor([0.0, 20.0, 0.5]), torch.tensor([28.0, 130.0, 1.0])
    optimizer = torch.optim.Adam(network.parameters(), 0.01)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 1500)
    for _ in range(1500):
        state = low + (high - low) * torch.rand(256, 3)
        loss = (network(state / TYPICAL)[:, 0] - needed(state) - 0.05).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return network


def main() -> None:
    torch.manual_seed(0)
    controller = train_controller()
    low, high = torch.tensor(list(BOXES.values())).unbind(1)

    # A box is its centre with uniform noise, and the property is a margin that must stay negative.
    estimate = failure_probability(
        lambda state: needed(state) - controller(state / TYPICAL)[:, 0],
        (low + high) / 2,
        noise=Uniform((high - low) / 2),
        score=lambda shortfall, _: shortfall,
    )
    print(estimate)
    for name, found, state in zip(BOXES, estimate.found, estimate.counterexamples, strict=True):
        where = ", ".join(f"{value:.2f}" for value in state)
        print(f"{name}: " + (f"brakes too little at {where}" if found else "no violation found"))


if __name__ == "__main__":
    main()
