"""Parallel interacting Markov adaptive importance sampling (Martino et al.), as in SYMPAIS."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.errors import check_count
from lightning_reliability.estimators.ams import AMS
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.sampling.levels import Level, Population, move_above
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.weights import WeightSums, resample
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import where_true

_MOVES = 5
_DRAWS = 4


@dataclass(frozen=True, kw_only=True)
class PIMAIS(Estimator):
    """Chains walk inside the failure set, and a mixture of normals on them is the proposal.

    Splitting finds the chains' starting points, in all the regions that it reaches, and its own
    estimate checks the result. It needs no gradient, and suits up to some tens of dimensions.

    Args:
        num_chains: Components of the mixture.
        iterations: Each moves every chain five times and draws four samples around it.
    """

    num_chains: int = 128
    iterations: int = 40
    max_calls: int = 100_000_000
    _usual_calls = 300_000

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("num_chains", self.num_chains, 2)
        check_count("iterations", self.iterations)

    def _latents_held(self, problem: Problem) -> int:
        return max(AMS()._latents_held(problem), self.num_chains * _DRAWS * 2)

    def _run(self, problem: Problem) -> Outcome:
        outcome = Outcome.unknown(problem)
        for rows, split, population in AMS()._finish(problem):
            outcome.put(rows, split)
            seeded = (population.score >= 0).any(1) & (split.log_upper >= problem.log_floor)
            if len(kept := where_true(seeded & (split.doubt != Doubt.OUT_OF_CALLS))):
                sampled = self._sample(problem.take(rows[kept]), population.take(kept))
                sampled.flag(sampled.log_upper < split.log_lower[kept], Doubt.CONTRADICTED)
                outcome.put(rows[kept], sampled)
        return outcome

    def _sample(self, problem: Problem, population: Population) -> Outcome:
        chains = population.pick(resample(population.score >= 0, self.num_chains, problem.random))
        boundary, angle = Level(problem.zeros(1), problem.full(0.0, 1)), problem.zeros() + 0.3
        sums = WeightSums.empty(problem)
        cost = self.num_chains * (_MOVES + _DRAWS)
        for _ in range(min(self.iterations, problem.common_calls_left // cost)):
            chains, angle = move_above(problem, chains, boundary, angle, _MOVES)
            sums = sums.add(_log_weights(problem, chains.u))
        return sums.outcome(least_size=50)


def _log_weights(problem: Problem, centers: Tensor) -> Tensor:
    """Draws around each center, weighted by the density of the whole mixture."""
    count, dim = centers.shape[1:]
    # As wide as the gaps between neighbours. One draw in four is wider, to cover the tails.
    gaps = torch.cdist(centers, centers).topk(min(4, count), largest=False).values[..., -1]
    narrow = (gaps.mean(1) / math.sqrt(dim)).clamp(1e-6, 1)
    widths = torch.stack([narrow] * (_DRAWS - 1) + [(3 * narrow).clamp(max=1)], 1)
    noise = problem.draw(count * _DRAWS).unflatten(1, (count, _DRAWS))
    u = (centers[:, :, None] + widths[:, None, :, None] * noise).flatten(1, 2)
    squares = torch.cdist(u.double(), centers.double()).square()
    parts = [
        (-squares / (2 * width[:, None, None] ** 2)).logsumexp(-1)
        + (math.log(share / count) - dim * width.log())[:, None]
        for width, share in (
            (widths[:, 0].double(), 1 - 1 / _DRAWS),
            (widths[:, -1].double(), 1 / _DRAWS),
        )
    ]
    log_weights = -u.double().square().sum(-1) / 2 - torch.logaddexp(*parts)
    return log_weights.masked_fill(problem.scores(u) < 0, -math.inf)
