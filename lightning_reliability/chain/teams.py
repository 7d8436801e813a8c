"""Split each input's modes into teams, each of which gets chains of its own.

A chain that follows the largest score commits early to one mode, and far out that need not be the
one that fails most often. So close contenders race, each leading a team of the lesser modes.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.chain import tuning
from lightning_reliability.model.problem import Problem
from lightning_reliability.sampling.screening import Screening
from lightning_reliability.tensors.rows import Rows


@dataclass
class Teams(Rows):
    """Their `count`, the number of `close` modes, each mode's `team`, and what the pilot saw."""

    count: Tensor
    close: Tensor
    team: Tensor
    scale: Tensor
    scores: Tensor

    @classmethod
    def of(cls, pilot: Screening, steps: Tensor) -> Teams:
        """As many teams as there are contenders, and as a first trip of `steps` can race."""
        nearest = pilot.distance.amin(1)
        close = (pilot.distance <= tuning.CONTENDER * nearest[:, None]).sum(1)
        contenders = close.masked_fill(nearest < tuning.RACING_DISTANCE, 1)
        a_racer = tuning.RACING_STEPS_A_DISTANCE * nearest.clamp(1, tuning.FARTHEST_RACE)
        affordable = (tuning.RACING_SHARE * steps / a_racer).long()
        count = contenders.minimum(affordable).clamp(1, tuning.MOST_TEAMS)
        team = pilot.distance.argsort(1).argsort(1) % count[:, None]
        return cls(count, close, team, pilot.scale, pilot.scores)

    def aim(self, problem: Problem, owner: Tensor, team: Tensor) -> tuple[Problem, Tensor]:
        """A row for each pair of an input and its team; also the team's score on the pilot."""
        foreign = self.team[owner] != team[:, None]
        scale = self.scale[owner, None]
        shift = torch.zeros_like(scale).masked_fill(foreign[:, None], -math.inf)
        plain = torch.addcmul(shift, self.scores[owner], scale).amax(-1)
        return replace(problem.take(owner), mode_scale=scale, mode_shift=shift), plain

    def overlap(self, owner: Tensor, score: Tensor, modes: Tensor) -> Tensor:
        """How many teams fail where a chain at `score` [rows, 1] does, its own included."""
        ahead = (modes[:, 0] >= score - tuning.LEVEL_WITH).long()
        failing = ahead.new_zeros(len(owner), tuning.MOST_TEAMS)
        return failing.scatter_reduce_(1, self.team[owner], ahead, "amax").sum(1).clamp(min=1)
