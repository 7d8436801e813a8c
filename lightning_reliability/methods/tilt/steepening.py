"""Look for a cliff in the direction in which a plateau steepens.

Far from its cliff, a plateau's own slope hides the cliff's. That slope is about the same at every
draw, so the difference between the longest gradient and the shortest is free of it.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.solver import tilt_at
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import Family
from lightning_reliability.tensors.normal import dot, unit
from lightning_reliability.tensors.rows import pick, where_true

# Points on the way, as shares of the distance to the floor.
_SHARES = (0.25, 0.5, 0.75, 1.0)


def steepening(gradients: Tensor) -> tuple[Tensor, Tensor]:
    """Each of [rows, draws, dim] less the shortest, as a unit vector; and their order by length."""
    order = gradients.norm(dim=-1).argsort(1, descending=True)
    return unit(gradients - pick(gradients, order[:, -1:])), order


def steepest(gradients: Tensor) -> tuple[Tensor, Tensor]:
    """The steepening of the longest, [rows, 1, dim], and whether the next one's is the same."""
    directions, order = steepening(gradients)
    first, second = pick(directions, order[:, :2]).split(1, 1)
    return first, dot(first, second)[:, 0] > tuning.ALIGNED_COSINE


def toward_a_cliff(
    problem: Problem, family: Family, mode: Tensor, gradients: Tensor, wanted: Tensor
) -> tuple[Tensor, Tensor]:
    """Try the `wanted` rows whose gradients of `mode`, at plain draws, steepen in one direction.

    Returns it, [rows, 1, dim], and the radius of the last safe point before a failing one,
    [rows, 1]. That is infinite unless failure came sooner than along the mean gradient.
    """
    direction, agreed = steepest(gradients)
    start = problem.zeros(1) + math.inf
    if len(rows := where_true(wanted & agreed)):
        radius = math.sqrt(-2 * problem.log_floor) * start.new_tensor(_SHARES)
        both = torch.cat([direction[rows], unit(unit(gradients[rows]).mean(1, keepdim=True))], 1)
        points = both.repeat_interleave(len(radius), 1), radius.repeat(1, 2)
        fails = fails_at(problem.take(rows), family.take(rows), mode[rows], *points)
        safe = (radius - radius[0]).where(fails.view(len(rows), 2, -1), math.inf).amin(2)
        start[rows] = safe[:, :1].masked_fill(safe[:, :1] >= safe[:, 1:], math.inf)
    return direction, start


def fails_at(
    problem: Problem, family: Family, mode: Tensor, direction: Tensor, radius: Tensor
) -> Tensor:
    """Whether `mode` fails at one draw from each tilt, [rows, tilts]. The arguments broadcast."""
    shape = len(problem), max(direction.shape[1], radius.shape[1])
    theta = tilt_at(family, direction.expand(*shape, -1), radius.expand(shape)).theta
    t = family.sampler(theta)(problem.draw(shape[1])[:, :, None])[:, :, 0]
    scores = replace(problem, noise=family.to_input, watch=False).mode_scores(t)
    return scores.gather(2, mode[:, None].expand(*shape, 1))[..., 0] >= 0
