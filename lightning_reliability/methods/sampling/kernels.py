"""Markov kernels for targets N(u; 0, I)·exp(β·potential(u)), batched over inputs and particles."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from lightning_reliability.tensors.normal import LATENT_LIMIT
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.rows import Rows, blend, pick

# The angle of a random walk adapts until this share of its proposals is accepted.
RANDOM_WALK_ACCEPTANCE = 0.35
# A random walk's angles are spread over this many nats to either side of the input's angle.
_WALK_SPREAD = 1.2
# A leap's angle is the input's angle times a uniform factor, with this lower end and this range.
_LEAST_LEAP_FACTOR = 0.6
_LEAP_FACTOR_RANGE = 0.8
# With this many trials, ln(angle) changes by the acceptance's error. The gain grows as their root.
_TRIALS_FOR_UNIT_GAIN = 64
_LARGEST_GAIN = 2.0
# An angle stays above this, so that it can grow again.
_SMALLEST_ANGLE = 1e-7


@dataclass
class Particles(Rows):
    """Latents [inputs, particles, dim], with the score, the potential and its gradient cached."""

    u: Tensor
    score: Tensor
    potential: Tensor
    gradient: Tensor | None = None

    def pick(self, index: Tensor) -> Particles:
        """Return copies of each input's particles at `index` [inputs, count]."""
        return Particles(
            u=pick(self.u, index),
            score=pick(self.score, index),
            potential=pick(self.potential, index),
            gradient=None if self.gradient is None else pick(self.gradient, index),
        )


# A function that scores latents, and returns them as particles.
Evaluate = Callable[[Tensor], Particles]


def rotate(u: Tensor, other: Tensor, angle: Tensor) -> Tensor:
    """Return u·cos(angle) + other·sin(angle), which keeps the standard normal law."""
    angle = angle[..., None]
    return (u * angle.cos()).addcmul_(other, angle.sin())


def varied_angles(angle: Tensor, uniform: Tensor) -> Tensor:
    """Spread angles around `angle`, since one input can have narrow and wide regions at once."""
    log_factor = 2 * _WALK_SPREAD * uniform - _WALK_SPREAD
    return (angle * log_factor.exp()).clamp(max=math.pi / 2)


def adapt_angle(angle: Tensor, acceptance: Tensor, target: float, trials: int) -> Tensor:
    """Move each input's angle toward the target acceptance, gently if few trials measured it."""
    gain = min(_LARGEST_GAIN, math.sqrt(trials / _TRIALS_FOR_UNIT_GAIN))
    return (angle * (gain * (acceptance - target)).exp()).clamp(_SMALLEST_ANGLE, math.pi / 2)


def random_walk(
    particles: Particles, evaluate: Evaluate, beta: Tensor, angle: Tensor, random: Randomness
) -> tuple[Particles, Tensor]:
    """Take one Metropolis step with the proposal that preserves the normal law.

    Returns the new particles, and which of them moved.
    """
    angles = varied_angles(angle[:, None], random.uniform(*particles.score.shape))
    proposal = evaluate(rotate(particles.u, random.normal(*particles.u.shape), angles))
    log_ratio = beta[:, None] * (proposal.potential - particles.potential)
    return _accept_or_reject(particles, proposal, log_ratio, random)


def hamiltonian(
    particles: Particles,
    evaluate: Evaluate,
    beta: Tensor,
    angle: Tensor,
    random: Randomness,
    leaps: int,
) -> tuple[Particles, Tensor]:
    """Take one step of Hamiltonian Monte Carlo, which with one leap is a step of MALA.

    The normal part of the target is integrated exactly, as a rotation, so the error comes from the
    potential alone and does not grow with the dimension. Returns the new particles, and which of
    them moved.
    """
    # The angles are random, so that no trajectory length resonates.
    uniform = random.uniform(*particles.score.shape)
    angles = angle[:, None] * (_LEAST_LEAP_FACTOR + _LEAP_FACTOR_RANGE * uniform)
    cos = angles.cos()[..., None]
    sin = angles.sin()[..., None]
    half_kick = (beta[:, None] * angles / 2).to(angles.dtype)[..., None]
    momentum = random.normal(*particles.u.shape)
    squares_before = _squares(particles.u, momentum)

    proposal = particles
    for leap in range(leaps):
        # The half kick that ends one leap is joined with the one that begins the next.
        momentum.addcmul_(_gradient_of(proposal), half_kick if leap == 0 else 2 * half_kick)
        u = (proposal.u * cos).addcmul_(momentum, sin)
        momentum.mul_(cos).addcmul_(proposal.u, sin, value=-1)
        # A trajectory that diverges is rejected, and must not hand the model NaN on the way.
        proposal = evaluate(u.nan_to_num_().clamp_(-LATENT_LIMIT, LATENT_LIMIT))
    momentum.addcmul_(_gradient_of(proposal), half_kick)

    energy_gained = _squares(proposal.u, momentum).sub_(squares_before).sum(-1) / 2
    log_ratio = beta[:, None] * (proposal.potential - particles.potential) - energy_gained
    return _accept_or_reject(particles, proposal, log_ratio, random)


def _gradient_of(particles: Particles) -> Tensor:
    if particles.gradient is None:
        raise ValueError("The Hamiltonian kernel needs gradients.")
    return particles.gradient


def _squares(u: Tensor, momentum: Tensor) -> Tensor:
    """Return u² + momentum² by coordinate. Rotations keep each, so differences stay precise."""
    return (u * u).addcmul_(momentum, momentum)


def _accept_or_reject(
    current: Particles, proposal: Particles, log_ratio: Tensor, random: Randomness
) -> tuple[Particles, Tensor]:
    """Apply Metropolis's rule, and return the new particles and which of them moved."""
    accepted = -random.exponential(*log_ratio.shape) < log_ratio
    particles = Particles(
        u=blend(accepted, proposal.u, current.u),
        score=blend(accepted, proposal.score, current.score),
        potential=blend(accepted, proposal.potential, current.potential),
    )
    if proposal.gradient is not None:
        particles.gradient = blend(accepted, proposal.gradient, _gradient_of(current))
    return particles, accepted
