"""Quantiles of `torch.distributions` marginals as functions of a standard normal.

`icdf` takes a probability, which cannot come nearer to one than 1e-16, and many distributions lack
it. So each tail is taken from its own end, through SciPy.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor, distributions

from lightning_reliability.errors import warn

# The names of the parameters, and the same law in SciPy. A subclass comes before its base.
_LAWS: dict[type, tuple[tuple[str, ...], Callable[..., Any]]] = {
    distributions.Normal: (("loc", "scale"), stats.norm),
    distributions.Laplace: (("loc", "scale"), stats.laplace),
    distributions.Cauchy: (("loc", "scale"), stats.cauchy),
    distributions.Gumbel: (("loc", "scale"), stats.gumbel_r),
    distributions.StudentT: (("df", "loc", "scale"), stats.t),
    distributions.HalfNormal: (("scale",), lambda s: stats.halfnorm(0, s)),
    distributions.HalfCauchy: (("scale",), lambda s: stats.halfcauchy(0, s)),
    distributions.Uniform: (("low", "high"), lambda a, b: stats.uniform(a, b - a)),
    distributions.Exponential: (("rate",), lambda r: stats.expon(0, 1 / r)),
    distributions.Gamma: (("concentration", "rate"), lambda k, r: stats.gamma(k, 0, 1 / r)),
    distributions.Beta: (("concentration1", "concentration0"), stats.beta),
}


def quantiles(marginal: distributions.Distribution, u: np.ndarray) -> np.ndarray:
    """F⁻¹(Φ(u)) for a rising, symmetric grid u, as [grid, *batch_shape] in float64."""
    column = u.reshape(-1, *[1] * len(marginal.batch_shape))
    for kind, (names, law) in _LAWS.items():
        if isinstance(marginal, kind):
            frozen = law(*(_array(getattr(marginal, name)) for name in names))
            tail = special.ndtr(-np.abs(column))
            with np.errstate(all="ignore"):
                return np.where(column <= 0, frozen.ppf(tail), frozen.isf(tail))
    if isinstance(marginal, distributions.TransformedDistribution):
        values = torch.from_numpy(quantiles(marginal.base_dist, u).copy())
        for transform in marginal.transforms:
            values = transform(values)
        array = values.detach().numpy()
        middle = len(u) // 2
        return np.where(array[middle + 8] > array[middle - 8], array, array[::-1])
    try:
        values = marginal.icdf(torch.from_numpy(special.ndtr(column.clip(-8, 8))))
    except NotImplementedError:
        raise ValueError(
            f"{type(marginal).__name__} has no quantile function. Use a continuous marginal that "
            "has `icdf`, or write the map with CustomNoise."
        ) from None
    warn(
        f"{type(marginal).__name__} is known only through `icdf`, so each of its tails is cut at "
        "a probability of 1e-15. Estimates that need one coordinate beyond that are too low."
    )
    return _array(values)


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()
