"""Exponential tilts of a noise, from which importance sampling draws.

A `Family` writes a noisy input as a function of independent coordinates t, each with a density f.
The tilt by θ has the density q(t) = f(t)·exp(θ·t - ψ(θ)), where ψ(θ) = ln E[exp(θ·t)] under f. The
mean and the variance of t under q are ψ'(θ) and ψ''(θ). A `Sampler` draws from q, as a function of
a standard normal z.

Uniform and Gaussian noise are tilted in the input itself, up to scale. Any other noise is tilted in
its latent, where a tilt is a shift. Noise that is clipped has atoms, which are point masses at its
two bounds.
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
from lightning_reliability.noise.base import NoiseMap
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
    """The moments of tilted laws, for each coordinate of θ [inputs, tilts, dim].

    Attributes:
        log_mgf: ψ(θ), the logarithm of the moment-generating function.
        mean: The mean of t under the tilt.
        variance: The variance of t under the tilt.
    """

    log_mgf: Tensor
    mean: Tensor
    variance: Tensor


class Sampler(Rows, ABC):
    """Tilted laws as increasing maps of a standard normal. Tensors are [inputs, tilts, 1, dim]."""

    @abstractmethod
    def __call__(self, z: Tensor) -> Tensor:
        """Map standard normal z [inputs, tilts, samples, dim] to coordinates t of that shape."""

    def with_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the coordinates t, and the derivative dt/dz of each in its own z."""
        with torch.enable_grad():
            leaf = z.detach().requires_grad_()
            t = self(leaf)
        (slope,) = torch.autograd.grad(t, leaf, torch.ones_like(t))
        return t.detach(), slope.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)

    def mirrored(self, random: Randomness, *shape: int) -> Tensor:
        """Draw antithetic pairs of coordinates, for a `shape` of [inputs, tilts, pairs, dim].

        The result has two samples for each pair, with all the mirror images last.
        """
        z = random.normal(*shape)
        return self(torch.cat([z, -z], 2))

    def pick(self, index: Tensor) -> Sampler:
        """Return the sampler of each input's tilts `index` [inputs, chosen]."""
        return self._with_each_parameter(lambda parameter: pick(parameter, index))

    def with_sample_axis(self) -> Sampler:
        """Return the sampler with an axis of samples added to parameters [inputs, tilts, dim]."""
        return self._with_each_parameter(lambda parameter: parameter[:, :, None])

    def _with_each_parameter(self, change: Callable[[Tensor], Tensor]) -> Sampler:
        """Return a copy in which every tensor has gone through `change`."""
        changed = [None if field is None else change(field) for field in vars(self).values()]
        return type(self)(*changed)


@dataclass
class Family(Rows, ABC):
    """All the tilts of one noise.

    Attributes:
        to_input: The map from coordinates t to noisy inputs.
        largest_theta: The largest |θ| that the sampler resolves.
    """

    to_input: NoiseMap
    largest_theta: ClassVar[float]

    @abstractmethod
    def moments(self, theta: Tensor) -> Moments:
        """Return the moments under the tilts θ [inputs, tilts, dim]."""

    @abstractmethod
    def sampler(self, theta: Tensor) -> Sampler:
        """Return the sampler of the tilts θ [inputs, tilts, dim]."""

    def untilted_moments(self, like: Tensor) -> Moments:
        """Return the moments at θ = 0, computed once and expanded to the shape of `like`."""
        moments = self.moments(like.new_zeros(1, 1, like.shape[-1]))
        return Moments(*(moment.expand_as(like) for moment in moments))

    def untilted(self, z: Tensor) -> Tensor:
        """Map standard normal z [inputs, samples, dim] to the coordinates of plain draws."""
        sampler = self.sampler(z.new_zeros(1, 1, z.shape[-1]))
        return sampler(z[:, None])[:, 0]

    def resolved(self, theta: Tensor) -> Tensor:
        """Return the nearest θ that the sampler draws from exactly."""
        return theta

    def least_rate(self, divergence: Tensor) -> Tensor:
        """Return how low -ln p can be for a flat boundary.

        Args:
            divergence: The Kullback-Leibler divergence of the tilt whose mean meets the boundary.
        """
        return divergence


