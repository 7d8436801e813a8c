"""Tell from a few gradients, before any fit, how well a tilt would suit each input."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import tilt_family
from lightning_reliability.sampling.screening import Screening
from lightning_reliability.tensors.normal import unit
from lightning_reliability.tilt import tuning

GRADIENTS = 4
RANK_GRADIENTS = 8
# Eigenvalues below this are what rounding leaves of unit gradients.
_ROUNDING = 1e-8


@dataclass
class Roughness:
    """Each [inputs].

    Attributes:
        rough: Whether no two gradients point the same way. Between a few smooth regions some do.
        gentle: Whether they differ little. The pilot may then overstate the depth by far, as it
            does on a saturating network.
        straight: Whether they all but coincide.
        mismatch: The variance that a tilt's log weights would have.
        depth: The leading mode's distance, up to that of the floor.
    """

    rough: Tensor
    gentle: Tensor
    straight: Tensor
    mismatch: Tensor
    depth: Tensor


def probe(problem: Problem, pilot: Screening) -> Roughness:
    """Compare the leading mode's gradients at independent draws."""
    pairs = torch.triu_indices(GRADIENTS, GRADIENTS, 1, device=problem.index.device)
    cosines, flats = [], []
    for rows in problem.tiles(GRADIENTS):
        part, t = _plain_draws(problem.take(rows), GRADIENTS)
        gradients = unit(part.gradients(t, pilot.ranked[rows, :1])[1])
        cosines.append((gradients @ gradients.mT)[:, pairs[0], pairs[1]])
        flats.append((gradients == 0).all(2).any(1))
    cosine = torch.cat(cosines).double()
    likest = cosine.amax(1)
    # A chain cannot cross a flat stretch, and the fit names that fault.
    flat = torch.cat(flats)
    depth = pilot.distance.amin(1).clamp(0, (-2 * problem.log_floor) ** 0.5)
    # Between separate regions only the likest pair tells the roughness.
    usual = torch.where(cosine.amin(1) > tuning.SMOOTH_COSINE, cosine.mean(1), likest)
    mismatch = (1 / usual.clamp(min=1e-3) - 1) * depth.square() / tuning.GRADIENT_EXCESS
    return Roughness(
        (likest < tuning.SMOOTH_COSINE) & ~flat,
        usual > tuning.GENTLE_COSINE,
        cosine.amin(1) > tuning.STRAIGHT_COSINE,
        mismatch.masked_fill(flat, 0),
        depth.masked_fill(flat, 0),
    )


def gradient_rank(problem: Problem) -> Tensor:
    """In how many directions the leading mode's gradient varies, up to `RANK_GRADIENTS`."""
    ranks = []
    for rows in problem.tiles(RANK_GRADIENTS):
        part, t = _plain_draws(problem.take(rows), RANK_GRADIENTS)
        leader = part.mode_scores(t).mean(1).argmax(1, keepdim=True)
        gradients = unit(part.gradients(t, leader)[1]).double()
        ranks.append((torch.linalg.eigvalsh(gradients @ gradients.mT) > _ROUNDING).sum(1))
    return torch.cat(ranks)


def _plain_draws(problem: Problem, count: int) -> tuple[Problem, Tensor]:
    """The problem in the coordinates that are tilted, and plain draws of those."""
    family = tilt_family(problem.noise)
    return problem.with_noise(family.to_input), family.untilted(problem.draw(count))
