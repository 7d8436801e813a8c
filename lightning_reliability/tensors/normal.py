"""The standard normal law, accurate in the lower tail, and the geometry of normal vectors.

Throughout the package, Φ is the distribution function of this law and φ is its density.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

# A 95% interval reaches this many standard errors to either side: Φ⁻¹(0.975).
Z_95 = 1.959963984540054
# Beyond this many standard deviations the tail underflows float64.
LATENT_LIMIT = 37.0


def cdf(u: Tensor) -> Tensor:
    """Return Φ(u)."""
    return 0.5 * torch.erfc(u * -math.sqrt(0.5))


def log_pdf(u: Tensor) -> Tensor:
    """Return ln φ(u) for each value of `u`."""
    return -0.5 * (u * u + math.log(2 * math.pi))


def quantile(p: Tensor) -> Tensor:
    """Return Φ⁻¹(p), kept finite at 0 and 1."""
    precision = torch.finfo(p.dtype)
    return torch.special.ndtri(p.clamp(precision.tiny, 1 - precision.eps))


def log10_tail(index: Any) -> Any:
    """Return log10 Φ(-index), the log10 p of a failure that lies `index` standard deviations away.

    It takes numbers and NumPy arrays.
    """
    return special.log_ndtr(-index) / math.log(10)


def reliability_index(log10_p: Any) -> Any:
    """Return -Φ⁻¹(p), the inverse of `log10_tail`. It is infinite where p is 0 or 1."""
    return -special.ndtri_exp(np.log(10) * np.minimum(log10_p, 0))


def unit(vectors: Tensor) -> Tensor:
    """Scale the last axis to length one. A zero vector stays zero."""
    tiny = torch.finfo(vectors.dtype).tiny
    # Dividing by the largest entry first keeps the squares of tiny gradients from underflowing.
    largest = vectors.abs().amax(-1, keepdim=True)
    scaled = vectors / largest.clamp(min=tiny)
    return scaled.div_(scaled.norm(dim=-1, keepdim=True).clamp(min=tiny))


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Return the inner product along the last axis. The other axes broadcast."""
    if first.is_cpu and first.shape == second.shape and first.dtype == second.dtype:
        # A matrix product is thrice as fast, as it stores no terms. A GPU might round it to TF32.
        as_rows = (first.shape[:-1].numel(), 1, first.shape[-1])
        return first.reshape(as_rows).bmm(second.reshape(as_rows).mT).view(first.shape[:-1])
    return (first * second).sum(-1)
