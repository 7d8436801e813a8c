"""A guess at ln p from a handful of calls: ln Φ(mean / spread), for the likeliest modes.

It can be decades off. It is only ever used to correct a mean, never as an input's own estimate.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.model.preparation import FirstDraws
from lightning_reliability.model.problem import Problem
from lightning_reliability.scores.classes import rival_class
from lightning_reliability.tensors.randomness import keyed_normal, mixed
from lightning_reliability.tensors.rows import even_slices

# One plain draw ranks the modes, and the leaders each get a draw with its gradient.
_LEADERS = 2
# Without gradients the spread is that of this many draws.
_PLAIN_DRAWS = 12


class Sketch(NamedTuple):
    """The guess, or NaN, and the plain draws that it came from.

    A classifier also has its label, its clean prediction and its likeliest rival.
    """

    log10_p: float
    clean_score: float = math.nan
    hits: int = 0
    draws: int = 0
    label: int | None = None
    clean_class: int | None = None
    rival: int | None = None


def sketch_calls(gradients: bool) -> int:
    """What one input costs, with the clean call that shows if it fails anyway."""
    return 1 + (1 + 2 * _LEADERS if gradients else _PLAIN_DRAWS)


def _latents(problem: Problem, seeds: np.ndarray, numbers: np.ndarray) -> Tensor:
    """[draws, dim]. An input's seed and the number of its draw alone fix each."""
    u = keyed_normal(mixed(seeds, numbers).reshape(-1), problem.dim)
    return u.to(problem.random.device, problem.random.dtype)


def sketch(problem: Problem, seeds: np.ndarray, first: Tensor | None) -> list[Sketch]:
    """`first` are the scores [inputs, modes] of the first draws, if those were made before."""
    gradients = problem.runner.gradient_fault is None
    draws, parts = 1 + _LEADERS if gradients else _PLAIN_DRAWS, []
    problem.runner.plain.zero_()
    for rows in problem.tiles(1 if gradients else draws):
        part = replace(problem.take(rows), watch=problem.runner.failing is not None)
        u = _latents(part, seeds[rows, None], np.arange(draws)).view(len(part), draws, -1)
        known = u.new_zeros(len(part), 0, part.runner.modes) if first is None else first[rows, None]
        plain = u[:, known.shape[1] : 1 if gradients else draws]
        seen = torch.cat([known, part.mode_scores(plain)], 1) if plain.shape[1] else known
        parts.append(_from_gradients(part, u, seen) if gradients else _from_draws(part, seen))
    standing, mode = (torch.cat(column) for column in zip(*parts, strict=True))
    log_tails = torch.special.log_ndtr(standing.double().nan_to_num(0.0).clamp(-1e3, 1e3))
    # Rivals mostly fail together, so the largest is nearer to the truth than their sum.
    likeliest = mode.gather(1, log_tails.argmax(1, keepdim=True))[:, 0]
    return _sketches(problem, log_tails.amax(1) / math.log(10), likeliest)


def plain_counts(
    problem: Problem, seeds: np.ndarray, draws: Sequence[int], first: FirstDraws | None
) -> list[Sketch]:
    """No guess, and only each input's own number of plain draws. The `first` of each is kept."""
    runner, owners = problem.runner, np.repeat(np.arange(len(draws)), draws)
    numbers = np.arange(len(owners)) - (np.cumsum(draws) - draws)[owners]
    runner.plain.zero_()

    def drawn(places: np.ndarray) -> Iterator[Tensor]:
        for rows in even_slices(len(places), runner.batch_size) if len(places) else ():
            own, number = owners[places[rows]], numbers[places[rows]]
            part = problem.take(torch.from_numpy(own).to(problem.index))
            part = replace(part, watch=runner.failing is not None)
            yield part.counted(part.mode_scores(_latents(part, seeds[own], number)[:, None]))

    if first is not None:
        with runner.recording(first.passes):
            first.scores = torch.cat(list(drawn(np.flatnonzero(numbers == 0))))[:, 0]
    for _ in drawn(np.flatnonzero(numbers >= (first is not None))):
        pass
    return _sketches(problem, problem.full(math.nan), None)


def _sketches(problem: Problem, log10_p: Tensor, mode: Tensor | None) -> list[Sketch]:
    runner = problem.runner
    assert runner.clean_scores is not None
    columns = [log10_p, runner.clean_scores, *runner.plain.unbind(1)]
    if runner.clean_classes is not None and runner.targets is not None:
        labels = runner.targets.to(log10_p.device)
        columns += [labels, runner.clean_classes]
        columns += [] if mode is None else [rival_class(mode, labels)]
    return [Sketch(*row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def _from_gradients(problem: Problem, u: Tensor, first: Tensor) -> tuple[Tensor, Tensor]:
    seen, modes, slopes = [first], [], []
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
    return problem.counted(torch.cat(seen, 1)).mean(1).gather(1, mode) / torch.cat(slopes, 1), mode


def _from_draws(problem: Problem, scores: Tensor) -> tuple[Tensor, Tensor]:
    scores = problem.counted(scores)
    standing, mode = (scores.mean(1) / scores.std(1)).nan_to_num(0.0).max(1, keepdim=True)
    return standing, mode
