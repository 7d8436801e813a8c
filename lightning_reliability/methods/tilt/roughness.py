"""Tell from a few gradients, before any fit, how well a tilt would suit each input."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.screening import Screening
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.solver import tilt_at
from lightning_reliability.methods.tilt.steepening import steepest, toward_a_cliff
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import tilt_family
from lightning_reliability.tensors.normal import unit

GRADIENTS = 4
# Points on the way to the boundary, as shares of the distance.
_ON_THE_WAY = (0.3, 0.6, 1.0)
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
        warped: Whether the score's scale changes so much on the way that only its order helps.
        unrelated: Whether they have next to nothing in common, and failure is near.
        aligned: Whether some gradients all but agree, here or on the way.
    """

    rough: Tensor
    gentle: Tensor
    straight: Tensor
    mismatch: Tensor
    depth: Tensor
    warped: Tensor
    unrelated: Tensor
    aligned: Tensor


def probe(problem: Problem, pilot: Screening) -> Roughness:
    """Compare the leading mode's gradients at independent draws."""
    pairs = torch.triu_indices(GRADIENTS, GRADIENTS, 1, device=problem.index.device)
    cosines, flats, ways, cliffs, planes = [], [], [], [], []
    distance = pilot.distance.amin(1)
    depth = distance.clamp(0, (-2 * problem.log_floor) ** 0.5)
    for rows in problem.tiles(GRADIENTS):
        part, t = _plain_draws(problem.take(rows), GRADIENTS)
        raw = part.gradients(t, pilot.ranked[rows, :1])[1]
        gradients = unit(raw)
        ways.append(_on_the_way(problem.take(rows), pilot.ranked[rows, :1], raw, depth[rows]))
        cliffs.append(_hides_a_cliff(problem.take(rows), pilot.take(rows), raw))
        planes.append(steepest(raw)[1])
        cosines.append((gradients @ gradients.mT)[:, pairs[0], pairs[1]])
        flats.append((gradients == 0).all(2).any(1))
    cosine = torch.cat(cosines).double()
    likest = cosine.amax(1)
    # A chain cannot cross a flat stretch, and the fit names that fault.
    flat = torch.cat(flats)
    growth, span, crossing, cosine_there = (torch.cat(x) for x in zip(*ways, strict=True))
    # Gradients that differ in length by steepening in one direction are those of one warped plane.
    stretched = torch.cat(planes) & (span > tuning.MOST_SPAN)
    early = tuning.EARLY_CROSSING * crossing < distance
    # Between separate regions only the likest pair tells the roughness.
    usual = torch.where(cosine.amin(1) > tuning.SMOOTH_COSINE, cosine.mean(1), likest)
    mismatch = (1 / usual.clamp(min=1e-3) - 1) * depth.square() / tuning.GRADIENT_EXCESS
    gentle = usual > tuning.GENTLE_COSINE
    # On a rough plateau, the gradients of plain draws alone may differ that much.
    growing = growth.where(gentle, growth.maximum(span)) > tuning.MOST_GROWTH
    rough = (likest < tuning.SMOOTH_COSINE) & ~flat
    return Roughness(
        rough,
        gentle,
        cosine.amin(1) > tuning.STRAIGHT_COSINE,
        mismatch.masked_fill(flat, 0),
        depth.masked_fill(flat, 0),
        (growing | early | stretched | torch.cat(cliffs)) & ~flat,
        rough & (cosine.mean(1) < tuning.UNRELATED_COSINE) & (distance < tuning.SPLITTING_REACH),
        cosine_there.maximum(likest) > tuning.ALIGNED_COSINE,
    )


def _hides_a_cliff(problem: Problem, pilot: Screening, gradients: Tensor) -> Tensor:
    """Whether an input that seems below the floor fails far nearer, where its slope steepens."""
    distance = pilot.distance.amin(1)
    far = distance > (-2 * problem.log_floor) ** 0.5
    _, radius = toward_a_cliff(
        problem, tilt_family(problem.noise), pilot.ranked[:, :1], gradients, far
    )
    return tuning.EARLY_CROSSING * radius[:, 0].clamp(min=tuning.REACH[0]) < distance


def _on_the_way(
    problem: Problem, mode: Tensor, gradients: Tensor, depth: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Look along the mean gradient: by what factor its length changes, the ratio of the longest
    gradient to the shortest, where it first fails, and the largest cosine between those there.
    """
    family, shares = tilt_family(problem.noise), gradients.new_tensor(_ON_THE_WAY)
    radius = depth.to(shares.dtype).clamp(min=tuning.REACH[0])[:, None] * shares
    direction = unit(unit(gradients).mean(1, keepdim=True))
    theta = tilt_at(family, direction.expand(-1, len(shares), -1), radius).theta
    t = family.sampler(theta)(problem.draw(len(shares))[:, :, None])[:, :, 0]
    score, there = replace(problem.with_noise(family.to_input), watch=False).gradients(t, mode)
    here = gradients.norm(dim=-1)
    ratio = there.norm(dim=-1) / here.quantile(0.5, 1, keepdim=True, interpolation="lower")
    lengths = torch.cat([here, there.norm(dim=-1).where(score < 0, here[:, :1])], 1)
    # Beyond the boundary a network may well be flat, which does no harm.
    shrinking = (1 / ratio).masked_fill((score >= 0) | (ratio == 0), 1)
    cosine = (unit(there) @ unit(there).mT).triu(1).amax((1, 2))
    span = lengths.amax(1) / lengths.amin(1)
    crossing = radius.masked_fill(score < 0, math.inf).amin(1)
    return ratio.maximum(shrinking).amax(1), span, crossing.double(), cosine.double()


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
