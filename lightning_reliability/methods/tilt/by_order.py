"""Fit tilts to a warped score, by the directions of its gradients and the order of its values.

A rising function of the score changes neither, so this finds the cliff behind a plateau, as in a
fine-tuned transformer or behind a softmax. The tilt of each likely mode walks out to the boundary,
and each of its steps follows the mean of the unit gradients.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.outcome import Doubt
from lightning_reliability.methods.sampling.screening import FEW_MODES, Screening
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.candidates import farthest_radius
from lightning_reliability.methods.tilt.fit import TiltFit
from lightning_reliability.methods.tilt.mixture import FEWEST_SAMPLES, Mixture, rough_log_shares
from lightning_reliability.methods.tilt.solver import tilt_at
from lightning_reliability.methods.tilt.steepening import fails_at, steepening, toward_a_cliff
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import Family, tilt_family
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import Rows, blend, pick, where_true

# The walks are sized to take this share of the calls. More leaves fewer for sampling.
_SHARE_OF_CALLS = 0.45
# The most antithetic pairs that a walk draws in a round. More steady its direction.
_MOST_PAIRS = 6
# A step outward, in standard deviations. A longer one outruns the direction's learning.
_STRIDE = 1.5
# The rounds that a tilt gets once it has met the boundary, and the most that it gets in all.
_ROUNDS_AT_THE_BOUNDARY = 4
_MOST_ROUNDS = 16
_USUAL_ROUNDS = _MOST_ROUNDS - _ROUNDS_AT_THE_BOUNDARY
# The share of the mean direction that each round keeps. With none kept, the error doubles on an
# MLP whose margins pass through a tanh.
_KEPT = 0.3
# Other regions are looked for this far beyond the one found, where most of their draws fail.
_FARTHER = 1.0
# A mode with several regions rules the tilts out if it holds this share of the probability.
_SCATTERED_SHARE = 0.2


@dataclass
class _WalkEnds(Rows):
    """Where the walks ended. `direction` is [inputs, walks, dim] and the rest [inputs, walks].

    Attributes:
        mismatch: The variance that the tilt's log weights would have.
        met: Whether any draw failed.
        passed: Whether it stopped beyond a summit of the score, which may hold failures.
    """

    direction: Tensor
    radius: Tensor
    mismatch: Tensor
    met: Tensor
    passed: Tensor


def fit_by_order(problem: Problem, pilot: Screening) -> TiltFit:
    """Fit one tilt for each likely mode, to as many modes as the calls allow."""
    pairs_a_round = _pairs_a_round(problem)
    walks = max(1, min(pilot.ranked.shape[1], FEW_MODES, pairs_a_round))
    pairs = max(1, min(pairs_a_round // walks, _MOST_PAIRS))
    # The mean rank of a mode in the draws does not depend on the scale either.
    modes = pilot.scores.argsort(2).argsort(2).double().mean(1).topk(walks).indices
    family = tilt_family(problem.noise_map)
    ends = _Walker(problem, family, modes, pairs).walk()
    return _fit_of(problem, family, modes, ends)


def fit_from(problem: Problem, mode: Tensor, direction: Tensor, radius: Tensor) -> TiltFit:
    """Fit one tilt to `mode` [inputs, 1], from a point along `direction` at which it fails."""
    pairs = max(1, min(_pairs_a_round(problem), _MOST_PAIRS))
    family = tilt_family(problem.noise_map)
    walker = _Walker(problem, family, mode, pairs)
    walker.heading = direction.clone()
    walker.radius = radius.clone()
    return _fit_of(problem, family, mode, walker.walk())


def _pairs_a_round(problem: Problem) -> int:
    """Return the pairs that all the walks of an input can afford in a round."""
    # A pair is two gradients, and so four calls.
    return int(_SHARE_OF_CALLS * problem.common_calls_left) // (4 * _USUAL_ROUNDS)


def _fit_of(problem: Problem, family: Family, modes: Tensor, ends: _WalkEnds) -> TiltFit:
    """Mix the tilts at which the walks ended."""
    any_met = ends.met.any(1)
    tilt = tilt_at(family, ends.direction, ends.radius)
    radius = tilt.radius.double().masked_fill(~ends.met & any_met[:, None], math.inf)
    order = ends.radius.masked_fill(~ends.met, math.inf).argsort(1)
    theta = family.resolved(pick(tilt.theta, order))
    mixture = Mixture(
        family=family,
        sampler=family.sampler(theta),
        theta=theta,
        mode=modes.gather(1, order),
        log_share=rough_log_shares(radius.gather(1, order)),
        log_mgf=family.moments(theta.double()).log_mgf.sum(-1),
        slope=torch.zeros_like(ends.radius),
        spread=tilt.spread.gather(1, order),
        mismatch=ends.mismatch.gather(1, order).double(),
    )
    # A draw may also have failed by another mode than the one that it followed.
    safe = ~any_met & ~ends.passed.any(1) & ~problem.ledger.counterexamples.found[problem.index]
    below_floor = safe & (ends.radius.amin(1) >= farthest_radius(problem.log_floor))
    doubt = torch.zeros_like(problem.index).masked_fill(~any_met & ~below_floor, Doubt.OUT_OF_CALLS)
    rate = radius.amin(1).square() / 2
    return TiltFit(mixture, rate, torch.zeros_like(rate), below_floor, doubt)


class _Walker:
    """Moves tilts outward until about half of their draws fail.

    It has one row for each input and mode. Vectors are [rows, 1, dim] and the rest [rows, 1].

    Attributes:
        heading: The running sum of the directions of the gradients.
        agreement: The mean cosine between the latest gradients.
        rounds_at_boundary: The rounds since a draw first failed, that one included.
        passed: Whether the gradients pointed back before any draw failed.
        first_directions: Where the first round's gradients pointed, [rows, draws, dim].
    """

    def __init__(self, problem: Problem, family: Family, modes: Tensor, pairs: int) -> None:
        self.walks = modes.shape[1]
        self.pairs = pairs
        owner = problem.positions().repeat_interleave(self.walks)
        self.family = family.take(owner)
        self.problem = problem.take(owner).with_noise_map(self.family.to_input)
        self.mode = modes.reshape(-1, 1)
        self.heading = self.problem.zeros(1, problem.dim)
        self.radius = self.problem.zeros(1)
        self.agreement = self.problem.zeros(1)
        self.rounds_at_boundary = self.problem.zeros(1)
        self.going = torch.ones_like(self.radius, dtype=torch.bool)
        self.passed = torch.zeros_like(self.going)
        self.first_directions = self.problem.zeros(2 * pairs, problem.dim)

    def walk(self) -> _WalkEnds:
        """Take rounds until every walk has ended, or its calls have."""
        # A pair costs four calls in a round, and two in the last look for other regions.
        needed_calls = 6 * self.pairs * self.walks + FEWEST_SAMPLES
        for round_number in range(_MOST_ROUNDS):
            self.going &= self.problem.calls_left[:, None] >= needed_calls
            rows = where_true(self.going[:, 0])
            if not len(rows):
                break
            self._take_round(rows, is_first=round_number == 0)
            self._stop_the_outrun()
        return self._ends()

    def _take_round(self, rows: Tensor, is_first: bool) -> None:
        """Draw from the tilts of `rows`, turn them by the gradients, and move them out or back."""
        problem = self.problem.take(rows)
        family = self.family.take(rows)
        tilt = tilt_at(family, normal.unit(self.heading[rows]), self.radius[rows])
        sampler = family.sampler(tilt.theta)
        t = sampler.mirrored(problem.random, len(rows), 1, self.pairs, problem.dim)[:, 0]
        score, gradients = problem.gradients(t, self.mode[rows])
        directions = normal.unit(gradients)
        failures = (score >= 0).sum(1, keepdim=True)
        rounds = self.rounds_at_boundary[rows]
        rounds = rounds + ((failures > 0) | (rounds > 0))

        cosine = _mean_cosine(directions)
        self.agreement[rows] = cosine if is_first else (self.agreement[rows] + cosine) / 2
        fresh = _direction_near_boundary(directions, score, failures)
        self.passed[rows] = (normal.dot(fresh, self.heading[rows]) < 0) & (rounds == 0)
        self.heading[rows] = _KEPT * self.heading[rows] + fresh

        overshoot = normal.quantile((failures + 0.5) / (2 * self.pairs + 1))
        step = torch.where(rounds > 0, -overshoot / rounds.clamp(min=1).sqrt(), _STRIDE)
        if is_first:
            self.first_directions[rows] = _directions_of_the_longer(gradients)
            toward_cliff, last_safe = toward_a_cliff(
                problem, family, self.mode[rows], gradients, wanted=rounds[:, 0] == 0
            )
            has_cliff = last_safe.isfinite()
            self.heading[rows] = blend(has_cliff, toward_cliff, self.heading[rows])
            step = torch.where(has_cliff, last_safe.maximum(step), step)

        farthest = farthest_radius(problem.log_floor)
        out_of_reach = (self.radius[rows] >= farthest) & (rounds == 0)
        self.radius[rows] = (self.radius[rows] + step).clamp(0, farthest)
        self.rounds_at_boundary[rows] = rounds
        self.going[rows] = (rounds < _ROUNDS_AT_THE_BOUNDARY) & ~out_of_reach & ~self.passed[rows]

    def _stop_the_outrun(self) -> None:
        """Stop the walks that are well past another mode's boundary, and so hold none of p."""
        boundary = self.radius.masked_fill(self.rounds_at_boundary == 0, math.inf)
        nearest = boundary.view(-1, self.walks).amin(1, keepdim=True)
        self.going &= (self.radius.view(-1, self.walks) < nearest + 2 * _STRIDE).view(-1, 1)

    def _ends(self) -> _WalkEnds:
        """Look for regions that the tilts would miss, and return the walks by input."""
        direction = normal.unit(self.heading)
        met = self.rounds_at_boundary > 0
        scattered = torch.zeros_like(met)
        if len(rows := where_true(met[:, 0])):
            scattered[rows] = self._fails_elsewhere(rows, direction[rows])
        roughness = 1 / self.agreement.clamp(min=1e-3) - 1
        mismatch = roughness * self.radius.square() / tuning.GRADIENT_EXCESS
        mismatch = mismatch + scattered * tuning.MOST_MISMATCH / _SCATTERED_SHARE
        return _WalkEnds(
            direction=direction.view(-1, self.walks, self.problem.dim),
            radius=self.radius.view(-1, self.walks),
            mismatch=mismatch.view(-1, self.walks),
            met=met.view(-1, self.walks),
            passed=self.passed.view(-1, self.walks),
        )

    def _fails_elsewhere(self, rows: Tensor, direction: Tensor) -> Tensor:
        """Return whether the boundary is about as near in a direction that the walk turned from."""
        first = self.first_directions[rows]
        along = (first @ direction.mT).clamp(min=0)
        aside = normal.unit(first - along * direction) * (along < tuning.ALIGNED_COSINE)
        radius = self.radius[rows] + _FARTHER
        fails = fails_at(
            self.problem.take(rows), self.family.take(rows), self.mode[rows], aside, radius
        )
        return fails.any(1, keepdim=True)


