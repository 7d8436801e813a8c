"""Widen the noise until some draws fail, and say what their counts suggest of p."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.flat.planes import LabelledDraws
from lightning_reliability.methods.flat.proposal import wider
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import LATENT_LIMIT
from lightning_reliability.tensors.rows import Rows, where_true

# Each step widens the noise by this factor. A larger one may leap over a thin region.
_GROWTH = 1.3
# The noise grows no further once this share of a step's draws fails.
_COMMON_SHARE = 0.1
# The widening ends when an input has as many failures as this share of one step's draws.
_WANTED_SHARE = 0.6
# So many steps more are left for gathering those at the widest noise.
_SPARE_STEPS = 4
# The distance of a flat boundary is fitted on a grid of so many points.
_GRID_POINTS = 400
# Its interval ends where the likelihood has fallen to a twentieth.
_LIKELIHOOD_FALL = math.log(20)
# So many draws, which take no call, show how far a wider noise spreads the input.
_SPREAD_DRAWS = 64


@dataclass(frozen=True)
class StepCounts(Rows):
    """The draws of each step and their failures, with the noise's scale; each [inputs, steps]."""

    scale: Tensor
    hits: Tensor
    draws: Tensor

    @property
    def are_enough(self) -> Tensor:
        """Whether each input has as many failures as the widening looks for."""
        return self.hits.sum(1) >= _WANTED_SHARE * self.draws[:, 0]

    def log_p_of_a_plane(self) -> tuple[Tensor, Tensor]:
        """Return the likeliest ln p if the boundary is flat, and the most that it may be.

        A plane at the distance β then fails a share Φ(-β / scale) of a step's draws. Several planes
        are rarer than that makes them seem, and a corner is likelier.
        """
        grid = torch.linspace(0, 1, _GRID_POINTS, device=self.scale.device, dtype=torch.float64)
        distances = LATENT_LIMIT * grid.square()
        z = distances / self.scale[..., None]
        of_hits = self.hits[..., None] * torch.special.log_ndtr(-z)
        of_the_safe = (self.draws - self.hits)[..., None] * torch.special.log_ndtr(z)
        log_likelihood = (of_hits + of_the_safe).sum(1)
        highest, likeliest = log_likelihood.max(1)
        is_plausible = log_likelihood >= highest[:, None] - _LIKELIHOOD_FALL
        nearest = distances.where(is_plausible, math.inf).amin(1)
        return torch.special.log_ndtr(-distances[likeliest]), torch.special.log_ndtr(-nearest)


@dataclass(frozen=True)
class Widening(Rows):
    """The draws of all steps, and their counts. The first step is the noise itself."""

    draws: LabelledDraws
    counts: StepCounts

    @property
    def scale(self) -> Tensor:
        """The scale of each input's last step."""
        return self.counts.scale[:, -1].to(self.draws.u.dtype)


def most_steps(problem: Problem) -> int:
    """Return the most steps that a widening takes."""
    return math.ceil(math.log(_widest_scale(problem), _GROWTH)) + _SPARE_STEPS


def _widest_scale(problem: Problem) -> float:
    """Return the scale at which a plane whose p is at the floor lies one deviation away."""
    return max(problem.floor_distance, 1.0)


def widen(problem: Problem, count: int) -> Widening:
    """Make `count` draws a step, of ever wider noise, until each input has enough failures."""
    widest = _widest_scale(problem)
    scale = problem.zeros() + 1
    widening = _step(problem, problem.positions(), scale, count, is_plain=True)
    for _ in range(most_steps(problem) - 1):
        goes_on = ~widening.counts.are_enough
        rows = where_true(goes_on)
        if not len(rows):
            break
        grows = goes_on & (widening.counts.hits[:, -1] < _COMMON_SHARE * count)
        scale = torch.where(grows, _GROWTH * scale, scale).clamp(max=widest)
        step = _step(problem, rows, scale, count, is_plain=False)
        widening = widening.joined(step, axis=1)
    return widening


def _step(problem: Problem, rows: Tensor, scale: Tensor, count: int, *, is_plain: bool) -> Widening:
    """Draw for the inputs `rows` at their `scale`, with padding in the place of the others."""
    drawing = problem.take(rows) if is_plain else problem.take(rows).exploring()
    u = problem.zeros(count, problem.dim)
    u[rows] = wider(drawing.draw(count), scale[rows])
    scores = drawing.mode_scores(u[rows])
    if is_plain:
        drawing.counted(scores)

    is_drawn = torch.zeros_like(u[..., 0], dtype=torch.bool).index_fill_(0, rows, True)
    fails = torch.zeros_like(is_drawn).index_copy_(0, rows, scores.amax(-1) >= 0)
    counts = StepCounts(
        scale[:, None].double(), fails.sum(1)[:, None].double(), is_drawn.sum(1)[:, None].double()
    )
    return Widening(LabelledDraws(u, fails, is_drawn), counts)


def in_the_input(counts: StepCounts, problem: Problem) -> StepCounts:
    """Return the counts with each scale as the input feels it, which a bounded noise caps."""
    z = problem.draw(_SPREAD_DRAWS)

    def spread(scale: Tensor) -> Tensor:
        noisy = problem.noise_map(wider(z, scale.to(z.dtype))).double()
        return noisy.var(1).nansum(-1).sqrt()

    spreads = torch.stack([spread(scale) for scale in counts.scale.T], 1)
    growth = (spreads / spreads[:, :1]).nan_to_num(1.0).clamp(min=1)
    return StepCounts(counts.scale.minimum(growth), counts.hits, counts.draws)
