"""Adaptive multilevel splitting (Webb et al., 2019)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.errors import check_between, check_count
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.sampling.genealogy import (
    LARGEST_CORRECTION,
    Genealogy,
    log_normal_outcome,
)
from lightning_reliability.methods.sampling.levels import (
    LOW_DIMENSION,
    PATIENCE,
    Ascent,
    Population,
    mixed_poorly,
    move_above,
    start_population,
    travel,
)
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.weights import resample
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows, where_true

_USUAL_QUANTILE = 0.2


@dataclass
class _State(Rows):
    problem: Problem
    position: Tensor
    population: Population
    genealogy: Genealogy
    ascent: Ascent
    angle: Tensor
    log_mass: Tensor
    ideal_variance: Tensor
    correlation: Tensor
    travel: Tensor
    levels: int = 0


@dataclass(frozen=True, kw_only=True)
class AMS(Estimator):
    """Adaptive multilevel splitting: p as a product of conditional probabilities.

    Each level keeps the highest-scoring particles, clones them, and moves the clones by Markov
    steps that stay above the level. It needs no gradient.

    Args:
        num_particles: By default 2,048 up to 12 latent dimensions, where narrow regions are easily
            missed and steps are cheap, and 256 above.
        mcmc_steps: Steps a level; by default 10 and 50 in those two cases.
        quantile: The share of particles that survives a level.
    """

    num_particles: int | None = None
    mcmc_steps: int | None = None
    quantile: float = _USUAL_QUANTILE
    max_calls: int = 100_000_000
    _usual_calls = 200_000
    _draws_plainly = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("num_particles", self.num_particles, 8, optional=True)
        check_count("mcmc_steps", self.mcmc_steps, optional=True)
        check_between("quantile", self.quantile, 0, 1)

    def _latents_held(self, problem: Problem) -> int:
        return self.num_particles or (2048 if problem.dim <= LOW_DIMENSION else 256)

    def _run(self, problem: Problem) -> Outcome:
        outcome = Outcome.unknown(problem)
        for rows, result, _ in self._finish(problem):
            outcome.put(rows, result)
        return outcome

    def _finish(self, problem: Problem) -> Iterator[tuple[Tensor, Outcome, Population]]:
        """Yield the inputs as they finish: their rows, outcome and last particles."""
        size = min(self._latents_held(problem), problem.common_calls_left)
        if size < 8:
            return
        steps = self.mcmc_steps or (10 if problem.dim <= LOW_DIMENSION else 50)
        survivors = min(max(round(self.quantile * size), 1), size - 1)
        state = _start(problem, size)
        while True:
            failing = (state.population.score >= 0).sum(1)
            arrived = failing >= survivors
            at_floor = (
                state.log_mass + LARGEST_CORRECTION + math.log(survivors / size) < problem.log_floor
            )
            at_floor &= ~arrived
            stalled = state.ascent.flat_for > PATIENCE
            done = arrived | at_floor | stalled | (state.problem.calls_left < size * steps)
            finished = where_true(done)
            if len(finished):
                last = state.take(finished)
                result = _conclude(last, arrived[finished], at_floor[finished])
                yield last.position, result, last.population
                state = state.take(where_true(~done))
            if not len(state.problem):
                return
            state = _next_level(state, survivors, steps)


def _start(problem: Problem, size: int) -> _State:
    problem, population = start_population(problem, size)
    zeros = problem.full(0.0)
    return _State(
        problem=problem,
        position=problem.positions(),
        population=population,
        genealogy=Genealogy.start(problem, size),
        ascent=Ascent.start(problem),
        angle=problem.zeros() + 0.8,
        log_mass=zeros,
        ideal_variance=zeros,
        correlation=zeros,
        travel=zeros,
    )


def _next_level(state: _State, survivors: int, steps: int) -> _State:
    problem, population = state.problem, state.population
    size, order = population.score.shape[1], population.order()
    level = population.level(order[:, -survivors - 1 : -survivors])
    best = order[:, -survivors:]
    parents = best.gather(1, resample(torch.ones_like(best), size, problem.random))
    clones = population.pick(parents)
    moved, angle = move_above(problem, clones, level, state.angle, steps)
    log_mass = state.log_mass + math.log(survivors / size)
    return _State(
        problem=problem,
        position=state.position,
        population=moved,
        genealogy=state.genealogy.descend(parents),
        ascent=state.ascent.update(level.score[:, 0], moved, log_mass),
        angle=angle,
        log_mass=log_mass,
        ideal_variance=state.ideal_variance + 1 / survivors - 1 / size,
        correlation=state.correlation + _rank_correlation(moved),
        # Levels that are closer than the usual ones need less travel each.
        travel=travel(clones, moved, moved)
        * max(1, math.log(_USUAL_QUANTILE) / math.log(survivors / size)),
        levels=state.levels + 1,
    )


def _rank_correlation(moved: Population) -> Tensor:
    """Between the ranks before and after the moves; the clones came in rising order."""
    size = moved.score.shape[1]
    ranks = torch.arange(size, device=moved.score.device, dtype=torch.float64) - (size - 1) / 2
    return (ranks[moved.order()] * ranks).sum(1) / ranks.square().sum()


def _conclude(state: _State, arrived: Tensor, at_floor: Tensor) -> Outcome:
    problem, population = state.problem, state.population
    fails = population.score >= 0
    size, failing = fails.shape[1], fails.sum(1).double()
    seen = failing > 0
    variance = state.genealogy.variance(fails | ~seen[:, None])
    ideal = state.ideal_variance + torch.where(seen, 1 / failing - 1 / size, 0)
    variance = torch.maximum(variance, ideal) + (1.9 / size) ** 2
    inflation = variance / (ideal + 1 / size)
    correlation = state.correlation / max(state.levels, 1)
    # Without a failing particle, only a bound on the failing share is known.
    share = torch.where(seen, failing, 1.0 if state.levels else 3.7) / size
    log_p = state.log_mass + share.log()
    outcome = log_normal_outcome(
        log_p,
        variance,
        levels=problem.full(state.levels),
        rank_correlation=correlation,
        variance_inflation=inflation,
        travel=state.travel,
    )
    outcome.log_lower.masked_fill_(~seen, -math.inf)
    pairs = problem.full(state.levels * size)
    poor = mixed_poorly(problem, log_p, correlation, pairs, state.travel) | (inflation > 5)
    return state.ascent.settle(outcome, problem, population, ended=arrived | at_floor, poor=poor)
