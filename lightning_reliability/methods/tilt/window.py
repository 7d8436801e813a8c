"""Spend the calls on draws that lie near the boundary, where a tilt's weight is.

Deep in the tail only one draw in ten is near enough to matter, and its weight shows that before any
call. A tilt's coordinates are independent, so any part of a draw may be swapped for its mirror
image. Of all such mixtures one is picked, by a known chance that favours the boundary, and its
weight is divided by that chance. The mean stays exactly that of plain draws.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.weights import resample
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.fit import Fit
from lightning_reliability.methods.tilt.mixture import BLOCK, Mixture, in_blocks, tilted_draws
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows


@dataclass
class Window(Rows):
    """The log weight at which draws begin to fail, and how far that varies; each [inputs]."""

    edge: Tensor
    blur: Tensor

    @classmethod
    def of(cls, fit: Fit) -> Window:
        """Each tilt meets the boundary at its own rate, and its share makes up the difference."""
        return cls(-fit.rate - fit.mixture.log_share[:, 0], 2 * fit.mixture.mean_mismatch.sqrt())


def sample_window(problem: Problem, mixture: Mixture, window: Window, blocks: int) -> Tensor:
    """Log weights [inputs, blocks·BLOCK], each the mean over two draws."""
    like, parts = mixture.theta, tuning.MIRRORED_PARTS
    places = torch.arange(parts, device=like.device)[:, None]
    part_of = (torch.arange(problem.dim, device=like.device) % parts == places).to(like.dtype)
    swaps = ((torch.arange(2**parts, device=like.device) >> places) & 1).to(like.dtype)

    def sample(part: Problem, rows: slice, own: Mixture, components: Tensor) -> Tensor:
        both = tilted_draws(part, own, components, 2 * BLOCK)
        by_part = both.flatten(1, 2) @ (own.theta[:, :, None] * part_of).flatten(1, 2).mT
        drawn, mirrored = (
            half.flatten(1, 2)
            for half in by_part.view(*components.shape, 4 * BLOCK, -1, parts).chunk(2, 2)
        )
        offset = drawn.sum(-1) + (own.log_share - own.log_mgf).to(like.dtype)[:, None]
        # The likeliest tilt alone tells near from far well enough.
        rough_weights = -(offset[..., None] + (mirrored - drawn) @ swaps).amax(2)
        chance = _chances(rough_weights, window.take(rows))
        picked = resample(chance.flatten(0, 1), 1, part.random)
        first, second = both.chunk(2, 2)
        swapped = (swaps.T @ part_of).index_select(0, picked[:, 0]).view(first.shape)
        t = torch.lerp(first, second, swapped).flatten(1, 2)
        favour = 2**parts * chance.gather(2, picked.view(len(part), -1, 1))[..., 0]
        return (own.log_weights(t) - favour.log()).masked_fill(part.scores(t) < 0, -math.inf)

    pairs = in_blocks(problem, mixture, blocks, sample).view(len(problem), -1, 2)
    return pairs.logsumexp(2) - math.log(2)


def _chances(log_weights: Tensor, window: Window) -> Tensor:
    """Of each mixture of a draw, [inputs, draws, mixtures]."""
    edge, width = (
        each.to(log_weights.dtype)[:, None, None]
        for each in (window.edge, tuning.LEAST_WIDTH + window.blur)
    )
    near = (-(log_weights - edge).abs() / width).softmax(-1)
    return (1 - tuning.ANYWHERE) * near + tuning.ANYWHERE / near.shape[-1]
