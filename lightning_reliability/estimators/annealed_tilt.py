"""Importance sampling from exponential tilts of the noise, annealed where that is not enough."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from lightning_reliability.errors import check_between
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.model.problem import Problem
from lightning_reliability.sampling.outcome import Doubt, Outcome
from lightning_reliability.sampling.plain import plain_look
from lightning_reliability.tensors.rows import where_true
from lightning_reliability.tilt import tuning
from lightning_reliability.tilt.annealing import affordable_steps
from lightning_reliability.tilt.fit import fit_tilts
from lightning_reliability.tilt.precision import anneal_to_goal, sample_to_goal


@dataclass(frozen=True, kw_only=True)
class AnnealedTilt(Estimator):
    """Fit a tilt q ∝ noise·exp(θ·x) to each failure mode, then sample or anneal from the tilts.

    Args:
        tolerance: The half-width of the 95% interval that is sought, in decades.
        max_calls: By default 7,000, and more in proportion to a finer tolerance. An input that
            reaches it keeps the interval that it has, and is flagged only if that means little.
    """

    tolerance: float = 0.15
    max_calls: int = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        check_between("tolerance", self.tolerance)
        if self.max_calls is None:
            calls = round(7000 * max(1, 0.15 / self.tolerance) ** 2)
            object.__setattr__(self, "max_calls", calls)
        super().__post_init__()

    def _check(self, problem: Problem) -> None:
        problem.require_gradients("AnnealedTilt")

    def _latents_held(self, problem: Problem) -> int:
        return 128

    def _run(self, problem: Problem) -> Outcome:
        outcome, fit = Outcome.unknown(problem), fit_tilts(problem)
        if fit is None:
            return outcome
        fit_calls = problem.runner.calls[problem.index]
        blind = fit.doubt == Doubt.NO_GRADIENT
        settled = fit.below_floor & ~blind
        goal = self.tolerance * math.log(10)

        if len(rows := where_true(blind)):
            outcome.put(rows, plain_look(problem.take(rows), Doubt.NO_GRADIENT))
        if len(rows := where_true(settled)):
            floor = problem.full(problem.log_floor)
            outcome.put(rows, Outcome.of(floor - 1, floor - math.inf, floor).take(rows))
        rough = ~blind & ~settled & (fit.mixture.mean_mismatch > tuning.MOST_MISMATCH)
        if len(rows := where_true(~blind & ~settled & ~rough)):
            sampled, rough[rows] = sample_to_goal(problem.take(rows), fit.mixture.take(rows), goal)
            outcome.put(rows, sampled)
        rough &= affordable_steps(problem.calls_left, tuning.PARTICLES) >= tuning.FEWEST_STEPS
        if len(rows := where_true(rough)):
            outcome.put(rows, anneal_to_goal(problem.take(rows), fit.take(rows), goal))

        outcome.flag(fit.log_evidence > outcome.log_upper + tuning.IMPLAUSIBLE, Doubt.CONTRADICTED)
        outcome.doubt = torch.where((fit.doubt > 0) & ~blind, fit.doubt, outcome.doubt)
        return outcome.note(
            fit_calls=fit_calls,
            tilts=fit.mixture.log_share.isfinite().sum(1),
            kl=fit.rate,
            mismatch=fit.mixture.mean_mismatch,
            annealed=rough,
        )
