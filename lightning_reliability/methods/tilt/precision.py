"""Sample or anneal from fitted tilts until each interval is narrow enough."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.genealogy import log_normal_outcome
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import plain_look
from lightning_reliability.methods.sampling.weights import WeightSums
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.annealing import affordable_steps, anneal, annealing_calls
from lightning_reliability.methods.tilt.fit import Fit
from lightning_reliability.methods.tilt.memory import forget
from lightning_reliability.methods.tilt.mixture import BLOCK, Mixture, sample_mixture
from lightning_reliability.methods.tilt.window import Window, sample_window
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import where_true

# A mismatch up to this leaves a tilt's weights even enough to trust their spread.
_FLAT = 0.02


def estimate_from_fit(problem: Problem, fit: Fit, tolerance: float) -> Outcome:
    """Estimate each input to `tolerance` decades, as far as its calls allow."""
    outcome = Outcome.unknown(problem)
    fit_calls = problem.runner.calls[problem.index]
    blind = fit.doubt == Doubt.NO_GRADIENT
    settled = fit.below_floor & ~blind
    goal = tolerance * math.log(10)

    if len(rows := where_true(blind)):
        outcome.put(rows, plain_look(problem.take(rows), Doubt.NO_GRADIENT))
    if len(rows := where_true(settled)):
        floor = problem.full(problem.log_floor)
        outcome.put(rows, Outcome.of(floor - 1, floor - math.inf, floor).take(rows))
    rough = ~blind & ~settled & (fit.mixture.mean_mismatch > tuning.MOST_MISMATCH)
    if len(rows := where_true(~blind & ~settled & ~rough)):
        sampled, rough[rows] = _sample(problem.take(rows), fit.take(rows), goal)
        outcome.put(rows, sampled)
    rough &= affordable_steps(problem.calls_left, tuning.PARTICLES) >= tuning.FEWEST_STEPS
    if len(rows := where_true(rough)):
        outcome.put(rows, _anneal(problem.take(rows), fit.take(rows), goal))

    outcome.doubt = torch.where((fit.doubt > 0) & ~blind, fit.doubt, outcome.doubt)
    forget(problem, ~outcome.trusted)
    tilts = fit.mixture.log_share.isfinite().sum(1)
    outcome.bent = (fit.mixture.mean_mismatch > _FLAT) | rough | (tilts > problem.runner.modes)
    return outcome.note(
        fit_calls=fit_calls,
        tilts=tilts,
        kl=fit.rate,
        mismatch=fit.mixture.mean_mismatch,
        annealed=rough,
    )


def sample_by_order(problem: Problem, fit: Fit, tolerance: float) -> Outcome:
    """Sampling alone, which asks only whether a draw fails. Rough tilts are left out of calls."""
    outcome, floor = Outcome.unknown(problem), problem.full(problem.log_floor)
    rows = where_true(fit.below_floor)
    outcome.put(rows, Outcome.of(floor - 1, floor - math.inf, floor).take(rows))
    even = fit.mixture.mean_mismatch <= tuning.MOST_MISMATCH
    if len(rows := where_true(even & ~fit.below_floor & (fit.doubt == Doubt.NONE))):
        goal = tolerance * math.log(10)
        part = problem.take(rows), fit.mixture.take(rows)
        outcome.put(rows, _until_narrow(*part, None, goal, may_anneal=False)[0])
    return outcome


def _sample(problem: Problem, fit: Fit, goal: float) -> tuple[Outcome, Tensor]:
    """Near the boundary where that is sharp. Also returns who should anneal instead."""
    outcome, costly = Outcome.unknown(problem), problem.zeros().bool()
    sharp = fit.mixture.mean_mismatch <= tuning.WINDOW_MISMATCH
    sharp &= problem.dim >= tuning.WINDOW_DIMENSION
    for rows, near in ((where_true(sharp), True), (where_true(~sharp), False)):
        if len(rows):
            own = fit.take(rows)
            window = Window.of(own) if near else None
            sampled, costly[rows] = _until_narrow(problem.take(rows), own.mixture, window, goal)
            outcome.put(rows, sampled)
    return outcome, costly


def _until_narrow(
    problem: Problem, mixture: Mixture, window: Window | None, goal: float, may_anneal: bool = True
) -> tuple[Outcome, Tensor]:
    sums, rows = WeightSums.empty(problem), problem.positions()
    blocks, fewest = tuning.BLOCKS if window is None else tuning.BLOCKS_IN_A_WINDOW
    costly = torch.zeros_like(rows, dtype=torch.bool)
    while True:
        affordable = problem.calls_left // (2 * BLOCK)
        rows = rows[affordable[rows] > 0]
        if not len(rows):
            return _judged(sums, mixture, goal), costly
        blocks = min(blocks, int(affordable[rows].min()))
        part = problem.take(rows), mixture.take(rows)
        weights = (
            sample_mixture(*part, blocks)
            if window is None
            else sample_window(*part, window.take(rows), blocks)
        )
        sums.put(rows, sums.take(rows).add(weights))

        size, half = sums.effective_size, sums.half_width
        done = (half <= goal) | (sums.log_mean + 2 * half < problem.log_floor)
        done &= ~sums.dominated
        costly = (
            ~done
            & (sums.count >= tuning.PAIRS_THAT_SHOW_COST)
            & (2 * sums.count > tuning.MOST_COST * size)
        )
        costly &= (problem.calls_left >= annealing_calls(mixture.mean_mismatch)) & may_anneal
        rows = where_true(~done & ~costly)
        if len(rows):
            missing = sums.count * ((half / goal) ** 2 - 1) / BLOCK
            blocks = int(
                (missing.minimum(sums.count / BLOCK))[rows]
                .quantile(tuning.TOPPED_UP)
                .clamp(fewest, tuning.MOST_BLOCKS)
            )


def _judged(sums: WeightSums, mixture: Mixture, goal: float) -> Outcome:
    """Few samples will do where the fit expects even weights, if the upper end makes room."""
    outcome = sums.outcome()
    # A run that the calls cut short has often not met its largest weights.
    outcome.log_upper += (sums.half_width > goal) * mixture.mean_mismatch / 2
    return outcome


def _anneal(problem: Problem, fit: Fit, goal: float) -> Outcome:
    """Repeat independent annealing runs, and average them by what each cost."""
    mismatch = fit.mixture.mean_mismatch
    wanted = (tuning.FEWEST_STEPS + tuning.STEPS_A_MISMATCH * mismatch).ceil()
    # A short run is enough to confirm an input that is probably below the floor.
    first = torch.where(
        fit.rate - tuning.NATS_A_MISMATCH * mismatch > -problem.log_floor,
        (wanted * tuning.CONFIRMING_SHARE).ceil(),
        wanted,
    )
    log_sum, log_variance = problem.full(-math.inf), problem.full(-math.inf)
    total, longest = problem.full(0.0), problem.full(0.0)
    pending = torch.ones_like(total, dtype=torch.bool)
    while True:
        affordable = affordable_steps(problem.calls_left, tuning.PARTICLES)
        steps = torch.where(total > 0, wanted, first).clamp(min=tuning.FEWEST_STEPS)
        steps = steps.minimum(affordable)
        rows = where_true(pending & (steps >= tuning.FEWEST_STEPS) & (steps >= longest / 2))
        if not len(rows):
            break
        log_p, variance = anneal(
            problem.take(rows), fit.mixture.take(rows), steps[rows], tuning.PARTICLES
        )
        term = log_p + steps[rows].log()
        log_sum[rows] = log_sum[rows].logaddexp(term)
        log_variance[rows] = log_variance[rows].logaddexp(2 * term + variance.log())
        total[rows] += steps[rows]
        longest[rows] = longest[rows].maximum(steps[rows])
        variance = tuning.LINEAGE_INFLATION * (log_variance - 2 * log_sum).exp()
        outcome = log_normal_outcome(log_sum - total.log(), variance, temperatures=total)
        pending = ~((outcome.log_upper - outcome.log_lower) / 2 <= goal)
        pending &= ~(outcome.log_upper + variance < problem.log_floor)

    nothing = log_sum.isinf()
    outcome.log_p.masked_fill_(nothing, 0.0)
    outcome.flag(nothing, Doubt.NO_FAILURE)
    # If half of a tilt's draws fail, -ln p is at most twice its KL plus ln 4. Else the fit is off.
    astray = -outcome.log_p > 2 * fit.rate + math.log(4)
    outcome.flag(astray, Doubt.CONTRADICTED)
    far_below = outcome.log_upper + mismatch < problem.log_floor
    hurried = longest < tuning.LEAST_STEPS_A_MISMATCH * mismatch
    return outcome.flag(((variance > 1) | hurried) & ~far_below, Doubt.FEW_SAMPLES)
