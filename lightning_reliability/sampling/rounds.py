"""Plain draws that each input's own seed fixes, so that any batch, rank or model meets the same."""

import numpy as np
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.randomness import keyed_normal, mixed


def round_latents(problem: Problem, seeds: np.ndarray, rounds: range) -> Tensor:
    """The latents [inputs, rounds, dim] of the rounds with these numbers."""
    seed_of_each_draw = mixed(seeds[:, None], np.array(rounds)).reshape(-1)
    latents = keyed_normal(seed_of_each_draw, problem.dim, problem.random.device)
    return latents.to(problem.random.dtype).view(len(seeds), len(rounds), problem.dim)
