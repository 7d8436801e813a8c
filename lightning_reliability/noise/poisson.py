"""Poisson's quantiles as a function of a standard normal, exact in both tails."""

import torch
from torch import Tensor

from lightning_reliability.tensors import normal

# Beyond this rate a count's steps are lost in single precision, and the expansion is exact.
_SMOOTH_FROM = 1e5
# From this rate on, and within this latent, the expansion's error is known.
_BOUNDED_FROM, _CENTRAL = 4.0, 3.0
# Beyond this latent the tail is below any floor.
_REACH = 30.0


def poisson_quantile(z: Tensor, rate: Tensor) -> Tensor:
    """The least k with P(count <= k) >= Φ(z).

    Cornish and Fisher's expansion gives it, except in the tails and right beside a step. Only
    there is the distribution function asked, which is a hundred times slower.
    """
    z = z.nan_to_num(0.0).clamp(-_REACH, _REACH)
    root = rate.sqrt()
    # Where the expansion fails, far below the mean or at a tiny rate, it would only cost steps.
    near = z.maximum(-2 * root).minimum(2 * root + 2)
    square = near.square()
    x = rate + root * z + (2 + square) / 6 - near * (2 + square) / (72 * root.clamp(min=1))
    error = (4 + square * (2 + square)) / (160 * rate) + 8 * torch.finfo(z.dtype).eps * rate
    k = x.floor()
    sure = ((x - k - 0.5).abs() < 0.5 - error) & (rate >= _BOUNDED_FROM) & (z.abs() < _CENTRAL)
    k = k.clamp(min=0) * (rate > 0)
    at = (~sure & (rate > 0) & (rate < _SMOOTH_FROM)).nonzero(as_tuple=True)
    k[at] = _corrected(*(each.expand_as(k)[at].double() for each in (k, z, rate))).to(k.dtype)
    return k


def _corrected(k: Tensor, z: Tensor, rate: Tensor) -> Tensor:
    """Step from the guess `k` to the quantile. Each half is measured from its own end."""
    upper, wanted = z > 0, normal.cdf(-z.abs())

    def excess(at: Tensor) -> Tensor:
        """P(count <= k) - Φ(z)."""
        high, shape, own = upper[at], k[at] + 1, rate[at]
        tail = torch.empty_like(own)
        tail[high] = torch.special.gammainc(shape[high], own[high])
        tail[~high] = torch.special.gammaincc(shape[~high], own[~high])
        return (wanted[at] - tail).where(high, tail - wanted[at])

    everywhere = torch.arange(len(k), device=k.device)
    gap = excess(everywhere)
    at = everywhere[gap < 0]
    while len(at):
        k[at] += 1
        at = at[excess(at) < 0]
    at = everywhere[gap >= 0]
    while len(at):
        mass = (k[at] * rate[at].log() - rate[at] - (k[at] + 1).lgamma()).exp()
        at = at[(gap[at] >= mass) & (k[at] > 0)]
        k[at] -= 1
        gap[at] = excess(at)
    return k
