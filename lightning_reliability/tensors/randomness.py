"""The package's own source of random numbers, which leaves the global generators alone."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Steele, Lea and Flood's SplitMix64 advances its state by this step.
_GOLDEN_GAMMA = 0x9E3779B97F4A7C15
# It then mixes the state in three steps of `state ^= state >> shift` and `state *= factor`.
_MIXING_STEPS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
# These are the bits of a float32 that hold its mantissa, and the bits of the float32 1.0.
_MANTISSA_BITS = 0x007FFFFF
_BITS_OF_ONE = 0x3F800000


class Randomness:
    """A seeded stream of random tensors, all on one device and of one type."""

    def __init__(self, seed: int, device: torch.device, dtype: torch.dtype) -> None:
        self.device = device
        self.dtype = dtype
        self._bits = np.random.SFC64(seed)
        self._generator = torch.Generator(device).manual_seed(int(self._bits.random_raw()) >> 1)
        # torch's CPU generator is slower than a small network; raw bits are about thrice as fast.
        self._from_bits = device.type == "cpu" and dtype == torch.float32

    def uniform(self, *shape: int) -> Tensor:
        """Draw uniformly from the open interval (0, 1)."""
        if not self._from_bits:
            draws = torch.rand(
                shape, generator=self._generator, device=self.device, dtype=self.dtype
            )
            return draws.clamp_(min=torch.finfo(self.dtype).eps / 2)
        # Half a step of the mantissa is left over, so that no draw is zero.
        return _as_one_to_two(self._random_int32(shape)).sub_(1 - 2**-24)

    def normal(self, *shape: int) -> Tensor:
        """Draw from the standard normal law."""
        if not self._from_bits:
            return torch.randn(
                shape, generator=self._generator, device=self.device, dtype=self.dtype
            )
        # For a uniform v, Φ⁻¹(v) = √2·erfinv(2v - 1).
        return self.uniform(*shape).mul_(2).sub_(1).erfinv_().mul_(math.sqrt(2))

    def int32_range(self, *shape: int) -> Tensor:
        """Draw floats uniformly between -2³¹ and 2³¹.

        This takes one pass over the bits, so it beats `uniform` for a caller that scales anyway.
        """
        if not self._from_bits:
            return self.uniform(*shape).sub_(0.5).mul_(2**32)
        return self._random_int32(shape).float()

    def exponential(self, *shape: int) -> Tensor:
        """Draw from the exponential law of mean one, in float64."""
        return -self.uniform(*shape).double().log()

    def _random_int32(self, shape: tuple[int, ...]) -> Tensor:
        count = math.prod(shape)
        # Each raw draw has 64 bits, and so gives two integers.
        integers = self._bits.random_raw(count // 2 + 1).view(np.int32)[:count]
        return torch.from_numpy(integers).view(shape)


def _as_one_to_two(integers: Tensor) -> Tensor:
    """Turn random int32, in place, into floats that are uniform on [1, 2).

    Their low bits become the mantissa, under the exponent of 1.0.
    """
    return integers.bitwise_and_(_MANTISSA_BITS).bitwise_or_(_BITS_OF_ONE).view(torch.float32)


def derive_seed(*parts: int) -> int:
    """Return a seed that depends on all the `parts`. Other parts give an independent stream."""
    return int(np.random.SeedSequence(parts).generate_state(1)[0])


def hash64(*parts: Any) -> np.ndarray:
    """Hash integers to 64 random bits with SplitMix64.

    Parts that are arrays broadcast against each other, and give a hash for each entry.
    """
    state = np.zeros(1, np.uint64)
    for part in parts:
        state = state + np.asarray(part).astype(np.uint64) + np.uint64(_GOLDEN_GAMMA)
        for shift, factor in _MIXING_STEPS:
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
    return state


def keyed_normal(seeds: np.ndarray, dim: int, device: torch.device) -> Tensor:
    """Return standard normal rows [seeds, dim], each fixed by its seed whatever the others are.

    A generator could not do that, and two models or two ranks would then meet other draws. Only
    the seeds cross to the device, where each pair of values is a hash of a seed and a position.
    """
    device_seeds = torch.from_numpy(seeds.view(np.int64)).to(device)
    offsets = torch.arange((dim + 1) // 2, device=device) * _signed(_GOLDEN_GAMMA)
    state = device_seeds[:, None] + offsets
    for shift, factor in _MIXING_STEPS:
        # torch shifts the sign in, which the mask takes out again.
        state ^= (state >> shift).bitwise_and_(2 ** (64 - shift) - 1)
        if factor > 1:
            state *= _signed(factor)
    one_to_two = _as_one_to_two(state.view(torch.int32))
    # The last term centres the values in (-1, 1), where `erfinv` is finite.
    centered = one_to_two.mul_(2).sub_(3).add_(2**-23)
    return centered.erfinv_().mul_(math.sqrt(2))[:, :dim]


def _signed(unsigned: int) -> int:
    """Return the int64, as torch computes with, that has the bits of a number of 2⁶³ or more."""
    return unsigned - 2**64
