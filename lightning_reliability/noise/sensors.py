"""Noise whose size depends on the signal: of microphones, cameras, radar and MRI."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from lightning_reliability.errors import check_between, check_choice
from lightning_reliability.noise.base import (
    ELEMENTWISE,
    AffineMap,
    Noise,
    NoiseMap,
    NoiseTraits,
    Pair,
    Parameter,
    as_tensor,
    check_extent,
    configurable,
    extent,
    flat,
    spread,
    units,
)
from lightning_reliability.noise.independent import symmetric
from lightning_reliability.noise.poisson import Poisson

# The power falls as this power of the frequency.
_COLORS = {"white": 0, "pink": 1, "brown": 2}


@dataclass
class ColoredMap(NoiseMap):
    """White noise, filtered along the last axis of `steps` values."""

    place: AffineMap
    steps: int
    exponent: int

    @property
    def dim(self) -> int:
        return self.place.dim

    def __call__(self, u: Tensor) -> Tensor:
        frequency = torch.fft.fftfreq(self.steps, device=u.device, dtype=u.dtype).abs()
        gain = frequency.pow(-self.exponent / 2).nan_to_num(posinf=0.0)
        gain = (gain / gain.square().mean().sqrt())[: self.steps // 2 + 1]
        spectrum = torch.fft.rfft(u.unflatten(-1, (-1, self.steps)))
        return self.place(torch.fft.irfft(spectrum * gain, self.steps).flatten(-2))


@configurable
@dataclass(frozen=True, eq=False)
class GaussianSNR(Noise):
    """Normal noise whose root mean square is the input's own over 10^(db / 20).

    Zeros at the end of the last axis are padding: they neither count nor get noise.

    Args:
        db: The ratio of signal to noise, in decibels.
        color: `"pink"` and `"brown"` fall by 3 and 6 dB an octave, along the last axis.
    """

    db: float
    color: Literal["white", "pink", "brown"] = "white"

    def __post_init__(self) -> None:
        check_between("db", self.db, -math.inf)
        check_choice("color", self.color, _COLORS)

    @property
    def _traits(self) -> NoiseTraits:
        return NoiseTraits(padding="zeros" if self.color == "white" else None)

    def _layout_doubt(self, inputs: Tensor) -> str | None:
        if inputs.ndim != 3 or inputs.shape[1] <= inputs.shape[2]:
            return None
        is_padded = bool((inputs[:, -1] == 0).all(1).any())
        if self.color == "white" and not is_padded:
            return None  # No axis matters then.
        return (
            "GaussianSNR takes the last axis for time, but inputs of shape "
            f"{list(inputs.shape[1:])} seem to have the layout [time, channels]. Its colour and "
            "its padding would then run along the channels. Move time to the last axis in the "
            "loader."
        )

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        x, steps = flat(inputs), inputs.shape[-1]
        sounding = (x.view(len(x), -1, steps) != 0).any(1, keepdim=True)
        kept = (sounding.flip(-1).cumsum(-1).flip(-1) > 0).repeat(1, 1, x.shape[-1] // steps)
        power = x.square().sum(-1, keepdim=True) / kept.sum(-1, keepdim=True).clamp(min=1)
        place = AffineMap(x, (power + 1e-36).sqrt() * kept * 10 ** (-self.db / 20))
        if self.color == "white":
            return symmetric(place, factor, "clip", laplace=False)
        if steps < 2:
            raise ValueError(f"{self.color} noise runs along the last axis, which has one value.")
        return ColoredMap(replace(place, scale=place.scale * factor), steps, _COLORS[self.color])


@configurable
@dataclass(frozen=True, eq=False)
class _WithStd(Noise):
    std: Parameter
    bounds: Pair | None = None
    _: KW_ONLY
    normalization: Pair | None = None

    _traits = ELEMENTWISE

    def __post_init__(self) -> None:
        check_extent("std", self.std, self.bounds, self.normalization)


@configurable
@dataclass(frozen=True, eq=False)
class Speckle(_WithStd):
    """`x + x·N(0, std²)`.

    Args:
        std: The noise as a share of each value.
        bounds: The range `(low, high)` that values are clipped to.
        normalization: The `(mean, std)` that the loader has applied, as in `Uniform`.
    """

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        place = extent("std", self.std, self.bounds, self.normalization, inputs)
        mean, std = units(self.normalization, inputs)
        place.scale = place.scale * (place.center * std + mean).abs()
        return symmetric(place, factor, "clip", laplace=False)


@dataclass
class ShotMap(NoiseMap):
    """`place` puts a count where it belongs. With `read_noise`, in counts, the latent doubles."""

    place: AffineMap
    rate: Tensor
    law: Poisson
    read_noise: Tensor | None

    @property
    def dim(self) -> int:
        return self.place.dim * (1 + (self.read_noise is not None))

    def __call__(self, u: Tensor) -> Tensor:
        z = u[..., : self.place.dim]
        counts = self.law.quantile(z.detach())
        if torch.is_grad_enabled():
            # The gradient is that of a smooth law with the same first three moments.
            root = (self.rate + 1e-12).sqrt() if self.rate.requires_grad else self.law.root
            slope = root.addcmul(z.detach(), root.clamp(max=1), value=1 / 3)
            smooth = self.rate.addcmul(slope, z)
            counts = counts + (smooth - smooth.detach())
        if self.read_noise is not None:
            counts = counts + self.read_noise * u[..., self.place.dim :]
        return self.place(counts)


@configurable
@dataclass(frozen=True, eq=False)
class Shot(Noise):
    """`Poisson(x·photons) / photons + N(0, read_std²)`. A multiple multiplies its deviation.

    Args:
        photons: The count at a value of one.
        read_std: The sensor's own normal noise.
        bounds: The range `(low, high)` that values are clipped to.
        normalization: The `(mean, std)` that the loader has applied, as in `Uniform`.
    """

    photons: Parameter
    read_std: Parameter = 0
    bounds: Pair | None = None
    _: KW_ONLY
    normalization: Pair | None = None

    _traits = ELEMENTWISE

    def __post_init__(self) -> None:
        check_extent("read_std", self.read_std, self.bounds, self.normalization)
        photons = as_tensor("photons", self.photons)
        if not (photons.isfinite() & (photons > 0)).all():
            raise ValueError(f"`photons` must be finite and positive, got {self.photons!r}.")

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        # Light cannot be negative, which the check of the bounds explains best.
        extent("read_std", 0, (0, math.inf), self.normalization, inputs)
        place = extent("read_std", self.read_std, self.bounds, self.normalization, inputs)
        mean, std = units(self.normalization, inputs)
        photons = spread("photons", self.photons, inputs) / factor.square()
        rate = (place.center * std + mean).clamp(min=0) * photons
        reads = bool(as_tensor("read_std", self.read_std).any())
        read_noise = place.scale * std * factor * photons if reads else None
        dark = torch.zeros_like(rate) - mean / std
        place = replace(place, center=dark, scale=1 / (photons * std))
        return ShotMap(place, rate, Poisson.of(rate), read_noise)


@dataclass
class RicianMap(NoiseMap):
    signal: AffineMap
    place: AffineMap

    @property
    def dim(self) -> int:
        return 2 * self.signal.dim

    def __call__(self, u: Tensor) -> Tensor:
        real, imaginary = u.chunk(2, -1)
        power = self.signal(real).square() + (self.signal.scale * imaginary).square()
        return self.place((power + 1e-30).sqrt())


@configurable
@dataclass(frozen=True, eq=False)
class Rician(_WithStd):
    """The magnitude `√((x + n₁)² + n₂²)` of an MRI signal.

    Args:
        std: Of the normal n₁ and n₂.
        bounds: The range `(low, high)` that values are clipped to.
        normalization: The `(mean, std)` that the loader has applied, as in `Uniform`.
    """

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        extent("std", 0, (0, math.inf), self.normalization, inputs)  # No magnitude is negative.
        place = extent("std", self.std, self.bounds, self.normalization, inputs)
        mean, std = (each.expand_as(place.center) for each in units(self.normalization, inputs))
        signal = AffineMap(place.center * std + mean, place.scale * std * factor)
        return RicianMap(signal, replace(place, center=-mean / std, scale=1 / std))
