"""Sample or anneal from fitted tilts until each interval is narrow enough."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.genealogy import log_normal_outcome
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import short_plain_run
from lightning_reliability.methods.sampling.weights import WeightSums
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.annealing import (
    affordable_steps,
    anneal,
    wanted_steps,
)
from lightning_reliability.methods.tilt.fit import TiltFit
from lightning_reliability.methods.tilt.mixture import BLOCK, Mixture, sample_mixture
from lightning_reliability.methods.tilt.window import Window, sample_window
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import where_true

# A mismatch up to this leaves a tilt's weights even enough to trust their spread.
_FLAT = 0.02


def estimate_from_fit(problem: Problem, fit: TiltFit, tolerance: float) -> Outcome:
    """Estimate each input to `tolerance` decades, as far as its calls allow."""
    goal = tolerance * math.log(10)
    fit_calls = problem.ledger.calls[problem.index]
    mismatch = fit.mixture.mean_mismatch
    blind = fit.doubt == Doubt.NO_GRADIENT
    pending = ~blind & ~fit.below_floor
    rough = pending & (mismatch > tuning.MOST_MISMATCH)
    sharp = pending & (mismatch <= tuning.WINDOW_MISMATCH)
    # A surrogate's gradients cannot tell how sharp the model's own boundary is along them.
    sharp &= problem.dim >= tuning.WINDOW_DIMENSION and not problem.runner.is_guided

    outcome = Outcome.unknown(problem)
    if len(rows := where_true(blind)):
        outcome.put(rows, short_plain_run(problem.take(rows), Doubt.NO_GRADIENT))
    if len(rows := where_true(fit.below_floor & ~blind)):
        outcome.put(rows, _below_floor(problem).take(rows))
    if len(rows := where_true(sharp)):
        part = fit.take(rows)
        window = Window.of(part)
        outcome.put(rows, sample_until_narrow(problem.take(rows), part.mixture, goal, window))
    if len(rows := where_true(pending & ~rough & ~sharp)):
        mixture = fit.mixture.take(rows)
        outcome.put(rows, sample_until_narrow(problem.take(rows), mixture, goal, window=None))
    annealed = rough & (affordable_steps(problem.calls_left) >= tuning.FEWEST_STEPS)
    if len(rows := where_true(annealed)):
        outcome.put(rows, _anneal_until_narrow(problem.take(rows), fit.take(rows), goal))

    outcome.overrule_doubt((fit.doubt != Doubt.NONE) & ~blind, fit.doubt)
    problem.tilt_memory.forget(problem.index, problem.dim, doubtful=~outcome.trusted)
    tilts = fit.mixture.log_share.isfinite().sum(1)
    outcome.mark_bent((mismatch > _FLAT) | annealed | (tilts > problem.modes))
    return outcome.note(
        fit_calls=fit_calls, tilts=tilts, kl=fit.rate, mismatch=mismatch, annealed=annealed
    )


def sample_by_order(problem: Problem, fit: TiltFit, tolerance: float) -> Outcome:
    """Estimate by sampling alone, which asks only whether a draw fails.

    Inputs whose tilts are rough or doubtful are flagged as out of calls, for the next method.
    """
    outcome = Outcome.unknown(problem)
    rows = where_true(fit.below_floor)
    outcome.put(rows, _below_floor(problem).take(rows))
    even = fit.mixture.mean_mismatch <= tuning.MOST_MISMATCH
    if len(rows := where_true(even & ~fit.below_floor & (fit.doubt == Doubt.NONE))):
        goal = tolerance * math.log(10)
        mixture = fit.mixture.take(rows)
        outcome.put(rows, sample_until_narrow(problem.take(rows), mixture, goal, window=None))
    return outcome


def _below_floor(problem: Problem) -> Outcome:
    """Return the outcome that says of every input that it is below the floor."""
    floor = problem.full(problem.log_floor)
    return Outcome.of(floor - 1, floor - math.inf, floor)


def sample_until_narrow(
    problem: Problem, mixture: Mixture, goal: float, window: Window | None
) -> Outcome:
    """Draw until half of each interval is `goal` nats, or the calls end."""
    blocks = tuning.FIRST_BLOCKS if window is None else tuning.FIRST_BLOCKS_IN_A_WINDOW
    sums = WeightSums.empty(problem)
    rows = problem.positions()
    while True:
        affordable = problem.calls_left // (2 * BLOCK)
        rows = rows[affordable[rows] > 0]
        if not len(rows):
            break
        blocks = min(blocks, int(affordable[rows].min()))
        if window is None:
            weights = sample_mixture(problem.take(rows), mixture.take(rows), blocks)
        else:
            weights = sample_window(
                problem.take(rows), mixture.take(rows), window.take(rows), blocks
            )
        sums.put(rows, sums.take(rows).add(weights))

        half_width = sums.half_width
        below_floor = sums.log_mean + 2 * half_width < problem.log_floor
        done = ((half_width <= goal) | below_floor) & ~sums.dominated
        rows = where_true(~done)
        if len(rows):
            missing = _missing_blocks(sums.count[rows], half_width[rows], goal)
            blocks = int(missing.clamp(tuning.FEWEST_BLOCKS, tuning.MOST_BLOCKS))

    outcome = sums.outcome()
    # A run that the calls cut short has often not met its largest weights. Few samples will still
    # do where the fit expects even weights, if the upper end makes room.
    outcome.raise_upper_end((sums.half_width > goal) * mixture.mean_mismatch / 2)
    return outcome


def _missing_blocks(pairs: Tensor, half_width: Tensor, goal: float) -> Tensor:
    """Return the blocks that the inputs lack on average, none of which may more than double."""
    missing = pairs * ((half_width / goal) ** 2 - 1) / BLOCK
    return missing.minimum(pairs / BLOCK).mean()


@dataclass
class _RunAverage:
    """The mean of each input's annealing runs, weighted by their temperatures; each [inputs].

    Attributes:
        log_sum: ln of the sum of temperatures times p.
        log_variance: ln of the variance of that sum.
        temperatures: Those of all runs together.
        longest: The temperatures of the longest run.
    """

    log_sum: Tensor
    log_variance: Tensor
    temperatures: Tensor
    longest: Tensor

    @classmethod
    def empty(cls, problem: Problem) -> _RunAverage:
        return cls(
            log_sum=problem.full(-math.inf),
            log_variance=problem.full(-math.inf),
            temperatures=problem.full(0.0),
            longest=problem.full(0.0),
        )

    def add(self, rows: Tensor, log_p: Tensor, variance: Tensor, steps: Tensor) -> None:
        """Add one run of `steps` temperatures for each of the inputs `rows`."""
        log_term = log_p + steps.log()
        self.log_sum[rows] = self.log_sum[rows].logaddexp(log_term)
        self.log_variance[rows] = self.log_variance[rows].logaddexp(2 * log_term + variance.log())
        self.temperatures[rows] += steps
        self.longest[rows] = self.longest[rows].maximum(steps)

    @property
    def log_p(self) -> Tensor:
        return self.log_sum - self.temperatures.log()

    @property
    def variance(self) -> Tensor:
        """The variance of `log_p`."""
        return tuning.LINEAGE_INFLATION * (self.log_variance - 2 * self.log_sum).exp()


def _anneal_until_narrow(problem: Problem, fit: TiltFit, goal: float) -> Outcome:
    """Repeat independent annealing runs until half of each interval is `goal` nats.

    Every input must be able to pay for one run.
    """
    wanted = wanted_steps(fit.mixture.mean_mismatch).ceil()
    runs = _RunAverage.empty(problem)
    pending = torch.ones_like(runs.temperatures, dtype=torch.bool)
    while True:
        steps = wanted.minimum(affordable_steps(problem.calls_left))
        rows = where_true(pending & (steps >= tuning.FEWEST_STEPS) & (steps >= runs.longest / 2))
        if not len(rows):
            break
        log_p, run_variance = anneal(problem.take(rows), fit.mixture.take(rows), steps[rows])
        runs.add(rows, log_p, run_variance, steps[rows])

        variance = runs.variance
        outcome = log_normal_outcome(runs.log_p, variance, temperatures=runs.temperatures)
        narrow = (outcome.log_upper - outcome.log_lower) / 2 <= goal
        below_floor = outcome.log_upper + variance < problem.log_floor
        pending = ~narrow & ~below_floor
    return _flag_annealed(outcome, runs, fit, problem.log_floor)


def _flag_annealed(outcome: Outcome, runs: _RunAverage, fit: TiltFit, log_floor: float) -> Outcome:
    """Return the outcome with flags on the annealed results that cannot be trusted."""
    mismatch = fit.mixture.mean_mismatch
    no_failure = runs.log_sum.isinf()
    outcome = outcome.copy()
    outcome.revise(no_failure, log_p=0.0)
    outcome.flag(no_failure, Doubt.NO_FAILURE)
    # If half of a tilt's draws fail, -ln p is at most twice its KL plus ln 4. Else the fit is off.
    outcome.flag(-outcome.log_p > 2 * fit.rate + math.log(4), Doubt.CONTRADICTED)
    far_below = outcome.log_upper + mismatch < log_floor
    hurried = runs.longest < tuning.LEAST_STEPS_A_MISMATCH * mismatch
    return outcome.flag(((runs.variance > 1) | hurried) & ~far_below, Doubt.FEW_SAMPLES)
