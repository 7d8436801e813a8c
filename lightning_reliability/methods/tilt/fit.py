"""Fit the tilts of each input: screen the modes, refine the candidates, keep those that matter."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.outcome import Doubt
from lightning_reliability.methods.sampling.screening import Screening
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.candidates import STUCK_RATE, farthest_radius
from lightning_reliability.methods.tilt.mixture import FEWEST_SAMPLES, Mixture
from lightning_reliability.methods.tilt.pool import Pool, slack
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import Family, tilt_family
from lightning_reliability.tensors.rows import Rows, even_slices, where_true


@dataclass
class TiltFit(Rows):
    """The mixture, and for each input what the fit itself concludes.

    Attributes:
        rate: The best candidate's estimate of -ln p.
        drift: How far that moved in its last round, which shows how well it is known.
        below_floor: Whether every mode is below the floor with room to spare.
        doubt: Why no tilt can be trusted, if so.
    """

    mixture: Mixture
    rate: Tensor
    drift: Tensor
    below_floor: Tensor
    doubt: Tensor


def fit_tilts(problem: Problem, pilot: Screening) -> TiltFit:
    """Fit each input's tilts. Beyond the fewest rounds, that takes at most half of the calls."""
    fitting = _Fitting(problem, pilot)
    for round_number in range(len(tuning.PAIRS)):
        rows = fitting.affordable_candidates(round_number)
        if not len(rows):
            break
        fitting.refine(rows, round_number)
        fitting.pool.merge_duplicates()
        fitting.pool.drop_negligible(round_number)
        fitting.settle_floor(round_number)
        fitting.retire_settled(round_number)
    fit = fitting.result()
    _remember(problem, fit.mixture)
    return fit


def _remember(problem: Problem, mixture: Mixture) -> None:
    """Keep each input's best tilts, so that the next run on it can start from them."""
    useful = mixture.log_share.isfinite() & (mixture.slope > 0)
    mode = mixture.mode.masked_fill(~useful, -1)
    problem.tilt_memory.remember(problem.index, mixture.theta, mode)


