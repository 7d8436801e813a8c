"""Poisson's quantiles as a function of a standard normal, in few operations.

A count is the whole part of the x at which the upper incomplete gamma function Q(x, rate) reaches
Φ(z). That x is smooth, so one table serves every rate. Only right beside a whole number is Q itself
asked, which is many times slower.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import grid_sample

from lightning_reliability.tensors import normal
from lightning_reliability.tensors.rows import Rows, where_true

# Beyond this rate a count's steps are lost in single precision.
_SMOOTH_FROM = 1e5
# Beyond this latent the tail is below any floor.
_REACH = 30.0
# The table's size, and its ends in asinh(ln(rate) / 4 - 1): from a rate of 1e-39 to past the last.
_LATENTS, _RATES, _ENDS = 1201, 768, (-3.85, 1.4)
# Its error is below the first number, plus the second times z², up to |z| = 15.
_ERROR, _ERROR_IN_THE_TAILS = 0.01, 0.002


@dataclass
class Poisson(Rows):
    """A law for each value of `rate`, with its `place` in the table and the `error` there."""

    rate: Tensor
    root: Tensor
    place: Tensor
    error: Tensor

    @classmethod
    def of(cls, rate: Tensor) -> Poisson:
        rate, (low, high) = rate.detach(), _ENDS
        place = ((rate.log() / 4 - 1).asinh().clamp(low, high) - low) * (2 / (high - low)) - 1
        error = _ERROR + 8 * torch.finfo(rate.dtype).eps * rate
        asked = (rate > 0) & (rate < _SMOOTH_FROM)
        return cls(rate, rate.sqrt(), place, error.where(asked, -torch.inf))

    def quantile(self, z: Tensor) -> Tensor:
        """The least k with P(count <= k) >= Φ(z)."""
        z = z.nan_to_num(0.0).clamp_(-_REACH, _REACH)
        grid = torch.stack(torch.broadcast_tensors(z / _REACH, self.place), -1).view(1, 1, -1, 2)
        x = grid_sample(_table(z.device, z.dtype), grid, align_corners=True).view_as(z)
        x = x.addcmul_(self.root, z).add_(self.rate).mul_(self.rate > 0).flatten()
        nearest, error = x.round(), torch.addcmul(self.error, z, z, value=_ERROR_IN_THE_TAILS)
        at = where_true(((x - nearest).abs_() < error.flatten()) & (nearest > 0))
        k, z, rate = torch.stack(
            [nearest[at], z.take(at), self.rate.expand_as(z).take(at)]
        ).double()
        # Each half is measured from its own end, where the floats are dense.
        upper = torch.special.gammainc(k, rate) <= normal.cdf(-z)
        reached = upper.where(z > 0, torch.special.gammaincc(k, rate) >= normal.cdf(z))
        counts = x.floor_().clamp_(min=0)
        return counts.index_copy_(0, at, (k + ~reached - 1).to(x.dtype)).view_as(error)


@cache
def _table(device: torch.device, dtype: torch.dtype) -> Tensor:
    """x - rate - z·√rate, as an image [1, 1, rates, latents]."""
    rates = np.exp(4 + 4 * np.sinh(np.linspace(*_ENDS, _RATES)))
    latents, rows = np.linspace(-_REACH, _REACH, _LATENTS), []
    for rate in rates:
        # The root of a count has a standard deviation of about a half.
        x = np.linspace(max(rate**0.5 - _REACH / 1.5, 0), rate**0.5 + _REACH / 2, 600) ** 2
        below, above = x[x <= rate], x[x > rate]
        z = np.append(
            special.ndtri(special.gammaincc(below, rate)),
            -special.ndtri(special.gammainc(above, rate)),
        )
        x = np.interp(latents, z[np.isfinite(z)], x[np.isfinite(z)])
        rows.append(x - rate - latents * rate**0.5)
    return torch.from_numpy(np.array(rows))[None, None].to(device, dtype)
