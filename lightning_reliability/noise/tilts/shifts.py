"""Shifts of the latent, which serve as the tilts of any noise."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.noise.ball import BallMap
from lightning_reliability.noise.tilts.family import Family, Moments, Sampler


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