class _Fitting:
    """A fit between its rounds.

    Attributes:
        reserve: The calls that each input keeps for sampling.
        active: The candidates that need another round, [inputs, slots].
        cut_short: The inputs whose calls ended before the fewest rounds did.
        explained: Those whose gradients account for how their scores vary.
        astray: Those whose tilts lie past the floor only after passing a summit of the score.
    """

    def __init__(self, problem: Problem, pilot: Screening) -> None:
        self.problem = problem
        self.pilot = pilot
        self.family = tilt_family(problem.noise_map)
        self.pool = Pool.start(problem, pilot, (problem.common_calls_left + pilot.calls) // 2)
        self.reserve = (problem.calls_left + pilot.calls) / 2
        self.active = self.pool.alive.clone()
        self.cut_short = torch.zeros_like(pilot.fails_often)
        self.below_floor = torch.zeros_like(pilot.fails_often)
        self.explained = torch.ones_like(pilot.fails_often)
        self.astray = torch.zeros_like(pilot.fails_often)

    def affordable_candidates(self, round_number: int) -> Tensor:
        """Return the active candidates of the inputs that can pay for the round.

        The other inputs are marked as cut short if the round is one that every fit needs.
        """
        gradients = max(1, 2 * tuning.PAIRS[round_number])
        cost = 2 * gradients * self.active.sum(1)
        needed = round_number < tuning.FEWEST_ROUNDS
        reserve = self.reserve.clamp(max=FEWEST_SAMPLES) if needed else self.reserve
        affordable = self.problem.calls_left - cost >= reserve
        if needed:
            self.cut_short |= ~affordable
        return where_true((self.active & affordable[:, None]).flatten())

    def refine(self, rows: Tensor, round_number: int) -> None:
        """Give the candidates `rows` their gradients of this round."""
        pairs = tuning.PAIRS[round_number]
        reach = min([farthest_radius(self.problem.log_floor), *tuning.REACH[round_number:]])
        for tile in even_slices(len(rows), self.problem.batch_size):
            self.pool.refine(self.problem, self.family, rows[tile], pairs, reach)
        if round_number == 0:
            self.explained = _gradient_explains(self.family, self.pool, self.pilot)

    def settle_floor(self, round_number: int) -> None:
        """Put an input below the floor when every rate says so and no failure contradicts them."""
        pool = self.pool
        log_floor = self.problem.log_floor
        least_rate = self.family.least_rate(pool.among_alive(pool.candidates.least_rate).amin(1))
        beyond = least_rate / (1 + slack(round_number)) > tuning.FLOOR_NATS - log_floor
        self.astray = beyond & pool.any_alive(pool.candidates.passed)
        overshot = pool.any_alive(pool.candidates.overshot)
        contradicted = (self._log_evidence() >= log_floor) | overshot | self.astray
        believed = ~self.cut_short & (round_number + 1 >= tuning.FEWEST_ROUNDS)
        self.below_floor = beyond & believed & ~contradicted

    def _log_evidence(self) -> Tensor:
        """Return the largest log weight of any failure so far. A plain draw weighs one."""
        from_tilts = self.pool.table(self.pool.candidates.log_evidence).amax(1)
        return from_tilts.maximum((self.pilot.failing_share > 0).log())

    def retire_settled(self, round_number: int) -> None:
        """Leave active only the candidates that another round would improve."""
        pool = self.pool
        waiting = ~pool.table(pool.candidates.settled) | (round_number == 0)
        if round_number < len(tuning.REACH):
            # A rate at the floor is only believed once the tilt has been seen from out there.
            waiting |= pool.table(pool.candidates.tilt.shortfall) > 1
        self.active = pool.alive & waiting & ~self.below_floor[:, None]

    def result(self) -> TiltFit:
        """Return the fit as it stands. Of several doubts, the one that is set last is reported."""
        pool = self.pool
        common = self.pilot.fails_often
        rate, best = pool.among_alive(pool.candidates.rate).double().min(1)
        drift = pool.table(pool.candidates.drift).gather(1, best[:, None])[:, 0]
        doubt = torch.zeros_like(rate, dtype=torch.long)
        doubt.masked_fill_(_is_scattered(pool) | self.pilot.is_crowded, Doubt.SCATTERED)
        doubt.masked_fill_((rate >= STUCK_RATE) | ~self.explained | self.astray, Doubt.NO_GRADIENT)
        doubt.masked_fill_(self.cut_short, Doubt.OUT_OF_CALLS)
        return TiltFit(
            mixture=pool.to_mixture(self.family, common),
            rate=rate.masked_fill(common, 0),
            drift=drift.double(),
            below_floor=self.below_floor & ~common,
            doubt=doubt.masked_fill_(common, Doubt.NONE),
        )


def _gradient_explains(family: Family, pool: Pool, pilot: Screening) -> Tensor:
    """Return whether the gradients are large enough to account for how the plain scores vary.

    They are not where part of the model is detached or quantised, and a tilt would then stop far
    short of failures that are there.
    """
    directions = pool.table(pool.candidates.direction)
    variance = family.untilted_moments(directions[:, :1]).variance
    spread_along = (directions.square() @ variance.mT)[..., 0].double().sqrt()
    predicted = spread_along * pool.table(pool.candidates.length)
    observed = pilot.spread.gather(1, pool.table(pool.candidates.mode)) * pool.alive
    # The comparison is strict, so that a flat score is not taken for one that is explained.
    return predicted.square().sum(1) > tuning.LEAST_EXPLAINED * observed.square().sum(1)


def _is_scattered(pool: Pool) -> Tensor:
    """Return whether one mode's starts led to so many regions that more were probably missed."""
    if not pool.repeats_modes:
        return torch.zeros_like(pool.alive[:, 0])
    starts = pool.starts * pool.alive
    cosines = pool.cosines()
    # Rough gradients never point quite the same way, even within one region.
    allowance = (1 + pool.table(pool.candidates.roughness))[:, :, None].sqrt()
    same_region = cosines * allowance > tuning.SAME_REGION
    starts_in_region = (same_region * starts[:, None]).sum(-1).clamp(min=1)
    same_mode = cosines.isfinite()
    regions = (same_mode * (starts / starts_in_region)[:, None]).sum(-1)
    return (regions > tuning.MOST_REGIONS).any(1)
