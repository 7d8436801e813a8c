"""Climb the score within a bounded noise of few latents, to a failure or to its summit.

The climb works on each latent's place in its own law, from 0 to 1. The whole noise is then a cube,
whose faces and corners, where rare failures mostly lie, are reached in one step.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import Rows, pick, where_true

# The first step's size, as a share of the cube's side, lands on corners and edges.
_FIRST_SIZE = 1.5
# After a step that gains nothing, the next is so much shorter. After any other it is a little.
_SHRINKING = 0.5
_SHRINKING_AFTER_A_GAIN = 0.8
# A step tries about one place in each direction, and more where the calls pay for so many steps.
_MOST_STEPS = 12
_FEWEST_PROPOSALS = 8
# The steps start from so many of the highest points, since a score can have several summits.
_STARTS = 4
# A step moves about so many latents. Moving more mostly undoes what the others have gained.
_LATENTS_MOVED = 3
# A summit is clear of failure if the gap is this share of the rise from a typical draw to it.
# Nearer than that, a slightly higher one elsewhere might fail.
_CLEAR_SHARE = 0.02
# The place of a latent at a face of the cube, which is as near as single precision gets.
_FACE = 2.0**-23


@dataclass
class Climb(Rows):
    """The end of each row's climb.

    Attributes:
        top: The highest latent that was found, [rows, 1, dim].
        score: Its score. The climb ends at the first failure.
        is_safe: Whether that is a summit, and clearly below zero.
    """

    top: Tensor
    score: Tensor
    is_safe: Tensor


def climb(problem: Problem, u: Tensor, score: Tensor, calls: int) -> Climb:
    """Climb from plain draws `u` [rows, draws, dim] with their `score`, in so many more calls."""
    typical = score.mean(1)
    # A score that is the same on most draws, as a label is, leads nowhere.
    is_graded = score.sort(1).values.diff(dim=1).count_nonzero(1) > 1
    place = normal.cdf(u)
    uphill = ((place - 0.5) * (score - typical[:, None])[..., None]).sum(1, keepdim=True)
    best = score.topk(_STARTS)
    place = pick(place, best.indices)
    score = best.values

    proposals = max(2 * problem.dim, _FEWEST_PROPOSALS, calls // _MOST_STEPS)
    size = problem.zeros() + _FIRST_SIZE
    # How far the score falls within the last step from the top. It may rise as far, unseen.
    relief = problem.zeros() + torch.inf
    for step in range(calls // proposals):
        if not len(rows := where_true(score[:, 0] < 0)):
            break
        part = problem.take(rows)
        turns = _turns(proposals, u.device)
        proposed = _moved(part, place[rows][:, turns], size[rows])
        if step == 0:
            # On a plane, the summit is the corner that the draws' own slope points to.
            proposed[:, :1] = (uphill[rows] > 0).to(proposed).clamp(_FACE, 1 - _FACE)
        scores = part.scores(normal.quantile(proposed))
        best = torch.cat([score[rows], scores], 1).topk(_STARTS)
        height = best.values[:, 0]
        gained = height > score[rows, 0]
        size[rows] *= torch.where(gained, _SHRINKING_AFTER_A_GAIN, _SHRINKING)
        relief[rows] = height - scores[:, turns == 0].amin(1)
        place[rows] = pick(torch.cat([place[rows], proposed], 1), best.indices)
        score[rows] = best.values

    height = score[:, 0]
    is_clear = -height > relief.maximum(_CLEAR_SHARE * (height - typical))
    return Climb(normal.quantile(place[:, :1]), height, is_graded & is_clear)


def _turns(count: int, device: torch.device) -> Tensor:
    """The start of each of so many proposals. Every second one is from the highest."""
    numbers = torch.arange(count, device=device)
    return (1 + numbers // 2 % (_STARTS - 1)) * (numbers % 2)


def _moved(problem: Problem, starts: Tensor, size: Tensor) -> Tensor:
    """A place near each of the `starts` [rows, count, dim]."""
    count = starts.shape[1]
    is_moved = (
        problem.random.uniform(len(problem), count, problem.dim) * problem.dim < _LATENTS_MOVED
    )
    step = size[:, None, None] * problem.draw(count) * is_moved
    return (starts + step).clamp(_FACE, 1 - _FACE)