def tilt_family(noise: NoiseMap) -> Family:
    """Return the family in which `noise` is tilted."""
    if isinstance(noise, BoxMap):
        return _box_family(noise)
    if isinstance(noise, SymmetricMap) and not noise.laplace and noise.to_input.low is not None:
        return _bounded_normal_family(noise)
    if isinstance(noise, BallMap):
        return BallShifts(noise)
    return Shifts(noise)


def tilts_exactly(noise: NoiseMap) -> bool:
    """Tell whether a score that is linear in the input is linear in the tilted coordinates too."""
    return isinstance(noise, BoxMap) or (isinstance(noise, SymmetricMap) and not noise.laplace)


# Shifts of the latent, which serve any noise


@dataclass
class Shifts(Family):
    """Tilts of the noise's own latent, each of which is N(θ, I). So ψ(θ) = θ² / 2."""

    largest_theta = 60.0

    def moments(self, theta: Tensor) -> Moments:
        return Moments(log_mgf=theta * theta / 2, mean=theta, variance=torch.ones_like(theta))

    def sampler(self, theta: Tensor) -> Sampler:
        return _ShiftSampler(theta).with_sample_axis()


@dataclass
class BallShifts(Shifts):
    """Shifts of the latent of a ball, where only the latent's direction counts.

    A shift pays for its length too, so its divergence D overstates -ln p. With n latents that move,
    -ln p can be as low as (n / 2)·ln(1 + 2D / n).
    """

    to_input: BallMap

    def least_rate(self, divergence: Tensor) -> Tensor:
        half_count = self.to_input.moving.sum((1, 2)) / 2
        return half_count * (divergence / half_count).log1p()


@dataclass
class _ShiftSampler(Sampler):
    """The sampler t = z + θ."""

    theta: Tensor

    def __call__(self, z: Tensor) -> Tensor:
        return z + self.theta


# Atoms, which both bounded families have


class _LawWithAtoms(NamedTuple):
    """A tilted law with an atom at each bound: its moments, and the masses of its three parts."""

    moments: Moments
    at_low: Tensor
    between: Tensor
    at_high: Tensor


def _with_atoms(
    inner: Moments, log_masses: Tensor, low: Tensor | float, high: Tensor | float, theta: Tensor
) -> _LawWithAtoms:
    """Tilt the mixture of an atom at `low`, a continuous part, and an atom at `high`.

    Args:
        inner: The moments of the continuous part alone, under the tilt.
        log_masses: The logarithms of the three parts' weights before the tilt, [inputs, 3, dim].
    """
    log_low, log_between, log_high = log_masses.to(theta.dtype).split(1, dim=1)
    log_tilted = torch.stack(
        [log_low + theta * low, log_between + inner.log_mgf, log_high + theta * high]
    )
    log_mgf = log_tilted.logsumexp(0)
    at_low, between, at_high = (log_tilted - log_mgf).exp().unbind()
    mean = at_low * low + between * inner.mean + at_high * high
    variance = at_low * (low - mean) ** 2 + at_high * (high - mean) ** 2
    variance += between * (inner.variance + (inner.mean - mean) ** 2)
    return _LawWithAtoms(Moments(log_mgf, mean, variance), at_low, between, at_high)


# Uniform noise, whose tilts are truncated exponential laws


