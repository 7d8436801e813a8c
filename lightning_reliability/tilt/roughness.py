"""Tell from a few gradients, before any fit, how well a tilt would suit each input."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import tilt_family
from lightning_reliability.sampling.screening import Screening
from lightning_reliability.scores import Misclassification
from lightning_reliability.tensors.normal import unit
from lightning_reliability.tilt import tuning

GRADIENTS = 4


@dataclass
class Roughness:
    """Each [inputs].

    Attributes:
        rough: Whether no two gradients point the same way. Between a few smooth regions some do.
        straight: Whether all point the same way, in a classifier. Its rivals come from the same
            layers, so they are then nearly linear too, which a custom score need not be.
        mismatch: The variance that a tilt's log weights would have.
    """

    rough: Tensor
    straight: Tensor
    mismatch: Tensor


def probe(problem: Problem, pilot: Screening) -> Roughness:
    """Compare the leading mode's gradients at independent draws."""
    pairs = torch.triu_indices(GRADIENTS, GRADIENTS, 1, device=problem.index.device)
    cosines, flats = [], []
    for rows in problem.tiles(GRADIENTS):
        part = problem.take(rows)
        family = tilt_family(part.noise)
        t = family.sampler(part.zeros(1, part.dim))(part.draw(GRADIENTS)[:, None])[:, 0]
        gradients = unit(part.with_noise(family.to_input).gradients(t, pilot.ranked[rows, :1])[1])
        cosines.append((gradients @ gradients.mT)[:, pairs[0], pairs[1]])
        flats.append((gradients == 0).all(2).any(1))
    cosine = torch.cat(cosines).double()
    likest = cosine.amax(1)
    # A chain cannot cross a flat stretch, and the fit names that fault.
    flat = torch.cat(flats)
    depth = pilot.distance.amin(1).clamp(0, (-2 * problem.log_floor) ** 0.5)
    mismatch = (1 / likest.clamp(min=1e-3) - 1) * depth.square() / tuning.GRADIENT_EXCESS
    straight = cosine.amin(1) > tuning.STRAIGHT_COSINE
    straight &= isinstance(problem.runner.score, Misclassification)
    return Roughness(
        (likest < tuning.SMOOTH_COSINE) & ~flat, straight, mismatch.masked_fill(flat, 0)
    )
