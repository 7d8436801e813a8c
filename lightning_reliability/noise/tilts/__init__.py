"""Exponential tilts of a noise, from which importance sampling draws.

Uniform noise (`box.py`) and bounded Gaussian noise (`bounded_normal.py`) are tilted in the input
itself, up to scale. Any other noise is tilted in its latent, where a tilt is a shift (`shifts.py`).
`family.py` says what they all offer.
"""

from __future__ import annotations

from lightning_reliability.noise.ball import BallMap
from lightning_reliability.noise.base import NoiseMap
from lightning_reliability.noise.independent import BoxMap, SymmetricMap
from lightning_reliability.noise.tilts.bounded_normal import bounded_normal_family
from lightning_reliability.noise.tilts.box import box_family
from lightning_reliability.noise.tilts.family import Family, Sampler
from lightning_reliability.noise.tilts.shifts import BallShifts, Shifts

__all__ = ["Family", "Sampler", "tilt_family", "tilts_exactly"]


def tilt_family(noise: NoiseMap) -> Family:
    """Return the family in which `noise` is tilted."""
    if isinstance(noise, BoxMap):
        return box_family(noise)
    if isinstance(noise, SymmetricMap) and not noise.laplace and noise.to_input.low is not None:
        return bounded_normal_family(noise)
    if isinstance(noise, BallMap):
        return BallShifts(noise)
    return Shifts(noise)


def tilts_exactly(noise: NoiseMap) -> bool:
    """Tell whether a score that is linear in the input is linear in the tilted coordinates too."""
    return isinstance(noise, BoxMap) or (isinstance(noise, SymmetricMap) and not noise.laplace)
