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
from lightning_reliability.tensors.normal import unit
from lightning_reliability.tensors.rows import pick
from lightning_reliability.tilt.solver import tilt_at

# Points on the way, as shares of the distance to the floor.
_SHARES = (0.25, 0.5, 0.75, 1.0)


def toward_a_cliff(problem: Problem, mode: Tensor, gradients: Tensor) -> tuple[Tensor, Tensor]:
    """From gradients of `mode` at plain draws: that direction [rows, 1, dim], and the radius of
    the last safe point before a failing one [rows, 1], which is infinite if none failed.
    """
    family, order = tilt_family(problem.noise), gradients.norm(dim=-1).argsort(1)
    direction = unit(pick(gradients, order[:, -1:]) - pick(gradients, order[:, :1]))
    radius = problem.zeros(1) + math.sqrt(-2 * problem.log_floor) * gradients.new_tensor(_SHARES)
    theta = tilt_at(family, direction.expand(-1, len(_SHARES), -1), radius).theta
    t = family.sampler(theta)(problem.draw(len(_SHARES))[:, :, None])[:, :, 0]
    scores = replace(problem.with_noise(family.to_input), watch=False).mode_scores(t)
    safe = scores.gather(2, mode[:, None].expand(-1, len(_SHARES), -1))[..., 0] < 0
    return direction, (radius - radius[:, :1]).masked_fill(safe, math.inf).amin(1, keepdim=True)
