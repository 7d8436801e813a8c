"""The published ADV-IS recipe: foolbox's FMN, then 10,000 shifted normals, one input at a time."""

import math
import time

import foolbox
import torch
from torch import Tensor, nn

from benchmarks.accuracy import Result
from benchmarks.networks import Case

SAMPLES = 10_000
ATTACK_CALLS = 200


class InLatentSpace(nn.Module):
    def __init__(self, case: Case, image: Tensor) -> None:
        super().__init__()
        self.model = case.model
        self.corners = (image - case.radius).clamp(0, 1), (image + case.radius).clamp(0, 1)

    def forward(self, u: Tensor) -> Tensor:
        return self.model(torch.lerp(*self.corners, torch.special.ndtr(u)))


def one_input(case: Case, image: Tensor, label: Tensor) -> float:
    network, origin = InLatentSpace(case, image).eval(), torch.zeros_like(image)[None]
    attacked = foolbox.PyTorchModel(network, bounds=(-100, 100), device=image.device)
    shift, terms = foolbox.attacks.L2FMNAttack().run(attacked, origin, label[None]), []
    with torch.no_grad():
        for noise in torch.randn(SAMPLES, *image.shape, device=image.device).split(250):
            log_weights = -(noise * shift).flatten(1).sum(1) - shift.square().sum() / 2
            terms.append(log_weights[network(shift + noise).argmax(1) != label])
    return max(-30, float(torch.cat(terms).logsumexp(0) - math.log(SAMPLES)) / math.log(10))


def measure(case: Case, truth: Tensor, seeds: int) -> Result:
    """The recipe has neither flags nor intervals, so every error above a decade is silent."""
    torch.manual_seed(0)
    start = time.perf_counter()
    pairs = list(zip(case.x, case.y, strict=True))
    values = torch.tensor([[one_input(case, *pair) for pair in pairs] for _ in range(seeds)])
    seconds, error = (time.perf_counter() - start) / values.numel(), values - truth
    rmse, silent = float(error.square().mean().sqrt()), float((error.abs() > 1).double().mean())
    return Result("published recipe", SAMPLES + ATTACK_CALLS, seconds, rmse, 0.0, silent)
