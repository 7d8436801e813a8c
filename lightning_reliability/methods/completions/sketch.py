"""Guess at each prompt from one narrow tree, so that the weakest of a large set can be found."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.methods.completions.guides import ROWS_A_GUIDE, grow_round, guides_of
from lightning_reliability.methods.sampling.allowance import in_groups
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.rounds import SKETCH_CALLS
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import reliability_index
from lightning_reliability.tensors.randomness import Randomness


def sketch_by_a_tree(problem: Problem, seeds: np.ndarray) -> Tensor:
    """Return each prompt's reliability index, or infinity if its tree found no failure."""

    def sketch(rows: slice) -> Outcome:
        prompts = [
            _with_its_own_draws(problem.take(slice(row, row + 1)), int(seeds[row]))
            for row in range(len(problem))[rows]
        ]
        guides = dict(enumerate(guides_of(prompts)))
        for guide in guides.values():
            guide.stop_learning()
        harvests = grow_round(guides, SKETCH_CALLS)
        log_p = torch.stack([harvest.totals.mean() for harvest in harvests.values()]).log()
        return Outcome.of(log_p, log_p, log_p)

    log10_p = in_groups(problem, ROWS_A_GUIDE, sketch).log_p.cpu().numpy() / math.log(10)
    return torch.from_numpy(reliability_index(log10_p))


def _with_its_own_draws(prompt: Problem, seed: int) -> Problem:
    """Keep the prompt's guess from depending on the others of its batch."""
    return replace(prompt, random=Randomness(seed, prompt.random.device, prompt.random.dtype))
