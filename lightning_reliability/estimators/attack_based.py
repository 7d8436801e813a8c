"""What the estimators that start from a design point share."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Literal

from lightning_reliability.errors import check_choice, check_count
from lightning_reliability.estimators.base import Estimator, calls_left
from lightning_reliability.estimators.modes import mode_scale
from lightning_reliability.estimators.monte_carlo import plain_look
from lightning_reliability.estimators.outcome import Doubt, Outcome
from lightning_reliability.problem import Problem
from lightning_reliability.rows import where_true
from lightning_reliability.search import ATTACKS
from lightning_reliability.search.design_point import OVERHEAD, DesignPoint

Attack = Literal["fmn", "hlrf", "carlini-wagner"]
_FEWEST_STEPS = 8
_PILOT = 128


@dataclass(frozen=True, kw_only=True)
class AttackBased(Estimator):
    """An estimator that first searches for the design point.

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
        if problem.runner.modes > 1 and calls_left(problem) > 4 * _PILOT:
            scores = problem.mode_scores(problem.draw(_PILOT))
            problem = replace(problem, mode_scale=mode_scale(scores))
        steps = min(self.attack_steps or usual_steps, (calls_left(problem) - OVERHEAD) // 4)
        outcome = Outcome.unknown(problem)
        if steps < _FEWEST_STEPS:
            return outcome
        point = search(problem, steps)
        found, missed = where_true(point.found), where_true(~point.found)
        if len(found):
            outcome.put(found, self._from_point(problem.take(found), point.take(found)))
        if len(missed):
            # A failed attack proves nothing, so report only what plain sampling shows.
            outcome.put(missed, plain_look(problem.take(missed), Doubt.ATTACK_FAILED))
        return outcome.note(**point.figures())


def flag_poor_point(outcome: Outcome, point: DesignPoint) -> Outcome:
    """Flag a point that is off the boundary, or far from parallel to the gradient there."""
    poor = (point.cosine < 0.8) | (point.distance > 0.1)
    return outcome.flag(poor & ~point.origin_fails, Doubt.NOT_A_DESIGN_POINT)
