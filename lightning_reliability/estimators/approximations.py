"""FORM, SORM and FOSM: closed forms from a Taylor expansion, which come without an interval."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from lightning_reliability.errors import check_choice, check_count
from lightning_reliability.estimators.attack_based import AttackBased
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.search.design_point import DesignPoint, flag_poor_point
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors import normal


def _approximation(log_p: Tensor, **figures: Tensor) -> Outcome:
    """Return an outcome that has no interval and is marked as approximate."""
    return replace(Outcome.without_interval(log_p, **figures), approximate=True)


@dataclass(frozen=True, kw_only=True)
class FOSM(Estimator):
    """First-order second-moment: Φ(s / |∇s|) at the clean input, from one gradient."""

    _usual_calls = 50

    def _check(self, problem: Problem) -> None:
        problem.require_gradients("FOSM")

    def _latents_held(self, problem: Problem) -> int:
        return 1

    def _run(self, problem: Problem) -> Outcome:
        # A gradient takes two calls.
        if problem.common_calls_left < 2:
            return Outcome.unknown(problem)
        score, gradient = problem.gradients(problem.zeros(1, problem.dim))
        slope = gradient[:, 0].double().norm(dim=-1)
        beta = (-score[:, 0] / slope).masked_fill(slope == 0, -torch.inf)
        outcome = _approximation(torch.special.log_ndtr(-beta), beta=beta)
        return outcome.flag(slope == 0, Doubt.NO_GRADIENT)


@dataclass(frozen=True, kw_only=True)
class FORM(AttackBased):
    """The first-order reliability method: Φ(-β), with β the norm of the design point."""

    _usual_calls = 1500

    def _from_point(self, problem: Problem, point: DesignPoint) -> Outcome:
        outcome = _approximation(torch.special.log_ndtr(-point.beta))
        return flag_poor_point(outcome, point)


@dataclass(frozen=True, kw_only=True)
class SORM(AttackBased):
    """The second-order reliability method: Φ(-β)·∏(1 + c·κ)^(-1/2) over the curvatures κ.

    Args:
        formula: `"breitung"` takes c = β; `"hohenbichler"` takes c = φ(β) / Φ(-β), which is closer
            at small β.
        max_dimension: Larger latents are refused: the Hessian takes three calls and one latent of
            memory for each dimension.
    """

    formula: Literal["breitung", "hohenbichler"] = "breitung"
    max_dimension: int = 1024
    max_calls: int = 1_000_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("formula", self.formula, ("breitung", "hohenbichler"))
        check_count("max_dimension", self.max_dimension)

    def _check(self, problem: Problem) -> None:
        if problem.dim > self.max_dimension:
            raise ValueError(
                f"SORM needs a {problem.dim} x {problem.dim} Hessian for each input, and refuses "
                f"above {self.max_dimension} dimensions. Raise `max_dimension`, or use 'auto'."
            )
        super()._check(problem)

    def _latents_held(self, problem: Problem) -> int:
        # The Hessian, the projection and their products each take one latent for each dimension.
        return super()._latents_held(problem) + 4 * problem.dim

    def _from_point(self, problem: Problem, point: DesignPoint) -> Outcome:
        # Each column of the Hessian takes three calls.
        if problem.common_calls_left < 3 * problem.dim:
            return Outcome.unknown(problem)
        curvatures = _principal_curvatures(problem, point)

        beta = point.beta.abs()
        log_first_order = torch.special.log_ndtr(-beta)
        if self.formula == "breitung":
            coefficient = beta
        else:
            coefficient = (normal.log_pdf(beta) - log_first_order).exp()
        factors = 1 + coefficient[:, None] * curvatures
        log_second_order = log_first_order - factors.log().sum(1) / 2
        # A negative factor gives NaN, and factors near zero give more than certainty.
        is_valid = log_second_order < 0
        log_far_side = torch.where(is_valid, log_second_order, log_first_order)

        # Where the clean input fails, the far side of the boundary is the safe one.
        log_p = torch.where(point.origin_fails, (-log_far_side.exp()).log1p(), log_far_side)
        outcome = _approximation(log_p, least_curvature=curvatures.amin(1))
        return flag_poor_point(outcome, point).flag(~is_valid, Doubt.CURVATURE)


def _principal_curvatures(problem: Problem, point: DesignPoint) -> Tensor:
    """Return the boundary's curvatures at the point, positive where it bends away from the origin.

    They are [inputs, dim]. One of them is the zero that belongs to the way across the boundary.
    """
    gradient = point.gradient.double()
    across = normal.unit(gradient)
    onto_tangent = torch.eye(problem.dim, device=gradient.device) - across.mT @ across
    tangent_hessian = onto_tangent @ _hessians(problem, point.u).double() @ onto_tangent
    slope = gradient.norm(dim=-1).clamp(min=1e-300)
    curvatures = torch.linalg.eigvalsh(tangent_hessian) / slope
    return torch.where(point.origin_fails[:, None], curvatures, -curvatures)


def _hessians(problem: Problem, u: Tensor) -> Tensor:
    """Return the score's Hessians at `u`, or explain why the model has none."""
    try:
        # The fused attention kernels have no second derivative.
        with sdpa_kernel(SDPBackend.MATH):
            return problem.hessians(u)
    except RuntimeError as error:
        raise ValueError(
            f"SORM needs the model's second derivative, and taking it failed ({error}). Use "
            "'form' or 'auto'."
        ) from error
