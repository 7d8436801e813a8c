"""Plain draws that each input's own seed fixes, and a sketch of its reliability from two."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.randomness import hash64, keyed_normal

# A sketch takes a problem and its inputs' seeds, and guesses each input's reliability index.
# It gives infinity where it has found no failure, and NaN where it has nothing to go by.
Sketch = Callable[[Problem, np.ndarray], Tensor]
# It has the calls for two draws, each with its backward pass.
SKETCH_CALLS = 4
# A sketch draws as round -1, apart from the rounds that count from zero.
_SKETCH_ROUND = range(-1, 0)


def round_latents(problem: Problem, seeds: np.ndarray, rounds: range) -> Tensor:
    """Return the latents [inputs, rounds, dim] of the rounds with these numbers."""
    seed_of_each_draw = hash64(seeds[:, None], np.array(rounds)).reshape(-1)
    latents = keyed_normal(seed_of_each_draw, problem.dim, problem.random.device)
    return latents.to(problem.random.dtype).view(len(seeds), len(rounds), problem.dim)


def sketch_by_gradients(problem: Problem, seeds: np.ndarray) -> Tensor:
    """Return how many standard deviations each input seems to lie from failure, [inputs].

    The second draw mirrors the first, so the linear part of a score cancels in their mean. The
    first follows the mode that leads in it, and the second the runner-up.
    """
    latents = round_latents(problem, seeds, _SKETCH_ROUND)
    first_scores, _, first_gradient = problem.ascent(latents)
    leaders = first_scores.topk(min(2, problem.modes)).indices
    runner_up = leaders[..., -1:]
    only_runner_up = torch.full_like(first_scores, -torch.inf).scatter_(2, runner_up, 0.0)
    second_scores, _, second_gradient = replace(problem, mode_shift=only_runner_up).ascent(-latents)

    followed = torch.cat([leaders[..., :1], runner_up], 2)
    means = ((first_scores + second_scores) / 2).gather(2, followed)[:, 0]
    slopes = torch.cat([first_gradient.norm(dim=-1), second_gradient.norm(dim=-1)], 1)
    # Rivals mostly fail together, so the nearest says more than their sum.
    distances = (-means / slopes).amin(1)
    # A gradient of zero says nothing of the distance.
    return distances.where(distances.isfinite(), torch.nan)