def _direction_near_boundary(directions: Tensor, score: Tensor, failures: Tensor) -> Tensor:
    """Average `directions` [rows, draws, dim], favouring the draws ranked next to the boundary."""
    rank = score.argsort(1, descending=True).argsort(1)
    weights = (1 + (rank + 0.5 - failures).abs()).rsqrt()
    return normal.unit((weights[..., None] * directions).sum(1, keepdim=True))


def _directions_of_the_longer(gradients: Tensor) -> Tensor:
    """Return where the longer half of `gradients` point, with the plateau's slope and without."""
    directions, order = steepening(gradients)
    longer = order[:, : gradients.shape[1] // 2]
    return torch.cat([normal.unit(pick(gradients, longer)), pick(directions, longer)], 1)


def _mean_cosine(directions: Tensor) -> Tensor:
    """Return the mean cosine between `directions` [rows, draws, dim], as [rows, 1].

    Zero vectors are left out. So is a draw with its mirror image, unless they are the only pair.
    """
    nonzero = (directions != 0).any(-1)
    draws = torch.arange(directions.shape[1], device=directions.device)
    independent = (draws - draws[:, None]) % max(len(draws) // 2, 2) != 0
    counted = nonzero[:, None] & nonzero[..., None] & independent
    total = (directions @ directions.mT * counted).sum((1, 2))
    return (total / counted.sum((1, 2))).nan_to_num(1.0)[:, None]
