"""The fitted tilts of each input, and importance sampling from their mixture."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import Family, Sampler
from lightning_reliability.sampling.weights import resample
from lightning_reliability.tensors.rows import Rows

# Antithetic pairs that share one component, so that its parameters are gathered once for all.
BLOCK = 8


@dataclass
class Mixture(Rows):
    """Up to k tilts an input, the likeliest first. Unused places have a `log_share` of -inf.

    Attributes:
        theta: [inputs, k, dim].
        mode: The column of the score that each tilt aims at; [inputs, k], as are the rest.
        log_share: Its weight in the mixture.
        log_mgf: ψ(θ), in float64.
        slope: λ in θ = λ·(the mean gradient of the score).
        spread: The standard deviation of the linearised score under the tilt.
        mismatch: The expected variance of λ·score - θ·t, which is zero for a linear score. It is
            what makes importance weights degenerate.
    """

    family: Family
    sampler: Sampler
    theta: Tensor
    mode: Tensor
    log_share: Tensor
    log_mgf: Tensor
    slope: Tensor
    spread: Tensor
    mismatch: Tensor

    @property
    def mean_mismatch(self) -> Tensor:
        return (self.log_share.exp() * self.mismatch).sum(1)

    def log_ratios(self, t: Tensor) -> Tensor:
        """ln(share·tilt / noise) of every tilt at t [inputs, samples, dim]."""
        return (t @ self.theta.mT).double() + (self.log_share - self.log_mgf)[:, None]


def sample_mixture(problem: Problem, mixture: Mixture, blocks: int) -> Tensor:
    """Log weights [inputs, blocks·BLOCK], each the mean over an antithetic pair.

    A sample counts when any mode fails, so the estimate is unbiased whichever tilts were kept.
    """
    problem = problem.with_noise(mixture.family.to_input)
    components = resample(mixture.log_share.exp(), blocks, problem.random)
    step = max(1, min(blocks, problem.runner.batch_size // (2 * BLOCK)))
    columns = []
    for chosen in components.split(step, dim=1):
        tiles = problem.tiles(2 * BLOCK * chosen.shape[1])
        parts = [_sample(problem.take(rows), mixture.take(rows), chosen[rows]) for rows in tiles]
        columns.append(torch.cat(parts))
    pairs = torch.cat(columns, 1).view(len(problem), blocks, 2, BLOCK)
    return (pairs.logsumexp(2) - math.log(2)).flatten(1)


def _sample(problem: Problem, mixture: Mixture, components: Tensor) -> Tensor:
    sampler = mixture.sampler.pick(components)
    t = sampler.mirrored(problem.random, *components.shape, BLOCK, problem.dim).flatten(1, 2)
    return (-mixture.log_ratios(t).logsumexp(-1)).masked_fill(problem.scores(t) < 0, -math.inf)
