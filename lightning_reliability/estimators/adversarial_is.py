"""Adversarial attack-driven importance sampling (Tit and Furon, 2024)."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.errors import check_count
from lightning_reliability.estimators.attack_based import AttackBased
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.weights import (
    FEWEST_EFFECTIVE_SAMPLES,
    shifted_normal_sums,
)
from lightning_reliability.methods.search.design_point import DesignPoint, flag_poor_point
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import where_true

# Where no sample fails, a fit scores this many draws around the design point.
_FIT_DRAWS = 256
# It scores each of them again, this share of the way back toward the origin.
_STEP_BACK = 0.1


@dataclass(frozen=True, kw_only=True)
class AdversarialIS(AttackBased):
    """ADV-IS: sample a standard normal centred on the design point u*.

    A failing sample u weighs exp(|u*|²/2 - u·u*). The method assumes one design point and a
    boundary that is nearly flat there. The point and the weights are checked; a second design
    point cannot be seen.

    Args:
        num_samples: N, the draws an input.
    """

    num_samples: int = 10_000
    max_calls: int = 1_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("num_samples", self.num_samples)

    def _from_point(self, problem: Problem, point: DesignPoint) -> Outcome:
        """Sample as in section 4 of Tit and Furon (2024), whose equations the comments number.

        The first two steps of that section are done by now: the problem is a function of normal
        latents, and `AttackBased._run` has attacked it. The paper's symbols have these names here:

            u*      point.u         -G(u)   problem.scores(u)       N       num_samples
            |u*|    point.beta      Y_i     the draws of `shifted_normal_sums`

        We depart from the paper in these ways:

        - Up to three rival classes are attacked, each by itself. The nearest point is u*, and the
          others raise the upper end of the interval, in case assumption A1 fails.
        - Where the clean input fails, the samples are plain draws.
        - Where no sample fails, the result is a flagged guess and not zero.
        """
        # Centre the normal on u*. Where the clean input fails, it is itself the likeliest failure.
        center = point.u * ~point.origin_fails[:, None, None]

        # Equation 14: draw each Y_i from it, and weigh those that fail by exp(|u*|²/2 - Y_i·u*).
        num_samples = min(self.num_samples, problem.common_calls_left)
        weights = shifted_normal_sums(problem, center, num_samples)

        # Equation 9: the estimate is the mean weight. Their effective number checks assumption A3,
        # that the boundary is nearly flat.
        outcome = weights.outcome(least_size=FEWEST_EFFECTIVE_SAMPLES)
        none_failed = where_true(outcome.doubt == Doubt.NO_FAILURE)
        if len(none_failed):
            guess = _guess_by_a_fitted_plane(problem.take(none_failed), point.take(none_failed))
            outcome.put_guess(none_failed, guess)

        # Equation 13 checks assumption A2, that the attack has found a design point.
        return flag_poor_point(outcome, point)


def _guess_by_a_fitted_plane(problem: Problem, point: DesignPoint) -> Tensor:
    """Guess ln p for inputs of which no sample failed. They stay flagged.

    The boundary then curves away so fast that its tangent overstates p by ten decades or more.
    So the score is fitted over draws around the point, as a normal that moves along the way there.
    """
    num_draws = min(_FIT_DRAWS, problem.common_calls_left // 2)
    if num_draws < 2:
        return torch.special.log_ndtr(-point.beta)
    offsets = problem.draw(num_draws)
    scores = problem.scores(offsets + point.u).double()
    scores_further_back = problem.scores(offsets + (1 - _STEP_BACK) * point.u).double()
    slope = (scores - scores_further_back).mean(1) / (_STEP_BACK * point.beta)
    mean_at_the_origin = scores.mean(1) - slope * point.beta
    return torch.special.log_ndtr(mean_at_the_origin / scores.std(1))
