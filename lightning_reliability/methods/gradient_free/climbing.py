"""Climb the score within a bounded noise of few latents, to a failure or to its summit.

The climb works on each latent's place in its own law, from 0 to 1. The whole noise is then a cube,
whose faces and corners, where rare failures mostly lie, are reached in one step.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.scores.base import is_graded
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import Rows, pick, where_true

# The first step has this size, as a share of the cube's side, so it lands on corners and edges.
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
# A latent at a face of the cube has this place, which is as near as single precision gets.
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


def climb(problem: Problem, draws: Tensor, draw_scores: Tensor, calls: int) -> Climb:
    """Climb from plain `draws` [rows, draws, dim] with their scores, in so many more calls."""
    draw_places = normal.cdf(draws)
    uphill_corner = _uphill_corner(draw_places, draw_scores)
    # The highest points so far are kept with the very highest first.
    best_scores, best = draw_scores.topk(_STARTS)
    best_places = pick(draw_places, best)

    num_proposals = max(2 * problem.dim, _FEWEST_PROPOSALS, calls // _MOST_STEPS)
    start_numbers = _start_of_each_proposal(num_proposals, draws.device)
    step_size = problem.zeros() + _FIRST_SIZE
    # This is how far the score falls within the last step from the top. It may rise as far, unseen.
    relief = problem.zeros() + torch.inf
    for step in range(calls // num_proposals):
        rows = where_true(best_scores[:, 0] < 0)
        if not len(rows):
            break
        climbing = problem.take(rows)
        places = _places_near(climbing, best_places[rows][:, start_numbers], step_size[rows])
        if step == 0:
            places[:, :1] = uphill_corner[rows]
        scores = climbing.scores(normal.quantile(places))

        new_best_scores, best = torch.cat([best_scores[rows], scores], 1).topk(_STARTS)
        height = new_best_scores[:, 0]
        has_gained = height > best_scores[rows, 0]
        step_size[rows] *= torch.where(has_gained, _SHRINKING_AFTER_A_GAIN, _SHRINKING)
        relief[rows] = height - scores[:, start_numbers == 0].amin(1)
        best_places[rows] = pick(torch.cat([best_places[rows], places], 1), best)
        best_scores[rows] = new_best_scores

    height = best_scores[:, 0]
    is_safe = _is_clear_summit(height, relief, draw_scores)
    return Climb(top=normal.quantile(best_places[:, :1]), score=height, is_safe=is_safe)


def _uphill_corner(places: Tensor, scores: Tensor) -> Tensor:
    """Return the corner that the draws' own slope points to, which on a plane is the summit."""
    centered_scores = scores - scores.mean(1)[:, None]
    slope = ((places - 0.5) * centered_scores[..., None]).sum(1, keepdim=True)
    return (slope > 0).to(places).clamp(_FACE, 1 - _FACE)


def _start_of_each_proposal(count: int, device: torch.device) -> Tensor:
    """Return which of the highest points each proposal starts from: 0, 1, 0, 2, 0, 3, 0, 1, …"""
    numbers = torch.arange(count, device=device)
    lesser_start = 1 + numbers // 2 % (_STARTS - 1)
    return torch.where(numbers % 2 == 0, 0, lesser_start)


def _places_near(problem: Problem, starts: Tensor, step_size: Tensor) -> Tensor:
    """Return a random place near each of the `starts` [rows, count, dim]."""
    is_moved = problem.random.uniform(*starts.shape) * problem.dim < _LATENTS_MOVED
    step = step_size[:, None, None] * problem.draw(starts.shape[1]) * is_moved
    return (starts + step).clamp(_FACE, 1 - _FACE)


def _is_clear_summit(height: Tensor, relief: Tensor, draw_scores: Tensor) -> Tensor:
    """Return whether a climb that ended at `height` shows that nothing fails."""
    rise = height - draw_scores.mean(1)
    return is_graded(draw_scores) & (-height > relief.maximum(_CLEAR_SHARE * rise))
