"""Adaptive multilevel splitting (Webb et al., 2019)."""

from __future__ import annotations

import math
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
    FIRST_ANGLE,
    LOW_DIMENSION,
    OrderedParticles,
    draw_particles,
    move_above,
)
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.particle_checks import (
    Ascent,
    mixed_poorly,
    relative_travel,
)
from lightning_reliability.methods.sampling.particle_loop import (
    ParticleMethod,
    StopReasons,
    run_particles,
)
from lightning_reliability.methods.sampling.weights import NO_HIT_BOUND, resample, unseen_variance
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows

# This share of the particles survives a level by default. The check of travel is tuned for it.
_USUAL_QUANTILE = 0.2
# With fewer particles than this, splitting does not start.
_FEWEST_PARTICLES = 8


@dataclass(frozen=True, kw_only=True)
class AMS(Estimator):
    """Adaptive multilevel splitting: p as a product of conditional probabilities.

    Each level keeps the highest-scoring particles, clones them, and moves the clones by Markov
    steps that stay above the level. It needs no gradient.

    Args:
        num_particles: N. By default 2,048 up to 12 latent dimensions, where narrow regions are
            easily missed and steps are cheap, and 256 above.
        mcmc_steps: M, the steps a level; by default 10 and 50 in those two cases.
        quantile: ρ, the share of particles that survives a level.
    """

    num_particles: int | None = None
    mcmc_steps: int | None = None
    quantile: float = _USUAL_QUANTILE
    max_calls: int = 100_000_000
    _usual_calls = 200_000
    _draws_plainly = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("num_particles", self.num_particles, _FEWEST_PARTICLES, optional=True)
        check_count("mcmc_steps", self.mcmc_steps, optional=True)
        check_between("quantile", self.quantile, 0, 1)

    def _latents_held(self, problem: Problem) -> int:
        return wanted_particles(self, problem)

    def _run(self, problem: Problem) -> Outcome:
        splitting = sized_splitting(self, problem)
        if splitting is None:
            return Outcome.unknown(problem)
        return run_particles(splitting, problem)


def wanted_particles(settings: AMS, problem: Problem) -> int:
    """Return how many particles splitting takes for each input, if the calls pay for them."""
    if settings.num_particles is not None:
        return settings.num_particles
    return 2048 if problem.dim <= LOW_DIMENSION else 256


def sized_splitting(settings: AMS, problem: Problem) -> MultilevelSplitting | None:
    """Return the method sized for a problem, or None if the calls pay for too few particles."""
    num_particles = min(wanted_particles(settings, problem), problem.common_calls_left)
    if num_particles < _FEWEST_PARTICLES:
        return None
    num_survivors = min(max(round(settings.quantile * num_particles), 1), num_particles - 1)
    mcmc_steps = settings.mcmc_steps
    if mcmc_steps is None:
        mcmc_steps = 10 if problem.dim <= LOW_DIMENSION else 50
    return MultilevelSplitting(num_particles, num_survivors, mcmc_steps)


@dataclass(frozen=True)
class _SplittingState(Rows):
    """Where splitting stands after some levels. `MultilevelSplitting` names the paper's symbols."""

    problem: Problem
    particles: OrderedParticles
    log_mass: Tensor
    angle: Tensor
    levels: int
    checks: _SplittingChecks


@dataclass(frozen=True)
class MultilevelSplitting(ParticleMethod[_SplittingState]):
    """Algorithm 1 of Webb et al. (2019), whose line numbers the comments give.

    The paper's symbols have these names here:

        N       num_particles       x_n     particles.u         L_k     level
        ρN      num_survivors       s(x_n)  particles.score     P_k     survival_share
        M       mcmc_steps          k       levels              log I   log_mass
        P_min   problem.log_floor, as a logarithm

    We depart from the paper in these ways:

    - The particles are normal latents. The proposal g turns one by `angle` toward a fresh draw,
      which keeps their law, so that Metropolis's rule only has to look at the level.
    - Ties are broken at random, and the level is that of the best particle that does not survive.
      So exactly ρN lie above it, and P_k is the same at every level.
    - The last level, at zero, is only counted. Its particles are neither resampled nor moved.
    - The resampling is systematic, and each mode's score is divided by its spread.
    - The result has an interval and checks, and half the variance is added to its logarithm.
    """

    num_particles: int
    num_survivors: int
    mcmc_steps: int

    @property
    def survival_share(self) -> float:
        return self.num_survivors / self.num_particles

    def start(self, problem: Problem) -> _SplittingState:
        # Lines 2 and 3: draw from the noise, all of whose probability is still left.
        problem, particles = draw_particles(problem, self.num_particles)
        return _SplittingState(
            problem=problem,
            particles=particles,
            log_mass=problem.full(0.0),
            angle=problem.zeros() + FIRST_ANGLE,
            levels=0,
            checks=_SplittingChecks.start(problem, self.num_particles),
        )

    def stop_reasons(self, state: _SplittingState) -> StopReasons:
        # Line 4: the next level would reach zero.
        arrived = (state.particles.score >= 0).sum(1) >= self.num_survivors
        # Line 10: the estimate would be below the floor, even once it is corrected.
        highest_log_p = state.log_mass + LARGEST_CORRECTION + math.log(self.survival_share)
        at_floor = highest_log_p < state.problem.log_floor
        out_of_calls = state.problem.calls_left < self.num_particles * self.mcmc_steps
        return StopReasons(arrived, at_floor, gave_up=out_of_calls | state.checks.ascent.is_stalled)

    def step(self, state: _SplittingState) -> _SplittingState:
        problem = state.problem

        # Lines 6 and 7: sort the particles, and put the level just below the survivors.
        order = state.particles.order()
        num_killed = self.num_particles - self.num_survivors
        survivors = order[:, num_killed:]
        level = state.particles.level(order[:, num_killed - 1 : num_killed])

        # Lines 8 and 9: multiply the estimate by the share that survives.
        log_mass = state.log_mass + math.log(self.survival_share)

        # Line 11: resample the survivors to the full number.
        chosen = resample(torch.ones_like(survivors), self.num_particles, problem.random)
        parents = survivors.gather(1, chosen)
        clones = state.particles.pick(parents)

        # Lines 12 and 13: move the clones above the level, and adapt the proposal.
        particles, angle = move_above(problem, clones, level, state.angle, self.mcmc_steps)

        checks = state.checks.after_level(
            self.num_survivors, level.score[:, 0], log_mass, parents, clones, particles
        )
        return _SplittingState(problem, particles, log_mass, angle, state.levels + 1, checks)

    def conclude(self, state: _SplittingState, reasons: StopReasons) -> Outcome:
        # The last factor is the share that fails. If none does, a bound stands in for it.
        num_failing = (state.particles.score >= 0).sum(1).double()
        stand_in = 1.0 if state.levels else NO_HIT_BOUND
        failing_share = torch.where(num_failing > 0, num_failing, stand_in) / self.num_particles
        log_p = state.log_mass + failing_share.log()
        return _checked_outcome(state, log_p, num_failing, reasons)


