"""Three searches for the design point. Each step of each costs one gradient."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.methods.search.design_point import DesignPoint, Search
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import LATENT_LIMIT, dot, unit
from lightning_reliability.tensors.rows import blend

# FMN's stride, and the share by which its ball changes, fall from the first number to the second.
_FMN_STRIDES = (1.0, 0.01)
_FMN_BALL_CHANGES = (0.05, 0.001)

# Carlini and Wagner's attack tries this many values of c.
_CW_ROUNDS = 6
# c grows by this factor until a round has crossed.
_CW_GROWTH = 4
# Adam's rate falls to this within each round.
_CW_LAST_RATE = 0.02
# Adam's means of the gradient and of its square give this weight to the latest step.
_ADAM_MEAN_WEIGHT = 0.3
_ADAM_SQUARE_WEIGHT = 0.1


def fmn(problem: Problem, steps: int) -> DesignPoint:
    """Climb the score inside a ball that shrinks after a crossing and grows otherwise."""
    search, u = Search.start(problem)
    radius = problem.zeros(1) + LATENT_LIMIT
    for step in range(steps):
        stride = _cosine_decay(*_FMN_STRIDES, progress=step / steps)
        change = _cosine_decay(*_FMN_BALL_CHANGES, progress=step / steps)
        score, gradient = search.gradients(u)

        # Until a first crossing, aim a little past the linearised boundary.
        to_boundary = (-score / gradient.norm(dim=-1)).nan_to_num(0.0)
        past_boundary = (u.norm(dim=-1) + to_boundary) * (1 + change)
        grown = torch.where(search.best_norm.isfinite(), radius * (1 + change), past_boundary)
        shrunk = torch.minimum(radius * (1 - change), search.best_norm)
        radius = torch.where(score >= 0, shrunk, grown).clamp(max=2 * LATENT_LIMIT)

        # Step uphill, and back into the ball.
        u = u + stride * unit(gradient)
        u = u * (radius / u.norm(dim=-1).clamp(min=1e-12)).clamp(max=1)[..., None]
    return search.finish(u)


def hlrf(problem: Problem, steps: int) -> DesignPoint:
    """Step toward the design point of the tangent plane while |u|²/2 + c|score| falls.

    Each trial costs one gradient. An input whose trial fails halves its step while the others
    move on.
    """
    search, u = Search.start(problem)
    score, gradient = search.gradients(u)
    damping = torch.ones_like(score)
    for _ in range(steps - 1):
        # Try a step toward the tangent plane's design point, which is `beta` along `direction`.
        slope = gradient.norm(dim=-1).clamp(min=1e-20)
        direction = unit(gradient)
        beta = (dot(u, direction) - score / slope).clamp(-LATENT_LIMIT, LATENT_LIMIT)
        full_step = beta[..., None] * direction - u
        trial = u + damping[..., None] * full_step
        trial_score, trial_gradient = search.gradients(trial)

        # Keep it if the merit falls. The `penalty` is c.
        penalty = 2 * torch.maximum(u.norm(dim=-1), beta.abs()) / slope
        norm_change = (dot(trial, trial) - dot(u, u)) / 2
        merit_change = norm_change + penalty * (trial_score.abs() - score.abs())
        accepted = merit_change <= 0
        u = blend(accepted, trial, u)
        score = blend(accepted, trial_score, score)
        gradient = blend(accepted, trial_gradient, gradient)
        damping = torch.where(accepted, (2 * damping).clamp(max=1), damping / 2)
    return search.finish(u)


def carlini_wagner(problem: Problem, steps: int) -> DesignPoint:
    """Minimise |u|²/2 + c·max(-score, 0) by Adam, and search for the least c that crosses."""
    search, u = Search.start(problem)
    score, gradient = search.gradients(u)
    slope = gradient.norm(dim=-1).clamp(min=1e-12)
    # The `penalty` c starts at twice the Lagrange multiplier of the tangent plane.
    penalty = 2 * (score.abs() / slope).clamp(max=LATENT_LIMIT) / slope
    too_small = torch.zeros_like(penalty)
    large_enough = torch.full_like(penalty, math.inf)
    steps_a_round = (steps - 1) // _CW_ROUNDS
    for round_number in range(1, _CW_ROUNDS + 1):
        u, crossed = _descend_by_adam(search, u, penalty, steps_a_round, 1 / round_number)
        too_small = torch.where(crossed, too_small, penalty)
        large_enough = torch.where(crossed, penalty, large_enough)
        # The next c stays near one that has crossed, so that it is likely to cross too.
        between = (too_small + 3 * large_enough) / 4
        penalty = torch.where(large_enough.isfinite(), between, _CW_GROWTH * penalty)
    return search.finish(u)


def _descend_by_adam(
    search: Search, u: Tensor, penalty: Tensor, steps: int, first_rate: float
) -> tuple[Tensor, Tensor]:
    """Descend on |u|²/2 + penalty·max(-score, 0). Returns the last point, and who ever crossed.

    Adam's second moment is shared by the coordinates, because the latent space is isotropic.
    """
    mean = torch.zeros_like(u)
    mean_square = torch.zeros_like(u[..., :1])
    crossed = torch.zeros_like(penalty, dtype=torch.bool)
    for step in range(1, steps + 1):
        score, gradient = search.gradients(u)
        crossed |= score >= 0
        downhill = (penalty * (score < 0))[..., None] * gradient - u
        mean = mean.lerp(downhill, _ADAM_MEAN_WEIGHT)
        mean_square = mean_square.lerp(downhill.square().sum(-1, keepdim=True), _ADAM_SQUARE_WEIGHT)
        # Both means began at zero, and are divided by the weight that the steps have in them.
        mean_weight = 1 - (1 - _ADAM_MEAN_WEIGHT) ** step
        square_weight = 1 - (1 - _ADAM_SQUARE_WEIGHT) ** step
        spread = (mean_square / square_weight).sqrt().clamp(min=1e-12)
        rate = _cosine_decay(first_rate, _CW_LAST_RATE, progress=step / steps)
        u = u + rate * mean / mean_weight / spread
    return u, crossed


def _cosine_decay(first: float, last: float, *, progress: float) -> float:
    """Return a value that falls from `first` to `last` as `progress` goes from 0 to 1."""
    return last + (first - last) * (1 + math.cos(math.pi * progress)) / 2


class AttackMethod(NamedTuple):
    """A search for the design point, with its default number of steps."""

    search: Callable[[Problem, int], DesignPoint]
    usual_steps: int


ATTACKS = {
    "fmn": AttackMethod(fmn, usual_steps=100),
    "hlrf": AttackMethod(hlrf, usual_steps=50),
    "carlini-wagner": AttackMethod(carlini_wagner, usual_steps=240),
}