@dataclass
class BoxTilts(Family):
    """Tilts of a t that is uniform on [-1, 1].

    Attributes:
        log_masses: Under clipping, the log masses at -1, between and at 1, [inputs, 3, dim].
    """

    log_masses: Tensor | None = None
    largest_theta = 1e5

    def moments(self, theta: Tensor) -> Moments:
        inner = _uniform_moments(theta)
        if self.log_masses is None:
            return inner
        return _with_atoms(inner, self.log_masses, low=-1.0, high=1.0, theta=theta).moments

    def untilted_moments(self, like: Tensor) -> Moments:
        if self.log_masses is not None:
            return super().untilted_moments(like)
        zeros = like.new_zeros(like.shape[-1])
        return Moments(*(moment.expand_as(like) for moment in (zeros, zeros, zeros + 1 / 3)))

    def untilted(self, z: Tensor) -> Tensor:
        if self.log_masses is not None:
            return super().untilted(z)
        return (z * math.sqrt(0.5)).erf_()

    def resolved(self, theta: Tensor) -> Tensor:
        return _resolved_size(theta).copysign_(theta)

    def sampler(self, theta: Tensor) -> Sampler:
        end = torch.copysign(theta.new_ones(()), theta)
        size = _resolved_size(theta)
        # The mass stays below one, so that ln(1 - mass·v) is finite at v = 1.
        minus_mass = _decay(size).sub_(1).clamp_(min=torch.finfo(theta.dtype).eps * 2 - 1)
        slope = (minus_mass / size).div_(-math.sqrt(2 * math.pi))
        atom = None
        stretch = None
        if self.log_masses is not None:
            precise = theta.double()
            inner = _uniform_moments(precise)
            law = _with_atoms(inner, self.log_masses, low=-1.0, high=1.0, theta=precise)
            atom = torch.where(end > 0, law.at_high, law.at_low).to(theta.dtype)
            stretch = (1 / law.between.clamp(min=1e-30)).to(theta.dtype)
            slope = slope * stretch
        sampler = _TruncatedExponential(
            end=end,
            inverse_theta=end / size,
            minus_mass=minus_mass,
            slope=slope,
            atom=atom,
            stretch=stretch,
        )
        return sampler.with_sample_axis()


def _box_family(noise: BoxMap) -> BoxTilts:
    """Return the tilts of uniform noise. Clipping turns what lies beyond a bound into its atom."""
    if not noise.clipped:
        return BoxTilts(noise.box)
    low, high = standard_bounds(noise.box)
    below = ((1 + low) / 2).clamp(min=0)
    above = ((1 - high) / 2).clamp(min=0)
    masses = torch.cat([below, 1 - below - above, above], 1)
    return BoxTilts(inside_bounds(noise.box), masses.log())


def _resolved_size(theta: Tensor) -> Tensor:
    """Return |θ|, raised to the least size at which a plain logarithm resolves t.

    For a weaker tilt, ln(1 - mass·v) / θ would need `log1p`, which is thrice as slow.
    """
    least_size = 1e-8 if theta.dtype == torch.float64 else 2e-3
    return theta.abs().clamp_(min=least_size)


def _decay(size: Tensor) -> Tensor:
    """Return exp(-2·size), which is several times as fast as `tanh` or `expm1`."""
    # The cap keeps it from subnormal numbers, which are slow.
    return size.clamp(max=20).mul_(-2 / math.log(2)).exp2_()


def _uniform_moments(theta: Tensor) -> Moments:
    """Return the moments of the uniform law on [-1, 1] under the tilt θ.

    With r = |θ| and h = (1 - exp(-2r)) / 2, so that coth r = 1 / h - 1, they are

        ψ = ln(sinh r / r) = r + ln(h / r)
        mean = sign(θ)·(coth r - 1 / r)
        variance = 1 / r² - coth² r + 1

    This is a hot path, so each result overwrites a tensor that is no longer needed.
    """
    # Near zero the formulas cancel. There they are taken at a small r, and scaled by θ / r as for
    # a quadratic ψ. Everywhere else that ratio is the sign of θ.
    least_r = 1e-3 if theta.dtype == torch.float64 else 0.1
    r = theta.abs().clamp_(min=least_r)
    inverse_r = r.reciprocal()
    ratio = theta * inverse_r
    h = torch.rsub(_decay(r), 0.5, alpha=0.5)
    coth = h.reciprocal().sub_(1)
    log_mgf = r.add_(h.mul_(inverse_r).log_()).mul_(ratio).mul_(ratio)
    mean = ratio.mul_(torch.sub(coth, inverse_r, out=h))
    variance = inverse_r.square_().addcmul_(coth, coth, value=-1).add_(1)
    return Moments(log_mgf, mean, variance)


