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
from lightning_reliability.methods.tilt.solver import draw_at
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import Family
from lightning_reliability.tensors.normal import dot, unit
from lightning_reliability.tensors.rows import pick, where_true

# The points that are tried on the way, as shares of the distance to the floor.
_SHARES = (0.25, 0.5, 0.75, 1.0)


def steepening(gradients: Tensor) -> tuple[Tensor, Tensor]:
    """Return how each of `gradients` [rows, draws, dim] differs from the shortest, as a direction.

    The second result is the order of the draws, with the longest gradient first.
    """
    order = gradients.norm(dim=-1).argsort(1, descending=True)
    shortest = pick(gradients, order[:, -1:])
    return unit(gradients - shortest), order


def steepest(gradients: Tensor) -> tuple[Tensor, Tensor]:
    """Return the longest gradient's steepening, [rows, 1, dim], and whether the next one agrees."""
    directions, order = steepening(gradients)
    first, second = pick(directions, order[:, :2]).split(1, 1)
    return first, dot(first, second)[:, 0] > tuning.ALIGNED_COSINE


def toward_a_cliff(
    problem: Problem, family: Family, mode: Tensor, gradients: Tensor, wanted: Tensor
) -> tuple[Tensor, Tensor]:
    """Try the `wanted` rows whose gradients of `mode`, at plain draws, steepen in one direction.

    Returns that direction, [rows, 1, dim], and the radius of the last safe point before a failing
    one, [rows, 1]. The radius is infinite unless failure came sooner than along the mean gradient.
    """
    direction, agreed = steepest(gradients)
    last_safe = problem.zeros(1) + math.inf
    rows = where_true(wanted & agreed)
    if not len(rows):
        return direction, last_safe

    radii = problem.floor_distance * last_safe.new_tensor(_SHARES)
    mean_direction = unit(unit(gradients[rows]).mean(1, keepdim=True))
    both_ways = torch.cat([direction[rows], mean_direction], 1)
    fails = fails_at(
        problem.take(rows),
        family.take(rows),
        mode[rows],
        direction=both_ways.repeat_interleave(len(radii), 1),
        radius=radii.repeat(1, 2),
    )
    # The radii are evenly spaced, so taking off the first gives each one's predecessor.
    safe_radius = (radii - radii[0]).where(fails.view(len(rows), 2, -1), math.inf).amin(2)
    toward_cliff, along_mean = safe_radius.split(1, 1)
    last_safe[rows] = toward_cliff.masked_fill(toward_cliff >= along_mean, math.inf)
    return direction, last_safe


def fails_at(
    problem: Problem, family: Family, mode: Tensor, direction: Tensor, radius: Tensor
) -> Tensor:
    """Return whether `mode` fails at one draw from each tilt, [rows, tilts].

    `direction` and `radius` broadcast against each other.
    """
    shape = (len(problem), max(direction.shape[1], radius.shape[1]))
    t = draw_at(problem, family, direction.expand(*shape, -1), radius.expand(shape))
    scores = replace(problem, noise_map=family.to_input, keeps_failures=False).mode_scores(t)
    return scores.gather(2, mode[:, None].expand(*shape, 1))[..., 0] >= 0
