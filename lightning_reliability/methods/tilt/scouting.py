"""Fit tilts to a score that is warped and rough, as a fine-tuned transformer's is.

Most slopes of its plateau lead to no cliff, or to a far one, and whatever follows the highest
scores is lured up them. So many scouts set out, and none is dropped for its score. Each is a tilt
that turns by the gradients at its own draws, and moves outward until a draw fails. The scouts that
arrive are grouped by where they point, and the tilt of each such region settles at its boundary.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.tilt.candidates import farthest_radius
from lightning_reliability.methods.tilt.mixture import FEWEST_SAMPLES, Mixture, rough_log_shares
from lightning_reliability.methods.tilt.solver import draw_at, tilt_at
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import tilt_family
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import Rows, pick, where_true

# An input gets one scout for so many calls, of which a scout and its part of settling take half.
_CALLS_A_SCOUT = 50
# Fewer scouts often all miss the nearest cliff, and more find no other.
FEWEST_SCOUTS = 6
_MOST_SCOUTS = 48
FEWEST_CALLS = FEWEST_SCOUTS * _CALLS_A_SCOUT
# A step outward, in standard deviations. A longer one outruns the direction's learning.
_STRIDE = 1.25
# The share of its heading that each round keeps. Less leaves it to the chance of one gradient.
_KEPT = 0.7
# The others go on for so many rounds after the first scout has arrived. Later ones hold none of p.
_ROUNDS_OF_GRACE = 2
# Scouts go on if the mean cosine of their first gradients is this many standard errors above zero.
_SIGNIFICANT = 2.0
# On DistilBERT, scouts of one region have cosines of 0.6 to 0.9, and others under 0.5.
_SAME_REGION = 0.5
# So many regions get a tilt, and they must hold this share of the scouts that have arrived.
MOST_REGIONS = 3
_LEAST_COVERED = 2 / 3
# A region's mean heading is truer than any scout's, and so fails at this share of their radius.
_SHORTCUT = 0.75
# Settling takes so many rounds, and aims at this share of failing draws. A larger share leaves too
# few draws on the near side of a blurred boundary, where most of p lies.
_SETTLING_ROUNDS = 4
_FAILING_SHARE = 0.25


@dataclass
class _Tilts(Rows):
    """Some tilts of each input. `heading` is [inputs, tilts, dim] and `radius` [inputs, tilts].

    Attributes:
        heading: The running sum of the directions of the gradients.
        radius: How far out it is, or infinity for a tilt that has met no failure.
    """

    heading: Tensor
    radius: Tensor


def fit_by_scouts(problem: Problem) -> tuple[Tensor, Mixture]:
    """Return the rows whose failures were found in a few regions, and the tilts of those rows."""
    num_scouts = min(problem.common_calls_left // _CALLS_A_SCOUT, _MOST_SCOUTS)
    regions, is_covered = _regions_of(_send_scouts(problem, num_scouts))
    rows = where_true(is_covered)
    found = problem.take(rows)
    regions = regions.take(rows)
    if len(rows):
        for round_number in range(_SETTLING_ROUNDS):
            regions = _settle(found, regions, num_scouts, gain=1 / math.sqrt(round_number + 1))
    return rows, _mixture_of(found, regions)


def _send_scouts(problem: Problem, count: int) -> _Tilts:
    """Move `count` scouts of each input outward, and return where a draw of each has failed."""
    heading = problem.zeros(count, problem.dim)
    arrival = problem.zeros(count) + math.inf
    going = torch.ones_like(arrival, dtype=torch.bool)
    # A scout costs two calls in a round of its own, and three in one of settling.
    needed_calls = count * (2 + 3 * _SETTLING_ROUNDS) + FEWEST_SAMPLES
    for round_number in range(int(farthest_radius(problem.log_floor) / _STRIDE) + 1):
        owner, scout = going.nonzero().unbind(1)
        if not len(owner):
            break
        radius = arrival.new_full((len(owner), 1), round_number * _STRIDE)
        tilted, t = _draw(problem.take(owner), heading[owner, scout, None], radius)
        score, gradients = tilted.gradients(t)
        heading[owner, scout] = _KEPT * heading[owner, scout] + normal.unit(gradients[:, 0])
        arrival[owner, scout] = radius.masked_fill(score < 0, math.inf)[:, 0]

        if round_number == 0:
            going &= _have_something_in_common(heading)[:, None]
        last_radius = arrival.amin(1, keepdim=True) + _ROUNDS_OF_GRACE * _STRIDE
        going &= arrival.isinf() & (round_number * _STRIDE < last_radius)
        going &= problem.calls_left[:, None] >= needed_calls
    # A plain draw that fails shows no way out, but that failure is too common to need one.
    is_common = (arrival == 0).any(1, keepdim=True)
    return _Tilts(heading, arrival.masked_fill(is_common, math.inf))


def _draw(problem: Problem, heading: Tensor, radius: Tensor) -> tuple[Problem, Tensor]:
    """Return the problem in the coordinates that are tilted, and one draw from each tilt."""
    family = tilt_family(problem.noise_map)
    t = draw_at(problem, family, normal.unit(heading), radius)
    return problem.with_noise_map(family.to_input), t


def _have_something_in_common(directions: Tensor) -> Tensor:
    """Return whether `directions` [inputs, draws, dim] agree by more than chance.

    They do not where failure lies all around, and no few tilts could hold it.
    """
    cosines = (directions @ directions.mT).triu(1)
    return cosines.sum((1, 2)) > _SIGNIFICANT * cosines.norm(dim=(1, 2))


def _regions_of(scouts: _Tilts) -> tuple[_Tilts, Tensor]:
    """Group the scouts that have arrived, each region around the first that is in none so far.

    The second result is whether the regions hold enough of them.
    """
    directions = normal.unit(scouts.heading)
    arrived = scouts.radius.isfinite()
    is_left = arrived
    memberships = []
    for _ in range(MOST_REGIONS):
        first = scouts.radius.masked_fill(~is_left, math.inf).argmin(1, keepdim=True)
        is_member = is_left & (normal.dot(directions, pick(directions, first)) > _SAME_REGION)
        is_left = is_left & ~is_member
        memberships.append(is_member)
    members = torch.stack(memberships, 1).to(directions.dtype)

    size = members.sum(2)
    mean_radius = normal.dot(members, scouts.radius.masked_fill(~arrived, 0)[:, None]) / size
    radius = (_SHORTCUT * mean_radius).masked_fill(size == 0, math.inf)
    is_covered = size.sum(1) > _LEAST_COVERED * arrived.sum(1)
    # The scouts have crossed the plateau too, so their mean counts only as one scout's heading.
    heading = members @ scouts.heading / size.clamp(min=1)[..., None]
    return _Tilts(heading, radius), is_covered


def _settle(problem: Problem, regions: _Tilts, num_scouts: int, gain: float) -> _Tilts:
    """Deal draws to the regions in turn, and move each tilt by their failures and gradients.

    Only the highest draws give a gradient, since the others' would be the plateau's slope.
    """
    num_regions = regions.radius.isfinite().sum(1, keepdim=True)
    region = torch.arange(2 * num_scouts, device=num_regions.device) % num_regions
    tilted, t = _draw(problem, pick(regions.heading, region), pick(regions.radius, region))
    score = tilted.scores(t)
    highest = score.topk(num_scouts // 2).indices
    _, gradients = tilted.gradients(pick(t, highest))

    slots = torch.arange(MOST_REGIONS, device=region.device)
    members = (region[..., None] == slots).to(gradients.dtype)
    failures = (members * (score >= 0)[..., None]).sum(1)
    # One imagined draw at the share that is aimed at keeps the step finite.
    failing_share = (failures + _FAILING_SHARE) / (members.sum(1) + 1)
    aim = torch.full_like(failing_share, _FAILING_SHARE)
    overshoot = normal.quantile(failing_share) - normal.quantile(aim)
    radius = (regions.radius - gain * overshoot).clamp(min=0)
    fresh = pick(members, highest).mT @ normal.unit(gradients)
    return _Tilts(_KEPT * regions.heading + fresh, radius)


def _mixture_of(problem: Problem, regions: _Tilts) -> Mixture:
    """Mix the regions' tilts. They follow the largest score, so they have no mode or slope."""
    family = tilt_family(problem.noise_map)
    radius, order = regions.radius.sort(1)
    direction = normal.unit(pick(regions.heading, order))
    tilt = tilt_at(family, direction, radius.masked_fill(radius.isinf(), 0))
    theta = family.resolved(tilt.theta)
    log_share = rough_log_shares(radius)
    return Mixture(
        family=family,
        sampler=family.sampler(theta),
        theta=theta,
        mode=torch.zeros_like(order),
        log_share=log_share,
        log_mgf=family.moments(theta.double()).log_mgf.sum(-1),
        slope=torch.zeros_like(radius),
        spread=tilt.spread,
        mismatch=torch.zeros_like(log_share),
    )
