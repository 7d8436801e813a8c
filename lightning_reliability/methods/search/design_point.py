"""The design point, which is the failing latent of least norm, and what its searches share."""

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

# Where the origin has no gradient, as on a symmetric score, a search starts this far from it.
_SIDESTEP = 0.5
# A search may converge from the safe side without ever crossing. So its last point is also tried
# at these multiples of its length.
_STRETCHES = (1.001, 1.02, 1.3)
# The way from the origin to the best crossing is halved this many times.
_BISECTIONS = 20
# `Search.start` and `Search.finish` add fewer calls than this to those of a search's own steps.
SEARCH_OVERHEAD = 28
# This many plain draws rank the modes.
RANKING_DRAWS = 64
# The other modes' negative scores are multiplied by this, which keeps them out of the maximum.
_PUSH = 30.0
# A point nearer to the origin than this has no direction to check.
_LEAST_NORM = 1e-3
# A design point is at most this far from the boundary, and has this cosine with the gradient.
_MOST_DISTANCE = 0.1
_LEAST_COSINE = 0.8


@dataclass
class DesignPoint(Rows):
    """The point at which a search ended.

    Attributes:
        u: The latent, [inputs, 1, dim]. It is the origin where nothing was found.
        found: Whether the search crossed the boundary.
        origin_fails: Whether the clean input fails; `u` is then the nearest safe latent.
        gradient: The score's gradient at `u`.
        distance: The distance from `u` to the boundary, to first order.
        cosine: The cosine between `u` and the way across the boundary; 1 at a true design point.
    """

    u: Tensor
    found: Tensor
    origin_fails: Tensor
    gradient: Tensor
    distance: Tensor
    cosine: Tensor

    @property
    def beta(self) -> Tensor:
        """The reliability index, which is the norm, negative where the clean input fails."""
        norm = self.u[:, 0].double().norm(dim=-1)
        return torch.where(self.origin_fails, -norm, norm)

    def figures(self) -> dict[str, Tensor]:
        """Return the point's diagnostics, which are NaN where it was not found."""
        missing = ~self.found
        return {
            "beta": self.beta.masked_fill(missing, math.nan),
            "cosine": self.cosine.masked_fill(missing, math.nan),
            "boundary_distance": self.distance.masked_fill(missing, math.nan),
        }


@dataclass
class Search:
    """The score as an attack sees it, with a record of the nearest crossing that it has tried.

    The score is turned so that it is negative at the origin. An attack thus always climbs, and has
    crossed the boundary where the turned score is zero or more.

    Attributes:
        sign: -1 where the clean input fails, and else 1; [inputs, 1].
        best: The crossing of least norm so far, or the origin; [inputs, 1, dim].
        best_norm: Its norm, or infinity before the first crossing; [inputs, 1].
    """

    problem: Problem
    sign: Tensor
    best: Tensor
    best_norm: Tensor

    @classmethod
    def start(cls, problem: Problem) -> tuple[Search, Tensor]:
        """Return a search and its first point: the origin, or beside it if that has no gradient."""
        origin = problem.zeros(1, problem.dim)
        score, gradient = problem.gradients(origin)
        sign = torch.where(score >= 0, -1.0, 1.0).to(score)
        search = cls(problem, sign, best=origin, best_norm=problem.zeros(1) + math.inf)
        is_flat = gradient.abs().amax(-1) == 0
        return search, blend(is_flat, _SIDESTEP * unit(problem.draw(1)), origin)

    def scores(self, u: Tensor) -> Tensor:
        """Return the turned score at `u`."""
        return self._turn_and_record(u, self.problem.scores(u))

    def gradients(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the turned score at `u`, and its gradient."""
        score, gradient = self.problem.gradients(u)
        return self._turn_and_record(u, score), self.sign[..., None] * gradient

    def finish(self, last: Tensor) -> DesignPoint:
        """Settle on the boundary, along the ray through the best crossing."""
        for stretch in _STRETCHES:
            self.scores(last * stretch)
        self._bisect_toward_the_origin()

        score, gradient = self.problem.gradients(self.best)
        cosine = self.sign * dot(unit(self.best), unit(gradient))
        return DesignPoint(
            u=self.best,
            found=self.best_norm[:, 0].isfinite(),
            origin_fails=self.sign[:, 0] < 0,
            gradient=gradient,
            distance=(score.abs() / gradient.norm(dim=-1)).nan_to_num(0.0)[:, 0],
            cosine=cosine.masked_fill(self.best_norm < _LEAST_NORM, 1.0)[:, 0],
        )

    def _bisect_toward_the_origin(self) -> None:
        """Shorten the best crossing for as long as it still crosses."""
        ray = self.best
        too_short = torch.zeros_like(self.sign)
        long_enough = torch.ones_like(self.sign)
        for _ in range(_BISECTIONS):
            middle = (too_short + long_enough) / 2
            crossed = self.scores(ray * middle[..., None]) >= 0
            too_short = torch.where(crossed, too_short, middle)
            long_enough = torch.where(crossed, middle, long_enough)

    def _turn_and_record(self, u: Tensor, score: Tensor) -> Tensor:
        """Return the turned score, and keep `u` if it is the nearest crossing so far."""
        # A score of zero fails, so from the failing side it is not yet a crossing.
        turned = torch.where(self.sign > 0, score, -score.masked_fill(score == 0, 1e-30))
        norm = u.norm(dim=-1)
        is_better = (turned >= 0) & (norm < self.best_norm)
        self.best = blend(is_better, u, self.best)
        self.best_norm = torch.where(is_better, norm, self.best_norm)
        return turned


def aim_at_rivals(problem: Problem, rivals: int) -> Problem:
    """Repeat each input for each of its likeliest modes, with the other modes pushed far down.

    A search on the plain maximum can settle on a rival whose failures are decades rarer.
    """
    scores = problem.mode_scores(problem.draw(RANKING_DRAWS))
    scale = mode_scale(scores)
    leaders = (scores * scale).mean(1).topk(rivals, dim=1).indices[..., None]
    push = torch.full_like(scale, _PUSH).repeat(1, rivals, 1).scatter(2, leaders, 1.0)
    # An input that mostly fails needs the way out of every mode at once.
    mostly_fails = scores.amax(-1).mean(1) >= 0
    push = push.masked_fill(mostly_fails[:, None, None], 1.0)
    repeated = problem.take(problem.positions().repeat_interleave(rivals))
    return replace(repeated, mode_scale=(scale * push).flatten(0, 1)[:, None])


def flag_poor_point(outcome: Outcome, point: DesignPoint) -> Outcome:
    """Flag a point that is off the boundary, or far from parallel to the gradient there."""
    is_poor = (point.cosine < _LEAST_COSINE) | (point.distance > _MOST_DISTANCE)
    return outcome.flag(is_poor & ~point.origin_fails, Doubt.NOT_A_DESIGN_POINT)
