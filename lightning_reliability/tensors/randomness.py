"""The private source of all random numbers."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

# The constants of Steele, Lea and Flood's SplitMix64: its step, and each shift and factor.
_GOLDEN_GAMMA = 0x9E3779B97F4A7C15
_MIXING_STEPS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))


class Randomness:
    """Seeded draws on one device, which leave the global generators alone."""

    def __init__(self, seed: int, device: torch.device, dtype: torch.dtype) -> None:
        self.device, self.dtype = device, dtype
        self._bits = np.random.SFC64(seed)
        self._generator = torch.Generator(device).manual_seed(int(self._bits.random_raw()) >> 1)
        # torch's CPU generator is slower than a small network; raw bits are about thrice as fast.
        self._from_bits = device.type == "cpu" and dtype == torch.float32

    def uniform(self, *shape: int) -> Tensor:
        """Uniform on the open interval (0, 1)."""
        if not self._from_bits:
            draws = torch.rand(
                shape, generator=self._generator, device=self.device, dtype=self.dtype
            )
            return draws.clamp_(min=torch.finfo(self.dtype).eps / 2)
        return self._one_to_two(shape).sub_(1 - 2**-24)

    def normal(self, *shape: int) -> Tensor:
        if not self._from_bits:
            return torch.randn(
                shape, generator=self._generator, device=self.device, dtype=self.dtype
            )
        return self.uniform(*shape).mul_(2).sub_(1).erfinv_().mul_(math.sqrt(2))

    def words(self, *shape: int) -> Tensor:
        """Uniform on ±2³¹, for a caller that scales it anyway. It takes one pass over the bits."""
        if not self._from_bits:
            return self.uniform(*shape).sub_(0.5).mul_(2**32)
        return self._integers(shape).float()

    def exponential(self, *shape: int) -> Tensor:
        return -self.uniform(*shape).double().log()

    def _one_to_two(self, shape: tuple[int, ...]) -> Tensor:
        """Random mantissas under the exponent of 1.0."""
        bits = self._integers(shape).bitwise_and_(0x007FFFFF).bitwise_or_(0x3F800000)
        return bits.view(torch.float32)

    def _integers(self, shape: tuple[int, ...]) -> Tensor:
        count = math.prod(shape)
        words = self._bits.random_raw(count // 2 + 1).view(np.int32)[:count]
        return torch.from_numpy(words).view(shape)


def derive_seed(*parts: int) -> int:
    """A seed for an independent stream."""
    return int(np.random.SeedSequence(parts).generate_state(1)[0])


def mixed(*parts: Any) -> np.ndarray:
    """64 random bits for each entry of these integers or arrays of them, by SplitMix64's steps."""
    state = np.zeros(1, np.uint64)
    for part in parts:
        state = state + np.asarray(part).astype(np.uint64) + np.uint64(_GOLDEN_GAMMA)
        for shift, factor in _MIXING_STEPS:
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
    return state


def keyed_normal(seeds: np.ndarray, dim: int, device: torch.device) -> Tensor:
    """Standard normal rows [seeds, dim], each fixed by its seed whatever the other rows are.

    A generator could not do that, and two models or two ranks would then meet other draws. Only
    the seeds cross to the device, where each pair of values is a hash of a seed and a place.
    """
    rows = torch.from_numpy(seeds.view(np.int64)).to(device)
    places = torch.arange((dim + 1) // 2, device=device) * _signed(_GOLDEN_GAMMA)
    state = rows[:, None] + places
    for shift, factor in _MIXING_STEPS:
        # torch shifts the sign in, which the mask takes out again.
        state ^= (state >> shift).bitwise_and_(2 ** (64 - shift) - 1)
        if factor > 1:
            state *= _signed(factor)
    bits = state.view(torch.int32).bitwise_and_(0x007FFFFF).bitwise_or_(0x3F800000)
    one_to_two = bits.view(torch.float32)
    return one_to_two.mul_(2).sub_(3).add_(2**-23).erfinv_().mul_(math.sqrt(2))[:, :dim]


def _signed(word: int) -> int:
    """The same 64 bits as the signed integer that torch computes with."""
    return word - 2**64
