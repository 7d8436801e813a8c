"""Spend the calls on draws that lie near the boundary, where a tilt's weight is.

Deep in the tail only one draw in ten is near enough to matter, and its weight shows that before any
call. A tilt's coordinates are independent, so any part of a draw may be swapped for its mirror
image. Of all such variants one or two are picked, by known chances that favour the boundary, and
their weights are divided by those chances. The mean stays exactly that of plain draws.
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
from lightning_reliability.tensors.rows import Rows, pick


@dataclass
class Window(Rows):
    """Where each input's draws begin to fail.

    Attributes:
        edge: The log weight at which they do, [inputs].
        blur: How far that varies, [inputs].
        picks: How many variants of one draw are used, which is one or two.
    """

    edge: Tensor
    blur: Tensor
    picks: int

    @classmethod
    def of(cls, fit: TiltFit) -> Window:
        """Return the window that a fit predicts."""
        # Each tilt meets the boundary at its own rate, and its share makes up the difference.
        edge = -fit.rate - fit.mixture.log_share[:, 0]
        blur = tuning.LEAST_BLUR + tuning.BLUR * fit.mixture.mean_mismatch.sqrt()
        # The edge is no surer than the rate, which settles slowly on a power of a margin.
        blur = blur.hypot(fit.drift)
        squares = fit.mixture.theta[:, 0].square()
        breadth = squares.sum(1).square() / squares.square().sum(1)
        return cls(edge, blur, picks=1 if (breadth < tuning.BROAD_TILT).any() else 2)


@dataclass(frozen=True)
class _Variants:
    """The ways to swap parts of a draw for those of its mirror image, as zeros and ones.

    Attributes:
        in_part: Whether a coordinate is in a part, [parts, dim].
        swaps: Whether a variant swaps a part, [variants, parts].
    """

    in_part: Tensor
    swaps: Tensor

    @classmethod
    def like(cls, theta: Tensor) -> _Variants:
        """Return the variants of draws that have the size, precision and device of `theta`."""
        parts = torch.arange(tuning.MIRRORED_PARTS, device=theta.device)
        coordinates = torch.arange(theta.shape[-1], device=theta.device)
        first_half = torch.arange(2 ** (tuning.MIRRORED_PARTS - 1), device=theta.device)
        in_part = coordinates % tuning.MIRRORED_PARTS == parts[:, None]
        swaps = (first_half[:, None] >> parts) & 1
        # Two picks fall half of the chance apart. Where all chances are equal, this order makes
        # them mirror images. In the order of counting they would differ in one part only.
        swaps = torch.cat([swaps, 1 - swaps])
        return cls(in_part.to(theta.dtype), swaps.to(theta.dtype))

    def products(self, draws: Tensor, theta: Tensor) -> Tensor:
        """Return θ·t for every variant t of each pair, as [inputs, blocks, pairs, variants].

        `draws` are as `tilted_draws` gives them, and `theta` is each block's tilt.
        """
        theta_by_part = theta[:, :, None] * self.in_part
        drawn, mirrored = (draws @ theta_by_part.mT).chunk(2, 2)
        return drawn.sum(-1, keepdim=True) + (mirrored - drawn) @ self.swaps.T

    def made_of(self, draws: Tensor, picked: Tensor) -> Tensor:
        """Build the variants `picked` [inputs, blocks, pairs, picks] as [inputs, samples, dim]."""
        drawn, mirrored = draws[:, :, :, None].chunk(2, 2)
        is_swapped = self.swaps[picked] @ self.in_part
        return torch.lerp(drawn, mirrored, is_swapped, out=is_swapped).flatten(1, 3)


def sample_window(problem: Problem, mixture: Mixture, window: Window, blocks: int) -> Tensor:
    """Draw log weights [inputs, blocks·BLOCK], each the mean over two samples."""
    variants = _Variants.like(mixture.theta)

    def sample(piece: Problem, rows: slice, tilts: Mixture, components: Tensor) -> Tensor:
        draws = tilted_draws(piece, tilts, components, 2 * BLOCK // window.picks)
        # The tilt that a draw came from tells near from far well enough, without the others.
        products = variants.products(draws, pick(tilts.theta, components))
        at_the_edge = pick(tilts.log_mgf - tilts.log_share, components) - window.edge[rows, None]
        chance = _chances(products, at_the_edge, window.blur[rows])
        picked = resample(chance.flatten(0, 2), window.picks, piece.random)
        picked = picked.view(*chance.shape[:3], -1)
        favour = chance.shape[-1] * chance.gather(-1, picked).flatten(1)
        t = variants.made_of(draws, picked)
        return (tilts.log_weights(t) - favour.log()).masked_fill(piece.scores(t) < 0, -math.inf)

    pairs = in_blocks(problem, mixture, blocks, sample).view(len(problem), -1, 2)
    return pairs.logsumexp(2) - math.log(2)


def _chances(products: Tensor, at_the_edge: Tensor, blur: Tensor) -> Tensor:
    """Return the chance of each variant to be picked, which follows the weight expected of it.

    Past the edge, that falls by one nat for each nat of θ·t. Short of it, failures thin out.

    Args:
        products: θ·t, [inputs, blocks, pairs, variants].
        at_the_edge: The θ·t at which draws begin to fail, [inputs, blocks].
        blur: How far that varies, [inputs].
    """
    past_the_edge = products - at_the_edge.to(products.dtype)[..., None, None]
    thinning = past_the_edge / blur.to(products.dtype)[:, None, None, None]
    near = torch.minimum(-past_the_edge, thinning).softmax(-1)
    return (1 - tuning.ANYWHERE) * near + tuning.ANYWHERE / near.shape[-1]
