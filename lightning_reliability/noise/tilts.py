"""Exponential tilts q(t) = noise(t)·exp(θ·t - ψ(θ)), which factorise over the coordinates t.

Uniform and Gaussian noise are tilted in the input itself, up to scale. Any other noise is tilted in
its latent, where a tilt is a shift.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.noise.ball import BallMap
from lightning_reliability.noise.base import AffineMap, NoiseMap
from lightning_reliability.noise.independent import (
    BoxMap,
    SymmetricMap,
    inside_bounds,
    standard_bounds,
)
from lightning_reliability.tensors import normal
from lightning_reliability.tensors.randomness import Randomness
from lightning_reliability.tensors.rows import Rows, pick


class Moments(NamedTuple):
    """ψ, and the mean and variance of t, for each coordinate of θ [inputs, tilts, dim]."""

    log_mgf: Tensor
    mean: Tensor
    variance: Tensor


class Sampler(Rows, ABC):
    """Tilted laws as increasing maps of a standard normal. Tensors are [inputs, tilts, 1, dim]."""

    @abstractmethod
    def __call__(self, z: Tensor) -> Tensor:
        """Coordinates for latents [inputs, tilts, samples, dim]."""

    def with_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates, and the derivative of each in its own latent."""
        with torch.enable_grad():
            leaf = z.detach().requires_grad_()
            t = self(leaf)
        (slope,) = torch.autograd.grad(t, leaf, torch.ones_like(t))
        return t.detach(), slope.nan_to_num(0.0, 0.0, 0.0)

    def mirrored(self, random: Randomness, *shape: int) -> Tensor:
        """Draws of `shape` in antithetic pairs: twice the samples, the mirror images last."""
        z = random.normal(*shape)
        return self(torch.cat([z, -z], 2))

    def pick(self, index: Tensor) -> Sampler:
        """The tilts `index` [inputs, j] of each input."""
        return self._mapped(lambda values: pick(values, index))

    def for_samples(self) -> Sampler:
        """With the axis that parameters [inputs, tilts, dim] lack."""
        return self._mapped(lambda values: values[:, :, None])

    def _mapped(self, change: Callable[[Tensor], Tensor]) -> Sampler:
        return type(self)(*(v if v is None else change(v) for v in vars(self).values()))


@dataclass
class Family(Rows, ABC):
    """The tilts of one noise. `to_input` maps coordinates t to noisy inputs."""

    to_input: NoiseMap
    # The largest |θ| that the sampler resolves.
    limit: ClassVar[float]

    @abstractmethod
    def moments(self, theta: Tensor) -> Moments: ...

    @abstractmethod
    def sampler(self, theta: Tensor) -> Sampler: ...

    def at_rest(self, like: Tensor) -> Moments:
        """The noise's own, at the cost of one tilt, in the shape of `like` [inputs, tilts, dim]."""
        moments = self.moments(like.new_zeros(1, 1, like.shape[-1]))
        return Moments(*(each.expand_as(like) for each in moments))

    def untilted(self, z: Tensor) -> Tensor:
        """The coordinates of plain draws, for latents [inputs, samples, dim]."""
        return self.sampler(z.new_zeros(1, 1, z.shape[-1]))(z[:, None])[:, 0]

    def resolved(self, theta: Tensor) -> Tensor:
        """The nearest θ that the sampler draws from exactly."""
        return theta

    def least_rate(self, divergence: Tensor) -> Tensor:
        """How low -ln p can be for a flat boundary, given the KL of the tilt that meets it."""
        return divergence


def tilts_exactly(noise: NoiseMap) -> bool:
    """Whether a linear score stays linear in the coordinates that are tilted."""
    return isinstance(noise, BoxMap) or (isinstance(noise, SymmetricMap) and not noise.laplace)


def tilt_family(noise: NoiseMap) -> Family:
    if isinstance(noise, BoxMap):
        return _box_family(noise)
    if isinstance(noise, SymmetricMap) and not noise.laplace and noise.place.low is not None:
        return _bounded_normal_family(noise)
    return BallShifts(noise) if isinstance(noise, BallMap) else Shifts(noise)


@dataclass
class _Shifted(Sampler):
    theta: Tensor

    def __call__(self, z: Tensor) -> Tensor:
        return z + self.theta


@dataclass
class Shifts(Family):
    """N(θ, I) in the noise's own latent."""

    limit = 60.0

    def moments(self, theta: Tensor) -> Moments:
        return Moments(theta * theta / 2, theta, torch.ones_like(theta))

    def sampler(self, theta: Tensor) -> Sampler:
        return _Shifted(theta).for_samples()


