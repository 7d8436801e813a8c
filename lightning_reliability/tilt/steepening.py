"""Look for a cliff in the direction in which a plateau steepens.

Far from its cliff, a plateau's own slope hides the cliff's. That slope is about the same at every
draw, so the difference between the longest gradient and the shortest is free of it.
"""

from __future__ import annotations

import math
from dataclasses import replace

from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import tilt_family
from lightning_reliability.tensors.normal import dot, unit
from lightning_reliability.tensors.rows import pick, where_true
from lightning_reliability.tilt import tuning
from lightning_reliability.tilt.solver import tilt_at

# Points on the way, as shares of the distance to the floor.
_SHARES = (0.25, 0.5, 0.75, 1.0)


def steepening(gradients: Tensor) -> tuple[Tensor, Tensor]:
    """Each of [rows, draws, dim] less the shortest, as a unit vector; and their order by length."""
    order = gradients.norm(dim=-1).argsort(1, descending=True)
    return unit(gradients - pick(gradients, order[:, -1:])), order


def toward_a_cliff(
    problem: Problem, mode: Tensor, gradients: Tensor, wanted: Tensor
) -> tuple[Tensor, Tensor]:
    """Try the `wanted` rows whose gradients of `mode`, at plain draws, steepen in one direction.

    Returns it, [rows, 1, dim], and the radius of the last safe point before a failing one,
    [rows, 1]. That is infinite where none failed or none was tried.
    """
    directions, order = steepening(gradients)
    direction, second = pick(directions, order[:, :2]).split(1, 1)
    start = problem.zeros(1) + math.inf
    if len(rows := where_true(wanted & (dot(direction, second)[:, 0] > tuning.ALIGNED_COSINE))):
        start[rows] = _last_safe(problem.take(rows), mode[rows], direction[rows])
    return direction, start


def _last_safe(problem: Problem, mode: Tensor, direction: Tensor) -> Tensor:
    family, count = tilt_family(problem.noise), len(_SHARES)
    radius = problem.zeros(1) + math.sqrt(-2 * problem.log_floor) * direction.new_tensor(_SHARES)
    theta = tilt_at(family, direction.expand(-1, count, -1), radius).theta
    t = family.sampler(theta)(problem.draw(count)[:, :, None])[:, :, 0]
    scores = replace(problem.with_noise(family.to_input), watch=False).mode_scores(t)
    safe = scores.gather(2, mode[:, None].expand(-1, count, -1))[..., 0] < 0
    return (radius - radius[:, :1]).masked_fill(safe, math.inf).amin(1, keepdim=True)
