"""Populations above a level of the score: what AMS and Last Particle share."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.kernels import Particles, adapt_angle, rotate, varied
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.screening import mode_scale
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows, blend, pick

# Up to this many latent dimensions, failure sets are often narrow or in several pieces.
LOW_DIMENSION = 12
# How far ln p may fall on a plateau before the search for a way off it ends.
PATIENCE = 6.0
_ACCEPTANCE = 0.35


@dataclass
class Population(Rows):
    """Latents [inputs, particles, dim] with their scores.

    Particles are ordered by score, then by `tiebreak`, an independent exponential variable. That
    makes the order strict, so that tied scores bias no count.
    """

    u: Tensor
    score: Tensor
    tiebreak: Tensor

    def pick(self, index: Tensor) -> Population:
        return Population(pick(self.u, index), pick(self.score, index), pick(self.tiebreak, index))

    def level(self, index: Tensor) -> Level:
        return Level(pick(self.score, index), pick(self.tiebreak, index))

    def order(self) -> Tensor:
        """Indices from the lowest particle to the highest."""
        by_tiebreak = self.tiebreak.argsort(1)
        return by_tiebreak.gather(1, self.score.gather(1, by_tiebreak).argsort(dim=1, stable=True))


@dataclass
class Level(Rows):
    """A place in the order of particles, [inputs, 1 or particles]."""

    score: Tensor
    tiebreak: Tensor


def start_population(problem: Problem, size: int) -> tuple[Problem, Population]:
    """Draw from the noise, and put the modes on one scale."""
    u = problem.draw(size)
    scores = problem.counted(problem.mode_scores(u))
    if scores.shape[-1] > 1 and size >= 16:
        scale = mode_scale(scores)
        problem, scores = replace(problem, mode_scale=scale), scores * scale
    tiebreak = problem.random.exponential(len(problem), size)
    return problem, Population(u, scores.amax(-1), tiebreak)


def move_above(
    problem: Problem, population: Population, level: Level, angle: Tensor, steps: int
) -> tuple[Population, Tensor]:
    """Metropolis steps that keep the noise's law above `level`.

    The proposal u·cos(a) + n·sin(a) preserves the standard normal, so only the level can reject it.
    Returns the population and the adapted angle.
    """
    u, score, tiebreak = (values.clone() for values in vars(population).values())
    accepted = torch.zeros_like(score)
    jitter = problem.random.uniform(steps, *score.shape)
    fresh = problem.random.exponential(steps, *score.shape)
    for rows in problem.tiles(score.shape[1]):
        part, bar = problem.take(rows), level.take(rows)
        now, value, rank = u[rows], score[rows], tiebreak[rows]
        for step in range(steps):
            turn = varied(angle[rows, None], jitter[step, rows])
            proposal = rotate(now, part.draw(score.shape[1]), turn)
            proposed = part.scores(proposal)
            accept = (proposed > bar.score) | ((proposed == bar.score) & (rank > bar.tiebreak))
            now.lerp_(proposal, accept[..., None].to(now.dtype))
            value = blend(accept, proposed, value)
            rank = fresh[step, rows] + bar.tiebreak * (value == bar.score)
            accepted[rows] += accept
        score[rows], tiebreak[rows] = value, rank
    angle = adapt_angle(angle, accepted.mean(1) / steps, _ACCEPTANCE, steps * score.shape[1])
    return Population(u, score, tiebreak), angle


@dataclass
class Ascent(Rows):
    """Tells a population that has reached the score's maximum from one lost on a plateau.

    Both end with every score equal. At a maximum the level crept up in ever smaller rises, or the
    noisy inputs are one and the same; failure is then out of reach. On a plateau nothing is known
    of what lies beyond.

    Attributes:
        level: The last level's score.
        rise: Its latest step up.
        log_mass: ln of the probability that was left when the scores last differed.
        flat_for: How far ln p has fallen since.
        escaped: Whether a plateau was left by luck, which makes the estimate heavy-tailed.
    """

    level: Tensor
    rise: Tensor
    log_mass: Tensor
    flat_for: Tensor
    escaped: Tensor

    @classmethod
    def start(cls, problem: Problem) -> Ascent:
        never, zeros = problem.full(math.inf), problem.full(0.0)
        return cls(-never, never, zeros, zeros, zeros.bool())

    def update(self, level: Tensor, population: Population | Particles, log_mass: Tensor) -> Ascent:
        level = level.double()
        rose = level > self.level
        flat = population.score.amax(1) == level
        reference = torch.where(flat, self.log_mass, log_mass)
        rise = torch.where(rose, level - self.level, self.rise)
        escaped = self.escaped | (~flat & (self.flat_for > 1))
        return Ascent(level, rise, reference, reference - log_mass, escaped)

    def settle(
        self,
        outcome: Outcome,
        problem: Problem,
        population: Population | Particles,
        *,
        ended: Tensor,
        poor: Tensor,
    ) -> Outcome:
        """Rewrite the outcome of flat populations, and flag the others where they fall short.

        Args:
            ended: Who reached failure or the floor, rather than the end of their calls.
            poor: Whose chains mixed poorly, which means nothing once all scores tie.
        """
        flat = (self.flat_for > 0) & (self.level < 0)
        x = problem.noise(population.u[:, :32])
        summit = (self.rise < -1e-3 * self.level) | (x == x[:, :1]).flatten(1).all(1)
        summit &= flat & ~problem.runner.counterexamples.found[problem.index]
        # No particle got off the plateau: the binomial bound on what lies beyond it.
        beyond = math.log(min(1, 3.7 / population.score.shape[1]))
        bound = (self.log_mass + beyond).masked_fill(summit, -math.inf)
        outcome.log_upper = torch.where(
            flat, bound + outcome.log_upper - outcome.log_p, outcome.log_upper
        )
        outcome.log_p = torch.where(flat, bound, outcome.log_p)
        outcome.log_lower.masked_fill_(flat, -math.inf)
        outcome.flag(flat & ~summit, Doubt.PLATEAU).flag(self.escaped & ~flat, Doubt.FEW_SAMPLES)
        outcome.flag(~flat & ~ended, Doubt.OUT_OF_CALLS)
        return outcome.flag(~flat & poor, Doubt.POOR_MIXING)


def travel(before: Population, after: Population, everyone: Population) -> Tensor:
    """The mean squared jump, as a share of that between two independent particles."""
    jump = (after.u - before.u).square().sum(-1).mean(1)
    return (jump / (2 * everyone.u.var(1).sum(-1)).clamp(min=1e-30)).double()


def mixed_poorly(
    problem: Problem, log_p: Tensor, correlation: Tensor, pairs: Tensor, moved: Tensor
) -> Tensor:
    """Whether clones kept their parents' rank, or moved too slowly to follow the level.

    Args:
        correlation: Between the ranks of parent and clone, measured on `pairs` pairs.
        moved: The `travel` of a recent move. At depth ln(1/p) the law above the level changes by
            about 1 / depth for each unit of ln p, and a population that moves less falls behind,
            which biases p low without any other sign.
    """
    sticky = correlation > 0.2 + 2 / pairs.clamp(min=1).sqrt()
    lagging = (log_p < -10) & (moved * -log_p < 1.5) & (problem.dim > LOW_DIMENSION)
    return sticky | lagging
