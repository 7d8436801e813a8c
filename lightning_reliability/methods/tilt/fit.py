"""Fit the tilts of each input: screen the modes, refine the candidates, keep those that matter."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.outcome import Doubt
from lightning_reliability.methods.sampling.screening import Screening
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.candidates import STUCK_RATE, farthest_radius
from lightning_reliability.methods.tilt.doubts import gradient_explains, scattered
from lightning_reliability.methods.tilt.memory import remember
from lightning_reliability.methods.tilt.mixture import FEWEST_SAMPLES, Mixture
from lightning_reliability.methods.tilt.pool import (
    Pool,
    first_candidates,
    log_evidence,
    merge_and_drop,
    refine_rows,
    slack,
    to_mixture,
)
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import tilt_family
from lightning_reliability.tensors.rows import Rows, even_slices, where_true


@dataclass
class Fit(Rows):
    """The mixture, and for each input what the fit itself concludes.

    Attributes:
        rate: The best candidate's estimate of -ln p.
        below_floor: Whether every mode is below the floor with room to spare.
        doubt: Why no tilt can be trusted, if so.
    """

    mixture: Mixture
    rate: Tensor
    below_floor: Tensor
    doubt: Tensor


def fit_tilts(problem: Problem, pilot: Screening) -> Fit:
    """Fit each input's tilts. Beyond the fewest rounds, that takes at most half of the calls."""
    fitting = _Fitting(problem, pilot, (problem.common_calls_left + pilot.calls) // 2)
    for number in range(len(tuning.PAIRS)):
        rows = fitting.affordable_candidates(number)
        if not len(rows):
            break
        fitting.refine(rows, number)
        merge_and_drop(fitting.pool, number)
        fitting.settle_floor(number)
        fitting.retire_settled(number)
    return fitting.result()


class _Fitting:
    """A fit between its rounds.

    Attributes:
        reserve: The calls that each input keeps for sampling.
        active: The candidates that need another round, [inputs, slots].
        cut_short: The inputs whose calls ended before the fewest rounds did.
        explained: Those whose gradients account for how their scores vary.
        astray: Those whose tilts lie past the floor only after passing a summit of the score.
    """

    def __init__(self, problem: Problem, pilot: Screening, budget: int) -> None:
        self.problem, self.pilot, self.family = problem, pilot, tilt_family(problem.noise)
        self.pool: Pool = first_candidates(problem, pilot, budget)
        self.reserve = (problem.calls_left + pilot.calls) / 2
        self.active = self.pool.alive.clone()
        self.cut_short = torch.zeros_like(pilot.common)
        self.below_floor = torch.zeros_like(pilot.common)
        self.explained = torch.ones_like(pilot.common)
        self.astray = torch.zeros_like(pilot.common)

    def affordable_candidates(self, number: int) -> Tensor:
        cost = 2 * max(1, 2 * tuning.PAIRS[number]) * self.active.sum(1)
        needed = number < tuning.FEWEST_ROUNDS
        reserve = self.reserve.clamp(max=FEWEST_SAMPLES) if needed else self.reserve
        affordable = self.problem.calls_left - cost >= reserve
        self.cut_short |= ~affordable & needed
        return where_true((self.active & affordable[:, None]).flatten())

    def refine(self, rows: Tensor, number: int) -> None:
        problem, pairs = self.problem, tuning.PAIRS[number]
        farthest = farthest_radius(problem.log_floor)
        radius = min([farthest, *tuning.REACH[number:]])
        for tile in even_slices(len(rows), problem.runner.batch_size):
            refine_rows(problem, self.family, self.pool, rows[tile], pairs, radius, farthest)
        if number == 0:
            self.explained = gradient_explains(self.family, self.pool, self.pilot)

    def settle_floor(self, number: int) -> None:
        """An input is below the floor when every rate says so and no failure contradicts them."""
        pool, floor = self.pool, self.problem.log_floor
        least = self.family.least_rate(pool.among_alive(pool.candidates.least_rate).amin(1))
        beyond = least / (1 + slack(number)) > tuning.FLOOR_NATS - floor
        overshot = (pool.table(pool.candidates.overshot) & pool.alive).any(1)
        self.astray = beyond & (pool.table(pool.candidates.passed) & pool.alive).any(1)
        contradicted = (log_evidence(pool, self.pilot) >= floor) | overshot | self.astray
        believed = ~self.cut_short & (number + 1 >= tuning.FEWEST_ROUNDS)
        self.below_floor = beyond & believed & ~contradicted

    def retire_settled(self, number: int) -> None:
        pool = self.pool
        waiting = ~pool.table(pool.candidates.settled) | (number < 1)
        # A rate at the floor is only believed once the tilt has been seen from out there.
        short = pool.table(pool.candidates.tilt.shortfall) > 1
        waiting |= short & (number < len(tuning.REACH))
        self.active = pool.alive & waiting & ~self.below_floor[:, None]

    def result(self) -> Fit:
        pool, common = self.pool, self.pilot.common
        rate = pool.among_alive(pool.candidates.rate).amin(1).double()
        doubt = torch.zeros_like(rate, dtype=torch.long)
        doubt.masked_fill_(scattered(pool) | self.pilot.crowded, Doubt.SCATTERED)
        doubt.masked_fill_((rate >= STUCK_RATE) | ~self.explained | self.astray, Doubt.NO_GRADIENT)
        doubt.masked_fill_(self.cut_short, Doubt.OUT_OF_CALLS).masked_fill_(common, Doubt.NONE)
        mixture = to_mixture(self.family, pool, common)
        remember(self.problem, mixture)
        return Fit(mixture, rate.masked_fill(common, 0), self.below_floor & ~common, doubt)
