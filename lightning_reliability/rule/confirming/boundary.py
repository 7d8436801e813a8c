"""Find inputs that lie just before and just after the boundary at which our rule starts to fail.

We take a row that passes without noise, search for a noise under which it fails, and scale that
noise from 0 to 1. On this *ray* there is a point at which the score passes zero. A count of the
step that shares our rule must jump at the same point.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.errors import SkippedRowError
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.base import traits_of
from lightning_reliability.rule.confirming.labels import Ranking
from lightning_reliability.rule.confirming.trial import Trial
from lightning_reliability.tensors.normal import unit
from lightning_reliability.tensors.rows import blend, pick

# Rays go toward at most so many ways to fail, such as the nearest rival classes.
_RAYS = 3
# Failure may be out of the reach of a bounded noise, but not of this multiple of it.
_STRONGER = 16.0
# The search for a failure takes so many steps, each twice as long as the last.
_STEPS = 7
# The boundary on a ray is narrowed down in so many rounds.
_ROUNDS = 3
# Each round cuts the part of the ray that holds the boundary into so many pieces.
_PIECES = 6


@dataclass(frozen=True)
class Ray:
    """The latents t × `end`, which run from the clean input at t = 0 to a failure at t = 1.

    Attributes:
        before: A t just before the score passes zero.
        after: A t just after it has.
    """

    problem: Problem
    end: Tensor
    before: float
    after: float

    def input_at(self, t: float) -> Tensor:
        """Return the noisy input at this place on the ray, as a batch of one."""
        return self.problem.noise_map(t * self.end).reshape(1, *self.problem.runner.input_shape)


class Crossing(NamedTuple):
    """The rays from one row across the boundary of failure, under the noise of this name."""

    noise: str
    example: Example
    rays: list[Ray]


def continuous_noises(trial: Trial) -> list[str]:
    """Return the names of the noises that move an input without jumps, as a ray needs."""
    run = trial.run
    return [noise for noise in run.settings.simulations if run.dry_runs[noise].smooth]


@contextmanager
def find_crossing(trial: Trial) -> Iterator[Crossing | None]:
    """Give the rays under the first noise that has any. They can be used only in this context."""
    for noise in continuous_noises(trial):
        example = _passing_row(trial, noise)
        if example is None:
            continue
        is_scalable = traits_of(trial.run.settings.simulations[noise].noise).scalable
        factors = [1.0, _STRONGER] if is_scalable else [1.0]
        for factor in factors:
            with trial.problem(noise, [example], factor) as problem:
                rays = _rays_to_failure(problem)
                if rays:
                    yield Crossing(noise, example, rays)
                    return
    yield None


def _passing_row(trial: Trial, noise: str) -> Example | None:
    """Return one of the first rows that does not fail without noise.

    If a classifier has none of them right, the first gets the label that it predicts. The outcome
    then does not depend on the batch, nor on how far the model is trained.
    """
    ranking = None
    for example in trial.first_examples:
        with suppress(SkippedRowError), trial.problem(noise, [example]) as problem:
            if _passes(problem):
                return example
            if ranking is None:
                ranking = Ranking.of(example, problem)
    if ranking is None:
        return None
    with trial.problem(noise, [ranking.right]) as problem:
        return ranking.right if _passes(problem) else None


def _passes(problem: Problem) -> bool:
    return bool(problem.clean.scores[0] < 0)


def _rays_to_failure(problem: Problem) -> list[Ray]:
    """Return a ray toward each of the nearest ways to fail, for a problem of one input."""
    problem = replace(problem, keeps_failures=False)
    clean_scores = problem.mode_scores(problem.zeros(1, problem.dim))[0, 0]
    if clean_scores.max() >= 0:
        return []
    modes = clean_scores.argsort(descending=True)[None, :_RAYS]
    directions = problem.draw(modes.shape[1])
    if problem.gradient_fault is None:
        ends = _failures_uphill(problem, modes, directions)
    else:
        ends = _failures_along(problem, directions)
    if ends.shape[1] == 0:
        return []

    starts, width = _bracket_the_boundary(problem, ends)
    # Both sides stand a little apart from the bracket, since another batch rounds otherwise.
    return [
        Ray(problem, ends[:, index, None], max(start - width, start / 2), start + 2 * width)
        for index, start in enumerate(starts)
    ]


def _failures_uphill(problem: Problem, modes: Tensor, directions: Tensor) -> Tensor:
    """Follow the gradient of each of the `modes` [1, count], and return the latents that fail.

    The first step is half a standard deviation long. Where a score is flat, the search goes on as
    before, or at first in the mode's random direction. The result is [1, found, dim].
    """
    latents = torch.zeros_like(directions)
    for step in range(_STEPS + 1):
        scores, gradients = problem.gradients(latents, modes)
        fails = scores >= 0
        if fails.all():
            break
        directions = blend(gradients.any(-1), gradients, directions)
        latents = blend(fails, latents, latents + 2.0 ** (step - 1) * unit(directions))
    return latents[fails][None]


def _failures_along(problem: Problem, directions: Tensor) -> Tensor:
    """Try growing multiples of each random direction, with both signs, and take the first to fail.

    The result is [1, found, dim].
    """
    lengths = 2.0 ** torch.arange(_STEPS).to(directions)
    multiples = torch.stack([lengths, -lengths], 1).view(-1, 1)
    tries = directions[0, :, None] * multiples
    fails = problem.scores(tries.flatten(0, 1)[None]).view(tries.shape[:2]) >= 0
    first_failures = pick(tries, fails.long().argmax(1, keepdim=True))
    return first_failures[fails.any(1), 0][None]


def _bracket_the_boundary(problem: Problem, ends: Tensor) -> tuple[list[float], float]:
    """Return for each ray a t, and one width, such that it first fails between t and t + width."""
    starts = problem.full(0.0, ends.shape[1])[0]
    cuts = torch.arange(1, _PIECES).to(ends)
    width = 1.0
    for _ in range(_ROUNDS):
        width /= _PIECES
        places = (starts[:, None] + width * cuts).to(ends)
        latents = (places[..., None] * ends[:, :, None]).flatten(1, 2)
        fails = (problem.scores(latents) >= 0).view_as(places)
        cuts_before_a_failure = (fails.long().cummax(1).values == 0).sum(1)
        starts += width * cuts_before_a_failure
    return starts.tolist(), width
