"""The standard normal law, accurate in the lower tail."""

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

Z_95 = 1.959963984540054
# Beyond this the tail underflows float64.
LATENT_LIMIT = 37.0


def cdf(u: Tensor) -> Tensor:
    return 0.5 * torch.erfc(u * -math.sqrt(0.5))


def log_pdf(u: Tensor) -> Tensor:
    return -0.5 * (u * u + math.log(2 * math.pi))


def quantile(p: Tensor) -> Tensor:
    """The inverse of `cdf`, kept finite at 0 and 1."""
    precision = torch.finfo(p.dtype)
    return torch.special.ndtri(p.clamp(precision.tiny, 1 - precision.eps))


def log10_tail(index: Any) -> Any:
    """The log10 p of a failure that lies `index` standard deviations away. It takes arrays."""
    return special.log_ndtr(-index) / math.log(10)


def reliability_index(log10_p: Any) -> Any:
    """-Φ⁻¹(p), the inverse of `log10_tail`. It is infinite where p is 0 or 1."""
    return -special.ndtri_exp(np.log(10) * np.minimum(log10_p, 0))


def unit(vectors: Tensor) -> Tensor:
    """Scale the last axis to length one; a zero vector stays zero."""
    tiny = torch.finfo(vectors.dtype).tiny
    # Dividing by the largest entry first keeps the squares of tiny gradients from underflowing.
    largest = vectors.amax(-1, keepdim=True).maximum(-vectors.amin(-1, keepdim=True))
    scaled = vectors / largest.clamp(min=tiny)
    return scaled.div_(scaled.norm(dim=-1, keepdim=True).clamp(min=tiny))


def dot(first: Tensor, second: Tensor) -> Tensor:
    if first.is_cpu and first.shape == second.shape and first.dtype == second.dtype:
        # Thrice as fast, as it writes no product. A GPU might round it to TF32.
        return (first[..., None, :] @ second[..., None, :].mT)[..., 0, 0]
    return (first * second).sum(-1)
