"""Correlated noise with given marginals, by Nataf's transformation.

A latent u becomes the correlated normal z = L·u, where L is a Cholesky factor. Each value of z then
becomes F⁻¹(Φ(z)), where F is the distribution function of its marginal. That second step is
tabulated once, on a grid of z.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import interpolate, special, stats
from torch import Tensor, distributions
from torch.distributions import Distribution

from lightning_reliability.errors import warn
from lightning_reliability.noise.base import (
    AffineMap,
    Noise,
    NoiseMap,
    as_tensor,
    configurable,
    flat,
)

# The grid reaches this many standard deviations, which is a probability of 1e-197 in each tail.
_REACH = 30
# It has this many steps to a standard deviation.
_STEPS = 32
_GRID = np.linspace(-_REACH, _REACH, 2 * _REACH * _STEPS + 1)
# A marginal that is known only through `icdf` is cut here, at a probability of about 1e-15.
_REACH_OF_ICDF = 8
# The series for a marginal has at most this many Hermite polynomials.
_HERMITE_TERMS = 24
# Its last terms change no correlation if their coefficients are no larger than this.
_NEGLIGIBLE_COEFFICIENT = 1e-4
# A variance is taken to be infinite if more than this share of it lies beyond `_FAR_TAIL`.
_MOST_VARIANCE_IN_FAR_TAIL = 0.01
_FAR_TAIL = 9
# The bisection for the copula's correlation takes this many steps.
_HALVINGS = 24
# The correlation that results may miss the wanted one by this much.
_CORRELATION_TOLERANCE = 1e-3

# For each law of torch, these are the names of its parameters and the same law in SciPy. A subclass
# must come before its base.
_SCIPY_LAWS: dict[type, tuple[tuple[str, ...], Callable[..., Any]]] = {
    distributions.Normal: (("loc", "scale"), stats.norm),
    distributions.Laplace: (("loc", "scale"), stats.laplace),
    distributions.Cauchy: (("loc", "scale"), stats.cauchy),
    distributions.Gumbel: (("loc", "scale"), stats.gumbel_r),
    distributions.StudentT: (("df", "loc", "scale"), stats.t),
    distributions.HalfNormal: (("scale",), lambda scale: stats.halfnorm(0, scale)),
    distributions.HalfCauchy: (("scale",), lambda scale: stats.halfcauchy(0, scale)),
    distributions.Uniform: (("low", "high"), lambda low, high: stats.uniform(low, high - low)),
    distributions.Exponential: (("rate",), lambda rate: stats.expon(0, 1 / rate)),
    distributions.Gamma: (
        ("concentration", "rate"),
        lambda shape, rate: stats.gamma(shape, 0, 1 / rate),
    ),
    distributions.Beta: (("concentration1", "concentration0"), stats.beta),
}


@dataclass(frozen=True)
class _Copula:
    """The map from a latent to the noise F⁻¹(Φ(L·u)), which all inputs share.

    Attributes:
        factor: The Cholesky factor L, or None for independent coordinates.
        pieces: The coefficients [4, steps, marginals] of a cubic for each step of the grid, the
            highest power first. A single marginal serves every coordinate.
    """

    factor: Tensor | None
    pieces: Tensor

    def __call__(self, u: Tensor) -> Tensor:
        z = u if self.factor is None else u @ self.factor.T
        z = z.clamp(-_REACH, _REACH)
        steps, marginals = self.pieces.shape[1:]
        # The steps are counted from z = 0, which lies in the middle of the grid.
        step = (z.detach().nan_to_num() * _STEPS).floor().clamp(max=_REACH * _STEPS - 1)
        offset = z - step / _STEPS
        piece = (step.long() + steps // 2) * marginals + torch.arange(marginals, device=u.device)
        cubic, square, linear, constant = (coefficient.take(piece) for coefficient in self.pieces)
        return ((cubic * offset + square) * offset + linear) * offset + constant


@dataclass
class NatafMap(NoiseMap):
    """The map of `Nataf`: the `copula` makes the noise, and `to_input` adds it to the input."""

    to_input: AffineMap
    copula: _Copula

    @property
    def dim(self) -> int:
        return self.to_input.dim

    def __call__(self, u: Tensor) -> Tensor:
        return self.to_input(self.copula(u))


@configurable
@dataclass(frozen=True, eq=False)
class Nataf(Noise):
    """Added noise with given marginals, joined by a normal copula: `x + F⁻¹(Φ(Lu))`.

    Args:
        marginals: One distribution for every coordinate, a batch of them shaped like one input, or
            a sequence with one for each coordinate of the flattened input. With inputs of zero
            they are the laws of the variables themselves.
        correlation: The Pearson correlation [size, size] of the noise; None is independence. The
            copula's own correlation is solved from it.

    >>> from torch.distributions import Gumbel, LogNormal
    >>> load = Nataf([LogNormal(0.0, 0.2), Gumbel(1.0, 0.3)], [[1.0, 0.5], [0.5, 1.0]])
    """

    marginals: Distribution | Sequence[Distribution]
    correlation: Tensor | Sequence[Sequence[float]] | None = None
    _copula: _Copula = field(init=False, repr=False, metadata={"omegaconf_ignore": True})

    def __post_init__(self) -> None:
        marginals = self.marginals if isinstance(self.marginals, Sequence) else [self.marginals]
        if not marginals or not all(map(_is_law_of_scalars, marginals)):
            raise TypeError(
                "`marginals` must be a torch.distributions distribution of scalars, or a sequence "
                f"of them, got {self.marginals!r}."
            )
        table = _quantile_table(marginals)
        cholesky = None if self.correlation is None else _cholesky_factor(table, self.correlation)
        object.__setattr__(self, "_copula", _Copula(cholesky, _cubic_pieces(table)))

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        clean = flat(inputs)
        cholesky = self._copula.factor
        pieces = self._copula.pieces
        size = pieces.shape[2] if cholesky is None else len(cholesky)
        if size not in (1, clean.shape[-1]):
            raise ValueError(
                f"The Nataf noise has {size} coordinates, but an input has {clean.shape[-1]}. "
                "Give one marginal, and one row of the correlation, for each."
            )
        if cholesky is not None:
            cholesky = cholesky.to(clean)
        return NatafMap(AffineMap(clean, factor), _Copula(cholesky, pieces.to(clean)))


def _is_law_of_scalars(marginal: Any) -> bool:
    return isinstance(marginal, Distribution) and not marginal.event_shape


# Tabulating the marginals


def _quantile_table(marginals: Sequence[Distribution]) -> np.ndarray:
    """Return F⁻¹(Φ(z)) as a table [grid, marginals], whose columns are finite and never fall."""
    table = np.hstack([_quantiles(marginal).reshape(len(_GRID), -1) for marginal in marginals])
    # At the far ends quantile routines overflow or give up, so order is kept from the middle out.
    middle = len(table) // 2
    table = table.clip(-1e30, 1e30)
    upwards = np.fmax.accumulate(table[middle:])
    downwards = np.fmin.accumulate(table[middle::-1])
    return np.vstack([downwards[:0:-1], upwards])


def _quantiles(marginal: Distribution) -> np.ndarray:
    """Return F⁻¹(Φ(z)) for each z of the grid, as [grid, *batch_shape] in float64.

    torch's `icdf` takes a probability, which cannot come nearer to one than 1e-16, and many laws
    lack it. So wherever SciPy has the law, it takes each tail from its own end.
    """
    z = _GRID.reshape(-1, *[1] * len(marginal.batch_shape))
    for torch_law, (parameter_names, scipy_law) in _SCIPY_LAWS.items():
        if isinstance(marginal, torch_law):
            law = scipy_law(*(_as_array(getattr(marginal, name)) for name in parameter_names))
            tail = special.ndtr(-np.abs(z))
            with np.errstate(all="ignore"):
                return np.where(z <= 0, law.ppf(tail), law.isf(tail))
    if isinstance(marginal, distributions.TransformedDistribution):
        return _transformed_quantiles(marginal)
    return _quantiles_by_icdf(marginal, z)


def _transformed_quantiles(marginal: distributions.TransformedDistribution) -> np.ndarray:
    """Return the quantiles of the base law after the marginal's monotone transforms."""
    transformed = torch.from_numpy(_quantiles(marginal.base_dist).copy())
    for transform in marginal.transforms:
        transformed = transform(transformed)
    quantiles = transformed.detach().numpy()
    # A falling transform reverses the order. The grid is symmetric, so a flip mends that.
    middle = len(_GRID) // 2
    is_rising = quantiles[middle + _STEPS // 4] > quantiles[middle - _STEPS // 4]
    return np.where(is_rising, quantiles, quantiles[::-1])


def _quantiles_by_icdf(marginal: Distribution, z: np.ndarray) -> np.ndarray:
    """Return the quantiles by torch's `icdf`, and warn that they cut the tails short."""
    probabilities = special.ndtr(z.clip(-_REACH_OF_ICDF, _REACH_OF_ICDF))
    try:
        quantiles = marginal.icdf(torch.from_numpy(probabilities))
    except NotImplementedError:
        raise ValueError(
            f"{type(marginal).__name__} has no quantile function. Use a continuous marginal that "
            "has `icdf`, or write the map with CustomNoise."
        ) from None
    warn(
        f"{type(marginal).__name__} is known only through `icdf`, so each of its tails is cut at "
        "a probability of 1e-15. Estimates that need one coordinate beyond that are too low."
    )
    return _as_array(quantiles)


def _as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


def _cubic_pieces(table: np.ndarray) -> Tensor:
    """Return the coefficients [4, steps, marginals] of monotone cubics through the table."""
    with np.errstate(all="ignore"):
        coefficients = interpolate.PchipInterpolator(_GRID, table).c
    return torch.from_numpy(np.ascontiguousarray(coefficients))


# Solving for the copula's correlation


def _cholesky_factor(table: np.ndarray, correlation: Tensor | Sequence[Sequence[float]]) -> Tensor:
    """Return the Cholesky factor of the normal correlation that gives the noise `correlation`.

    Where two normals have the correlation r, their marginals have ρ = Σ aₖ·bₖ·rᵏ over k >= 1. Here
    aₖ and bₖ are the Hermite coefficients of the two marginals. Bisection solves that for r, for
    all pairs at once.
    """
    wanted = _checked_correlation(correlation, marginals=table.shape[1])
    is_correlated = (wanted != np.eye(len(wanted))).any(1)
    coefficients = _hermite_coefficients(table, is_correlated)
    solved = np.zeros_like(wanted)
    for halving in range(1, _HALVINGS + 1):
        solved += np.sign(wanted - _implied_correlation(coefficients, solved)) / 2**halving
    np.fill_diagonal(solved, 1)
    cholesky, failed = torch.linalg.cholesky_ex(torch.from_numpy(solved))
    miss = np.abs(_implied_correlation(coefficients, solved) - wanted).max()
    if failed or miss > _CORRELATION_TOLERANCE:
        raise ValueError(
            "No normal copula gives these marginals this correlation. It must be positive "
            "definite, and skewed marginals cannot reach every value; weaken it."
        )
    return cholesky


def _checked_correlation(correlation: Any, marginals: int) -> np.ndarray:
    """Return `correlation` as an array, and refuse one that is no correlation of the marginals."""
    matrix = as_tensor("correlation", correlation).numpy()
    size = len(matrix) if matrix.ndim == 2 else 0
    if matrix.shape != (size, size) or marginals not in (1, size):
        raise ValueError(
            f"`correlation` must be square with a row a marginal, but has shape "
            f"{list(matrix.shape)} for {marginals} marginals."
        )
    if not (np.allclose(matrix, matrix.T, atol=1e-5) and np.allclose(matrix.diagonal(), 1)):
        raise ValueError("`correlation` must be symmetric with a unit diagonal, not a covariance.")
    return matrix


def _hermite_coefficients(table: np.ndarray, is_correlated: np.ndarray) -> np.ndarray:
    """Return the coefficients [terms, marginals] of each standardised marginal, from k = 1 on.

    For the marginal X = F⁻¹(Φ(z)), the k-th is E[X·Heₖ(z)] / √k!, over the standard deviation of X.
    A marginal that `is_correlated` is refused if it has no finite variance.
    """
    grid_masses = np.exp(-(_GRID**2) / 2) / math.sqrt(2 * math.pi) / _STEPS
    centered = table - grid_masses @ table
    variance_terms = grid_masses[:, None] * centered**2
    far_variance = variance_terms[np.abs(_GRID) > _FAR_TAIL].sum(0)
    is_heavy = far_variance > _MOST_VARIANCE_IN_FAR_TAIL * variance_terms.sum(0)
    if (is_heavy & is_correlated).any():
        raise ValueError(
            "A correlated marginal has no finite variance, so its correlation is not defined. "
            "Write the copula with CustomNoise."
        )
    terms = [
        (grid_masses * special.eval_hermitenorm(k, _GRID) / math.sqrt(math.factorial(k))) @ centered
        for k in range(1, _HERMITE_TERMS + 1)
    ]
    coefficients = np.stack(terms) / np.linalg.norm(terms, axis=0)
    # Leaving out the negligible terms saves much time on a large matrix.
    last_needed = np.flatnonzero(np.abs(coefficients).max(1) > _NEGLIGIBLE_COEFFICIENT)[-1]
    return coefficients[: last_needed + 1]


def _implied_correlation(coefficients: np.ndarray, r: np.ndarray) -> np.ndarray:
    """Return ρ = Σ aₖ·bₖ·rᵏ for each pair of marginals, by Horner's rule."""
    rho = np.zeros_like(r)
    for term in coefficients[::-1]:
        rho = (rho + np.outer(term, term)) * r
    return rho
