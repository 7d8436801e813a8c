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
    as_tensor,
    configurable,
    flat,
)
from lightning_reliability.noise.independent import symmetric_map
from lightning_reliability.noise.parameters import (
    Pair,
    Parameter,
    check_parameters,
    checked_bounds,
    map_around,
    per_value,
    units_of,
)
from lightning_reliability.noise.poisson import Poisson

# At the frequency f, noise of each colour has a power in proportion to 1 / f^exponent.
_COLOR_EXPONENTS = {"white": 0, "pink": 1, "brown": 2}
# Neither light nor a magnitude can be negative.
_NOT_NEGATIVE = (0, math.inf)


@dataclass
class ColoredMap(NoiseMap):
    """The map of pink or brown noise, which filters the white latent along the inputs' last axis.

    Attributes:
        to_input: The map from noise of unit power to the noisy input.
        steps: The length of the last axis.
        exponent: The filter multiplies the power at the frequency f by 1 / f^exponent.
    """

    to_input: AffineMap
    steps: int
    exponent: int

    @property
    def dim(self) -> int:
        return self.to_input.dim

    def __call__(self, u: Tensor) -> Tensor:
        frequency = torch.fft.fftfreq(self.steps, device=u.device, dtype=u.dtype).abs()
        # The frequency zero gets no gain, and the mean square gain is one.
        gain = frequency.pow(-self.exponent / 2).nan_to_num(posinf=0.0)
        gain = gain / gain.square().mean().sqrt()
        spectrum = torch.fft.rfft(u.unflatten(-1, (-1, self.steps)))
        colored = torch.fft.irfft(spectrum * gain[: self.steps // 2 + 1], self.steps)
        return self.to_input(colored.flatten(-2))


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
        check_choice("color", self.color, _COLOR_EXPONENTS)

    @property
    def _traits(self) -> NoiseTraits:
        return NoiseTraits(padding="zeros" if self.color == "white" else None)

    def _layout_doubt(self, inputs: Tensor) -> str | None:
        if inputs.ndim != 3 or inputs.shape[1] <= inputs.shape[2]:
            return None
        is_padded = bool((inputs[:, -1] == 0).all(1).any())
        if self.color == "white" and not is_padded:
            return None  # Without colour and padding, it does not matter which axis is time.
        return (
            "GaussianSNR takes the last axis for time, but inputs of shape "
            f"{list(inputs.shape[1:])} seem to have the layout [time, channels]. Its colour and "
            "its padding would then run along the channels. Move time to the last axis in the "
            "loader."
        )

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        signal = flat(inputs)
        steps = inputs.shape[-1]
        unpadded = _before_trailing_zeros(signal, steps)
        length = unpadded.sum(-1, keepdim=True).clamp(min=1)
        power = signal.square().sum(-1, keepdim=True) / length
        # The tiny term keeps the slope of the root finite for silence.
        std = (power + 1e-36).sqrt() * unpadded * 10 ** (-self.db / 20)
        if self.color == "white":
            return symmetric_map(AffineMap(signal, std), factor)
        if steps < 2:
            raise ValueError(f"{self.color} noise runs along the last axis, which has one value.")
        return ColoredMap(AffineMap(signal, std * factor), steps, _COLOR_EXPONENTS[self.color])


def _before_trailing_zeros(signal: Tensor, steps: int) -> Tensor:
    """Return a mask of flat signals that holds up to the last step at which any channel sounds."""
    channels = signal.shape[-1] // steps
    sounding = (signal.view(len(signal), -1, steps) != 0).any(1, keepdim=True)
    sounds_now_or_later = sounding.flip(-1).cumsum(-1).flip(-1) > 0
    return sounds_now_or_later.repeat(1, 1, channels)


@configurable
@dataclass(frozen=True, eq=False)
class _WithStd(Noise):
    """The arguments that `Speckle` and `Rician` share."""

    std: Parameter
    bounds: Pair | None = None
    _: KW_ONLY
    normalization: Pair | None = None

    _traits = ELEMENTWISE

    def __post_init__(self) -> None:
        check_parameters("std", self.std, self.bounds, self.normalization)


@configurable
@dataclass(frozen=True, eq=False)
class Speckle(_WithStd):
    """Noise in proportion to the signal: `x + x·N(0, std²)`.

    Args:
        std: The noise as a share of each value.
        bounds: The range `(low, high)` that values are clipped to.
        normalization: The `(mean, std)` that the loader has applied, as in `Uniform`.
    """

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        to_input = map_around(inputs, "std", self.std, self.bounds, self.normalization)
        signal = units_of(self.normalization, inputs).original(to_input.center)
        return symmetric_map(to_input.scaled(signal.abs()), factor)


@dataclass
class ShotMap(NoiseMap):
    """The map of `Shot`. Each value has a latent for its count, and another for any read noise.

    Attributes:
        to_input: The map from a count of photons to the noisy input.
        rate: The mean count of each value. Unlike the rate of `poisson`, it carries gradients.
        poisson: The laws of the counts.
        read_noise: The standard deviation of the read noise in counts, or None if there is none.
    """

    to_input: AffineMap
    rate: Tensor
    poisson: Poisson
    read_noise: Tensor | None

    @property
    def dim(self) -> int:
        return self.to_input.dim if self.read_noise is None else 2 * self.to_input.dim

    def __call__(self, u: Tensor) -> Tensor:
        count_latents = u[..., : self.to_input.dim]
        counts = self.poisson.quantile(count_latents.detach())
        if torch.is_grad_enabled():
            # The values stay whole counts, and only the gradient is that of the smooth ones.
            smooth = self._smooth_counts(count_latents)
            counts = counts + (smooth - smooth.detach())
        if self.read_noise is not None:
            counts = counts + self.read_noise * u[..., self.to_input.dim :]
        return self.to_input(counts)

    def _smooth_counts(self, z: Tensor) -> Tensor:
        """Return a stand-in for the counts, with the gradient of a smooth law like Poisson's.

        At the rate λ, the law λ + √λ·z + (z² - 1) / 6 has about the same first three moments. Its
        slope in z is √λ + z / 3, of which the second term fades here below a rate of one.
        """
        root = (self.rate + 1e-12).sqrt() if self.rate.requires_grad else self.poisson.root
        slope = root.addcmul(z.detach(), root.clamp(max=1), value=1 / 3)
        return self.rate.addcmul(slope, z)


@configurable
@dataclass(frozen=True, eq=False)
class Shot(Noise):
    """The noise of counting photons: `Poisson(x·photons) / photons + N(0, read_std²)`.

    A multiple of this noise multiplies its standard deviation.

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
        check_parameters("read_std", self.read_std, self.bounds, self.normalization)
        photons = as_tensor("photons", self.photons)
        if not (photons.isfinite() & (photons > 0)).all():
            raise ValueError(f"`photons` must be finite and positive, got {self.photons!r}.")

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        units = units_of(self.normalization, inputs)
        checked_bounds(inputs, _NOT_NEGATIVE, units)
        reading = map_around(inputs, "read_std", self.read_std, self.bounds, self.normalization)
        # A count's relative deviation is 1 / √photons, so fewer photons multiply it by `factor`.
        photons = per_value("photons", self.photons, inputs) / factor.square()
        rate = units.original(reading.center).clamp(min=0) * photons
        read_noise = None
        if as_tensor("read_std", self.read_std).any():
            read_noise = reading.scale * units.std * factor * photons
        dark = torch.zeros_like(rate) - units.mean / units.std
        to_input = replace(reading, center=dark, scale=1 / (photons * units.std))
        return ShotMap(to_input, rate, Poisson.of(rate), read_noise)


@dataclass
class RicianMap(NoiseMap):
    """The map of `Rician`. The two halves of a latent are the real and the imaginary noise.

    Attributes:
        signal: The map from the first half to the real part, in the original units.
        to_input: The map from a magnitude in the original units to the noisy input.
    """

    signal: AffineMap
    to_input: AffineMap

    @property
    def dim(self) -> int:
        return 2 * self.signal.dim

    def __call__(self, u: Tensor) -> Tensor:
        real, imaginary = u.chunk(2, -1)
        power = self.signal(real).square() + (self.signal.scale * imaginary).square()
        # The tiny term keeps the slope of the root finite at zero.
        return self.to_input((power + 1e-30).sqrt())


@configurable
@dataclass(frozen=True, eq=False)
class Rician(_WithStd):
    """The magnitude `√((x + n₁)² + n₂²)` of an MRI signal.

    Args:
        std: The standard deviation of the normal n₁ and n₂.
        bounds: The range `(low, high)` that values are clipped to.
        normalization: The `(mean, std)` that the loader has applied, as in `Uniform`.
    """

    def _bind(self, inputs: Tensor, factor: Tensor) -> NoiseMap:
        units = units_of(self.normalization, inputs)
        checked_bounds(inputs, _NOT_NEGATIVE, units)
        around = map_around(inputs, "std", self.std, self.bounds, self.normalization)
        signal = AffineMap(units.original(around.center), around.scale * units.std * factor)
        to_input = units.normalising_map(like=around.center)
        return RicianMap(signal, replace(to_input, low=around.low, high=around.high))