@dataclass(frozen=True)
class _SplittingChecks(Rows):
    """What is recorded at each level for the interval and the doubts.

    Attributes:
        ideal_variance: The variance that ln p would have if the particles were independent.
        correlation_sum: The sum over the levels of the clones' rank correlation with their parents.
        travel: How far the clones moved at the last level, as `relative_travel` measures it.
    """

    genealogy: Genealogy
    ascent: Ascent
    ideal_variance: Tensor
    correlation_sum: Tensor
    travel: Tensor

    @classmethod
    def start(cls, problem: Problem, num_particles: int) -> _SplittingChecks:
        zeros = problem.full(0.0)
        return cls(
            genealogy=Genealogy.start(problem, num_particles),
            ascent=Ascent.start(problem),
            ideal_variance=zeros,
            correlation_sum=zeros,
            travel=zeros,
        )

    def after_level(
        self,
        num_survivors: int,
        level: Tensor,
        log_mass: Tensor,
        parents: Tensor,
        clones: OrderedParticles,
        moved: OrderedParticles,
    ) -> _SplittingChecks:
        """Record a level at which the `clones` of the `parents` became the `moved` particles."""
        num_particles = parents.shape[1]
        # Levels that are closer than the usual ones need less travel each.
        closeness = max(1, math.log(_USUAL_QUANTILE) / math.log(num_survivors / num_particles))
        return _SplittingChecks(
            genealogy=self.genealogy.descend(parents),
            ascent=self.ascent.update(level, moved.score, log_mass),
            ideal_variance=self.ideal_variance + 1 / num_survivors - 1 / num_particles,
            correlation_sum=self.correlation_sum + _rank_correlation(moved),
            travel=relative_travel(clones.u, moved.u, all_latents=moved.u) * closeness,
        )


def _rank_correlation(moved: OrderedParticles) -> Tensor:
    """Return the correlation of the ranks before and after the moves.

    The clones came in rising order, so a particle's index is its rank before.
    """
    count = moved.score.shape[1]
    ranks = torch.arange(count, device=moved.score.device, dtype=torch.float64) - (count - 1) / 2
    return (ranks[moved.order()] * ranks).sum(1) / ranks.square().sum()


def _checked_outcome(
    state: _SplittingState, log_p: Tensor, num_failing: Tensor, reasons: StopReasons
) -> Outcome:
    """Give the estimate `log_p` its interval, its diagnostics and its doubts."""
    problem = state.problem
    checks = state.checks
    num_particles = state.particles.score.shape[1]
    none_fails = num_failing == 0

    final_weights = (state.particles.score >= 0) | none_fails[:, None]
    last_level_variance = torch.where(none_fails, 0, 1 / num_failing - 1 / num_particles)
    ideal_variance = checks.ideal_variance + last_level_variance
    variance = torch.maximum(checks.genealogy.variance(final_weights), ideal_variance)
    variance = variance + unseen_variance(num_particles)
    inflation = variance / (ideal_variance + 1 / num_particles)
    correlation = checks.correlation_sum / max(state.levels, 1)

    outcome = log_normal_outcome(
        log_p,
        variance,
        levels=problem.full(state.levels),
        rank_correlation=correlation,
        variance_inflation=inflation,
        travel=checks.travel,
    )
    outcome.revise(none_fails, log_lower=-math.inf)

    pairs = problem.full(state.levels * num_particles)
    poorly_mixed = mixed_poorly(
        problem, log_p=log_p, correlation=correlation, pairs=pairs, travel=checks.travel
    )
    return checks.ascent.bounded_and_flagged(
        outcome, problem, state.particles, answered=reasons.answered, poorly_mixed=poorly_mixed
    )