@dataclass
class BallShifts(Shifts):
    """Only the latent's direction counts on a ball, and a shift pays for its length too."""

    to_input: BallMap

    def least_rate(self, divergence: Tensor) -> Tensor:
        half = self.to_input.moving.sum((1, 2)) / 2
        return half * (divergence / half).log1p()


def _with_atoms(
    inner: Moments, log_masses: Tensor, low: Tensor | float, high: Tensor | float, theta: Tensor
) -> tuple[Moments, Tensor]:
    """Join the continuous part with point masses at both ends; also the three tilted shares."""
    at_low, between, at_high = log_masses.to(theta.dtype).split(1, dim=1)
    parts = torch.stack([at_low + theta * low, between + inner.log_mgf, at_high + theta * high])
    log_mgf = parts.logsumexp(0)
    shares = (parts - log_mgf).exp()
    mean = shares[0] * low + shares[1] * inner.mean + shares[2] * high
    variance = shares[0] * (low - mean) ** 2 + shares[2] * (high - mean) ** 2
    variance += shares[1] * (inner.variance + (inner.mean - mean) ** 2)
    return Moments(log_mgf, mean, variance), shares


@dataclass
class _TruncatedExponential(Sampler):
    """t = end + ln(1 - mass·v) / θ, where v is the probability counted from the favoured end."""

    end: Tensor
    inverse_theta: Tensor
    minus_mass: Tensor
    # dt/dz is slope·exp(-z²/2) / (1 - mass·v).
    slope: Tensor
    # Under clipping: the share of the favoured end's atom, and one over the continuous share.
    atom: Tensor | None
    stretch: Tensor | None

    # This is the hot path, so it works in place and differentiates by hand.

    def __call__(self, z: Tensor) -> Tensor:
        return self._place(self._inner((z * self.end).mul_(math.sqrt(0.5)).erfc_().mul_(0.5)))

    def with_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        w = (z * self.end).mul_(math.sqrt(0.5))
        inner = self._inner(w.erfc().mul_(0.5))
        slope = w.square_().clamp_(max=60).neg_().exp_().div_(inner + 1).mul_(self.slope)
        if self.atom is not None:
            slope.mul_((inner < 0) & (inner > self.minus_mass))
        return self._place(inner), slope

    def mirrored(self, random: Randomness, *shape: int) -> Tensor:
        if self.atom is not None:
            return super().mirrored(random, *shape)
        words, middle = random.words(*shape), 1 + self.minus_mass / 2
        pairs = words.new_empty(*shape[:2], 2, *shape[2:])
        for half, sign in enumerate((1, -1)):
            torch.addcmul(middle, words, self.minus_mass, value=sign / 2**32, out=pairs[:, :, half])
        t = pairs.flatten(2, 3).log_()
        return torch.addcmul(self.end, t, self.inverse_theta, out=t).clamp_(-1, 1)

    def _inner(self, v: Tensor) -> Tensor:
        if self.atom is not None and self.stretch is not None:
            v.sub_(self.atom).mul_(self.stretch).clamp_(0, 1)
        return v.mul_(self.minus_mass)

    def _place(self, inner: Tensor) -> Tensor:
        return inner.log1p_().mul_(self.inverse_theta).add_(self.end)


@dataclass
class BoxTilts(Family):
    """Uniform t in [-1, 1]. Clipping adds atoms at the ends: `log_masses` is [inputs, 3, dim]."""

    log_masses: Tensor | None = None
    limit = 1e5

    def moments(self, theta: Tensor) -> Moments:
        inner = _uniform_moments(theta)
        if self.log_masses is None:
            return inner
        return _with_atoms(inner, self.log_masses, -1.0, 1.0, theta)[0]

    def resolved(self, theta: Tensor) -> Tensor:
        return theta.abs().clamp_(min=_least_rate(theta)).copysign_(theta)

    def sampler(self, theta: Tensor) -> Sampler:
        end = torch.ones_like(theta).copysign(theta)
        rate = theta.abs().clamp_(min=_least_rate(theta))
        minus_mass = (-2 * rate).expm1_().clamp_(min=torch.finfo(theta.dtype).eps * 2 - 1)
        slope = minus_mass / rate / -math.sqrt(2 * math.pi)
        atom = stretch = None
        if self.log_masses is not None:
            wide = theta.double()
            shares = _with_atoms(_uniform_moments(wide), self.log_masses, -1.0, 1.0, wide)[1]
            atom = torch.where(end > 0, shares[2], shares[0]).to(theta.dtype)
            stretch = (1 / shares[1].clamp(min=1e-30)).to(theta.dtype)
            slope = slope * stretch
        return _TruncatedExponential(
            end, end / rate, minus_mass, slope, atom, stretch
        ).for_samples()


