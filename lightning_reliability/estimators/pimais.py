"""Parallel interacting Markov adaptive importance sampling (Martino et al.), as in SYMPAIS."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.errors import check_count
from lightning_reliability.estimators.ams import AMS, sized_splitting, wanted_particles
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.sampling.levels import Level, OrderedParticles, move_above
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.particle_loop import as_inputs_stop
from lightning_reliability.methods.sampling.weights import (
    FEWEST_EFFECTIVE_SAMPLES,
    WeightSums,
    resample,
)
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import where_true

# In each iteration a chain takes this many steps, and then has this many draws around it.
_MOVES = 5
_DRAWS = 4
# The chains start inside the failure set, which is narrow, so their first angle is small.
_FIRST_ANGLE = 0.3
# A normal is as wide as the distance within which a chain has this many neighbours.
_NEIGHBOURS = 3
# No normal is narrower than this, even where the chains coincide.
_LEAST_WIDTH = 1e-6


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
        return max(wanted_particles(AMS(), problem), self.num_chains * _DRAWS * 2)

    def _run(self, problem: Problem) -> Outcome:
        outcome = Outcome.unknown(problem)
        splitting = sized_splitting(AMS(), problem)
        if splitting is None:
            return outcome
        for stopped in as_inputs_stop(splitting, problem):
            split = stopped.outcome
            particles = stopped.state.particles
            outcome.put(stopped.rows, split)

            has_starts = (particles.score >= 0).any(1)
            above_floor = split.log_upper >= problem.log_floor
            seeded = where_true(has_starts & above_floor & (split.doubt != Doubt.OUT_OF_CALLS))
            rows = stopped.rows[seeded]
            # Where the calls left pay for no iteration, splitting's result stands.
            if len(rows) and self._affordable_iterations(problem.take(rows)) > 0:
                sampled = self._sample(problem.take(rows), particles.take(seeded))
                sampled.flag(sampled.log_upper < split.log_lower[seeded], Doubt.CONTRADICTED)
                outcome.put(rows, sampled)
        return outcome

    def _affordable_iterations(self, problem: Problem) -> int:
        calls_an_iteration = self.num_chains * (_MOVES + _DRAWS)
        return min(self.iterations, problem.common_calls_left // calls_an_iteration)

    def _sample(self, problem: Problem, particles: OrderedParticles) -> Outcome:
        """Start chains at the particles that fail, and sample around the chains as they walk."""
        chains = particles.pick(resample(particles.score >= 0, self.num_chains, problem.random))
        boundary = Level(score=problem.zeros(1), tiebreak=problem.full(0.0, 1))
        angle = problem.zeros() + _FIRST_ANGLE
        sums = WeightSums.empty(problem)
        for _ in range(self._affordable_iterations(problem)):
            chains, angle = move_above(problem, chains, boundary, angle, _MOVES)
            sums = sums.add(_log_weights_around(problem, chains.u))
        return sums.outcome(FEWEST_EFFECTIVE_SAMPLES)


def _log_weights_around(problem: Problem, centers: Tensor) -> Tensor:
    """Draw around each center, and weigh the draws that fail by the whole mixture's density."""
    num_centers = centers.shape[1]
    width = _gap_between(centers)[:, None, None]
    offsets = problem.draw(num_centers * _DRAWS).unflatten(1, (num_centers, _DRAWS))
    u = (centers[:, :, None] + width[..., None] * offsets).flatten(1, 2)

    squared_distances = torch.cdist(u.double(), centers.double()).square()
    width = width.double()
    log_kernels = -squared_distances / (2 * width**2) - problem.dim * width.log()
    log_mixture = log_kernels.logsumexp(-1) - math.log(num_centers)
    log_weights = -u.double().square().sum(-1) / 2 - log_mixture
    return log_weights.masked_fill(problem.scores(u) < 0, -math.inf)


def _gap_between(centers: Tensor) -> Tensor:
    """Return the mean gap between neighbouring centers, by coordinate and at most 1; [inputs]."""
    num_centers, dim = centers.shape[1:]
    # The nearest center to each is itself.
    nearest = torch.cdist(centers, centers).topk(min(_NEIGHBOURS + 1, num_centers), largest=False)
    return (nearest.values[..., -1].mean(1) / math.sqrt(dim)).clamp(_LEAST_WIDTH, 1)