@dataclass
class _TruncatedExponential(Sampler):
    """The sampler t = end + ln(1 - mass·v) / θ of a tilted uniform law.

    Here v = Φ(-end·z) is the probability counted from the end that the tilt favours. This is the
    hot path, so it works in place and differentiates by hand.

    Attributes:
        end: The favoured end of [-1, 1], which is the sign of θ.
        inverse_theta: 1 / θ.
        minus_mass: -mass, where mass = 1 - exp(-2|θ|).
        slope: The constant c in dt/dz = c·exp(-z² / 2) / (1 - mass·v).
        atom: Under clipping, the tilted mass of the atom at the favoured end.
        stretch: Under clipping, one over the tilted mass between the atoms.
    """

    end: Tensor
    inverse_theta: Tensor
    minus_mass: Tensor
    slope: Tensor
    atom: Tensor | None
    stretch: Tensor | None

    def __call__(self, z: Tensor) -> Tensor:
        v = (z * self.end).mul_(math.sqrt(0.5)).erfc_().mul_(0.5)
        return self._coordinates(self._minus_mass_times(v))

    def with_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        scaled_z = (z * self.end).mul_(math.sqrt(0.5))
        minus_mass_v = self._minus_mass_times(scaled_z.erfc().mul_(0.5))
        # This is exp(-z² / 2). The cap keeps it from subnormal numbers.
        bell = scaled_z.square_().clamp_(max=60).neg_().exp_()
        slope = bell.div_(minus_mass_v + 1).mul_(self.slope)
        if self.atom is not None:
            # On an atom, t does not move with z.
            slope.mul_((minus_mass_v < 0) & (minus_mass_v > self.minus_mass))
        return self._coordinates(minus_mass_v), slope

    def mirrored(self, random: Randomness, *shape: int) -> Tensor:
        if self.atom is not None:
            return super().mirrored(random, *shape)
        # Without atoms no normal is needed. A pair has v = 1/2 ± draw / 2³², and `pairs` gets the
        # 1 - mass·v of both.
        draws = random.int32_range(*shape)
        middle = 1 + self.minus_mass / 2
        pairs = draws.new_empty(*shape[:2], 2, *shape[2:])
        torch.addcmul(middle, draws, self.minus_mass, value=1 / 2**32, out=pairs[:, :, 0])
        torch.addcmul(middle, draws, self.minus_mass, value=-1 / 2**32, out=pairs[:, :, 1])
        logarithms = pairs.flatten(2, 3).log_()
        t = torch.addcmul(self.end, logarithms, self.inverse_theta, out=logarithms)
        return t.clamp_(-1, 1)

    def _minus_mass_times(self, v: Tensor) -> Tensor:
        """Turn v into -mass·v in place. Under clipping, v first becomes a share of what is between.

        The draws that fall on an atom then have v = 0 or v = 1.
        """
        if self.atom is not None and self.stretch is not None:
            v.sub_(self.atom).mul_(self.stretch).clamp_(0, 1)
        return v.mul_(self.minus_mass)

    def _coordinates(self, minus_mass_v: Tensor) -> Tensor:
        """Turn -mass·v into t in place."""
        return minus_mass_v.log1p_().mul_(self.inverse_theta).add_(self.end)


# Gaussian noise with bounds, whose tilts are shifted normal laws within the same bounds


class _MirroredBounds(NamedTuple):
    """The interval [low, high] as N(θ, 1) sees it, mirrored where θ < 0.

    A strong tilt then always leaves the interval in its lower tail, where floats are dense.

    Attributes:
        side: The sign of θ.
        start: The lower end of side·([low, high] - θ).
        mass: The chance that N(θ, 1) falls in [low, high].
    """

    side: Tensor
    start: Tensor
    mass: Tensor


