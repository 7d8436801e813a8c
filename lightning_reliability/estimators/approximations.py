"""FORM, SORM and FOSM: closed forms from a Taylor expansion, which come without an interval."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from lightning_reliability.errors import check_choice, check_count
from lightning_reliability.estimators.base import AttackBased, Estimator
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.search.design_point import DesignPoint, flag_poor_point
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors import normal


def _approximation(log_p: torch.Tensor, **figures: torch.Tensor) -> Outcome:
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
        return flag_poor_point(_approximation(torch.special.log_ndtr(-point.beta)), point)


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
        return super()._latents_held(problem) + 4 * problem.dim

    def _from_point(self, problem: Problem, point: DesignPoint) -> Outcome:
        if problem.common_calls_left < 3 * problem.dim:
            return Outcome.unknown(problem)
        gradient = point.gradient.double()
        # Where the clean input fails, the formula gives the probability of the safe side.
        side = 1 - 2 * point.origin_fails.double()[:, None]
        across = normal.unit(gradient)
        project = torch.eye(problem.dim, device=gradient.device) - across.mT @ across
        tangent = project @ _hessians(problem, point.u).double() @ project
        slope = gradient.norm(dim=-1).clamp(min=1e-300)
        curvatures = -side * torch.linalg.eigvalsh(tangent) / slope

        beta = point.beta.abs()
        log_tail = torch.special.log_ndtr(-beta)
        weight = beta if self.formula == "breitung" else (normal.log_pdf(beta) - log_tail).exp()
        factors = 1 + weight[:, None] * curvatures
        log_far = log_tail - factors.log().sum(1) / 2
        valid = log_far < 0
        log_far = torch.where(valid, log_far, log_tail)
        log_p = torch.where(point.origin_fails, (-log_far.exp()).log1p(), log_far)
        outcome = _approximation(log_p, least_curvature=curvatures.amin(1))
        return flag_poor_point(outcome, point).flag(~valid, Doubt.CURVATURE)


def _hessians(problem: Problem, u: torch.Tensor) -> torch.Tensor:
    try:
        # The fused attention kernels have no second derivative.
        with sdpa_kernel(SDPBackend.MATH):
            return problem.hessians(u)
    except RuntimeError as error:
        raise ValueError(
            f"SORM needs the model's second derivative, and taking it failed ({error}). Use "
            "'form' or 'auto'."
        ) from error
