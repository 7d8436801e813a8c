"""The fitted tilts of each input, and importance sampling from their mixture."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.weights import resample
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import Family, Sampler
from lightning_reliability.tensors.rows import Rows

# Antithetic pairs that share one component, so that its parameters are gathered once for all.
BLOCK = 8
# What a fit must leave for sampling: one draw of the smallest size.
FEWEST_SAMPLES = 2 * BLOCK * tuning.FEWEST_BLOCKS
# A tilt that was placed by counting failures has a radius that is off by about half a standard
# deviation. So its log share falls only gently with the radius: by this much a standard deviation.
_NATS_A_RADIUS = 2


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
        """The mismatch of each input's tilts, weighted by their shares."""
        return (self.log_share.exp() * self.mismatch).sum(1)

    def log_ratios(self, t: Tensor) -> Tensor:
        """Return ln(share·tilt / noise) of every tilt at t [inputs, samples, dim]."""
        return (t @ self.theta.mT).double() + (self.log_share - self.log_mgf)[:, None]

    def log_weights(self, t: Tensor) -> Tensor:
        """Return ln(noise / mixture) at t, as [inputs, samples]."""
        return -self.log_ratios(t).logsumexp(-1)


def rough_log_shares(radius: Tensor) -> Tensor:
    """Return the log shares of tilts whose `radius` [inputs, k] is known only roughly.

    Shares by each region's p would leave the likeliest one without a draw, if its radius came out
    a little too long.
    """
    return (-_NATS_A_RADIUS * radius.double()).log_softmax(1)


def sample_mixture(problem: Problem, mixture: Mixture, blocks: int) -> Tensor:
    """Draw log weights [inputs, blocks·BLOCK], each the mean over an antithetic pair.

    A sample counts when any mode fails, so the estimate is unbiased whichever tilts were kept.
    """

    def sample(part: Problem, _: slice, tilts: Mixture, components: Tensor) -> Tensor:
        t = tilted_draws(part, tilts, components, BLOCK).flatten(1, 2)
        return tilts.log_weights(t).masked_fill(part.scores(t) < 0, -math.inf)

    pairs = in_blocks(problem, mixture, blocks, sample).view(len(problem), blocks, 2, BLOCK)
    return (pairs.logsumexp(2) - math.log(2)).flatten(1)


def tilted_draws(problem: Problem, mixture: Mixture, components: Tensor, pairs: int) -> Tensor:
    """Draw [inputs, blocks, 2·pairs, dim] from the tilts `components`, mirror images last."""
    sampler = mixture.sampler.pick(components)
    return sampler.mirrored(problem.random, *components.shape, pairs, problem.dim)


def in_blocks(
    problem: Problem,
    mixture: Mixture,
    blocks: int,
    work: Callable[[Problem, slice, Mixture, Tensor], Tensor],
) -> Tensor:
    """Give each block a tilt, run `work` on pieces that fill a model call, and join the results.

    `work` gets a piece's problem, its rows, their mixture, and the tilt of each of its blocks.
    """
    problem = problem.with_noise_map(mixture.family.to_input)
    components = resample(mixture.log_share.exp(), blocks, problem.random)
    blocks_a_call = max(1, min(blocks, problem.batch_size // (2 * BLOCK)))
    columns = []
    for chosen in components.split(blocks_a_call, dim=1):
        tiles = problem.tiles(2 * BLOCK * chosen.shape[1])
        parts = [work(problem.take(rows), rows, mixture.take(rows), chosen[rows]) for rows in tiles]
        columns.append(torch.cat(parts))
    return torch.cat(columns, 1)
