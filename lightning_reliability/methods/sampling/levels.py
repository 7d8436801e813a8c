"""Particles that are ordered by their score, and Markov moves that keep them above a level."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.kernels import (
    RANDOM_WALK_ACCEPTANCE,
    adapt_angle,
    rotate,
    varied_angles,
)
from lightning_reliability.methods.sampling.screening import mode_scale
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows, blend, pick

# Up to this many latent dimensions, failure sets are often narrow or in several pieces.
LOW_DIMENSION = 12
# The first moves turn a particle by this angle toward a fresh draw. Later ones adapt it.
FIRST_ANGLE = 0.8
# Fewer draws than this do not measure the spread of a mode well enough to scale by it.
_FEWEST_TO_SCALE = 16


@dataclass
class Level(Rows):
    """A place in the order of the particles, [inputs, 1], or one for each, [inputs, particles]."""

    score: Tensor
    tiebreak: Tensor

    def is_passed_by(self, score: Tensor, tiebreak: Tensor) -> Tensor:
        """Return whether each particle with this score and tiebreak lies above the level."""
        return (score > self.score) | ((score == self.score) & (tiebreak > self.tiebreak))

    def tiebreak_above(self, score: Tensor, exponential: Tensor) -> Tensor:
        """Turn fresh exponential draws into the tiebreaks of particles above the level.

        A particle that ties with the level needs the larger tiebreak. The exponential law has no
        memory, so that condition only shifts the draw.
        """
        return exponential + self.tiebreak * (score == self.score)


@dataclass
class OrderedParticles(Rows):
    """Latents [inputs, particles, dim] with their scores.

    Particles are ordered by score, then by `tiebreak`, an independent exponential variable. That
    makes the order strict, so that tied scores bias no count.
    """

    u: Tensor
    score: Tensor
    tiebreak: Tensor

    def pick(self, index: Tensor) -> OrderedParticles:
        """Return copies of each input's particles at `index` [inputs, count]."""
        return OrderedParticles(
            pick(self.u, index), pick(self.score, index), pick(self.tiebreak, index)
        )

    def level(self, index: Tensor) -> Level:
        """Return the level at which each of the particles at `index` stands."""
        return Level(pick(self.score, index), pick(self.tiebreak, index))

    def order(self) -> Tensor:
        """Return the indices from the lowest particle to the highest."""
        by_tiebreak = self.tiebreak.argsort(1)
        by_score = self.score.gather(1, by_tiebreak).argsort(dim=1, stable=True)
        return by_tiebreak.gather(1, by_score)


def draw_particles(problem: Problem, count: int) -> tuple[Problem, OrderedParticles]:
    """Draw particles from the noise. Return the problem to go on with, and the particles.

    That problem has its modes on one scale, lest the mode with the smallest spread lead the way.
    The particles' scores are on that scale too.
    """
    u = problem.draw(count)
    scores = problem.counted(problem.mode_scores(u))
    if scores.shape[-1] > 1 and count >= _FEWEST_TO_SCALE:
        scale = mode_scale(scores)
        problem = replace(problem, mode_scale=scale)
        scores = scores * scale
    tiebreak = problem.random.exponential(len(problem), count)
    return problem, OrderedParticles(u, scores.amax(-1), tiebreak)


def move_above(
    problem: Problem, particles: OrderedParticles, level: Level, angle: Tensor, steps: int
) -> tuple[OrderedParticles, Tensor]:
    """Take Metropolis steps that keep the noise's law above `level`.

    The proposal u·cos(a) + n·sin(a) preserves the standard normal, so only the level can reject it.
    Returns the moved particles, and the angle a adapted to how many proposals were accepted.
    """
    count = particles.score.shape[1]
    moved = OrderedParticles(
        particles.u.clone(), particles.score.clone(), particles.tiebreak.clone()
    )
    times_accepted = torch.zeros_like(moved.score)
    jitter = problem.random.uniform(steps, len(problem), count)
    exponentials = problem.random.exponential(steps, len(problem), count)
    for rows in problem.tiles(count):
        tile = problem.take(rows)
        tile_level = level.take(rows)
        u = moved.u[rows]  # This is a view, so the latents move in place.
        score = moved.score[rows]
        tiebreak = moved.tiebreak[rows]
        for step in range(steps):
            angles = varied_angles(angle[rows, None], jitter[step, rows])
            proposal = rotate(u, tile.draw(count), angles)
            proposal_score = tile.scores(proposal)
            accepted = tile_level.is_passed_by(proposal_score, tiebreak)
            u.lerp_(proposal, accepted[..., None].to(u.dtype))
            score = blend(accepted, proposal_score, score)
            tiebreak = tile_level.tiebreak_above(score, exponentials[step, rows])
            times_accepted[rows] += accepted
        moved.score[rows] = score
        moved.tiebreak[rows] = tiebreak
    acceptance = times_accepted.mean(1) / steps
    return moved, adapt_angle(angle, acceptance, RANDOM_WALK_ACCEPTANCE, trials=steps * count)
