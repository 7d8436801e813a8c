"""A guess at ln p from a handful of calls: ln Φ(mean / spread), for the likeliest modes.

It can be decades off. It is only ever used to correct a mean, never as an input's own estimate.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.scores.classes import rival_class
from lightning_reliability.tensors.randomness import Randomness

# One plain draw ranks the modes, and the leaders each get a draw with its gradient.
_LEADERS = 2
# Without gradients the spread is that of this many draws.
_PLAIN_DRAWS = 12


class Sketch(NamedTuple):
    """The guess, and for a classifier the label, the clean prediction and the likeliest rival."""

    log10_p: float
    clean_fails: bool | None = None
    label: int | None = None
    clean_class: int | None = None
    rival: int | None = None


def sketch_calls(gradients: bool) -> int:
    """What one input costs, with the clean call that shows if it fails anyway."""
    return 1 + (1 + 2 * _LEADERS if gradients else _PLAIN_DRAWS)


def sketch(problem: Problem, seeds: Sequence[int]) -> list[Sketch]:
    """An input's seed alone fixes its draws."""
    gradients = problem.runner.gradient_fault is None
    draws, parts = 1 + _LEADERS if gradients else _PLAIN_DRAWS, []
    cpu, random = torch.device("cpu"), problem.random
    for rows in problem.tiles(1 if gradients else draws):
        streams = (Randomness(seed, cpu, random.dtype) for seed in seeds[rows])
        u = torch.stack([each.normal(draws, problem.dim) for each in streams]).to(random.device)
        part = replace(problem.take(rows), watch=False)
        parts.append(_from_gradients(part, u) if gradients else _from_draws(part, u))
    standing, mode = (torch.cat(column) for column in zip(*parts, strict=True))
    log_tails = torch.special.log_ndtr(standing.double().nan_to_num(0.0).clamp(-1e3, 1e3))
    likeliest = mode.gather(1, log_tails.argmax(1, keepdim=True))[:, 0]
    # Rivals mostly fail together, so the largest is nearer to the truth than their sum.
    columns, runner = [log_tails.amax(1) / math.log(10)], problem.runner
    assert runner.clean_fails is not None
    columns.append(runner.clean_fails)
    if runner.clean_classes is not None and runner.targets is not None:
        labels = runner.targets.to(mode.device)
        columns += [labels, runner.clean_classes, rival_class(likeliest, labels)]
    return [Sketch(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def _from_gradients(problem: Problem, u: Tensor) -> tuple[Tensor, Tensor]:
    seen, modes, slopes = [problem.mode_scores(u[:, :1])], [], []
    taken = torch.zeros_like(seen[0], dtype=torch.bool)
    for draw in range(1, 1 + _LEADERS):
        mode = torch.cat(seen, 1).mean(1, keepdim=True).masked_fill(taken, -torch.inf).argmax(-1)
        taken.scatter_(2, mode[..., None], True)
        shift = torch.full_like(seen[0], -torch.inf).scatter_(2, mode[..., None], 0.0)
        scores, _, gradient = replace(problem, mode_shift=shift).ascent(u[:, draw : draw + 1])
        seen.append(scores)
        modes.append(mode)
        slopes.append(gradient.norm(dim=-1))
    mode = torch.cat(modes, 1)
    return torch.cat(seen, 1).mean(1).gather(1, mode) / torch.cat(slopes, 1), mode


def _from_draws(problem: Problem, u: Tensor) -> tuple[Tensor, Tensor]:
    scores = problem.mode_scores(u)
    standing, mode = (scores.mean(1) / scores.std(1)).nan_to_num(0.0).max(1, keepdim=True)
    return standing, mode
