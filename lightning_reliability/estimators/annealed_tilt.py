"""Importance sampling from exponential tilts of the noise, annealed where that is not enough."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.errors import check_between
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.estimators.genealogy import log_normal_outcome
from lightning_reliability.estimators.monte_carlo import plain_look
from lightning_reliability.estimators.outcome import Doubt, Outcome
from lightning_reliability.estimators.tilt_annealing import affordable_steps, anneal
from lightning_reliability.estimators.tilt_fit import Fit, fit_tilts
from lightning_reliability.estimators.tilt_mixture import BLOCK, Mixture, sample_mixture
from lightning_reliability.estimators.weights import WeightSums
from lightning_reliability.problem import Problem
from lightning_reliability.rows import where_true

_FIRST_BLOCKS = 24
# Above this variance of the log weights their tail is too heavy to trust their own spread.
_MOST_MISMATCH = 2.0
# Above this CoV² x calls, annealing is the cheaper way.
_MOST_COST = 120
# One of a few hundred weights exceeds p by this many nats less than once in 10,000 runs.
_IMPLAUSIBLE = 15
_PARTICLES = 24
_FEWEST_STEPS = 3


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
        rough = ~blind & ~settled & (fit.mixture.mean_mismatch > _MOST_MISMATCH)
        if len(rows := where_true(~blind & ~settled & ~rough)):
            sampled, rough[rows] = _sample(problem.take(rows), fit.mixture.take(rows), goal)
            outcome.put(rows, sampled)
        rough &= affordable_steps(problem.calls_left, _PARTICLES) >= _FEWEST_STEPS
        if len(rows := where_true(rough)):
            outcome.put(rows, _anneal(problem.take(rows), fit.take(rows), goal))

        outcome.flag(fit.log_evidence > outcome.log_upper + _IMPLAUSIBLE, Doubt.CONTRADICTED)
        outcome.doubt = torch.where((fit.doubt > 0) & ~blind, fit.doubt, outcome.doubt)
        return outcome.note(
            fit_calls=fit_calls,
            tilts=fit.mixture.log_share.isfinite().sum(1),
            kl=fit.rate,
            mismatch=fit.mixture.mean_mismatch,
            annealed=rough,
        )


def _sample(problem: Problem, mixture: Mixture, goal: float) -> tuple[Outcome, Tensor]:
    """Sample until each interval is narrow enough. Also returns who should anneal instead."""
    sums, rows, blocks = WeightSums.empty(problem), problem.positions(), _FIRST_BLOCKS
    costly = torch.zeros_like(rows, dtype=torch.bool)
    while True:
        affordable = problem.calls_left // (2 * BLOCK)
        rows = rows[affordable[rows] > 0]
        if not len(rows):
            return sums.outcome(least_size=12), costly
        blocks = min(blocks, int(affordable[rows].min()))
        weights = sample_mixture(problem.take(rows), mixture.take(rows), blocks)
        sums.put(rows, sums.take(rows).add(weights))

        size, half = sums.effective_size, sums.half_width
        done = ((half <= goal) & (size >= 20)) | (
            (sums.log_mean + 2 * half < problem.log_floor) & (size >= 12)
        )
        costly = ~done & (sums.count >= 500) & (2 * sums.count > _MOST_COST * size)
        rows = where_true(~done & ~costly)
        if len(rows):
            missing = sums.count * ((half / goal) ** 2 - 1) / BLOCK
            blocks = int((missing.minimum(sums.count / BLOCK))[rows].min().clamp(12, 512))


def _anneal(problem: Problem, fit: Fit, goal: float) -> Outcome:
    """Repeat independent annealing runs, and average them by what each cost."""
    mismatch = fit.mixture.mean_mismatch
    wanted = (3 + 2.6 * mismatch).ceil()
    # A short run is enough to confirm an input that is probably below the floor.
    first = torch.where(fit.rate - 2 * mismatch > -problem.log_floor, (wanted / 3).ceil(), wanted)
    log_sum, log_variance = problem.full(-math.inf), problem.full(-math.inf)
    total, longest = problem.full(0.0), problem.full(0.0)
    pending = torch.ones_like(total, dtype=torch.bool)
    while True:
        affordable = affordable_steps(problem.calls_left, _PARTICLES)
        steps = torch.where(total > 0, wanted, first).clamp(min=_FEWEST_STEPS)
        # A remainder too small for a run of its own goes into this one.
        steps = torch.where(affordable < 1.5 * steps, affordable, steps)
        rows = where_true(pending & (steps >= _FEWEST_STEPS) & (steps >= longest / 2))
        if not len(rows):
            break
        log_p, variance = anneal(
            problem.take(rows), fit.mixture.take(rows), steps[rows], _PARTICLES
        )
        term = log_p + steps[rows].log()
        log_sum[rows] = log_sum[rows].logaddexp(term)
        log_variance[rows] = log_variance[rows].logaddexp(2 * term + variance.log())
        total[rows] += steps[rows]
        longest[rows] = longest[rows].maximum(steps[rows])
        # Lineages of so few particles understate the spread: by a fifth, on the networks tried.
        variance = 1.4 * (log_variance - 2 * log_sum).exp()
        outcome = log_normal_outcome(log_sum - total.log(), variance, temperatures=total)
        pending = ~((outcome.log_upper - outcome.log_lower) / 2 <= goal)
        pending &= ~(outcome.log_upper + variance < problem.log_floor)

    nothing = log_sum.isinf()
    outcome.log_p.masked_fill_(nothing, 0.0)
    outcome.flag(nothing, Doubt.NO_FAILURE)
    far_below = outcome.log_upper + mismatch < problem.log_floor
    return outcome.flag(
        ((variance > 1) | (longest < 0.75 * mismatch)) & ~far_below, Doubt.FEW_SAMPLES
    )
