"""Aim a search at each of the likeliest modes, and judge the point that it finds."""

from dataclasses import replace

import torch

from lightning_reliability.model.problem import Problem
from lightning_reliability.sampling.modes import mode_scale
from lightning_reliability.sampling.outcome import Doubt, Outcome
from lightning_reliability.search.design_point import DesignPoint

# Plain draws that rank the modes.
PILOT = 64
# The factor on the other modes' negative scores, which keeps them out of the maximum.
_PUSH = 30.0


def aim_at_rivals(problem: Problem, rivals: int) -> Problem:
    """Each input once for each of its likeliest modes, with the other modes pushed far down.

    A search on the plain maximum can settle on a rival whose failures are decades rarer.
    """
    scores = problem.mode_scores(problem.draw(PILOT))
    scale = mode_scale(scores)
    standing = (scores * scale).mean(1)
    leaders = standing.topk(rivals, dim=1).indices[..., None]
    others = torch.full_like(scale, _PUSH).repeat(1, rivals, 1).scatter(2, leaders, 1.0)
    # An input that mostly fails needs the way out of every mode at once.
    others = others.masked_fill((scores.amax(-1).mean(1) >= 0)[:, None, None], 1.0)
    repeated = problem.take(problem.positions().repeat_interleave(rivals))
    return replace(repeated, mode_scale=(scale * others).flatten(0, 1)[:, None])


def flag_poor_point(outcome: Outcome, point: DesignPoint) -> Outcome:
    """Flag a point that is off the boundary, or far from parallel to the gradient there."""
    poor = (point.cosine < 0.8) | (point.distance > 0.1)
    return outcome.flag(poor & ~point.origin_fails, Doubt.NOT_A_DESIGN_POINT)
