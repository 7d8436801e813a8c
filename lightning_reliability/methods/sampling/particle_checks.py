"""The doubts that the particle methods share: flat scores, and chains that mix poorly."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.kernels import Particles
from lightning_reliability.methods.sampling.levels import LOW_DIMENSION, OrderedParticles
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.weights import NO_HIT_BOUND
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.gaps import differs
from lightning_reliability.tensors.rows import Rows

# The search for a way off a plateau ends when ln p has fallen this far on it.
_PATIENCE = 6.0
# A plateau on which ln p fell further than this was left by luck.
_LUCKY_FALL = 1.0
# A level is at the score's maximum if its last rise was under this share of its gap to zero.
_CREEPING_SHARE = 1e-3
# This many particles are compared to see whether the noise gives them all the same input.
_PARTICLES_COMPARED = 32
# Clones may keep this correlation with their parents' rank, beyond two standard errors.
_MOST_CORRELATION = 0.2
# Below this ln p, the particles' travel times the depth ln(1/p) must reach the second number.
_DEEP_LOG_P = -10
_LEAST_TRAVEL_AT_DEPTH = 1.5


@dataclass(frozen=True)
class Ascent(Rows):
    """A record of the level's rise, which tells the score's maximum from a plateau.

    Both end with every score equal. At a maximum the level crept up in ever smaller rises, or the
    noisy inputs are one and the same; failure is then out of reach. On a plateau nothing is known
    of what lies beyond.

    Attributes:
        level: The last level's score.
        rise: Its latest step up.
        on_plateau: Whether no particle scores higher than that level.
        log_mass_before_plateau: ln of the probability that was left when the scores last differed.
        fall_on_plateau: How many nats ln p has fallen since.
        escaped: Whether a plateau was left by luck, which makes the estimate heavy-tailed.
    """

    level: Tensor
    rise: Tensor
    on_plateau: Tensor
    log_mass_before_plateau: Tensor
    fall_on_plateau: Tensor
    escaped: Tensor

    @classmethod
    def start(cls, problem: Problem) -> Ascent:
        """Return the record of inputs that have no level yet."""
        infinite = problem.full(math.inf)
        zeros = problem.full(0.0)
        return cls(
            level=-infinite,
            rise=infinite,
            on_plateau=zeros.bool(),
            log_mass_before_plateau=zeros,
            fall_on_plateau=zeros,
            escaped=zeros.bool(),
        )

    @property
    def is_stalled(self) -> Tensor:
        """Whether the scores have tied for too long to hope for a way up."""
        return self.fall_on_plateau > _PATIENCE

    def update(self, level: Tensor, scores: Tensor, log_mass: Tensor) -> Ascent:
        """Record a new `level`, the particles' `scores`, and ln of the probability above it."""
        level = level.double()
        on_plateau = scores.amax(1) == level
        log_mass_before_plateau = torch.where(on_plateau, self.log_mass_before_plateau, log_mass)
        return Ascent(
            level=level,
            rise=torch.where(level > self.level, level - self.level, self.rise),
            on_plateau=on_plateau,
            log_mass_before_plateau=log_mass_before_plateau,
            fall_on_plateau=log_mass_before_plateau - log_mass,
            escaped=self.escaped | (~on_plateau & (self.fall_on_plateau > _LUCKY_FALL)),
        )

    def bounded_and_flagged(
        self,
        outcome: Outcome,
        problem: Problem,
        particles: OrderedParticles | Particles,
        *,
        answered: Tensor,
        poorly_mixed: Tensor,
        num_particles: Tensor | None = None,
    ) -> Outcome:
        """Return the outcome with a bound where all scores tie, and flags where it falls short.

        Args:
            answered: Which inputs reached failure or the floor before the end of their calls.
            poorly_mixed: Whose chains mixed poorly, which means nothing once all scores tie.
            num_particles: How many each input has, if some places in `particles` are only padding.
        """
        is_flat = self.on_plateau & (self.level < 0)
        at_summit = is_flat & self._looks_like_a_summit(problem, particles.u)

        # No particle got off the plateau, so the binomial bound holds for what lies beyond it.
        if num_particles is None:
            num_particles = problem.full(particles.score.shape[1])
        log_share_beyond = (NO_HIT_BOUND / num_particles.double()).clamp(max=1).log()
        log_beyond = self.log_mass_before_plateau + log_share_beyond
        log_beyond = log_beyond.masked_fill(at_summit, -math.inf)
        log_upper = log_beyond + outcome.log_upper - outcome.log_p
        outcome = outcome.copy()
        outcome.revise(is_flat, log_p=log_beyond, log_lower=-math.inf, log_upper=log_upper)

        outcome.flag(is_flat & ~at_summit, Doubt.PLATEAU)
        outcome.flag(~is_flat & self.escaped, Doubt.FEW_SAMPLES)
        outcome.flag(~is_flat & ~answered, Doubt.OUT_OF_CALLS)
        return outcome.flag(~is_flat & poorly_mixed, Doubt.POOR_MIXING)

    def _looks_like_a_summit(self, problem: Problem, u: Tensor) -> Tensor:
        """Return whether tied particles at `u` would be at the score's maximum."""
        crept_up = self.rise < -_CREEPING_SHARE * self.level
        # A score with steps may rise by a small one, and still have a large one further out.
        crept_up &= not problem.runner.traits.has_steps
        noisy_inputs = problem.noise_map(u[:, :_PARTICLES_COMPARED])
        all_the_same = ~differs(noisy_inputs, noisy_inputs[:, :1]).flatten(1).any(1)
        has_failed = problem.ledger.counterexamples.found[problem.index]
        return (crept_up | all_the_same) & ~has_failed


def relative_travel(before: Tensor, after: Tensor, all_latents: Tensor) -> Tensor:
    """Return the mean squared jump of some latents, as a share of that between independent ones."""
    squared_jump = (after - before).square().sum(-1).mean(1)
    independent_jump = 2 * all_latents.var(1).sum(-1)
    return (squared_jump / independent_jump.clamp(min=1e-30)).double()


def mixed_poorly(
    problem: Problem, *, log_p: Tensor, correlation: Tensor, pairs: Tensor, travel: Tensor
) -> Tensor:
    """Return whether clones kept their parents' rank, or moved too slowly to follow the level.

    Args:
        correlation: Between the ranks of parent and clone, measured on `pairs` pairs.
        travel: The `relative_travel` of a recent move. At depth ln(1/p) the law above the level
            changes by about 1 / depth for each unit of ln p, and particles that move less fall
            behind, which biases p low without any other sign.
    """
    kept_their_rank = correlation > _MOST_CORRELATION + 2 / pairs.clamp(min=1).sqrt()
    if problem.dim <= LOW_DIMENSION:
        return kept_their_rank
    fell_behind = (log_p < _DEEP_LOG_P) & (travel * -log_p < _LEAST_TRAVEL_AT_DEPTH)
    return kept_their_rank | fell_behind
