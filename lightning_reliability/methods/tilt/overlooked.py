"""Look along the lines of the best tilts, both ways, for failures that the fit has overlooked.

A fit follows the modes and the slopes that plain draws show, and in a rollout those mislead. A push
at an early step may topple a late one long before, and the likeliest failure may be an overshoot to
the other side. Chains and splitting climb the same slopes, so they are no remedy.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.by_order import fit_from
from lightning_reliability.methods.tilt.candidates import farthest_radius
from lightning_reliability.methods.tilt.fit import TiltFit
from lightning_reliability.methods.tilt.mixture import FEWEST_SAMPLES, Mixture
from lightning_reliability.methods.tilt.precision import sample_until_narrow
from lightning_reliability.methods.tilt.solver import tilt_at
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import tilt_family
from lightning_reliability.tensors.normal import unit
from lightning_reliability.tensors.rows import pick, where_true

# The lines of so many tilts are tried, each at one call a side. Where all modes seem below the
# floor, the best tilt is arbitrary and its line alone can miss.
_LINES = 4
# On a side without a tilt, the look goes this many times as far as the best tilt. That meets a
# boundary that is as near and up to 60° off the line, such as an overshoot that starts later.
_REACH = 2
# The way to a failure is tried at so many points, so that a walk starts within about a stride of
# the boundary. From farther out, its few rounds would not bring it back.
_STOPS = 12
# The half-width in nats to which a region is sampled. It only has to show whether that matters,
# and a narrower one would take the calls of the estimate itself.
_GOAL = 2 * tuning.USUAL_TOLERANCE * math.log(10)
# Sampling a region takes at most this share of the calls that are left. One with uneven weights
# would take them all, and leave none for the other side.
_SHARE_OF_CALLS = 0.25


def sample_overlooked(problem: Problem, fit: TiltFit, wanted: Tensor) -> list[Outcome]:
    """Estimate what the fit has overlooked on each side, for the `wanted` inputs.

    Inputs without such a region are left unknown. A region has the doubt `OVERLOOKED` if it is far
    nearer than all that the fit has foreseen.
    """
    forward = unit(fit.mixture.theta[:, :_LINES])
    # Along a tilt in use, the look stops short of the boundary, where only another mode can fail.
    sides = [-forward, forward] if problem.modes > 1 else [-forward]
    return [_sample_side(problem, fit, directions, wanted) for directions in sides]


def with_overlooked(outcome: Outcome, regions: list[Outcome]) -> Outcome:
    """Add each of the overlooked `regions` to the results whose intervals have no room for it.

    A result is flagged if the region is in doubt, or outweighs it so clearly that its fit may have
    overlooked more.
    """
    is_answered = outcome.log_lower.isfinite() | outcome.trusted
    for region in regions:
        has_a_value = outcome.log_lower.isfinite()
        log_sum = region.log_p.logaddexp(outcome.log_p.where(has_a_value, -math.inf))
        has_no_room = (log_sum > outcome.log_upper) | ~is_answered
        matters = region.log_lower.isfinite() & has_no_room
        is_refuted = (region.log_lower > outcome.log_upper) | (matters & ~region.trusted)
        # Tilts that lead apart meet hardly any of the same failures, so the values add up. The
        # lower end does not rely on that.
        outcome.revise(
            matters,
            log_p=log_sum,
            log_lower=region.log_lower.maximum(outcome.log_lower),
            log_upper=region.log_upper.logaddexp(outcome.log_upper),
        )
        # A fit that has given up on its own is not refuted, and the next method may try.
        is_flagged = (is_answered & is_refuted) | (region.doubt == Doubt.OVERLOOKED)
        outcome.overrule_doubt(is_flagged, Doubt.OVERLOOKED)
    return outcome


def _sample_side(problem: Problem, fit: TiltFit, directions: Tensor, wanted: Tensor) -> Outcome:
    """Estimate a region that the fit lacks, if one of `directions` [inputs, k, dim] leads to it."""
    outcome = Outcome.unknown(problem)
    rate = fit.rate.clamp(max=farthest_radius(problem.log_floor) ** 2 / 2)
    # A region at this rate would outweigh all that the fit has foreseen.
    unforeseen_rate = (rate - tuning.NEGLIGIBLE).clamp(min=0)
    short_reach = (2 * unforeseen_rate[:, None]).sqrt()
    long_reach = _REACH * (2 * rate[:, None]).sqrt()
    has_a_tilt = _has_a_tilt_along(fit.mixture, directions)
    reach = torch.where(has_a_tilt, short_reach, long_reach).to(directions.dtype)
    is_worth_a_look = (reach > 0) & (~has_a_tilt | (problem.modes > 1))

    can_pay = problem.calls_left > FEWEST_SAMPLES + _LINES + _STOPS
    if not len(rows := where_true(wanted & is_worth_a_look.any(1) & can_pay)):
        return outcome
    scores = _scores_along(problem.take(rows), directions[rows], reach[rows])
    fails = (scores.amax(-1) >= 0) & is_worth_a_look[rows]
    if not len(failing := where_true(fails.any(1))):
        return outcome

    rows = rows[failing]
    line = _first_true(fails[failing])
    direction = pick(directions[rows], line)
    found = _walk_from_nearest_failure(problem.take(rows), direction, pick(reach[rows], line))
    is_known = _has_a_tilt_along(fit.mixture.take(rows), unit(found.mixture.theta))[:, 0]
    is_unforeseen = found.rate < unforeseen_rate[rows]
    is_a_rival = ~is_known & (found.rate < rate[rows] + tuning.NEGLIGIBLE)
    if len(kept := where_true(is_unforeseen | is_a_rival)):
        part = problem.take(rows[kept])
        part = part.limited_to(int(part.spent.max() + _SHARE_OF_CALLS * part.common_calls_left))
        sampled = sample_until_narrow(part, found.mixture.take(kept), _GOAL, window=None)
        sampled.overrule_doubt(is_unforeseen[kept], Doubt.OVERLOOKED)
        outcome.put(rows[kept], sampled)
    return outcome


def _has_a_tilt_along(mixture: Mixture, directions: Tensor) -> Tensor:
    """Mark the `directions` [inputs, k, dim] at whose region a tilt in use aims."""
    is_alike = directions @ unit(mixture.theta).mT > tuning.SAME_REGION
    return (is_alike & mixture.log_share.isfinite()[:, None]).any(2)


def _first_true(mask: Tensor) -> Tensor:
    """Return the first place at which each row of `mask` is true, as [rows, 1]."""
    return mask.to(torch.uint8).argmax(1, keepdim=True)


def _walk_from_nearest_failure(problem: Problem, direction: Tensor, reach: Tensor) -> TiltFit:
    """Fit a tilt to the mode that fails first along `direction`, which it does within `reach`."""
    radii = reach * torch.arange(1, _STOPS + 1, device=reach.device) / _STOPS
    score, mode = _scores_along(problem, direction, radii).max(-1)
    first = _first_true(score >= 0)
    return fit_from(problem, mode.gather(1, first), direction, radii.gather(1, first))


def _scores_along(problem: Problem, direction: Tensor, radii: Tensor) -> Tensor:
    """Return the scores [rows, k, modes] at the median draws of tilts that are `radii` far out."""
    family = tilt_family(problem.noise_map)
    theta = tilt_at(family, direction.expand(*radii.shape, -1), radii).theta
    t = family.sampler(theta)(torch.zeros_like(theta)[:, :, None])[:, :, 0]
    return problem.exploring().with_noise_map(family.to_input).mode_scores(t)
