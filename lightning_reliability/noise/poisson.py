"""Poisson's quantiles as a function of a standard normal z, in few operations.

Let Q be the regularised upper incomplete gamma function, so that P(count < k) = Q(k, rate). The
count for z is then the whole part of the real x at which Q(x, rate) = Φ(z). That x is smooth in z
and in the rate, so one table serves every rate. Q itself is many times slower, and is computed only
where the table's x lies right beside a whole number.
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
# The table has this many columns, evenly spaced in z.
_TABLE_LATENTS = 1201
# It has this many rows, evenly spaced in asinh(ln(rate) / 4 - 1).
_TABLE_RATES = 768
# On that scale the first row is a rate of 1e-39, and the last lies past `_SMOOTH_FROM`.
_FIRST_ROW = -3.85
_LAST_ROW = 1.4
# Up to |z| = 15, the table's x is off by less than `_ERROR + _ERROR_IN_THE_TAILS * z²`.
_ERROR = 0.01
_ERROR_IN_THE_TAILS = 0.002
# A row of the table is interpolated between this many exact points.
_POINTS_A_ROW = 600


@dataclass
class Poisson(Rows):
    """A Poisson law for each value of a tensor.

    Attributes:
        rate: The mean count.
        root: The square root of the rate.
        table_row: Where the rate lies between the table's first row, at -1, and its last, at 1.
        error: The most by which the table's x is off at z = 0. It is -inf where Q is never needed.
    """

    rate: Tensor
    root: Tensor
    table_row: Tensor
    error: Tensor

    @classmethod
    def of(cls, rate: Tensor) -> Poisson:
        """Return the laws with these mean counts."""
        rate = rate.detach()
        row = (rate.log() / 4 - 1).asinh().clamp(_FIRST_ROW, _LAST_ROW)
        table_row = (row - _FIRST_ROW) * (2 / (_LAST_ROW - _FIRST_ROW)) - 1
        # Rounding adds an error that grows with the rate.
        error = _ERROR + 8 * torch.finfo(rate.dtype).eps * rate
        has_steps = (rate > 0) & (rate < _SMOOTH_FROM)
        return cls(rate, rate.sqrt(), table_row, error.where(has_steps, -torch.inf))

    def quantile(self, z: Tensor) -> Tensor:
        """Return the least k with P(count <= k) >= Φ(z)."""
        z = z.nan_to_num(0.0).clamp_(-_REACH, _REACH)
        real_counts = self._from_table(z).flatten()
        nearest = real_counts.round()
        error = torch.addcmul(self.error, z, z, value=_ERROR_IN_THE_TAILS)
        unsure = where_true(((real_counts - nearest).abs_() < error.flatten()) & (nearest > 0))
        k, unsure_z, unsure_rates = torch.stack(
            [nearest[unsure], z.take(unsure), self.rate.expand_as(z).take(unsure)]
        ).double()
        exact = _exact_counts(k, unsure_z, unsure_rates)
        counts = real_counts.floor_().clamp_(min=0)
        return counts.index_copy_(0, unsure, exact.to(counts.dtype)).view_as(error)

    def _from_table(self, z: Tensor) -> Tensor:
        """Return about the real x at which Q(x, rate) = Φ(z), and zero where the rate is zero."""
        grid = torch.stack(torch.broadcast_tensors(z / _REACH, self.table_row), -1)
        table = _table(z.device, z.dtype)
        correction = grid_sample(table, grid.view(1, 1, -1, 2), align_corners=True).view_as(z)
        return correction.addcmul_(self.root, z).add_(self.rate).mul_(self.rate > 0)


def _exact_counts(k: Tensor, z: Tensor, rate: Tensor) -> Tensor:
    """Return the quantile at z, which is known to be k - 1 or k. It is k - 1 if Q(k) >= Φ(z)."""
    # Each half is measured from its own end, where the floats are dense.
    below_k_if_upper = torch.special.gammainc(k, rate) <= normal.cdf(-z)
    below_k_if_lower = torch.special.gammaincc(k, rate) >= normal.cdf(z)
    is_below_k = torch.where(z > 0, below_k_if_upper, below_k_if_lower)
    return torch.where(is_below_k, k - 1, k)


@cache
def _table(device: torch.device, dtype: torch.dtype) -> Tensor:
    """Return x less its normal approximation, rate + z·√rate, as an image [1, 1, rates, z]."""
    rates = np.exp(4 + 4 * np.sinh(np.linspace(_FIRST_ROW, _LAST_ROW, _TABLE_RATES)))
    latents = np.linspace(-_REACH, _REACH, _TABLE_LATENTS)
    rows = [_real_counts(rate, latents) - rate - latents * rate**0.5 for rate in rates]
    return torch.from_numpy(np.array(rows))[None, None].to(device, dtype)


def _real_counts(rate: float, latents: np.ndarray) -> np.ndarray:
    """Solve Q(x, rate) = Φ(z) for x at each latent z, by interpolating z as a function of x."""
    # The root of a count has a standard deviation of about a half.
    least_root = max(rate**0.5 - _REACH / 1.5, 0)
    largest_root = rate**0.5 + _REACH / 2
    x = np.linspace(least_root, largest_root, _POINTS_A_ROW) ** 2
    lower_z = special.ndtri(special.gammaincc(x[x <= rate], rate))
    upper_z = -special.ndtri(special.gammainc(x[x > rate], rate))
    z = np.append(lower_z, upper_z)
    finite = np.isfinite(z)
    return np.interp(latents, z[finite], x[finite])
