"""Lines from an input to failure, and the place on each where our score says that it fails."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import unit
from lightning_reliability.tensors.rows import blend, pick

# Steps toward failure. Each is twice as long as the last, from half a standard deviation on.
_STEPS = 7
# Each round cuts the line's uncertain part into so many.
_ROUNDS, _CUTS = 3, 6


@dataclass(frozen=True)
class Line:
    """Latents t × `end`. The score passes zero between the t `before` and `after`."""

    problem: Problem
    end: Tensor
    before: float
    after: float

    def noisy(self, t: float) -> Tensor:
        return self.problem.noise(t * self.end).reshape(1, *self.problem.runner.example.shape[1:])


def lines_to_failure(problem: Problem, count: int) -> Iterator[Line]:
    """For a problem of one input that is right without noise: toward each of its nearest modes."""
    problem = replace(problem, watch=False)
    clean = problem.mode_scores(problem.zeros(1, problem.dim))[0, 0]
    if clean.max() >= 0:
        return
    ends = _failing(problem, clean.argsort(descending=True)[None, :count])
    low, width, cuts = problem.full(0.0, ends.shape[1])[0], 1.0, torch.arange(1, _CUTS).to(ends)
    for _ in range(_ROUNDS if len(low) else 0):
        width /= _CUTS
        places = (low[:, None] + width * cuts).to(ends)
        fails = problem.scores((places[..., None] * ends[:, :, None]).flatten(1, 2)) >= 0
        low += width * (fails.view_as(places).long().cummax(1).values == 0).sum(1)
    for at, start in enumerate(low.tolist()):
        # A little apart, since another batch rounds otherwise.
        yield Line(problem, ends[:, at, None], max(start - width, start / 2), start + 2 * width)


def _failing(problem: Problem, modes: Tensor) -> Tensor:
    """A failing latent for each of the `modes` [1, count] that leads to one, [1, found, dim]."""
    direction = problem.draw(modes.shape[1])
    if problem.runner.gradient_fault is not None:
        lengths = 2.0 ** torch.arange(_STEPS).to(direction)
        tries = direction[0, :, None] * torch.stack([lengths, -lengths], 1).view(-1, 1)
        fails = problem.scores(tries.flatten(0, 1)[None]).view(tries.shape[:2]) >= 0
        return pick(tries, fails.long().argmax(1, keepdim=True))[fails.any(1), 0][None]
    u = torch.zeros_like(direction)
    for step in range(_STEPS + 1):
        score, gradient = problem.gradients(u, modes)
        if (fails := score >= 0).all():
            break
        direction = blend(gradient.any(-1), gradient, direction)
        u = blend(fails, u, u + 2.0 ** (step - 1) * unit(direction))
    return u[fails][None]
