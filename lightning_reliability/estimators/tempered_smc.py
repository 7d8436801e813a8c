"""Sequential Monte Carlo over Gibbs measures (Tit, Furon and Rousset, 2023)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from lightning_reliability.errors import check_between, check_choice, check_count
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.sampling.genealogy import Genealogy, log_normal_outcome
from lightning_reliability.methods.sampling.kernels import (
    Particles,
    adapt_angle,
    hamiltonian,
    random_walk,
)
from lightning_reliability.methods.sampling.levels import LOW_DIMENSION, Ascent, start_population
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.weights import effective_size, resample
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows, where_true

# Leapfrog steps a move (none is gradient-free), moves a temperature, and the acceptance sought.
_KERNELS = {"hmc": (5, 4, 0.65), "mala": (1, 20, 0.57), "random-walk": (0, 40, 0.35)}
_FAILING_SHARE = 0.3
_MOST_TEMPERATURES = 2000


@dataclass
class _State(Rows):
    """The inputs that are still cooling.

    Attributes:
        log_mass: ln of the mean of exp(β·potential) under the noise.
        lag: The largest rise of β·potential during moves, which is near zero in equilibrium.
    """

    problem: Problem
    position: Tensor
    particles: Particles
    genealogy: Genealogy
    ascent: Ascent
    angle: Tensor
    beta: Tensor
    log_mass: Tensor
    correlation: Tensor
    lag: Tensor
    temperatures: int = 0

    @property
    def log_rarity(self) -> Tensor:
        """-KL(particles‖noise): about ln of the probability of being where they are."""
        return self.log_mass - self.beta * self.particles.potential.mean(1)


@dataclass(frozen=True, kw_only=True)
class TemperedSMC(Estimator):
    """Cool particles through noise·exp(β·min(score, 0)) until a fair share of them fail.

    Args:
        kernel: `"hmc"`, `"mala"`, or `"random-walk"`, which needs no gradient.
        num_particles: By default 1,024 up to 12 latent dimensions and 256 above.
        mcmc_steps: Moves a temperature; by default 4, 20 and 40 for the three kernels.
        ess_fraction: Each temperature is the one that leaves this effective share of particles.
    """

    kernel: Literal["hmc", "mala", "random-walk"] = "hmc"
    num_particles: int | None = None
    mcmc_steps: int | None = None
    ess_fraction: float = 0.7
    max_calls: int = 100_000_000
    _usual_calls = 150_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("kernel", self.kernel, _KERNELS)
        check_count("num_particles", self.num_particles, 8, optional=True)
        check_count("mcmc_steps", self.mcmc_steps, optional=True)
        check_between("ess_fraction", self.ess_fraction, 0.5, 1)

    def _check(self, problem: Problem) -> None:
        if self.kernel != "random-walk":
            problem.require_gradients(f"TemperedSMC(kernel={self.kernel!r})")

    def _latents_held(self, problem: Problem) -> int:
        return 3 * self._size(problem)

    def _size(self, problem: Problem) -> int:
        return self.num_particles or (1024 if problem.dim <= LOW_DIMENSION else 256)

    def _run(self, problem: Problem) -> Outcome:
        outcome, size = Outcome.unknown(problem), self._size(problem)
        leaps, usual_moves, _ = _KERNELS[self.kernel]
        moves = self.mcmc_steps or usual_moves
        if problem.common_calls_left < 3 * size:
            return outcome
        state = _start(problem, size, leaps)
        while True:
            arrived = (state.particles.score >= 0).double().mean(1) >= _FAILING_SHARE
            at_floor = ~arrived & (state.log_rarity + 2 < problem.log_floor)
            done = arrived | at_floor | (state.ascent.flat_for > 0)
            done |= state.problem.calls_left < size * moves * max(1, 2 * leaps)
            done |= state.temperatures >= _MOST_TEMPERATURES
            if len(finished := where_true(done)):
                result = _conclude(state.take(finished), arrived[finished], at_floor[finished])
                outcome.put(state.position[finished], result)
                state = state.take(where_true(~done))
            if not len(state.problem):
                return outcome
            self._cool(state, moves)

    def _cool(self, state: _State, moves: int) -> None:
        problem, size = state.problem, state.particles.u.shape[1]
        leaps, _, wanted = _KERNELS[self.kernel]
        potential = state.particles.potential
        rise = _next_rise(potential, self.ess_fraction * size)
        log_weights = rise[:, None] * potential
        parents = resample(log_weights.softmax(1), size, problem.random)
        state.beta, state.temperatures = state.beta + rise, state.temperatures + 1
        state.log_mass = state.log_mass + log_weights.logsumexp(1) - math.log(size)
        state.genealogy = state.genealogy.descend(parents)

        clones = moved = state.particles.pick(parents)
        evaluate = partial(_evaluate, problem, leaps)
        kernel = partial(hamiltonian, leaps=leaps) if leaps else random_walk
        for _ in range(moves):
            moved, accepted = kernel(moved, evaluate, state.beta, state.angle, problem.random)
            state.angle = adapt_angle(
                state.angle, accepted.to(moved.u.dtype).mean(1), wanted, size // 4
            )
            state.angle = state.angle.clamp(max=2.5 / max(leaps, 1))
        state.particles = moved
        before, after = (p - p.mean(1, keepdim=True) for p in (clones.potential, moved.potential))
        correlation = (before * after).sum(1) / (before.norm(dim=1) * after.norm(dim=1))
        state.correlation = state.correlation + correlation.nan_to_num(0.0)
        state.lag = state.lag.maximum(state.beta * (moved.potential - clones.potential).mean(1))
        state.ascent = _ascend(state)


def _evaluate(problem: Problem, leaps: int, u: Tensor) -> Particles:
    if not leaps:
        score = problem.scores(u)
        return Particles(u, score, score.double().clamp(max=0))
    score, gradient = problem.gradients(u)
    return Particles(u, score, score.double().clamp(max=0), gradient.mul_((score < 0)[..., None]))


def _start(problem: Problem, size: int, leaps: int) -> _State:
    problem, population = start_population(problem, size)
    zeros = problem.full(0.0)
    state = _State(
        problem=problem,
        position=problem.positions(),
        particles=_evaluate(problem, leaps, population.u),
        genealogy=Genealogy.start(problem, size),
        ascent=Ascent.start(problem),
        angle=problem.zeros() + 0.4,
        beta=zeros,
        log_mass=zeros,
        correlation=zeros,
        lag=zeros,
    )
    state.ascent = _ascend(state)
    return state


def _ascend(state: _State) -> Ascent:
    """With half the particles tied at the top, no temperature can tell them apart."""
    score = state.particles.score
    median = score.quantile(0.5, dim=1, interpolation="lower")
    mass = torch.where(median == score.amax(1), state.ascent.log_mass - 1, state.log_rarity)
    return state.ascent.update(median, state.particles, mass)


def _next_rise(potential: Tensor, wanted_size: float) -> Tensor:
    """The rise of β that leaves `wanted_size` effective particles, by bisection."""
    centered = potential - potential.amax(1, keepdim=True)
    middle = -(-centered.mean(1)).clamp(min=1e-200).log()
    for stride in (12 / 2**number for number in range(1, 14)):
        even = effective_size(middle.exp()[:, None] * centered) > wanted_size
        middle = middle + torch.where(even, stride, -stride)
    return middle.exp()


def _conclude(state: _State, arrived: Tensor, at_floor: Tensor) -> Outcome:
    fails = state.particles.score >= 0
    size = fails.shape[1]
    variance = state.genealogy.variance(fails | ~arrived[:, None]) + (1.9 / size) ** 2
    # Systematic resampling merges fewer lineages than the weights' own variance amounts to.
    variance = variance + 0.3 * state.temperatures / size
    log_p = torch.where(arrived, state.log_mass + fails.double().mean(1).log(), state.log_rarity)
    correlation = state.correlation / max(state.temperatures, 1)
    outcome = log_normal_outcome(
        log_p,
        variance,
        temperatures=state.problem.full(state.temperatures),
        score_correlation=correlation,
        lag=state.lag,
    )
    outcome.log_lower.masked_fill_(~arrived, -math.inf)
    poor = (correlation > 0.3) | (state.lag > 3)
    return state.ascent.settle(
        outcome, state.problem, state.particles, ended=arrived | at_floor, poor=poor
    )
