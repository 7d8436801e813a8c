"""Sequential Monte Carlo over Gibbs measures (Tit, Furon and Rousset, 2023)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.errors import check_between, check_choice, check_count
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.sampling.genealogy import Genealogy, log_normal_outcome
from lightning_reliability.methods.sampling.kernels import (
    RANDOM_WALK_ACCEPTANCE,
    Particles,
    adapt_angle,
    hamiltonian,
    random_walk,
)
from lightning_reliability.methods.sampling.levels import LOW_DIMENSION, draw_particles
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.particle_checks import Ascent
from lightning_reliability.methods.sampling.particle_loop import (
    ParticleMethod,
    StopReasons,
    run_particles,
)
from lightning_reliability.methods.sampling.weights import effective_size, resample, unseen_variance
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows


class _KernelSettings(NamedTuple):
    """The settings that go with one choice of kernel.

    Attributes:
        leaps: The leapfrog steps of a move. With none, it is a random walk and takes no gradient.
        usual_moves: The moves of a temperature, unless the user sets them.
        acceptance: The share of accepted moves that the angle adapts toward.
    """

    leaps: int
    usual_moves: int
    acceptance: float


_KERNELS = {
    "hmc": _KernelSettings(leaps=5, usual_moves=4, acceptance=0.65),
    "mala": _KernelSettings(leaps=1, usual_moves=20, acceptance=0.57),
    "random-walk": _KernelSettings(leaps=0, usual_moves=40, acceptance=RANDOM_WALK_ACCEPTANCE),
}
# The cooling ends once this share of the particles fails, or after this many temperatures.
_FAILING_SHARE = 0.3
_MOST_TEMPERATURES = 2000
# The particles' rarity only approximates ln p, so it must fall this far below the floor.
_FLOOR_MARGIN = 2
# The angle of a leap starts here, and the leaps of one move turn by at most the second number.
_FIRST_ANGLE = 0.4
_LONGEST_TRAJECTORY = 2.5
# The bisection looks this many nats to either side of its first guess for the rise of β.
_BISECTION_REACH = 12
_BISECTIONS = 13
# Systematic resampling merges fewer lineages than the weights' own variance amounts to. So each
# temperature adds this much to the variance, over the number of particles.
_RESAMPLING_VARIANCE = 0.3
# The chains mixed poorly if the mean correlation is above this.
_MOST_CORRELATION = 0.3


@dataclass(frozen=True, kw_only=True)
class TemperedSMC(Estimator):
    """Cool particles through noise·exp(β·min(score, 0)) until a fair share of them fail.

    Args:
        kernel: `"hmc"`, `"mala"`, or `"random-walk"`, which needs no gradient.
        num_particles: N. By default 1,024 up to 12 latent dimensions and 256 above.
        mcmc_steps: T, the moves a temperature; by default 4, 20 and 40 for the three kernels.
        ess_fraction: α. Each temperature is the one that leaves this effective share of particles.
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
        # A particle may hold a gradient and a momentum beside its latent.
        return 3 * self._particle_count(problem)

    def _particle_count(self, problem: Problem) -> int:
        if self.num_particles is not None:
            return self.num_particles
        return 1024 if problem.dim <= LOW_DIMENSION else 256

    def _run(self, problem: Problem) -> Outcome:
        num_particles = self._particle_count(problem)
        # The start takes up to three calls a particle: one to draw it, and two for its gradient.
        if problem.common_calls_left < 3 * num_particles:
            return Outcome.unknown(problem)
        kernel = _KERNELS[self.kernel]
        mcmc_steps = kernel.usual_moves if self.mcmc_steps is None else self.mcmc_steps
        method = _Tempering(num_particles, mcmc_steps, self.ess_fraction, kernel)
        return run_particles(method, problem)


@dataclass(frozen=True)
class _TemperingState(Rows):
    """Where the cooling stands after some temperatures. `_Tempering` names the paper's symbols."""

    problem: Problem
    particles: Particles
    beta: Tensor
    log_mass: Tensor
    angle: Tensor
    temperatures: int
    checks: _TemperingChecks


