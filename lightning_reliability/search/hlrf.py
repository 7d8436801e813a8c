"""The Hasofer-Lind-Rackwitz-Fiessler iteration, with Zhang and Der Kiureghian's Armijo step."""

import torch

from lightning_reliability.model.problem import Problem
from lightning_reliability.search.design_point import DesignPoint, Search
from lightning_reliability.tensors.normal import dot, unit
from lightning_reliability.tensors.rows import blend

_LONGEST_STEP = 4.0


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
