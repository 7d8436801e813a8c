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
    FIRST_ANGLE,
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
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows, blend

# A step renews one particle in this many, so that a model call holds more than one of each input.
_PARTICLES_A_RENEWAL = 8


@dataclass(frozen=True, kw_only=True)
class LastParticle(Estimator):
    """Renew the lowest particle above its own score until all N fail. It needs no gradient.

    The number of renewals M is Poisson with mean -N ln p, so (1 - 1/N)^M is unbiased and the
    interval is exact if the chains mix. Each particle climbs as a Poisson process of its own, so
    the lowest eighth is renewed at once without changing that law.

    Args:
        num_particles: N.
        mcmc_steps: t, the Markov steps that make a clone into a fresh particle.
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
        """Return the number of renewals that puts an input below the floor."""
        return math.floor(problem.log_floor / math.log1p(-1 / self.num_particles)) + 1

    def _run(self, problem: Problem) -> Outcome:
        if problem.common_calls_left < self.num_particles:
            return Outcome.unknown(problem)
        method = _Renewal(self.num_particles, self.mcmc_steps, self._most_renewals(problem))
        return run_particles(method, problem)


@dataclass(frozen=True, kw_only=True)
class LastParticleTest(LastParticle):
    """A test that stops at the count of renewals that rejects p >= the floor at level `alpha`.

    The floor is the paper's critical probability p_c, and the diagnostic `certified` is its Cert.
    """

    alpha: float = 0.01

    def _most_renewals(self, problem: Problem) -> int:
        return iterations_to_certify(math.exp(problem.log_floor), self.alpha, self.num_particles)

    def _run(self, problem: Problem) -> Outcome:
        outcome = super()._run(problem)
        # The estimate alone can fall below the floor before the count is reached.
        renewals = outcome.diagnostics.get("renewals", problem.full(0))
        rejected = renewals >= self._most_renewals(problem)
        cannot_fail = outcome.log_p.isinf()
        return outcome.note(certified=outcome.trusted & (rejected | cannot_fail))


def iterations_to_certify(p_critical: float, alpha: float, num_particles: int) -> int:
    """Return the least m with P(Gamma(m) <= -N ln p_critical) <= alpha: the paper's Comp_m.

    >>> iterations_to_certify(1e-10, 0.01, 2)
    64
    """
    mean_renewals = -num_particles * math.log(p_critical)

    def is_enough(iterations: int) -> bool:
        return not special.gammainc(iterations, mean_renewals) > alpha

    too_few = 0
    enough = 1
    while not is_enough(enough):
        too_few = enough
        enough *= 2
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if is_enough(middle):
            enough = middle
        else:
            too_few = middle
    return enough


@dataclass(frozen=True)
class _RenewalState(Rows):
    """Where Last Particle stands after some renewals. `_Renewal` names the paper's symbols."""

    problem: Problem
    particles: OrderedParticles
    renewals: Tensor
    angle: Tensor
    checks: _RenewalChecks


