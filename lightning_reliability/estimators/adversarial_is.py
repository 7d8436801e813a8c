"""Adversarial attack-driven importance sampling (Tit and Furon, 2024)."""

from __future__ import annotations

from dataclasses import dataclass

import torch

from lightning_reliability.errors import check_count
from lightning_reliability.estimators.base import AttackBased
from lightning_reliability.model.problem import Problem
from lightning_reliability.sampling.outcome import Doubt, Outcome
from lightning_reliability.sampling.weights import shifted_normal_sums
from lightning_reliability.search.design_point import DesignPoint
from lightning_reliability.search.rivals import flag_poor_point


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
        # Without a hit, the tangent plane's value at least ranks the inputs; it stays flagged.
        tangent = torch.special.log_ndtr(-point.beta)
        outcome.log_p = torch.where(outcome.doubt == Doubt.NO_FAILURE, tangent, outcome.log_p)
        return flag_poor_point(outcome, point)
