"""The Last Particle algorithm (Guyader et al., 2011) and its test (Tit et al., 2021)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from lightning_reliability.errors import check_count
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.sampling.levels import (
    PATIENCE,
    Ascent,
    Population,
    mixed_poorly,
    move_above,
    start_population,
    travel,
)
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows, blend, where_true


def iterations_to_certify(p_critical: float, alpha: float, num_particles: int) -> int:
    """The least m with P(Gamma(m) <= -N ln p_critical) <= alpha.

    >>> iterations_to_certify(1e-10, 0.01, 2)
    64
    """
    rate = -num_particles * math.log(p_critical)
    low, high = 0, 1
    while special.gammainc(high, rate) > alpha:
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if special.gammainc(middle, rate) > alpha else (low, middle)
    return high


@dataclass
class _State(Rows):
    problem: Problem
    position: Tensor
    population: Population
    ascent: Ascent
    angle: Tensor
    renewals: Tensor
    memory: Tensor
    travel: Tensor


@dataclass(frozen=True, kw_only=True)
class LastParticle(Estimator):
    """Renew the lowest particle above its own score until all N fail. It needs no gradient.

    The number of renewals M is Poisson with mean -N ln p, so (1 - 1/N)^M is unbiased and the
    interval is exact if the chains mix. Each particle climbs as a Poisson process of its own, so
    the lowest eighth is renewed at once without changing that law.

    Args:
        num_particles: N.
        mcmc_steps: Markov steps that make a clone into a fresh particle.
    """

    num_particles: int = 128
    mcmc_steps: int = 40
    max_calls: int = 100_000_000
    _usual_calls = 200_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("num_particles", self.num_particles, 2)
        check_count("mcmc_steps", self.mcmc_steps)

    def _latents_held(self, problem: Problem) -> int:
        return self.num_particles

    def _most_renewals(self, problem: Problem) -> int:
        """The count that puts an input below the floor."""
        return math.floor(problem.log_floor / math.log1p(-1 / self.num_particles)) + 1

    def _run(self, problem: Problem) -> Outcome:
        outcome, size = Outcome.unknown(problem), self.num_particles
        if problem.common_calls_left < size:
            return outcome
        together, most = max(1, size // 8), self._most_renewals(problem)
        problem, population = start_population(problem, size)
        zeros, angle = problem.full(0.0), problem.zeros() + 0.8
        ascent = Ascent.start(problem)
        state = _State(problem, problem.positions(), population, ascent, angle, zeros, zeros, zeros)
        while True:
            done = (state.population.score >= 0).all(1) | (state.renewals >= most)
            done |= state.ascent.flat_for > PATIENCE
            done |= state.problem.calls_left < together * self.mcmc_steps
            finished = where_true(done)
            if len(finished):
                outcome.put(state.position[finished], _conclude(state.take(finished), most))
                state = state.take(where_true(~done))
            if not len(state.problem):
                return outcome
            state = _renew(state, together, self.mcmc_steps)


@dataclass(frozen=True, kw_only=True)
class LastParticleTest(LastParticle):
    """Stops at the count that rejects p >= the floor at level `alpha`."""

    alpha: float = 0.01

    def _most_renewals(self, problem: Problem) -> int:
        return iterations_to_certify(math.exp(problem.log_floor), self.alpha, self.num_particles)

    def _run(self, problem: Problem) -> Outcome:
        outcome = super()._run(problem)
        # The estimate alone can fall below the floor before the count is reached.
        rejected = outcome.diagnostics.get("renewals", problem.full(0)) >= self._most_renewals(
            problem
        )
        return outcome.note(certified=outcome.trusted & (rejected | outcome.log_p.isinf()))


def _renew(state: _State, together: int, steps: int) -> _State:
    problem, population = state.problem, state.population
    size, order = population.score.shape[1], population.order()
    lowest = order[:, :together]
    level = population.level(lowest)
    first_above = torch.arange(1, together + 1, device=order.device)
    offsets = (problem.random.uniform(*lowest.shape) * (size - first_above)).long()
    parent_rank = (first_above + offsets).clamp(max=size - 1)
    clones = population.pick(order.gather(1, parent_rank))
    moved, angle = move_above(problem, clones, level, state.angle, steps)

    safe, old = level.score < 0, population.pick(lowest)
    slots = (problem.positions()[:, None], lowest)
    for name, values in vars(population).items():
        values[slots] = blend(safe, getattr(moved, name), getattr(old, name))
    renewals = state.renewals + safe.sum(1)
    # How far a fresh particle's rank still follows its parent's; 1/12 is a uniform rank's variance.
    rank = (population.score[:, None] < moved.score[..., None]).sum(-1) / size
    echo = 12 * (rank - 0.5) * ((offsets + 0.5) / (size - first_above) - 0.5)
    return _State(
        problem=problem,
        position=state.position,
        population=population,
        ascent=state.ascent.update(level.score[:, 0], population, -renewals / size),
        angle=angle,
        renewals=renewals,
        memory=state.memory + (echo * safe).sum(1),
        travel=state.travel.lerp(travel(clones, moved, population), together / size),
    )


def _conclude(state: _State, most: int) -> Outcome:
    problem, population = state.problem, state.population
    size, count = population.score.shape[1], state.renewals
    arrived, at_floor = (population.score >= 0).all(1), count >= most
    counts = count.cpu().numpy()
    fewest = np.nan_to_num(special.gammaincinv(counts, 0.025))
    largest = special.gammaincinv(counts + 1, 0.975)
    log_upper, log_lower = (-torch.from_numpy(end).to(count) / size for end in (fewest, largest))
    correlation = state.memory / count.clamp(min=size)
    outcome = Outcome.of(
        count * math.log1p(-1 / size),
        log_lower.masked_fill(~arrived, -math.inf),
        log_upper,
        renewals=count,
        rank_correlation=correlation,
        travel=state.travel,
    )
    poor = mixed_poorly(problem, outcome.log_p, correlation, count, state.travel)
    return state.ascent.settle(outcome, problem, population, ended=arrived | at_floor, poor=poor)
