"""Fit tilts from the directions of the gradients and the order of the scores alone.

A rising function of the score changes neither, so this finds the cliff behind a plateau, as in a
fine-tuned transformer or behind a softmax. Each tilt moves out in short steps along the mean of its
unit gradients, until about half of its draws fail.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import Family, tilt_family
from lightning_reliability.sampling.outcome import Doubt
from lightning_reliability.sampling.screening import FEW_MODES, Screening
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import pick, where_true
from lightning_reliability.tilt import tuning
from lightning_reliability.tilt.fit import Fit
from lightning_reliability.tilt.mixture import Mixture
from lightning_reliability.tilt.solver import tilt_at

# A step outward, in standard deviations. A longer one outruns the direction's learning.
_STRIDE = 1.5
# The rounds that a tilt gets once it has met the boundary, and the most in all.
_ROUNDS_AT_THE_BOUNDARY, _MOST_ROUNDS = 4, 16
# The share of the mean direction that each round keeps.
_KEPT = 0.4
# The fit takes at most this share of the calls, with between these antithetic pairs a round.
_SHARE_OF_CALLS, _FEWEST_PAIRS, _MOST_PAIRS = 0.45, 1, 6


def fit_by_order(problem: Problem, pilot: Screening) -> Fit:
    """One tilt for each likely mode, as many as the calls allow."""
    pairs = int(_SHARE_OF_CALLS * problem.common_calls_left) // (4 * (_MOST_ROUNDS - 4))
    count = max(1, min(pilot.ranked.shape[1], FEW_MODES, pairs // _FEWEST_PAIRS))
    pairs = max(_FEWEST_PAIRS, min(pairs // count, _MOST_PAIRS))
    # The mean rank of a mode in the draws does not depend on the scale either.
    modes = pilot.scores.argsort(2).argsort(2).double().mean(1).topk(count).indices
    owner, family = problem.positions().repeat_interleave(count), tilt_family(problem.noise)
    walked = _walk(problem.take(owner), family.take(owner), modes.reshape(-1, 1), pairs, count)
    direction, radius, agreement, rounds = (
        x.view(len(problem), count, *x.shape[2:]) for x in walked
    )

    met, order = rounds > 0, radius.masked_fill(rounds == 0, math.inf).argsort(1)
    tilt = tilt_at(family, direction, radius)
    rate = (tilt.radius.double().square() / 2).masked_fill(
        ~met & met.any(1, keepdim=True), math.inf
    )
    mismatch = (1 / agreement.clamp(min=1e-3) - 1) * radius.square() / tuning.GRADIENT_EXCESS
    theta = family.resolved(pick(tilt.theta, order))
    mixture = Mixture(
        family=family,
        sampler=family.sampler(theta),
        theta=theta,
        mode=modes.gather(1, order),
        log_share=(-rate.gather(1, order) / tuning.SHARE_TEMPERATURE).log_softmax(1),
        log_mgf=family.moments(theta.double()).log_mgf.sum(-1),
        slope=torch.zeros_like(radius),
        spread=tilt.spread.gather(1, order),
        mismatch=mismatch.gather(1, order).double(),
    )
    below_floor = ~met.any(1) & (radius.amin(1) >= _farthest(problem))
    doubt = torch.zeros_like(problem.index).masked_fill(
        ~met.any(1) & ~below_floor, Doubt.OUT_OF_CALLS
    )
    return Fit(mixture, rate.amin(1), problem.full(-math.inf), below_floor, doubt)


def _farthest(problem: Problem) -> float:
    return math.sqrt(2 * (tuning.FARTHEST_MULTIPLE * -problem.log_floor + tuning.FARTHEST_NATS))


def _walk(
    problem: Problem, family: Family, mode: Tensor, pairs: int, count: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Each row's direction and radius, its gradients' mean cosine, and its rounds at the boundary.

    `count` rows in a run belong to one input.
    """
    problem = problem.with_noise(family.to_input)
    mean, radius, agreement = problem.zeros(1, problem.dim), problem.zeros(1), problem.zeros(1)
    rounds, farthest = problem.zeros(1), _farthest(problem)
    going = torch.ones_like(radius, dtype=torch.bool)
    for _ in range(_MOST_ROUNDS):
        going &= problem.calls_left[:, None] >= 4 * pairs * count + tuning.LEAST_RESERVE
        if not len(rows := where_true(going[:, 0])):
            break
        part, own = problem.take(rows), family.take(rows)
        sampler = own.sampler(tilt_at(own, normal.unit(mean[rows]), radius[rows]).theta)
        t = sampler.mirrored(part.random, len(rows), 1, pairs, part.dim)[:, 0]
        score, gradients = part.gradients(t, mode[rows])
        # Draws count by their rank in nearness to the boundary.
        above, rank = (
            (score >= 0).sum(1, keepdim=True),
            score.argsort(1, descending=True).argsort(1),
        )
        weights = 1 / (1 + (rank + 0.5 - above).abs())
        units = normal.unit(gradients)
        fresh = normal.unit((weights[..., None] * units).sum(1, keepdim=True))
        mean[rows] = _KEPT * mean[rows] + fresh
        live = (units != 0).any(-1).sum(1, keepdim=True).clamp(min=2)
        agreement[rows] = ((units @ units.mT).sum((1, 2))[:, None] - live) / (live * (live - 1))

        done = rounds[rows] + (above > 0) + (rounds[rows] > 0) * (above == 0)
        step = -normal.quantile((above + 0.5) / (2 * pairs + 1)) / done.clamp(min=1).sqrt()
        stayed = radius[rows] >= farthest
        radius[rows] = (radius[rows] + step.where(done > 0, _STRIDE)).clamp(0, farthest)
        rounds[rows] = done
        going[rows] = (done < _ROUNDS_AT_THE_BOUNDARY) & ~(stayed & (done == 0))
        # A mode that has gone well past another's boundary holds none of the probability.
        nearest = radius.masked_fill(rounds == 0, math.inf).view(-1, count).amin(1, keepdim=True)
        going &= (radius.view(-1, count) < nearest + 2 * _STRIDE).view(-1, 1)
    return normal.unit(mean), radius, agreement, rounds
