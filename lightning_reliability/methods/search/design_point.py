"""The design point: the failing latent of least norm. What the searches share."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.screening import mode_scale
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import dot, unit
from lightning_reliability.tensors.rows import Rows, blend

# The calls that `start` and `finish` add to those of a search's own steps.
OVERHEAD = 28
_BISECTIONS = 20
# Plain draws that rank the modes.
PILOT = 64
# The factor on the other modes' negative scores, which keeps them out of the maximum.
_PUSH = 30.0


@dataclass
class DesignPoint(Rows):
    """Where a search ended.

    Attributes:
        u: [inputs, 1, dim]; the origin where nothing was found.
        found: Whether the search crossed the boundary.
        origin_fails: Whether the clean input fails; `u` is then the nearest safe latent.
        gradient: Of the score at `u`.
        distance: From `u` to the boundary, to first order.
        cosine: Between `u` and the way across the boundary; 1 at a true design point.
    """

    u: Tensor
    found: Tensor
    origin_fails: Tensor
    gradient: Tensor
    distance: Tensor
    cosine: Tensor

    @property
    def beta(self) -> Tensor:
        """The reliability index: the norm, negative where the clean input fails."""
        norm = self.u[:, 0].double().norm(dim=-1)
        return torch.where(self.origin_fails, -norm, norm)

    def figures(self) -> dict[str, Tensor]:
        missing = ~self.found
        return {
            "beta": self.beta.masked_fill(missing, math.nan),
            "cosine": self.cosine.masked_fill(missing, math.nan),
            "boundary_distance": self.distance.masked_fill(missing, math.nan),
        }


@dataclass
class Search:
    """The score turned so that the origin is negative, and the nearest crossing seen so far."""

    problem: Problem
    side: Tensor
    best: Tensor
    best_norm: Tensor

    @classmethod
    def start(cls, problem: Problem) -> tuple[Search, Tensor]:
        """The search and its first point: the origin, or beside it where that has no gradient."""
        origin = problem.zeros(1, problem.dim)
        score, gradient = problem.gradients(origin)
        search = cls(problem, 1 - 2 * (score >= 0).to(score), origin, problem.zeros(1) + math.inf)
        stuck = gradient.abs().amax(-1) == 0
        return search, blend(stuck, 0.5 * unit(problem.draw(1)), origin)

    def values(self, u: Tensor) -> Tensor:
        return self._noted(u, self.problem.scores(u))

    def gradients(self, u: Tensor) -> tuple[Tensor, Tensor]:
        score, gradient = self.problem.gradients(u)
        return self._noted(u, score), self.side[..., None] * gradient

    def _noted(self, u: Tensor, score: Tensor) -> Tensor:
        # A score of zero fails, so from the failing side it is not yet a crossing.
        value = torch.where(self.side > 0, score, -score.masked_fill(score == 0, 1e-30))
        norm = u.norm(dim=-1)
        better = (value >= 0) & (norm < self.best_norm)
        self.best = blend(better, u, self.best)
        self.best_norm = torch.where(better, norm, self.best_norm)
        return value

    def finish(self, last: Tensor) -> DesignPoint:
        """Settle on the boundary, along the ray through the best crossing."""
        # A search may converge from the safe side without ever crossing.
        for stretch in (1.001, 1.02, 1.3):
            self.values(last * stretch)
        ray, near, far = self.best, torch.zeros_like(self.side), torch.ones_like(self.side)
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            crossed = self.values(ray * middle[..., None]) >= 0
            near, far = torch.where(crossed, near, middle), torch.where(crossed, middle, far)
        u = self.best
        score, gradient = self.problem.gradients(u)
        cosine = self.side * dot(unit(u), unit(gradient))
        return DesignPoint(
            u=u,
            found=self.best_norm[:, 0].isfinite(),
            origin_fails=self.side[:, 0] < 0,
            gradient=gradient,
            distance=(score.abs() / gradient.norm(dim=-1)).nan_to_num(0.0)[:, 0],
            cosine=cosine.masked_fill(self.best_norm < 1e-3, 1.0)[:, 0],
        )


def cosine_decay(first: float, last: float, progress: float) -> float:
    return last + (first - last) * (1 + math.cos(math.pi * progress)) / 2


def aim_at_rivals(problem: Problem, rivals: int) -> Problem:
    """Each input once for each of its likeliest modes, with the other modes pushed far down.

    A search on the plain maximum can settle on a rival whose failures are decades rarer.
    """
    scores = problem.mode_scores(problem.draw(PILOT))
    scale = mode_scale(scores)
    standing = (scores * scale).mean(1)
    leaders = standing.topk(rivals, dim=1).indices[..., None]
    others = torch.full_like(scale, _PUSH).repeat(1, rivals, 1).scatter(2, leaders, 1.0)
    # An input that mostly fails needs the way out of every mode at once.
    others = others.masked_fill((scores.amax(-1).mean(1) >= 0)[:, None, None], 1.0)
    repeated = problem.take(problem.positions().repeat_interleave(rivals))
    return replace(repeated, mode_scale=(scale * others).flatten(0, 1)[:, None])


def flag_poor_point(outcome: Outcome, point: DesignPoint) -> Outcome:
    """Flag a point that is off the boundary, or far from parallel to the gradient there."""
    poor = (point.cosine < 0.8) | (point.distance > 0.1)
    return outcome.flag(poor & ~point.origin_fails, Doubt.NOT_A_DESIGN_POINT)
