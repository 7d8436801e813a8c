"""Rank the leading modes again by their gradients, before a chain commits to one of them.

A pilot knows each spread only to an eighth, which is a quarter of the rate, and it takes bounded
noise for normal. The rate of a tilt along a mode's gradient has neither fault.
"""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import tilt_family
from lightning_reliability.sampling.screening import Screening
from lightning_reliability.tensors.normal import dot, unit
from lightning_reliability.tensors.rows import even_slices
from lightning_reliability.tilt import tuning
from lightning_reliability.tilt.solver import solve_tilt

MOST_CALLS = 4 * tuning.MOST_RERANKED


def reranked(problem: Problem, pilot: Screening) -> Screening:
    """The pilot with the distances and scales of close contenders corrected against each other."""
    modes = pilot.ranked[:, : tuning.MOST_RERANKED]
    distance = pilot.distance.gather(1, modes)
    close = (distance <= tuning.RERANKED_WITHIN * distance[:, :1]) & (distance > 1)
    close &= close.sum(1, keepdim=True) > 1
    owner, place = close.nonzero().unbind(1)
    log_ratio, level = torch.zeros_like(distance), pilot.scores.mean(1).gather(1, modes)
    # An input's modes share their draws, so that the chance in those cancels between them.
    z = problem.draw(1)
    for rows in even_slices(len(owner), max(1, problem.runner.batch_size // 2)):
        at = owner[rows], place[rows]
        again = _distance(problem.take(at[0]), z[at[0]], modes[at], level[at], distance[at])
        log_ratio[at] = (again / distance[at]).log().nan_to_num(0.0).clamp(-3, 3)
    # Rough gradients overstate every spread alike, so only the differences count.
    usual = log_ratio.sum(1, keepdim=True) / close.sum(1, keepdim=True).clamp(min=1)
    change = (tuning.GRADIENT_WEIGHT * (log_ratio - usual) * close).clamp(
        -tuning.MOST_RERANKING, tuning.MOST_RERANKING
    )
    return _stretched(pilot, torch.zeros_like(pilot.distance).scatter_(1, modes, change).exp())


def led_by(pilot: Screening, mode: Tensor) -> Screening:
    """The pilot with each input's `mode` put in front, where that is not NaN."""
    distance = pilot.distance
    leader = (torch.arange(distance.shape[1], device=mode.device) == mode[:, None]) & (distance > 1)
    others = distance.masked_fill(leader, torch.inf).amin(1, keepdim=True).clamp(min=1)
    return _stretched(pilot, (others / tuning.FITTED_LEAD / distance).clamp(max=1).where(leader, 1))


def _stretched(pilot: Screening, factor: Tensor) -> Screening:
    return replace(
        pilot, distance=pilot.distance * factor, scale=pilot.scale * factor.to(pilot.scale.dtype)
    )


def _distance(problem: Problem, z: Tensor, mode: Tensor, level: Tensor, guess: Tensor) -> Tensor:
    """Of each row's mode, were it linear with the mean `level` and its gradient at ±z."""
    family, origin = tilt_family(problem.noise), problem.zeros(1, problem.dim)
    t = family.untilted(torch.cat([z, -z], 1))
    gradient = problem.with_noise(family.to_input).gradients(t, mode[:, None])[1].mean(1, True)
    direction = unit(gradient)
    rise = (-level[:, None] / dot(direction, gradient).clamp(min=1e-30)).clamp(max=1e9)
    boundary = dot(direction, family.moments(origin).mean) + rise
    reach = (2 * guess[:, None]).to(level.dtype)
    tilt = solve_tilt(family, direction, boundary, 0 * rise, reach, roughly=False)
    return (2 * tilt.rate[:, 0]).sqrt().double()