@dataclass(frozen=True)
class _Tempering(ParticleMethod[_TemperingState]):
    """The sampler of Tit, Furon and Rousset (2023), as Algorithm 11 of Tit (2024) gives it.

    That is Karim Tit's thesis, "Reliability of Deep Learning with Rare Event Simulation: Theory and
    Practice" (Université de Rennes, 2024). Its symbols have these names here:

        N   num_particles       X_k     particles.u             ln G    log_weights
        T   mcmc_steps          -V      particles.potential     ln g    log_mass
        α   ess_fraction        β_k     beta                    k - 1   temperatures
        L   kernel.leaps        r       _FAILING_SHARE          n_max   _MOST_TEMPERATURES
        Δt  angle

    So `log_mass` estimates ln of the mean of exp(β·potential) under the noise. We depart from the
    paper in these ways:

    - Selection is systematic resampling by G, where the paper kills particles and replaces them.
    - Every temperature has T moves of L leaps. Only Δt adapts, by the rate of acceptance, and for
      all of an input's particles together.
    - A leap integrates the normal law exactly, as a rotation by Δt.
    - Each mode's score is divided by its spread, and the run also ends at the floor.
    - The result has an interval and checks, and half the variance is added to its logarithm.
    """

    num_particles: int
    mcmc_steps: int
    ess_fraction: float
    kernel: _KernelSettings

    def start(self, problem: Problem) -> _TemperingState:
        # At β = 0 the Gibbs measure is the noise itself.
        problem, draws = draw_particles(problem, self.num_particles)
        particles = self._evaluate(problem, draws.u)
        zeros = problem.full(0.0)
        log_rarity = _log_rarity(particles, beta=zeros, log_mass=zeros)
        return _TemperingState(
            problem=problem,
            particles=particles,
            beta=zeros,
            log_mass=zeros,
            angle=problem.zeros() + _FIRST_ANGLE,
            temperatures=0,
            checks=_TemperingChecks.start(problem, particles, log_rarity),
        )

    def stop_reasons(self, state: _TemperingState) -> StopReasons:
        arrived = _failing_share(state.particles) >= _FAILING_SHARE
        log_rarity = _log_rarity(state.particles, state.beta, state.log_mass)
        at_floor = log_rarity + _FLOOR_MARGIN < state.problem.log_floor

        # A leap's gradient costs two calls, and a random walk's proposal one.
        calls_a_move = max(1, 2 * self.kernel.leaps)
        gave_up = state.problem.calls_left < self.num_particles * self.mcmc_steps * calls_a_move
        gave_up |= state.checks.ascent.on_plateau
        gave_up |= state.temperatures >= _MOST_TEMPERATURES
        return StopReasons(arrived, at_floor, gave_up)

    def step(self, state: _TemperingState) -> _TemperingState:
        problem = state.problem
        potential = state.particles.potential

        # AdaptESS: raise β as far as leaves αN effective particles.
        rise = _rise_of_beta(potential, wanted_size=self.ess_fraction * self.num_particles)
        beta = state.beta + rise

        # Weigh the particles, and multiply the estimate by their mean weight.
        log_weights = rise[:, None] * potential
        log_mass = state.log_mass + log_weights.logsumexp(1) - math.log(self.num_particles)

        # Selection: resample the particles by their weights.
        parents = resample(log_weights.softmax(1), self.num_particles, problem.random)
        clones = state.particles.pick(parents)

        # Mutation: move the clones by a kernel that keeps the new Gibbs measure.
        particles, angle = self._mutate(problem, clones, beta, state.angle)

        checks = state.checks.after_temperature(beta, log_mass, parents, clones, particles)
        return _TemperingState(
            problem, particles, beta, log_mass, angle, state.temperatures + 1, checks
        )

    def conclude(self, state: _TemperingState, reasons: StopReasons) -> Outcome:
        # The estimate is g times the share that fails. Short of that, the rarity stands in.
        estimate = state.log_mass + _failing_share(state.particles).log()
        log_rarity = _log_rarity(state.particles, state.beta, state.log_mass)
        return _checked_outcome(state, torch.where(reasons.arrived, estimate, log_rarity), reasons)

    def _mutate(
        self, problem: Problem, particles: Particles, beta: Tensor, angle: Tensor
    ) -> tuple[Particles, Tensor]:
        """Apply the kernel T times, and return the moved particles and the adapted angle."""
        leaps = self.kernel.leaps
        move = partial(hamiltonian, leaps=leaps) if leaps else random_walk
        evaluate = partial(self._evaluate, problem)
        # The angle adapts after every move, so a move counts as fewer trials than it has.
        trials = self.num_particles // 4
        for _ in range(self.mcmc_steps):
            particles, accepted = move(particles, evaluate, beta, angle, problem.random)
            acceptance = accepted.to(particles.u.dtype).mean(1)
            angle = adapt_angle(angle, acceptance, self.kernel.acceptance, trials)
            angle = angle.clamp(max=_LONGEST_TRAJECTORY / max(leaps, 1))
        return particles, angle

    def _evaluate(self, problem: Problem, u: Tensor) -> Particles:
        """Score latents, with the potential min(score, 0) and its gradient if that is needed."""
        if not self.kernel.leaps:
            score = problem.scores(u)
            return Particles(u, score, potential=score.double().clamp(max=0))
        score, gradient = problem.gradients(u)
        # The potential is flat where the score fails.
        gradient.mul_((score < 0)[..., None])
        return Particles(u, score, potential=score.double().clamp(max=0), gradient=gradient)


