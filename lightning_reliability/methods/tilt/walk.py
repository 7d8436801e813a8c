"""Move a tilt out to the boundary by the directions of the gradients and the order of the scores.

A rising function of the score changes neither, so this finds the cliff behind a plateau, as in a
fine-tuned transformer or behind a softmax. Each step follows the mean of the unit gradients.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.candidates import farthest_radius
from lightning_reliability.methods.tilt.mixture import FEWEST_SAMPLES
from lightning_reliability.methods.tilt.solver import tilt_at
from lightning_reliability.methods.tilt.steepening import fails_at, steepening, toward_a_cliff
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import Family
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import Rows, blend, pick, where_true

# A step outward, in standard deviations. A longer one outruns the direction's learning.
_STRIDE = 1.5
# The rounds that a tilt gets once it has met the boundary, and the most in all.
_ROUNDS_AT_THE_BOUNDARY, _MOST_ROUNDS = 4, 16
USUAL_ROUNDS = _MOST_ROUNDS - _ROUNDS_AT_THE_BOUNDARY
# The share of the mean direction that each round keeps.
_KEPT = 0.3
# Other regions are looked for this far beyond the one found, where most of their draws fail.
_FARTHER = 1.0
# A mode with several regions rules the tilts out if it holds this share of the probability.
_SCATTERED_SHARE = 0.2


@dataclass
class Walk(Rows):
    """Where each row's tilt ended. `direction` is [rows, 1, dim] and the rest [rows, 1].

    Attributes:
        agreement: The mean cosine between its latest gradients.
        scattered: Whether there is another region, which this tilt would miss.
        met: Whether any draw failed.
        passed: Whether it stopped beyond a summit of the score, which may hold failures.
    """

    direction: Tensor
    radius: Tensor
    agreement: Tensor
    scattered: Tensor
    met: Tensor
    passed: Tensor

    @property
    def mismatch(self) -> Tensor:
        """The variance that the tilt's log weights would have."""
        roughness = 1 / self.agreement.clamp(min=1e-3) - 1
        own = roughness * self.radius.square() / tuning.GRADIENT_EXCESS
        return own + self.scattered * tuning.MOST_MISMATCH / _SCATTERED_SHARE


def walk(problem: Problem, family: Family, mode: Tensor, pairs: int, count: int) -> Walk:
    """Until about half of the draws fail by each row's `mode`. An input has `count` rows."""
    problem, limit = problem.with_noise(family.to_input), farthest_radius(problem.log_floor)
    mean, radius, agreement = problem.zeros(1, problem.dim), problem.zeros(1), problem.zeros(1)
    rounds, first = problem.zeros(1), problem.zeros(2 * pairs, problem.dim)
    going = torch.ones_like(radius, dtype=torch.bool)
    passed = ~going
    for number in range(_MOST_ROUNDS):
        going &= problem.calls_left[:, None] >= 6 * pairs * count + FEWEST_SAMPLES
        if not len(rows := where_true(going[:, 0])):
            break
        part, own = problem.take(rows), family.take(rows)
        sampler = own.sampler(tilt_at(own, normal.unit(mean[rows]), radius[rows]).theta)
        t = sampler.mirrored(part.random, len(rows), 1, pairs, part.dim)[:, 0]
        score, gradients = part.gradients(t, mode[rows])
        above, units = (score >= 0).sum(1, keepdim=True), normal.unit(gradients)
        cosine = _mean_cosine(units)
        agreement[rows] = (agreement[rows] + cosine) / 2 if number else cosine
        # Draws count by their rank in nearness to the boundary.
        rank = score.argsort(1, descending=True).argsort(1)
        weights = (1 + (rank + 0.5 - above).abs()).rsqrt()
        fresh = normal.unit((weights[..., None] * units).sum(1, keepdim=True))
        done = rounds[rows] + ((above > 0) | (rounds[rows] > 0))
        passed[rows] = (normal.dot(fresh, mean[rows]) < 0) & (done == 0)
        mean[rows] = _KEPT * mean[rows] + fresh

        excess = normal.quantile((above + 0.5) / (2 * pairs + 1))
        step = torch.where(done > 0, -excess / done.clamp(min=1).sqrt(), _STRIDE)
        if number == 0:
            first[rows] = _first_directions(gradients)
            direction, start = toward_a_cliff(part, own, mode[rows], gradients, done[:, 0] == 0)
            mean[rows] = blend(start.isfinite(), direction, mean[rows])
            step = torch.where(start.isfinite(), start.maximum(step), step)
        stayed = radius[rows] >= limit
        radius[rows], rounds[rows] = (radius[rows] + step).clamp(0, limit), done
        going[rows] = (done < _ROUNDS_AT_THE_BOUNDARY) & ~(stayed & (done == 0)) & ~passed[rows]
        # A mode that has gone well past another's boundary holds none of the probability.
        nearest = radius.masked_fill(rounds == 0, math.inf).view(-1, count).amin(1, keepdim=True)
        going &= (radius.view(-1, count) < nearest + 2 * _STRIDE).view(-1, 1)
    met = rounds > 0
    end = Walk(normal.unit(mean), radius, agreement, torch.zeros_like(met), met, passed)
    if len(rows := where_true(met[:, 0])):
        end.scattered[rows] = _fails_elsewhere(
            problem.take(rows), family.take(rows), mode[rows], end.take(rows), first[rows]
        )
    return end


def _first_directions(gradients: Tensor) -> Tensor:
    """The directions of the longer half, with the plateau's own slope and without it."""
    directions, order = steepening(gradients)
    longer = order[:, : gradients.shape[1] // 2]
    return torch.cat([normal.unit(pick(gradients, longer)), pick(directions, longer)], 1)


def _fails_elsewhere(
    problem: Problem, family: Family, mode: Tensor, end: Walk, first: Tensor
) -> Tensor:
    """Whether the boundary is about as near in a direction that the walk turned away from."""
    along = (first @ end.direction.mT).clamp(min=0)
    aside = normal.unit(first - along * end.direction) * (along < tuning.ALIGNED_COSINE)
    return fails_at(problem, family, mode, aside, end.radius + _FARTHER).any(1, keepdim=True)


def _mean_cosine(units: Tensor) -> Tensor:
    """Between those of [rows, draws, dim] that are not zero, nor at a draw and its mirror image."""
    live, draws = (units != 0).any(-1), torch.arange(units.shape[1], device=units.device)
    apart = (draws - draws[:, None]) % max(len(draws) // 2, 2) != 0
    counted = live[:, None] & live[..., None] & apart
    total = (units @ units.mT * counted).sum((1, 2))
    return (total / counted.sum((1, 2))).nan_to_num(1.0)[:, None]