@dataclass
class BoundedNormalTilts(Family):
    """Tilts of a standard normal t that is clipped or truncated to [low, high].

    Attributes:
        log_masses: The logarithms of the atom at `low`, of the factor on the normal density between
            the bounds, and of the atom at `high`, [inputs, 3, dim].
    """

    low: Tensor
    high: Tensor
    log_masses: Tensor
    largest_theta = 30.0

    def moments(self, theta: Tensor) -> Moments:
        precise = self._tilted_law(theta.double()).moments
        return Moments(*(moment.to(theta.dtype) for moment in precise))

    def sampler(self, theta: Tensor) -> Sampler:
        theta = theta.double()
        side, start, mass = self._mirrored_bounds(theta)
        law = self._tilted_law(theta)
        slope = mass / law.between.clamp(min=1e-200)
        first_atom = torch.where(side > 0, law.at_low, law.at_high)
        offset = normal.cdf(start) - slope * first_atom
        parameters = torch.broadcast_tensors(theta, side, offset, slope, self.low, self.high)
        return _BoundedNormal(*parameters).with_sample_axis()

    def _mirrored_bounds(self, theta: Tensor) -> _MirroredBounds:
        side = torch.ones_like(theta).copysign(theta)
        mirrored_low = side * (self.low - theta)
        mirrored_high = side * (self.high - theta)
        start = torch.minimum(mirrored_low, mirrored_high)
        end = torch.maximum(mirrored_low, mirrored_high)
        mass = (normal.cdf(end) - normal.cdf(start)).clamp(min=1e-300)
        return _MirroredBounds(side, start, mass)

    def _tilted_law(self, theta: Tensor) -> _LawWithAtoms:
        """Return the law under the tilt θ, whose continuous part is N(θ, 1) within the bounds.

        With a = low - θ, b = high - θ and Z = Φ(b) - Φ(a), that part has

            ψ = θ² / 2 + ln Z
            mean = θ + (φ(a) - φ(b)) / Z
            variance = 1 + (a·φ(a) - b·φ(b)) / Z - (mean - θ)²
        """
        mass = self._mirrored_bounds(theta).mass
        a = self.low - theta
        b = self.high - theta
        density_at_low = normal.log_pdf(a).exp() / mass
        density_at_high = normal.log_pdf(b).exp() / mass
        shift = density_at_low - density_at_high
        variance = (1 + a * density_at_low - b * density_at_high - shift**2).clamp(min=1e-12)
        inner = Moments(log_mgf=theta**2 / 2 + mass.log(), mean=theta + shift, variance=variance)
        return _with_atoms(inner, self.log_masses, self.low, self.high, theta)


def _bounded_normal_family(noise: SymmetricMap) -> BoundedNormalTilts:
    """Return the tilts of Gaussian noise that is clipped or truncated to its bounds."""
    low, high = standard_bounds(noise.to_input)
    # A bound further away than this is never met, even by the strongest tilt.
    farthest = 2 * BoundedNormalTilts.largest_theta
    low = low.clamp(-farthest, farthest)
    high = high.clamp(-farthest, farthest)
    if noise.tails is None:
        # Clipping turns each tail into an atom, and leaves the density between them as it is.
        log_masses = [torch.special.log_ndtr(low), 0 * low, torch.special.log_ndtr(-high)]
    else:
        # Truncation leaves no atoms, and scales the density up to a mass of one.
        no_atom = torch.full_like(low, -math.inf)
        log_masses = [no_atom, -(normal.cdf(high) - normal.cdf(low)).log(), no_atom]
    return BoundedNormalTilts(noise.to_input, low, high, torch.cat(log_masses, 1))


@dataclass
class _BoundedNormal(Sampler):
    """The sampler t = θ + side·Φ⁻¹(offset + slope·Φ(side·z)), clamped to [low, high].

    `side` is the sign of θ, as in `_MirroredBounds`. `offset` and `slope` send the draws that are
    not on an atom to the inside of the bounds. The others land beyond, and are clamped onto theirs.
    """

    theta: Tensor
    side: Tensor
    offset: Tensor
    slope: Tensor
    low: Tensor
    high: Tensor

    def __call__(self, z: Tensor) -> Tensor:
        probability = torch.addcmul(self.offset, self.slope, normal.cdf(self.side * z))
        t = torch.addcmul(self.theta, self.side, normal.quantile(probability))
        return t.clamp(self.low, self.high).to(z.dtype)