@dataclass(frozen=True)
class _Renewal(ParticleMethod[_RenewalState]):
    """Algorithms 1 and 2 of Tit et al. (2021), whose line numbers the comments give.

    The paper's symbols have these names here:

        N   num_particles       x_i     particles.u         i*      lowest
        t   mcmc_steps          h(x_i)  particles.score     L_k     level
        m   most_renewals       k - 1   renewals            s       tan(angle)

    We depart from the paper in these ways:

    - A step renews the lowest eighth of the particles, each above its own level and from a parent
      above that level. With fewer than 16 particles, that is the paper's one particle.
    - Ties are broken at random, and a score of zero fails.
    - The proposal's strength varies from one proposal to the next, around a value that follows the
      rate of acceptance. With 16 particles or more, each mode's score is divided by its spread.
    - The result has an interval and checks, and the test certifies no input that is flagged.
    """

    num_particles: int
    mcmc_steps: int
    most_renewals: int

    @property
    def renewed_at_once(self) -> int:
        return max(1, self.num_particles // _PARTICLES_A_RENEWAL)

    def start(self, problem: Problem) -> _RenewalState:
        # Line 3: draw from the noise.
        problem, particles = draw_particles(problem, self.num_particles)
        return _RenewalState(
            problem=problem,
            particles=particles,
            renewals=problem.full(0.0),
            angle=problem.zeros() + FIRST_ANGLE,
            checks=_RenewalChecks.start(problem),
        )

    def stop_reasons(self, state: _RenewalState) -> StopReasons:
        # Lines 4 and 7: even the lowest particle fails, or the count has reached m.
        arrived = (state.particles.score >= 0).all(1)
        at_floor = state.renewals >= self.most_renewals
        out_of_calls = state.problem.calls_left < self.renewed_at_once * self.mcmc_steps
        return StopReasons(arrived, at_floor, gave_up=out_of_calls | state.checks.ascent.is_stalled)

    def step(self, state: _RenewalState) -> _RenewalState:
        problem = state.problem
        particles = state.particles

        # Lines 5 and 6: each of the lowest particles sets a level.
        order = particles.order()
        lowest = order[:, : self.renewed_at_once]
        level = particles.level(lowest)

        # Line 11, which is Algorithm 2: clone a particle above each level, and move it there.
        parent_rank, parent_quantile = self._draw_parents(problem)
        clones = particles.pick(order.gather(1, parent_rank))
        fresh, angle = move_above(problem, clones, level, state.angle, self.mcmc_steps)

        # Lines 11 and 12: replace the lowest particles, but for any that fail, and count them.
        is_renewed = level.score < 0
        _replace_in_place(particles, lowest, fresh, where=is_renewed)
        renewals = state.renewals + is_renewed.sum(1)

        checks = state.checks.after_renewals(
            level.score[:, 0], renewals, is_renewed, parent_quantile, clones, fresh, particles
        )
        return _RenewalState(problem, particles, renewals, angle, checks)

    def conclude(self, state: _RenewalState, reasons: StopReasons) -> Outcome:
        # Line 9: each renewal has left 1 - 1/N of the probability.
        log_p = state.renewals * math.log1p(-1 / self.num_particles)
        return _checked_outcome(state, log_p, reasons)

    def _draw_parents(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """Draw a parent for each of the lowest particles, uniformly from those above it.

        Returns each parent's rank among all particles, and its quantile among those it was one of.
        """
        first_above = torch.arange(1, self.renewed_at_once + 1, device=problem.index.device)
        num_above = self.num_particles - first_above
        offsets = (problem.random.uniform(len(problem), self.renewed_at_once) * num_above).long()
        rank = (first_above + offsets).clamp(max=self.num_particles - 1)
        return rank, (offsets + 0.5) / num_above


def _replace_in_place(
    particles: OrderedParticles, index: Tensor, fresh: OrderedParticles, *, where: Tensor
) -> None:
    """Overwrite the particles at `index` with `fresh` ones, which saves copying all the others."""
    slots = (torch.arange(len(index), device=index.device)[:, None], index)
    old = particles.pick(index)
    particles.u[slots] = blend(where, fresh.u, old.u)
    particles.score[slots] = blend(where, fresh.score, old.score)
    particles.tiebreak[slots] = blend(where, fresh.tiebreak, old.tiebreak)


@dataclass(frozen=True)
class _RenewalChecks(Rows):
    """What is recorded at each step for the doubts.

    Attributes:
        correlation_sum: The sum over the renewals of how far a fresh particle's rank followed its
            parent's. Its mean is their correlation.
        travel: A moving average of how far the clones moved, as `relative_travel` measures it.
    """

    ascent: Ascent
    correlation_sum: Tensor
    travel: Tensor

    @classmethod
    def start(cls, problem: Problem) -> _RenewalChecks:
        zeros = problem.full(0.0)
        return cls(Ascent.start(problem), correlation_sum=zeros, travel=zeros)

    def after_renewals(
        self,
        level: Tensor,
        renewals: Tensor,
        is_renewed: Tensor,
        parent_quantile: Tensor,
        clones: OrderedParticles,
        fresh: OrderedParticles,
        particles: OrderedParticles,
    ) -> _RenewalChecks:
        """Record a step in which the `clones` became `fresh` ones and joined the `particles`."""
        num_particles = particles.score.shape[1]
        quantile = (particles.score[:, None] < fresh.score[..., None]).sum(-1) / num_particles
        # A uniform quantile has the mean 1/2 and the variance 1/12.
        correlation = 12 * (quantile - 0.5) * (parent_quantile - 0.5)
        travel = relative_travel(clones.u, fresh.u, all_latents=particles.u)
        return _RenewalChecks(
            ascent=self.ascent.update(level, particles.score, -renewals / num_particles),
            correlation_sum=self.correlation_sum + (correlation * is_renewed).sum(1),
            travel=self.travel.lerp(travel, fresh.score.shape[1] / num_particles),
        )


def _poisson_interval(renewals: Tensor, num_particles: int) -> tuple[Tensor, Tensor]:
    """Return the exact 95% interval of ln p, from a Poisson count whose mean is -N ln p."""
    counts = renewals.cpu().numpy()
    least_mean = np.nan_to_num(special.gammaincinv(counts, 0.025))
    largest_mean = special.gammaincinv(counts + 1, 0.975)
    log_lower = -torch.from_numpy(largest_mean).to(renewals) / num_particles
    log_upper = -torch.from_numpy(least_mean).to(renewals) / num_particles
    return log_lower, log_upper


def _checked_outcome(state: _RenewalState, log_p: Tensor, reasons: StopReasons) -> Outcome:
    """Give the estimate `log_p` its interval, its diagnostics and its doubts."""
    problem = state.problem
    checks = state.checks
    num_particles = state.particles.score.shape[1]
    log_lower, log_upper = _poisson_interval(state.renewals, num_particles)
    correlation = checks.correlation_sum / state.renewals.clamp(min=num_particles)
    outcome = Outcome.of(
        log_p,
        log_lower.masked_fill(~reasons.arrived, -math.inf),
        log_upper,
        renewals=state.renewals,
        rank_correlation=correlation,
        travel=checks.travel,
    )
    poorly_mixed = mixed_poorly(
        problem, log_p=log_p, correlation=correlation, pairs=state.renewals, travel=checks.travel
    )
    return checks.ascent.bounded_and_flagged(
        outcome, problem, state.particles, answered=reasons.answered, poorly_mixed=poorly_mixed
    )
