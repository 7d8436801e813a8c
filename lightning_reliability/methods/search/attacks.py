"""Three searches for the design point. Each step of each costs one gradient."""

import math

import torch

from lightning_reliability.methods.search.design_point import DesignPoint, Search, cosine_decay
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import LATENT_LIMIT, dot, unit
from lightning_reliability.tensors.rows import blend

_LONGEST_STEP = 4.0
_ROUNDS = 6


def fmn(problem: Problem, steps: int) -> DesignPoint:
    """Climb the score inside a ball that shrinks after a crossing and grows otherwise."""
    search, u = Search.start(problem)
    radius = problem.zeros(1) + LATENT_LIMIT
    for step in range(steps):
        stride = cosine_decay(1.0, 0.01, step / steps)
        change = cosine_decay(0.05, 0.001, step / steps)
        value, gradient = search.gradients(u)
        to_boundary = (-value / gradient.norm(dim=-1)).nan_to_num(0.0)
        # Until a first crossing, aim a little past the linearised boundary.
        reach = (u.norm(dim=-1) + to_boundary) * (1 + change)
        grown = torch.where(search.best_norm.isfinite(), radius * (1 + change), reach)
        shrunk = torch.minimum(radius * (1 - change), search.best_norm)
        radius = torch.where(value >= 0, shrunk, grown).clamp(max=2 * LATENT_LIMIT)
        u = u + stride * unit(gradient)
        u = u * (radius / u.norm(dim=-1).clamp(min=1e-12)).clamp(max=1)[..., None]
    return search.finish(u)


def hlrf(problem: Problem, steps: int) -> DesignPoint:
    """Step toward the design point of the tangent plane while |u|²/2 + c|score| falls enough.

    Each trial costs one gradient. An input whose trial fails halves its step while the others
    move on.
    """
    search, u = Search.start(problem)
    value, gradient = search.gradients(u)
    length = torch.ones_like(value)
    for _ in range(steps - 1):
        slope, direction = gradient.norm(dim=-1).clamp(min=1e-20), unit(gradient)
        reach = (dot(u, direction) - value / slope).clamp(-1e3, 1e3)
        move = reach[..., None] * direction - u
        penalty = 2 * torch.maximum(u.norm(dim=-1), reach.abs()) / slope
        size = length * (_LONGEST_STEP / move.norm(dim=-1)).clamp(max=1)
        trial = u + size[..., None] * move
        trial_value, trial_gradient = search.gradients(trial)
        change = (dot(trial, trial) - dot(u, u)) / 2 + penalty * (trial_value.abs() - value.abs())
        expected = dot(u, move) - penalty * value.abs()
        # At a kink no step may descend; a short one is then taken anyway.
        accepted = (change <= 0.1 * size * expected) | (length < 1 / 64)
        u, value = blend(accepted, trial, u), blend(accepted, trial_value, value)
        gradient = blend(accepted, trial_gradient, gradient)
        length = torch.where(accepted, (2 * length).clamp(max=1), length / 2)
    return search.finish(u)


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


# Each search with its default number of steps.
ATTACKS = {"fmn": (fmn, 100), "hlrf": (hlrf, 50), "carlini-wagner": (carlini_wagner, 240)}
