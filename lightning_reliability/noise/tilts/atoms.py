"""Tilt a noise that is clipped. It has atoms, which are point masses at its two bounds."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.noise.tilts.family import Moments


class LawWithAtoms(NamedTuple):
    """A tilted law with an atom at each bound: its moments, and the masses of its three parts."""

    moments: Moments
    at_low: Tensor
    between: Tensor
    at_high: Tensor


def with_atoms(
    inner: Moments, log_masses: Tensor, low: Tensor | float, high: Tensor | float, theta: Tensor
) -> LawWithAtoms:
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
    return LawWithAtoms(Moments(log_mgf, mean, variance), at_low, between, at_high)
