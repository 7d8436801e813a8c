"""Spend the calls on draws that lie near the boundary, where a tilt's weight is.

Deep in the tail only one draw in ten is near enough to matter, and its weight shows that before any
call. A tilt's coordinates are independent, so any part of a draw may be swapped for its mirror
image. Of all such variants one is picked, by a known chance that favours the boundary, and its
weight is divided by that chance. The mean stays exactly that of plain draws.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.weights import resample
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.fit import TiltFit
from lightning_reliability.methods.tilt.mixture import BLOCK, Mixture, in_blocks, tilted_draws
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows


@dataclass
class Window(Rows):
    """The log weight at which draws begin to fail, and how far that varies; each [inputs]."""

    edge: Tensor
    blur: Tensor

    @classmethod
    def of(cls, fit: TiltFit) -> Window:
        """Return the window that a fit predicts."""
        # Each tilt meets the boundary at its own rate, and its share makes up the difference.
        edge = -fit.rate - fit.mixture.log_share[:, 0]
        return cls(edge, blur=2 * fit.mixture.mean_mismatch.sqrt())


def sample_window(problem: Problem, mixture: Mixture, window: Window, blocks: int) -> Tensor:
    """Draw log weights [inputs, blocks·BLOCK], each the mean over two draws."""
    device = mixture.theta.device
    dtype = mixture.theta.dtype
    part_numbers = torch.arange(tuning.MIRRORED_PARTS, device=device)[:, None]
    coordinates = torch.arange(problem.dim, device=device)
    variants = torch.arange(2**tuning.MIRRORED_PARTS, device=device)
    # [parts, dim]: whether a coordinate is in a part. [parts, variants]: whether a part is swapped.
    in_part = (coordinates % tuning.MIRRORED_PARTS == part_numbers).to(dtype)
    swaps = ((variants >> part_numbers) & 1).to(dtype)

    def sample(piece: Problem, rows: slice, tilts: Mixture, components: Tensor) -> Tensor:
        draws = tilted_draws(piece, tilts, components, 2 * BLOCK)
        chance = _chances(_rough_log_weights(draws, tilts, in_part, swaps), window.take(rows))
        picked = resample(chance.flatten(0, 1), 1, piece.random)
        drawn, mirrored = draws.chunk(2, 2)
        swapped = (swaps.T @ in_part).index_select(0, picked[:, 0]).view(drawn.shape)
        t = torch.lerp(drawn, mirrored, swapped).flatten(1, 2)
        favour = len(variants) * chance.gather(2, picked.view(len(piece), -1, 1))[..., 0]
        return (tilts.log_weights(t) - favour.log()).masked_fill(piece.scores(t) < 0, -math.inf)

    pairs = in_blocks(problem, mixture, blocks, sample).view(len(problem), -1, 2)
    return pairs.logsumexp(2) - math.log(2)


def _rough_log_weights(draws: Tensor, mixture: Mixture, in_part: Tensor, swaps: Tensor) -> Tensor:
    """Return about ln(noise / mixture) of every variant of each draw, [inputs, draws, variants].

    `draws` is [inputs, blocks, 2·pairs, dim], with the mirror images last.
    """
    theta_by_part = (mixture.theta[:, :, None] * in_part).flatten(1, 2)
    products = (draws.flatten(1, 2) @ theta_by_part.mT).view(*draws.shape[:3], -1, len(in_part))
    drawn, mirrored = (half.flatten(1, 2) for half in products.chunk(2, 2))
    log_ratios = drawn.sum(-1) + (mixture.log_share - mixture.log_mgf).to(in_part.dtype)[:, None]
    # The likeliest tilt alone tells near from far well enough.
    return -(log_ratios[..., None] + (mirrored - drawn) @ swaps).amax(2)


def _chances(log_weights: Tensor, window: Window) -> Tensor:
    """Return the chance with which each variant of a draw is picked, [inputs, draws, variants]."""
    edge = window.edge.to(log_weights.dtype)[:, None, None]
    width = (tuning.LEAST_WIDTH + window.blur).to(log_weights.dtype)[:, None, None]
    near = (-(log_weights - edge).abs() / width).softmax(-1)
    return (1 - tuning.ANYWHERE) * near + tuning.ANYWHERE / near.shape[-1]
