"""The search for the design point that ADV-IS, line sampling, FORM and SORM all begin with."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from lightning_reliability.errors import check_choice, check_count
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import short_plain_run
from lightning_reliability.methods.search.attacks import ATTACKS
from lightning_reliability.methods.search.design_point import (
    RANKING_DRAWS,
    SEARCH_OVERHEAD,
    DesignPoint,
    aim_at_rivals,
)
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import dot, unit
from lightning_reliability.tensors.rows import where_true

# A search of fewer steps than this is not begun.
_FEWEST_STEPS = 8
# A step takes two calls, and the search gets at most half of the calls.
_CALLS_FOR_A_STEP = 4
# This many of the likeliest modes get a search each, if the calls pay for that.
_MOST_RIVALS = 3
# Two design points whose cosine is below this lie in different regions.
_SAME_REGION_COSINE = 0.95

Attack = Literal["fmn", "hlrf", "carlini-wagner"]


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
        return RANKING_DRAWS

    @abstractmethod
    def _from_point(self, problem: Problem, point: DesignPoint) -> Outcome:
        """Return the outcome of inputs whose search has crossed the boundary at `point`."""

    def _run(self, problem: Problem) -> Outcome:
        # Each input gets a row for each of its rivals.
        rivals = self._affordable_rivals(problem)
        aimed = aim_at_rivals(problem, rivals) if rivals > 1 else problem

        # Attack them all.
        steps = self._affordable_steps(problem.common_calls_left // rivals)
        if steps < _FEWEST_STEPS:
            return Outcome.unknown(problem)
        rival_points = ATTACKS[self.attack].search(aimed, steps)

        # The nearest of an input's points is its design point.
        distances = rival_points.beta.abs().masked_fill(~rival_points.found, math.inf)
        distances = distances.view(-1, rivals)
        nearest = problem.positions() * rivals + distances.argmin(1)
        point = rival_points.take(nearest)

        outcome = self._from_point_or_plainly(aimed.take(nearest), point)
        outcome.raise_upper_end(_room_for_other_points(point, rival_points, distances))
        return outcome.note(**point.figures())

    def _affordable_rivals(self, problem: Problem) -> int:
        """Return how many modes get a search each, after the draws that rank them."""
        rivals = min(problem.modes, _MOST_RIVALS)
        calls_a_rival = (problem.common_calls_left - RANKING_DRAWS) // rivals
        return rivals if self._affordable_steps(calls_a_rival) >= _FEWEST_STEPS else 1

    def _affordable_steps(self, calls: int) -> int:
        """Return the steps of a search for one rival, which may cost this many calls in all."""
        wanted = self.attack_steps
        if wanted is None:
            wanted = ATTACKS[self.attack].usual_steps
        return min(wanted, (calls - SEARCH_OVERHEAD) // _CALLS_FOR_A_STEP)

    def _from_point_or_plainly(self, problem: Problem, point: DesignPoint) -> Outcome:
        """Estimate each input from its design point, or by plain draws if none was found."""
        outcome = Outcome.unknown(problem)
        crossed = where_true(point.found)
        missed = where_true(~point.found)
        if len(crossed):
            outcome.put(crossed, self._from_point(problem.take(crossed), point.take(crossed)))
        if len(missed):
            # A failed attack proves nothing, so report only what plain sampling shows.
            outcome.put(missed, short_plain_run(problem.take(missed), Doubt.ATTACK_FAILED))
        return outcome


def _room_for_other_points(
    point: DesignPoint, rival_points: DesignPoint, distances: Tensor
) -> Tensor:
    """Return how much ln p may be too low, since sampling round one design point misses the others.

    Each rival's point in another region counts by its normal tail, as a share of the nearest's.
    `distances` holds their norms, [inputs, rivals].
    """
    directions = unit(rival_points.u).view(*distances.shape, -1)
    is_elsewhere = dot(directions, unit(point.u)) < _SAME_REGION_COSINE
    log_tails = torch.special.log_ndtr(-distances)
    shares = (log_tails - log_tails.amax(1, keepdim=True)).exp().nan_to_num(0.0)
    return (shares * is_elsewhere).sum(1).log1p() * ~point.origin_fails
