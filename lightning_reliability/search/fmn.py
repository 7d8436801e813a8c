"""The fast minimum-norm attack of Pintor et al. (2021), in L2 and in the latent space."""

import torch

from lightning_reliability.model.problem import Problem
from lightning_reliability.search.design_point import DesignPoint, Search, cosine_decay
from lightning_reliability.tensors.normal import LATENT_LIMIT, unit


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
