"""A learned controller in closed loop: how likely are gusts to tip an inverted pendulum over?"""

import torch
from torch import Tensor, nn

from lightning_reliability import Estimate, Gaussian, MonteCarlo, failure_probability

STEPS = 30
STEP_SECONDS = 0.05
# Torques are given as the angular accelerations that they cause, in rad/s².
GRAVITY = 10.0
MOTOR_LIMIT = 4.0
GUST_STD = 1.5
SAFE_ANGLE = 0.4  # About where gravity overcomes the motor.
# The angle (rad) and the angular speed (rad/s) at the start.
STARTS = {
    "leaning and falling": (0.18, 0.3),
    "leaning": (0.23, 0.0),
    "pushed": (0.0, -0.6),
    # The likeliest failure is an overshoot to the far side. No slope leads there, so it is flagged.
    "nearly upright": (0.1, 0.0),
}
PLAIN_DRAWS = 1_000_000


class ClosedLoop(nn.Module):
    """A pendulum with its controller, as a function from the start and the gusts to the angles."""

    def __init__(self) -> None:
        super().__init__()
        self.controller = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))

    def forward(self, start: Tensor, gusts: Tensor) -> Tensor:
        angle, speed = start.unbind(1)
        angles = []
        for gust in gusts.unbind(1):
            command = self.controller(torch.stack([angle, speed], 1))[:, 0]
            torque = MOTOR_LIMIT * command.clamp(-1, 1)
            speed = speed + STEP_SECONDS * (GRAVITY * angle.sin() + torque + gust)
            angle = angle + STEP_SECONDS * speed
            angles.append(angle)
        return torch.stack(angles, 1)


def train_closed_loop() -> ClosedLoop:
    """Teach the controller to keep the angle small, by gradients through the rollout."""
    loop = ClosedLoop()
    optimizer = torch.optim.Adam(loop.parameters(), 0.03)
    for _ in range(100):
        start = 0.4 * (torch.rand(64, 2) - 0.5)
        loss = loop(start, GUST_STD * torch.randn(64, STEPS)).square().mean().log()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return loop


def beyond_the_safe_angle(angles: Tensor, _: None) -> Tensor:
    return angles.abs().amax(1) - SAFE_ANGLE


def chance_of_tipping(loop: ClosedLoop, starts: Tensor, estimator: str | MonteCarlo) -> Estimate:
    """Each start is an input, and the noise goes on its gusts, which are otherwise zero."""
    calm = torch.zeros(len(starts), STEPS)
    noise = Gaussian(GUST_STD)
    return failure_probability(
        loop,
        (starts, calm),
        noise=noise,
        perturb=1,
        score=beyond_the_safe_angle,
        estimator=estimator,
    )


def interval(estimate: Estimate, row: int) -> str:
    return f"[{estimate.log10_lower[row]:.2f}, {estimate.log10_upper[row]:.2f}]"


def main() -> None:
    torch.manual_seed(0)
    loop = train_closed_loop()
    starts = torch.tensor(list(STARTS.values()))
    ours = chance_of_tipping(loop, starts, "auto")
    plain = chance_of_tipping(loop, starts, MonteCarlo(num_samples=PLAIN_DRAWS))

    for row, name in enumerate(STARTS):
        verdict = f"unreliable: {ours.reasons[row]}" if ours.reasons[row] else ours.status[row]
        print(name)
        print(
            f"  estimate: log10 p = {ours.log10_p[row]:.2f} {interval(ours, row)}"
            f" in {ours.calls[row]:,} calls, {verdict}"
        )
        hits = plain.diagnostics["hits"][row]
        print(f"  plain sampling: {hits:.0f} of {PLAIN_DRAWS:,} fail {interval(plain, row)}")


if __name__ == "__main__":
    main()