def _failing_share(particles: Particles) -> Tensor:
    return (particles.score >= 0).double().mean(1)


def _log_rarity(particles: Particles, beta: Tensor, log_mass: Tensor) -> Tensor:
    """Return -KL(particles‖noise), which is about ln of the probability of being where they are."""
    return log_mass - beta * particles.potential.mean(1)


def _rise_of_beta(potential: Tensor, wanted_size: float) -> Tensor:
    """Return the rise of β that leaves `wanted_size` effective particles, by bisection."""
    centered = potential - potential.amax(1, keepdim=True)
    # The first guess is one over the mean gap to the best particle.
    log_rise = -(-centered.mean(1)).clamp(min=1e-200).log()
    stride = _BISECTION_REACH / 2
    for _ in range(_BISECTIONS):
        can_rise_more = effective_size(log_rise.exp()[:, None] * centered) > wanted_size
        log_rise = log_rise + torch.where(can_rise_more, stride, -stride)
        stride /= 2
    return log_rise.exp()


@dataclass(frozen=True)
class _TemperingChecks(Rows):
    """What is recorded at each temperature for the interval and the doubts.

    Attributes:
        correlation_sum: The sum over the temperatures of the correlation between the potentials
            before and after the moves.
        lag: The largest rise of β·potential during moves, which is near zero in equilibrium.
    """

    genealogy: Genealogy
    ascent: Ascent
    correlation_sum: Tensor
    lag: Tensor

    @classmethod
    def start(cls, problem: Problem, particles: Particles, log_rarity: Tensor) -> _TemperingChecks:
        zeros = problem.full(0.0)
        return cls(
            genealogy=Genealogy.start(problem, particles.score.shape[1]),
            ascent=_follow_the_median(Ascent.start(problem), particles.score, log_rarity),
            correlation_sum=zeros,
            lag=zeros,
        )

    def after_temperature(
        self, beta: Tensor, log_mass: Tensor, parents: Tensor, clones: Particles, moved: Particles
    ) -> _TemperingChecks:
        """Record a step at which the `clones` of the `parents` became the `moved` particles."""
        correlation = _correlation(clones.potential, moved.potential)
        lag = beta * (moved.potential - clones.potential).mean(1)
        return _TemperingChecks(
            genealogy=self.genealogy.descend(parents),
            ascent=_follow_the_median(self.ascent, moved.score, _log_rarity(moved, beta, log_mass)),
            correlation_sum=self.correlation_sum + correlation,
            lag=self.lag.maximum(lag),
        )


def _correlation(before: Tensor, after: Tensor) -> Tensor:
    """Return the correlation over each input's particles, or zero where either is constant."""
    before = before - before.mean(1, keepdim=True)
    after = after - after.mean(1, keepdim=True)
    return ((before * after).sum(1) / (before.norm(dim=1) * after.norm(dim=1))).nan_to_num(0.0)


def _follow_the_median(ascent: Ascent, scores: Tensor, log_rarity: Tensor) -> Ascent:
    """Update the ascent, with the median score in the place of a level.

    With half the particles tied at the top, no temperature can tell them apart. The input is then
    on a plateau, and stops at once.
    """
    median = scores.quantile(0.5, dim=1, interpolation="lower")
    return ascent.update(median, scores, log_rarity)


def _checked_outcome(state: _TemperingState, log_p: Tensor, reasons: StopReasons) -> Outcome:
    """Give the estimate `log_p` its interval, its diagnostics and its doubts."""
    problem = state.problem
    checks = state.checks
    num_particles = state.particles.score.shape[1]

    final_weights = (state.particles.score >= 0) | ~reasons.arrived[:, None]
    variance = checks.genealogy.variance(final_weights) + unseen_variance(num_particles)
    variance = variance + _RESAMPLING_VARIANCE * state.temperatures / num_particles
    correlation = checks.correlation_sum / max(state.temperatures, 1)

    outcome = log_normal_outcome(
        log_p,
        variance,
        temperatures=problem.full(state.temperatures),
        score_correlation=correlation,
        lag=checks.lag,
    )
    outcome.revise(~reasons.arrived, log_lower=-math.inf)
    poorly_mixed = correlation > _MOST_CORRELATION
    return checks.ascent.bounded_and_flagged(
        outcome, problem, state.particles, answered=reasons.answered, poorly_mixed=poorly_mixed
    )
