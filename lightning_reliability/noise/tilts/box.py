"""The tilts of uniform noise, which are truncated exponential laws."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.noise.independent import BoxMap, inside_bounds, standard_bounds
from lightning_reliability.noise.tilts.atoms import with_atoms
from lightning_reliability.noise.tilts.family import Family, Moments, Sampler
from lightning_reliability.tensors.randomness import Randomness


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
        return with_atoms(inner, self.log_masses, low=-1.0, high=1.0, theta=theta).moments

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
            law = with_atoms(inner, self.log_masses, low=-1.0, high=1.0, theta=precise)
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


def box_family(noise: BoxMap) -> BoxTilts:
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
