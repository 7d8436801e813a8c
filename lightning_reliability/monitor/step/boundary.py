"""Lines from an input to failure, and the place on each where our score says that it fails."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem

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
    for mode in clean.argsort(descending=True)[:count] if clean.max() < 0 else ():
        if (end := _failing(problem, mode.view(1, 1))) is not None:
            low, high = 0.0, 1.0
            for _ in range(_ROUNDS):
                places = torch.linspace(low, high, _CUTS + 1)
                fails = problem.scores(places[1:-1].to(end)[None, :, None] * end)[0] >= 0
                first = [*fails.tolist(), True].index(True)
                low, high = float(places[first]), float(places[first + 1])
            # A little apart, since another batch rounds otherwise.
            yield Line(problem, end, max(2 * low - high, low / 2), 2 * high - low)


def _failing(problem: Problem, mode: Tensor) -> Tensor | None:
    u, direction = problem.zeros(1, problem.dim), problem.draw(1)
    if problem.runner.gradient_fault is not None:
        tries = direction * (2.0 ** torch.arange(_STEPS)).to(u)[None, :, None]
        tries = torch.stack([tries, -tries], 2).flatten(1, 2)
        fails = (problem.scores(tries)[0] >= 0).nonzero()
        return tries[:, int(fails[0]), None] if len(fails) else None
    for step in range(_STEPS + 1):
        score, gradient = problem.gradients(u, mode)
        if score >= 0:
            return u
        direction = gradient if gradient.any() else direction
        u = u + 2.0 ** (step - 1) * direction / direction.norm()
    return None
