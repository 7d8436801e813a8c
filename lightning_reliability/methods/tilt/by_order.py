"""Fit a mixture of tilts to a warped score, by a walk for each likely mode."""

from __future__ import annotations

import math

import torch

from lightning_reliability.methods.sampling.outcome import Doubt
from lightning_reliability.methods.sampling.screening import FEW_MODES, Screening
from lightning_reliability.methods.tilt.candidates import farthest_radius
from lightning_reliability.methods.tilt.fit import Fit
from lightning_reliability.methods.tilt.mixture import Mixture
from lightning_reliability.methods.tilt.solver import tilt_at
from lightning_reliability.methods.tilt.walk import USUAL_ROUNDS, walk
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import tilt_family
from lightning_reliability.tensors.rows import pick

# The fit takes at most this share of the calls, with between these antithetic pairs a round.
_SHARE_OF_CALLS, _FEWEST_PAIRS, _MOST_PAIRS = 0.45, 1, 6


def fit_by_order(problem: Problem, pilot: Screening) -> Fit:
    """One tilt for each likely mode, as many as the calls allow."""
    pairs = int(_SHARE_OF_CALLS * problem.common_calls_left) // (4 * USUAL_ROUNDS)
    count = max(1, min(pilot.ranked.shape[1], FEW_MODES, pairs // _FEWEST_PAIRS))
    pairs = max(_FEWEST_PAIRS, min(pairs // count, _MOST_PAIRS))
    # The mean rank of a mode in the draws does not depend on the scale either.
    modes = pilot.scores.argsort(2).argsort(2).double().mean(1).topk(count).indices
    owner, family = problem.positions().repeat_interleave(count), tilt_family(problem.noise)
    ends = walk(problem.take(owner), family.take(owner), modes.reshape(-1, 1), pairs, count)
    direction, radius, mismatch, met, passed = (
        x.view(len(problem), count, *x.shape[2:])
        for x in (ends.direction, ends.radius, ends.mismatch, ends.met, ends.passed)
    )

    order = radius.masked_fill(~met, math.inf).argsort(1)
    tilt = tilt_at(family, direction, radius)
    rate = (tilt.radius.double().square() / 2).masked_fill(
        ~met & met.any(1, keepdim=True), math.inf
    )
    theta = family.resolved(pick(tilt.theta, order))
    mixture = Mixture(
        family=family,
        sampler=family.sampler(theta),
        theta=theta,
        mode=modes.gather(1, order),
        log_share=(-rate.gather(1, order)).log_softmax(1),
        log_mgf=family.moments(theta.double()).log_mgf.sum(-1),
        slope=torch.zeros_like(radius),
        spread=tilt.spread.gather(1, order),
        mismatch=mismatch.gather(1, order).double(),
    )
    # A draw may also have failed by another mode than the one that it followed.
    safe = ~(met | passed).any(1) & ~problem.runner.counterexamples.found[problem.index]
    below_floor = safe & (radius.amin(1) >= farthest_radius(problem.log_floor))
    doubt = torch.zeros_like(problem.index).masked_fill(
        ~met.any(1) & ~below_floor, Doubt.OUT_OF_CALLS
    )
    return Fit(mixture, rate.amin(1), below_floor, doubt)
