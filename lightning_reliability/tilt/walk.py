"""Move a tilt out to the boundary by the directions of the gradients and the order of the scores.

A rising function of the score changes neither, so this finds the cliff behind a plateau, as in a
fine-tuned transformer or behind a softmax. Each step follows the mean of the unit gradients.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import Family
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import Rows, blend, where_true
from lightning_reliability.tilt import tuning
from lightning_reliability.tilt.candidates import farthest_radius
from lightning_reliability.tilt.mixture import FEWEST_SAMPLES
from lightning_reliability.tilt.solver import tilt_at
from lightning_reliability.tilt.steepening import steepening, toward_a_cliff

# A step outward, in standard deviations. A longer one outruns the direction's learning.
_STRIDE = 1.5
# The rounds that a tilt gets once it has met the boundary, and the most in all.
_ROUNDS_AT_THE_BOUNDARY, _MOST_ROUNDS = 4, 16
USUAL_ROUNDS = _MOST_ROUNDS - _ROUNDS_AT_THE_BOUNDARY
# The share of the mean direction that each round keeps.
_KEPT = 0.3


@dataclass
class Walk(Rows):
    """Where each row's tilt ended. `direction` is [rows, 1, dim] and the rest [rows, 1].

    Attributes:
        agreement: The mean cosine between its latest gradients.
        first_agreement: The least before it moved, which shows the regions that it turned from.
        met: Whether any draw failed.
    """

    direction: Tensor
    radius: Tensor
    agreement: Tensor
    first_agreement: Tensor
    met: Tensor

    @property
    def mismatch(self) -> Tensor:
        """The variance that the tilt's log weights would have."""
        return _mismatch(self.agreement.minimum(self.first_agreement), self.radius)


def walk(problem: Problem, family: Family, mode: Tensor, pairs: int, count: int) -> Walk:
    """Until about half of the draws fail by each row's `mode`. An input has `count` rows."""
    noise, limit = problem.noise, farthest_radius(problem.log_floor)
    problem = problem.with_noise(family.to_input)
    mean, radius, agreement = problem.zeros(1, problem.dim), problem.zeros(1), problem.zeros(1)
    rounds, first = problem.zeros(1), problem.zeros(1)
    going = torch.ones_like(radius, dtype=torch.bool)
    for number in range(_MOST_ROUNDS):
        going &= problem.calls_left[:, None] >= 4 * pairs * count + FEWEST_SAMPLES
        if not len(rows := where_true(going[:, 0])):
            break
        part, own = problem.take(rows), family.take(rows)
        sampler = own.sampler(tilt_at(own, normal.unit(mean[rows]), radius[rows]).theta)
        t = sampler.mirrored(part.random, len(rows), 1, pairs, part.dim)[:, 0]
        score, gradients = part.gradients(t, mode[rows])
        above, units = (score >= 0).sum(1, keepdim=True), normal.unit(gradients)
        cosine = _cosines(units).nanmean(1, keepdim=True).nan_to_num(1.0)
        agreement[rows] = (agreement[rows] + cosine) / 2 if number else cosine
        # Draws count by their rank in nearness to the boundary.
        rank = score.argsort(1, descending=True).argsort(1)
        weights = (1 + (rank + 0.5 - above).abs()).rsqrt()
        fresh = normal.unit((weights[..., None] * units).sum(1, keepdim=True))
        mean[rows] = _KEPT * mean[rows] + fresh

        done = rounds[rows] + ((above > 0) | (rounds[rows] > 0))
        excess = normal.quantile((above + 0.5) / (2 * pairs + 1))
        step = torch.where(done > 0, -excess / done.clamp(min=1).sqrt(), _STRIDE)
        if number == 0:
            first[rows], plain = _first_agreement(gradients), part.with_noise(noise)
            direction, start = toward_a_cliff(plain, mode[rows], gradients, done[:, 0] == 0)
            mean[rows] = blend(start.isfinite(), direction, mean[rows])
            step = torch.where(start.isfinite(), start.maximum(step), step)
        stayed = radius[rows] >= limit
        radius[rows], rounds[rows] = (radius[rows] + step).clamp(0, limit), done
        going[rows] = (done < _ROUNDS_AT_THE_BOUNDARY) & ~(stayed & (done == 0))
        # A mode that has gone well past another's boundary holds none of the probability.
        nearest = radius.masked_fill(rounds == 0, math.inf).view(-1, count).amin(1, keepdim=True)
        going &= (radius.view(-1, count) < nearest + 2 * _STRIDE).view(-1, 1)
        # Tilts that could not be sampled leave their calls to splitting.
        even = (_mismatch(first, radius) <= tuning.MOST_MISMATCH) | (rounds > 0)
        going &= even.view(-1, count).any(1).repeat_interleave(count)[:, None]
    return Walk(normal.unit(mean), radius, agreement, first, rounds > 0)


def _first_agreement(gradients: Tensor) -> Tensor:
    """The least cosine among the longer half if that shows separate regions, and otherwise 1.

    Two that differ only by the plateau's own slope count as one.
    """
    (directions, order), draws = steepening(gradients), gradients.shape[1]
    longer = (order.argsort(1) < max(draws // 2, 2))[..., None]
    cosines = _cosines(normal.unit(gradients) * longer).fmax(_cosines(directions * longer))
    least = cosines.nan_to_num(1.0).amin(1, keepdim=True)
    return least.masked_fill(least > tuning.SEPARATE_COSINE, 1)


def _mismatch(cosine: Tensor, radius: Tensor) -> Tensor:
    return (1 / cosine.clamp(min=1e-3) - 1) * radius.square() / tuning.GRADIENT_EXCESS


def _cosines(units: Tensor) -> Tensor:
    """Between those of [rows, draws, dim]; NaN for a zero one, and for a draw and its mirror."""
    live, draws = (units != 0).any(-1), torch.arange(units.shape[1], device=units.device)
    apart = (draws - draws[:, None]) % max(len(draws) // 2, 2) != 0
    counted = live[:, None] & live[..., None] & apart
    return (units @ units.mT).masked_fill(~counted, math.nan).flatten(1)
