"""Correlated noise with given marginals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from scipy import interpolate, special
from torch import Tensor
from torch.distributions import Distribution

from lightning_reliability.noise.base import (
    AffineMap,
    Noise,
    NoiseMap,
    as_tensor,
    configurable,
    flat,
)
from lightning_reliability.noise.marginals import quantiles

# The tables reach a probability of 1e-197 in each tail.
_REACH = 30
_STEPS = 32
_GRID = np.linspace(-_REACH, _REACH, 2 * _REACH * _STEPS + 1)
_HERMITE_TERMS = 24


@dataclass(frozen=True)
class _Copula:
    """What all inputs share: the Cholesky factor, and cubic pieces [4, steps, 1 or dim]."""

    factor: Tensor | None
    pieces: Tensor

    def __call__(self, u: Tensor) -> Tensor:
        z = u if self.factor is None else u @ self.factor.T
        z = z.clamp(-_REACH, _REACH)
        steps, columns = self.pieces.shape[1:]
        step = (z.detach().nan_to_num() * _STEPS).floor().clamp(max=_REACH * _STEPS - 1)
        offset = z - step / _STEPS
        place = (step.long() + steps // 2) * columns + torch.arange(columns, device=u.device)
        cubic, square, linear, constant = (part.take(place) for part in self.pieces)
        return ((cubic * offset + square) * offset + linear) * offset + constant


@dataclass
class NatafMap(NoiseMap):
    place: AffineMap
    copula: _Copula

    @property
    def dim(self) -> int:
        return self.place.dim

    def __call__(self, u: Tensor) -> Tensor:
        return self.place(self.copula(u))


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
        given = self.marginals if isinstance(self.marginals, Sequence) else [self.marginals]
        if not given or not all(isinstance(m, Distribution) and not m.event_shape for m in given):
            raise TypeError(
                "`marginals` must be a torch.distributions distribution of scalars, or a sequence "
                f"of them, got {self.marginals!r}."
            )
        table = np.hstack([quantiles(m, _GRID).reshape(len(_GRID), -1) for m in given])
        table = _rising(table)
        factor = None if self.correlation is None else _copula_factor(table, self.correlation)
        pieces = torch.from_numpy(_cubic_pieces(table))
        object.__setattr__(self, "_copula", _Copula(factor, pieces))

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        center, copula = flat(inputs), self._copula
        size = copula.pieces.shape[2] if copula.factor is None else len(copula.factor)
        if size not in (1, center.shape[-1]):
            raise ValueError(
                f"The Nataf noise has {size} coordinates, but an input has {center.shape[-1]}. "
                "Give one marginal, and one row of the correlation, for each."
            )
        cholesky = None if copula.factor is None else copula.factor.to(center)
        return NatafMap(AffineMap(center, factor), _Copula(cholesky, copula.pieces.to(center)))


def _rising(table: np.ndarray) -> np.ndarray:
    """Keep the far ends, where quantile routines overflow or give up, finite and in order."""
    middle = len(table) // 2
    table = table.clip(-1e30, 1e30)
    upper, lower = np.fmax.accumulate(table[middle:]), np.fmin.accumulate(table[middle::-1])
    return np.vstack([lower[:0:-1], upper])


def _cubic_pieces(table: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.ascontiguousarray(interpolate.PchipInterpolator(_GRID, table).c)


def _copula_factor(table: np.ndarray, correlation: Tensor | Sequence[Sequence[float]]) -> Tensor:
    """Solve ρ = Σ a·b·r^k for the copula's r, with a and b the marginals' Hermite coefficients."""
    wanted = as_tensor("correlation", correlation).numpy()
    size = len(wanted) if wanted.ndim == 2 else 0
    if wanted.shape != (size, size) or table.shape[1] not in (1, size):
        raise ValueError(
            f"`correlation` must be square with a row a marginal, but has shape "
            f"{list(wanted.shape)} for {table.shape[1]} marginals."
        )
    if not (np.allclose(wanted, wanted.T, atol=1e-5) and np.allclose(wanted.diagonal(), 1)):
        raise ValueError("`correlation` must be symmetric with a unit diagonal, not a covariance.")
    density = np.exp(-(_GRID**2) / 2) / math.sqrt(2 * math.pi) / _STEPS
    centered = table - density @ table
    energy = density[:, None] * centered**2
    correlated = (wanted != np.eye(size)).any(1)
    if ((energy[np.abs(_GRID) > 9].sum(0) > 0.01 * energy.sum(0)) & correlated).any():
        raise ValueError(
            "A correlated marginal has no finite variance, so its correlation is not defined. "
            "Write the copula with CustomNoise."
        )
    terms = [
        (density * special.eval_hermitenorm(k, _GRID) / math.sqrt(math.factorial(k))) @ centered
        for k in range(1, _HERMITE_TERMS + 1)
    ]
    coefficients = np.stack(terms) / np.linalg.norm(terms, axis=0)
    # Terms that change no correlation are left out, which matters for a large matrix.
    coefficients = coefficients[: np.flatnonzero(np.abs(coefficients).max(1) > 1e-4)[-1] + 1]

    def implied(r: np.ndarray) -> np.ndarray:
        total = np.zeros_like(r)
        for row in coefficients[::-1]:
            total = (total + np.outer(row, row)) * r
        return total

    solved = np.zeros_like(wanted)
    for halving in range(1, 25):
        solved += np.sign(wanted - implied(solved)) / 2**halving
    np.fill_diagonal(solved, 1)
    factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(solved))
    if failed or np.abs(implied(solved) - wanted).max() > 1e-3:
        raise ValueError(
            "No normal copula gives these marginals this correlation. It must be positive "
            "definite, and skewed marginals cannot reach every value; weaken it."
        )
    return factor
