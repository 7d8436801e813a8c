"""What the estimators that start from a design point share."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Literal

import torch

from lightning_reliability.errors import check_choice, check_count
from lightning_reliability.estimators.base import Estimator, calls_left
from lightning_reliability.estimators.modes import mode_scale
from lightning_reliability.estimators.monte_carlo import plain_look
from lightning_reliability.estimators.outcome import Doubt, Outcome
from lightning_reliability.normal import dot, unit
from lightning_reliability.problem import Problem
from lightning_reliability.rows import where_true
from lightning_reliability.search import ATTACKS
from lightning_reliability.search.design_point import OVERHEAD, DesignPoint

Attack = Literal["fmn", "hlrf", "carlini-wagner"]
_FEWEST_STEPS = 8
_PILOT = 64
_RIVALS = 3
_PUSH = 30.0


@dataclass(frozen=True, kw_only=True)
class AttackBased(Estimator):
    """An estimator that first searches for the design point, of each of the three likeliest modes.

    Args:
        attack: `"fmn"`, `"hlrf"` or `"carlini-wagner"`.
        attack_steps: Gradients that the search takes; by default 100, 50 and 240 for these.
    """

    attack: Attack = "fmn"
    attack_steps: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("attack", self.attack, ATTACKS)
        check_count("attack_steps", self.attack_steps, _FEWEST_STEPS, optional=True)

    def _check(self, problem: Problem) -> None:
        problem.require_gradients(type(self).__name__)

    def _latents_held(self, problem: Problem) -> int:
        return _PILOT

    @abstractmethod
    def _from_point(self, problem: Problem, point: DesignPoint) -> Outcome:
        """The outcome for inputs whose search crossed the boundary."""

    def _run(self, problem: Problem) -> Outcome:
        search, usual_steps = ATTACKS[self.attack]
        outcome, inputs = Outcome.unknown(problem), problem.positions()
        several = problem.runner.modes > 1 and calls_left(problem) > 8 * _PILOT
        rivals = min(problem.runner.modes, _RIVALS) if several else 1
        aimed = _aim_at_rivals(problem, rivals) if several else problem
        affordable = (calls_left(problem) // rivals - OVERHEAD) // 4
        steps = min(self.attack_steps or usual_steps, affordable)
        if steps < _FEWEST_STEPS:
            return outcome
        points = search(aimed, steps)
        distance = points.beta.abs().masked_fill(~points.found, math.inf).view(-1, rivals)
        nearest = inputs * rivals + distance.argmin(1)
        problem, point = aimed.take(nearest), points.take(nearest)
        found, missed = where_true(point.found), where_true(~point.found)
        if len(found):
            outcome.put(found, self._from_point(problem.take(found), point.take(found)))
        if len(missed):
            # A failed attack proves nothing, so report only what plain sampling shows.
            outcome.put(missed, plain_look(problem.take(missed), Doubt.ATTACK_FAILED))
        # Sampling round one design point misses the others, so the upper end makes room for them.
        elsewhere = dot(unit(points.u).view(len(inputs), rivals, -1), unit(point.u)) < 0.95
        log_tails = torch.special.log_ndtr(-distance)
        ratios = (log_tails - log_tails.amax(1, keepdim=True)).exp().nan_to_num(0.0)
        outcome.log_upper += (ratios * elsewhere).sum(1).log1p() * ~point.origin_fails
        return outcome.note(**point.figures())


def _aim_at_rivals(problem: Problem, rivals: int) -> Problem:
    """Each input once for each of its likeliest modes, with the other modes pushed far down.

    A search on the plain maximum can settle on a rival whose failures are decades rarer.
    """
    scores = problem.mode_scores(problem.draw(_PILOT))
    scale = mode_scale(scores)
    standing = (scores * scale).mean(1)
    leaders = standing.topk(rivals, dim=1).indices[..., None]
    others = torch.full_like(scale, _PUSH).repeat(1, rivals, 1).scatter(2, leaders, 1.0)
    # An input that mostly fails needs the way out of every mode at once.
    others = others.masked_fill((scores.amax(-1).mean(1) >= 0)[:, None, None], 1.0)
    repeated = problem.take(problem.positions().repeat_interleave(rivals))
    return replace(repeated, mode_scale=(scale * others).flatten(0, 1)[:, None])


def flag_poor_point(outcome: Outcome, point: DesignPoint) -> Outcome:
    """Flag a point that is off the boundary, or far from parallel to the gradient there."""
    poor = (point.cosine < 0.8) | (point.distance > 0.1)
    return outcome.flag(poor & ~point.origin_fails, Doubt.NOT_A_DESIGN_POINT)
