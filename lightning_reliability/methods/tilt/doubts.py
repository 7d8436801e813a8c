"""Signs, from the fit itself, that no tilt can be trusted."""

from __future__ import annotations

from torch import Tensor

from lightning_reliability.methods.sampling.screening import Screening
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.candidates import likeness
from lightning_reliability.methods.tilt.pool import Pool
from lightning_reliability.noise.tilts import Family


def gradient_explains(family: Family, pool: Pool, pilot: Screening) -> Tensor:
    """Whether the gradients are large enough to account for how the scores vary under the noise.

    They are not where part of the model is detached or quantised, and a tilt would then stop far
    short of failures that are there.
    """
    candidates = pool.candidates
    variance = family.at_rest(pool.table(candidates.direction)[:, :1]).variance
    predicted = (pool.table(candidates.direction).square() @ variance.mT)[..., 0].double().sqrt()
    predicted = predicted * pool.table(candidates.length)
    observed = pilot.spread.gather(1, pool.table(candidates.mode))
    variation = (observed * pool.alive).square().sum(1)
    # Strictly, so that a flat score is not taken for one that is explained.
    return predicted.square().sum(1) > tuning.LEAST_EXPLAINED * variation


def scattered(pool: Pool) -> Tensor:
    """Whether one mode's starts led to so many regions that more were probably missed."""
    candidates, starts = pool.candidates, pool.starts * pool.alive
    cosine = likeness(candidates, len(starts))[0]
    # Rough gradients never point quite the same way, even within one region.
    near = cosine * (1 + pool.table(candidates.roughness))[:, :, None].sqrt() > tuning.SAME_REGION
    company = (near * starts[:, None]).sum(-1).clamp(min=1)
    regions = (cosine.isfinite() * (starts / company)[:, None]).sum(-1)
    return (regions > tuning.MOST_REGIONS).any(1)
