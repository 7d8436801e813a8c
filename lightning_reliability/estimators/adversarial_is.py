"""Adversarial attack-driven importance sampling (Tit and Furon, 2024)."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.errors import check_count
from lightning_reliability.estimators.base import AttackBased
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.weights import shifted_normal_sums
from lightning_reliability.methods.search.design_point import DesignPoint, flag_poor_point
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import where_true

# Where no sample fails: the draws of a fit, and how far toward the origin each is repeated.
_PAIRS, _BACK = 256, 0.1


@dataclass(frozen=True, kw_only=True)
class AdversarialIS(AttackBased):
    """ADV-IS: sample a standard normal centred on the design point u*.

    A failing sample u weighs exp(|u*|²/2 - u·u*). The method assumes one design point and a
    boundary that is nearly flat there. The point and the weights are checked; a second design
    point cannot be seen.

    Args:
        num_samples: Draws an input.
    """

    num_samples: int = 10_000
    max_calls: int = 1_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("num_samples", self.num_samples)

    def _from_point(self, problem: Problem, point: DesignPoint) -> Outcome:
        # Where the clean input fails, it is itself the likeliest failure.
        shift = point.u * ~point.origin_fails[:, None, None]
        sums = shifted_normal_sums(problem, shift, min(self.num_samples, problem.common_calls_left))
        outcome = sums.outcome(least_size=50)
        if len(rows := where_true(outcome.doubt == Doubt.NO_FAILURE)):
            outcome.log_p[rows] = _by_a_fitted_plane(problem.take(rows), point.take(rows))
        return flag_poor_point(outcome, point)


def _by_a_fitted_plane(problem: Problem, point: DesignPoint) -> Tensor:
    """ln p where no sample failed. It stays flagged.

    The boundary then curves away so fast that its tangent overstates p by ten decades or more.
    So the score is fitted over draws around the point, as a normal that moves along the way there.
    """
    pairs = min(_PAIRS, problem.common_calls_left // 2)
    if pairs < 2:
        return torch.special.log_ndtr(-point.beta)
    draws = problem.draw(pairs)
    there, back = (problem.scores(draws + share * point.u).double() for share in (1, 1 - _BACK))
    slope = (there - back).mean(1) / (_BACK * point.beta)
    return torch.special.log_ndtr((there.mean(1) - slope * point.beta) / there.std(1))