def _least_rate(theta: Tensor) -> float:
    """From here on ln(1 - mass·v) / θ resolves t without `log1p`, which is thrice as slow."""
    return 1e-8 if theta.dtype == torch.float64 else 2e-3


def _uniform_moments(theta: Tensor) -> Moments:
    """ψ = ln(sinh θ / θ) and its derivatives."""
    # Near zero the formulas cancel, so they are taken at a small rate and scaled as ψ = cθ².
    rate = theta.abs().clamp_(min=1e-3 if theta.dtype == torch.float64 else 0.1)
    inverse = rate.reciprocal()
    # By exp, which is several times as fast as tanh. The cap keeps it from subnormal numbers.
    half = torch.rsub(rate.clamp(max=20).mul_(-2).exp_(), 0.5, alpha=0.5)
    coth, ratio = half.reciprocal().sub_(1), theta * inverse
    log_mgf = rate.add_(half.mul_(inverse).log_()).mul_(ratio).mul_(ratio)
    mean = ratio.mul_(torch.sub(coth, inverse, out=half))
    variance = inverse.square_().addcmul_(coth, coth, value=-1).add_(1)
    return Moments(log_mgf, mean, variance)


def _box_family(noise: BoxMap) -> BoxTilts:
    box = noise.box
    if not noise.clipped:
        return BoxTilts(box)
    low, high = standard_bounds(box)
    below, above = ((1 + low) / 2).clamp(min=0), ((1 - high) / 2).clamp(min=0)
    return BoxTilts(inside_bounds(box), torch.cat([below, 1 - below - above, above], 1).log())


@dataclass
class _BoundedNormal(Sampler):
    """t = θ + side·Φ⁻¹(offset + slope·Φ(side·z)), mirrored so that θ >= 0 and tails stay exact."""

    theta: Tensor
    side: Tensor
    offset: Tensor
    slope: Tensor
    low: Tensor
    high: Tensor

    def __call__(self, z: Tensor) -> Tensor:
        share = torch.addcmul(self.offset, self.slope, normal.cdf(self.side * z))
        t = torch.addcmul(self.theta, self.side, normal.quantile(share))
        return t.clamp(self.low, self.high).to(z.dtype)


@dataclass
class BoundedNormalTilts(Family):
    """Standard normal t in [low, high], with `log_masses` on the atoms and the density between."""

    low: Tensor
    high: Tensor
    log_masses: Tensor
    limit = 30.0

    def moments(self, theta: Tensor) -> Moments:
        return Moments(*(part.to(theta.dtype) for part in self._tilted(theta.double())[0]))

    def sampler(self, theta: Tensor) -> Sampler:
        theta = theta.double()
        side, start, mass = self._window(theta)
        shares = self._tilted(theta)[1]
        slope = mass / shares[1].clamp(min=1e-200)
        offset = normal.cdf(start) - slope * torch.where(side > 0, shares[0], shares[2])
        parts = torch.broadcast_tensors(theta, side, offset, slope, self.low, self.high)
        return _BoundedNormal(*parts).for_samples()

    def _window(self, theta: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The side of θ, and the start and mass of [low, high] under N(θ, 1) once mirrored."""
        side = torch.ones_like(theta).copysign(theta)
        first, second = side * (self.low - theta), side * (self.high - theta)
        start, end = torch.minimum(first, second), torch.maximum(first, second)
        return side, start, (normal.cdf(end) - normal.cdf(start)).clamp(min=1e-300)

    def _tilted(self, theta: Tensor) -> tuple[Moments, Tensor]:
        mass = self._window(theta)[2]
        low, high = self.low - theta, self.high - theta
        at_low, at_high = normal.log_pdf(low).exp() / mass, normal.log_pdf(high).exp() / mass
        shift = at_low - at_high
        variance = (1 + low * at_low - high * at_high - shift**2).clamp(min=1e-12)
        inner = Moments(theta**2 / 2 + mass.log(), theta + shift, variance)
        return _with_atoms(inner, self.log_masses, self.low, self.high, theta)


def _bounded_normal_family(noise: SymmetricMap) -> BoundedNormalTilts:
    place: AffineMap = noise.place
    # Past this a bound is never met, even by the strongest tilt.
    far = 2 * BoundedNormalTilts.limit
    low, high = (end.clamp(-far, far) for end in standard_bounds(place))
    if noise.tails is None:
        parts = [torch.special.log_ndtr(low), 0 * low, torch.special.log_ndtr(-high)]
    else:
        none = torch.full_like(low, -math.inf)
        parts = [none, -(normal.cdf(high) - normal.cdf(low)).log(), none]
    return BoundedNormalTilts(place, low, high, torch.cat(parts, 1))
