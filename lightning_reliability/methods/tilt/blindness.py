"""Tell whether a part of the score has no gradient, as a detached or rounded one.

By Poincaré's inequality, what a linear function leaves of a score varies no more than the score's
gradients do. Any excess comes from a part that the gradients do not see. A tilt that follows them
would stop far short of failures that are there.
"""

from __future__ import annotations

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import tilt_family
from lightning_reliability.tensors.normal import dot
from lightning_reliability.tensors.rows import where_true

# An input is looked into if its few first draws leave this share of what the inequality allows.
# A ReLU network leaves about a sixth.
_SUSPICIOUS = 0.5
# What is left of a linear score is rounding, and below this share of its variance.
_ROUNDING = 1e-3
# A suspect gets so many more plain draws, without gradients.
_DRAWS = 24
# The gradients may miss this share of the score's variance.
_MOST_UNSEEN = 0.1


def is_partly_blind(
    problem: Problem, mode: Tensor, t: Tensor, score: Tensor, gradients: Tensor, wanted: Tensor
) -> Tensor:
    """Mark the `wanted` rows whose gradients of `mode` miss too much of its score.

    `t` [rows, draws, dim] are plain draws in the tilted coordinates, with their `score` and
    `gradients`.
    """
    if problem.runner.is_guided:
        # A surrogate's gradients always miss a part, and still lead further than splitting does.
        return torch.zeros_like(wanted)
    family = tilt_family(problem.noise_map)
    slope = gradients.mean(1, keepdim=True)
    # Along so short an axis, `Tensor.var` takes several times as long.
    variance = (gradients - slope).square_().sum(1) / (gradients.shape[1] - 1)
    allowed = dot(variance, family.untilted_moments(slope).variance[:, 0])
    left = (score - dot(t, slope)).var(1)
    is_blind = wanted & (left > _SUSPICIOUS * allowed) & (left > _ROUNDING * score.var(1))
    if len(rows := where_true(is_blind)):
        suspects = problem.take(rows)
        family = family.take(rows)
        t = family.untilted(suspects.draw(_DRAWS))
        scores = suspects.with_noise_map(family.to_input).mode_scores(t)
        score = scores.gather(2, mode[rows, None].expand(-1, _DRAWS, 1))[..., 0]
        unseen = (score - dot(t, slope[rows])).var(1) - allowed[rows]
        is_blind[rows] = unseen > _MOST_UNSEEN * score.var(1)
    return is_blind
