"""Split each input's modes into groups, each of which gets chains of its own.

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


@dataclass
class ModeGroups(Rows):
    """Their `count`, the number of `close` modes, each mode's `group`, and what the pilot saw."""

    count: Tensor
    close: Tensor
    group: Tensor
    scale: Tensor
    scores: Tensor

    @classmethod
    def of(cls, pilot: Screening, steps: Tensor) -> ModeGroups:
        """As many groups as there are contenders, and as a first trip of `steps` can race."""
        nearest = pilot.distance.amin(1)
        behind = pilot.distance > tuning.CONTENDER * nearest[:, None]
        close = (~behind).sum(1)
        contenders = close.masked_fill(nearest < tuning.RACING_DISTANCE, 1)
        affordable = (tuning.RACING_SHARE * steps / tuning.RACER_STEPS).long()
        count = contenders.minimum(affordable).clamp(1, tuning.MOST_GROUPS)
        group = pilot.distance.argsort(1).argsort(1) % count[:, None]
        behind &= (nearest >= tuning.RACING_DISTANCE)[:, None]
        scale = pilot.scale.where(~behind, tuning.HANDICAP * pilot.scale)
        return cls(count, close, group, scale, pilot.scores)

    def aim(self, problem: Problem, owner: Tensor, group: Tensor) -> tuple[Problem, Tensor]:
        """A row for each pair of an input and its group; also the group's score on the pilot."""
        foreign = self.group[owner] != group[:, None]
        scale = self.scale[owner, None]
        shift = torch.zeros_like(scale).masked_fill(foreign[:, None], -math.inf)
        plain = torch.addcmul(shift, self.scores[owner], scale).amax(-1)
        return replace(problem.take(owner), mode_scale=scale, mode_shift=shift), plain

    def overlap(self, owner: Tensor, score: Tensor, modes: Tensor) -> Tensor:
        """How many groups fail where a chain at `score` [rows, 1] does, its own included."""
        ahead = (modes[:, 0] >= score - tuning.LEVEL_WITH).long()
        failing = ahead.new_zeros(len(owner), tuning.MOST_GROUPS)
        return failing.scatter_reduce_(1, self.group[owner], ahead, "amax").sum(1).clamp(min=1)
