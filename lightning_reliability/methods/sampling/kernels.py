"""Markov kernels for targets N(u; 0, I)·exp(β·potential(u)), batched over inputs and particles."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from lightning_reliability.tensors.normal import LATENT_LIMIT
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.rows import Rows, blend, pick


@dataclass
class Particles(Rows):
    """Latents [inputs, particles, dim], with the score, the potential and its gradient cached."""

    u: Tensor
    score: Tensor
    potential: Tensor
    gradient: Tensor | None = None

    def pick(self, index: Tensor) -> Particles:
        u, score, potential = (pick(v, index) for v in (self.u, self.score, self.potential))
        return Particles(
            u, score, potential, None if self.gradient is None else pick(self.gradient, index)
        )


Evaluate = Callable[[Tensor], Particles]


def rotate(u: Tensor, other: Tensor, angle: Tensor) -> Tensor:
    """u·cos(angle) + other·sin(angle), which keeps the standard normal law."""
    angle = angle[..., None]
    return (u * angle.cos()).addcmul_(other, angle.sin())


def varied(angle: Tensor, uniform: Tensor) -> Tensor:
    """Random-walk angles around `angle`: one input can have narrow and wide regions at once."""
    return (angle * (2.4 * uniform - 1.2).exp()).clamp(max=math.pi / 2)


def adapt_angle(angle: Tensor, acceptance: Tensor, target: float, trials: int) -> Tensor:
    """Move each input's angle toward the target acceptance, gently if few trials measured it."""
    gain = min(2.0, math.sqrt(trials) / 8)
    return (angle * (gain * (acceptance - target)).exp()).clamp(1e-7, math.pi / 2)


def random_walk(
    state: Particles, evaluate: Evaluate, beta: Tensor, angle: Tensor, random: Randomness
) -> tuple[Particles, Tensor]:
    """One Metropolis step with the normal-preserving proposal. Also returns who moved."""
    turn = varied(angle[:, None], random.uniform(*state.score.shape))
    proposal = evaluate(rotate(state.u, random.normal(*state.u.shape), turn))
    log_ratio = beta[:, None] * (proposal.potential - state.potential)
    return _accept(state, proposal, log_ratio, random)


def hamiltonian(
    state: Particles,
    evaluate: Evaluate,
    beta: Tensor,
    angle: Tensor,
    random: Randomness,
    leaps: int,
) -> tuple[Particles, Tensor]:
    """One step of Hamiltonian Monte Carlo; with one leap, of MALA. Also returns who moved.

    The normal part of the target is integrated exactly, as a rotation, so the error comes from the
    potential alone and does not grow with the dimension.
    """
    # Random angles, so that no trajectory length resonates.
    turn = angle[:, None] * (0.6 + 0.8 * random.uniform(*state.score.shape))
    kick = (beta[:, None] * turn / 2).to(turn.dtype)[..., None]
    momentum, now = random.normal(*state.u.shape), state
    cos, sin = turn.cos()[..., None], turn.sin()[..., None]
    before = _squares(state.u, momentum)
    for leap in range(leaps + 1):
        if now.gradient is None:
            raise ValueError("The Hamiltonian kernel needs gradients.")
        momentum.addcmul_(now.gradient, 2 * kick if 0 < leap < leaps else kick)
        if leap < leaps:
            u = (now.u * cos).addcmul_(momentum, sin)
            momentum.mul_(cos).addcmul_(now.u, sin, value=-1)
            # A trajectory that diverges is rejected, and must not hand the model NaN on the way.
            now = evaluate(u.nan_to_num_().clamp_(-LATENT_LIMIT, LATENT_LIMIT))
    gained = (_squares(now.u, momentum).sub_(before)).sum(-1) / 2
    log_ratio = beta[:, None] * (now.potential - state.potential) - gained
    return _accept(state, now, log_ratio, random)


def _squares(u: Tensor, momentum: Tensor) -> Tensor:
    """u² + momentum² by coordinate. Rotations keep each, so differences lose no precision."""
    return (u * u).addcmul_(momentum, momentum)


def _accept(
    state: Particles, proposal: Particles, log_ratio: Tensor, random: Randomness
) -> tuple[Particles, Tensor]:
    accept = -random.exponential(*log_ratio.shape) < log_ratio
    pairs = zip(vars(proposal).values(), vars(state).values(), strict=True)
    kept = (new if new is None else blend(accept, new, old) for new, old in pairs)
    return Particles(*kept), accept  # type: ignore[arg-type]
