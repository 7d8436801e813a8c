"""Choose the modes that each chain follows: rank them by a short attack, then group them.

A pilot knows each spread only to an eighth, and only where the noise usually falls. The mode that
fails first is often one whose slope grows on the way, which the attack measures.

A chain that follows the largest score commits early to one mode, and far out that need not be the
one that fails most often. So close contenders race, each leading a group of the lesser modes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.methods.chain import tuning
from lightning_reliability.methods.sampling.screening import Screening
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows

_TINY = 1e-30


def reranked(problem: Problem, pilot: Screening, spare_calls: int) -> Screening:
    """Return the pilot with its leading modes' distances in the ratios that an attack measures.

    The attack takes at most `spare_calls` an input.
    """
    calls = min(spare_calls, int(tuning.ATTACK_SHARE * problem.common_calls_left))
    modes = pilot.ranked[:, : tuning.MOST_ATTACKED]
    before = pilot.distance.gather(1, modes)
    after = _attack(replace(problem, keeps_failures=False), pilot, modes, calls)
    ratio = (after / before).where(before > 1, 1)
    factor = torch.ones_like(pilot.distance).scatter_(1, modes, ratio)
    return replace(
        pilot, distance=pilot.distance * factor, scale=pilot.scale * factor.to(pilot.scale.dtype)
    )


def _attack(problem: Problem, pilot: Screening, modes: Tensor, calls: int) -> Tensor:
    """Return the distances of `modes` [inputs, k], as measured on the way to failure.

    Each mode climbs its own gradient from one shared draw, so that chance cancels between them.
    Its distance is its mean score on the pilot, over its mean slope on the way.
    """
    distance = pilot.distance.gather(1, modes)
    margin = -pilot.scores.mean(1).gather(1, modes).double()
    stride = (distance[:, 0] / tuning.ATTACK_STEPS).clamp(min=tuning.STRIDE)
    stride = stride.to(problem.random.dtype)
    u = problem.draw(1).repeat(1, modes.shape[1], 1)
    slope_sum = torch.zeros_like(margin)
    climbing = distance > 1
    for steps_left in range(tuning.ATTACK_STEPS, 0, -1):
        # Where calls are short, each step takes fewer modes than the last.
        most_modes = min(calls // (steps_left + 1), modes.shape[1])
        calls -= 2 * most_modes
        climbing &= distance.argsort(1).argsort(1) < most_modes
        # A single mode has no rival to be ranked against.
        climbing &= climbing.sum(1, keepdim=True) > 1
        climbers = climbing.nonzero(as_tuple=True)
        owner = climbers[0]
        if not len(owner):
            break

        score, gradient = problem.take(owner).gradients(
            u[climbers][:, None], modes[climbers][:, None]
        )
        slope = gradient[:, 0].norm(dim=-1).clamp(min=_TINY)
        slope_sum[climbers] += slope
        distance = _in_measured_ratios(distance, margin / slope_sum, climbing)
        climbing &= distance <= tuning.ATTACKED_WITHIN * distance.amin(1, keepdim=True)

        to_boundary = -score[:, 0].to(slope.dtype) / slope
        step = to_boundary.clamp(-stride[owner], stride[owner])
        u[climbers] += gradient[:, 0] * (step / slope)[:, None]
        still_short = climbing.index_put(climbers, to_boundary > stride[owner])
        climbing &= still_short.any(1, keepdim=True)
    return distance


def _in_measured_ratios(distance: Tensor, measured: Tensor, climbing: Tensor) -> Tensor:
    """Return `distance` with the modes that are `climbing` in the ratios of `measured`.

    Rough gradients overstate every slope alike, so the nearest mode stays as near as it was.
    """
    nearest = distance.masked_fill(~climbing, torch.inf).amin(1, keepdim=True)
    measured = measured.masked_fill(~climbing, torch.inf)
    ratio = (measured / measured.amin(1, keepdim=True)).clamp(max=tuning.ATTACKED_WITHIN**2)
    return (nearest * ratio).where(climbing, distance)


@dataclass
class ModeGroups(Rows):
    """Each input's modes, split into groups that get chains of their own.

    Attributes:
        count: The number of groups, [inputs].
        close_modes: The number of modes that are about as near as the leader, [inputs].
        group_of_mode: [inputs, modes].
        scale: The factor on each mode's score, [inputs, modes].
        pilot_scores: [inputs, draws, modes].
    """

    count: Tensor
    close_modes: Tensor
    group_of_mode: Tensor
    scale: Tensor
    pilot_scores: Tensor

    @classmethod
    def of(cls, pilot: Screening, steps: Tensor) -> ModeGroups:
        """Make a group for each contender, as far as a first trip of `steps` can race them."""
        nearest = pilot.distance.amin(1)
        behind = pilot.distance > tuning.CONTENDER * nearest[:, None]
        close_modes = (~behind).sum(1)
        contenders = close_modes.masked_fill(nearest < tuning.RACING_DISTANCE, 1)
        affordable = (tuning.RACING_SHARE * steps / tuning.RACER_STEPS).long()
        count = contenders.minimum(affordable).clamp(1, tuning.MOST_GROUPS)
        handicapped = behind & (nearest >= tuning.RACING_DISTANCE)[:, None]
        return cls(
            count=count,
            close_modes=close_modes,
            group_of_mode=pilot.distance.argsort(1).argsort(1) % count[:, None],
            scale=pilot.scale.where(~handicapped, tuning.HANDICAP * pilot.scale),
            pilot_scores=pilot.scores,
        )

    def aim(self, problem: Problem, owner: Tensor, group: Tensor) -> tuple[Problem, Tensor]:
        """Return a problem whose rows each follow one `group` of the input `owner`.

        The second result is that group's score on the pilot's draws, [rows, draws].
        """
        foreign = self.group_of_mode[owner] != group[:, None]
        scale = self.scale[owner, None]
        shift = torch.zeros_like(scale).masked_fill(foreign[:, None], -math.inf)
        plain_scores = torch.addcmul(shift, self.pilot_scores[owner], scale).amax(-1)
        return replace(problem.take(owner), mode_scale=scale, mode_shift=shift), plain_scores

    def overlap(self, owner: Tensor, score: Tensor, mode_scores: Tensor) -> Tensor:
        """Count the groups that fail where a chain at `score` [rows, 1] does, its own included."""
        level = (mode_scores[:, 0] >= score - tuning.LEVEL_WITH).long()
        failing = level.new_zeros(len(owner), tuning.MOST_GROUPS)
        failing.scatter_reduce_(1, self.group_of_mode[owner], level, "amax")
        return failing.sum(1).clamp(min=1)
