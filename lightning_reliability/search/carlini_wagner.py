"""The attack of Carlini and Wagner (2017), in L2 and in the latent space."""

import math

import torch

from lightning_reliability.model.problem import Problem
from lightning_reliability.search.design_point import DesignPoint, Search, cosine_decay
from lightning_reliability.tensors.normal import LATENT_LIMIT

_ROUNDS = 6


def carlini_wagner(problem: Problem, steps: int) -> DesignPoint:
    """Minimise |u|²/2 + c·max(-score, 0) by Adam, and search for the least c that crosses.

    Adam's second moment is shared by the coordinates, because the latent space is isotropic.
    """
    search, u = Search.start(problem)
    value, gradient = search.gradients(u)
    slope = gradient.norm(dim=-1).clamp(min=1e-12)
    # Twice the Lagrange multiplier of the tangent plane at the start.
    weight = 2 * (-value / slope).clamp(0.1, LATENT_LIMIT) / slope
    low, high = torch.zeros_like(weight), torch.full_like(weight, math.inf)
    inner = (steps - 1) // _ROUNDS
    for round_number in range(_ROUNDS):
        momentum, square = torch.zeros_like(u), torch.zeros_like(u[..., :1])
        crossed = torch.zeros_like(weight, dtype=torch.bool)
        for step in range(1, inner + 1):
            value, gradient = search.gradients(u)
            crossed |= value >= 0
            descent = (weight * (value < 0))[..., None] * gradient - u
            momentum = momentum.lerp(descent, 0.3)
            square = square.lerp(descent.square().sum(-1, keepdim=True), 0.1)
            spread = (square / (1 - 0.9**step)).sqrt().clamp(min=1e-12)
            rate = cosine_decay(1.0 / (1 + round_number), 0.02, step / inner)
            u = u + rate * momentum / (1 - 0.7**step) / spread
        low, high = torch.where(crossed, low, weight), torch.where(crossed, weight, high)
        weight = torch.where(high.isfinite(), (low + 3 * high) / 4, 4 * weight)
    return search.finish(u)
