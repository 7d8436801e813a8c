"""Tell from a few gradients, before any fit, how well a tilt would suit each input."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.levels import LOW_DIMENSION
from lightning_reliability.methods.sampling.screening import Screening
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.blindness import is_partly_blind
from lightning_reliability.methods.tilt.solver import draw_at
from lightning_reliability.methods.tilt.steepening import toward_a_cliff
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import tilt_family
from lightning_reliability.tensors.normal import unit
from lightning_reliability.tensors.rows import Rows, where_true

# The gradients at plain draws that are compared. Each costs every input two calls.
_GRADIENTS = 4
# The points that are tried on the way to the boundary, as shares of the farthest.
_ON_THE_WAY = (0.3, 0.6, 1.0)
# Failure may be this many times farther than the first draws suggest, if the score flattens.
_UNDERSTATED = 2
# A plateau is tried at so many draws of a noise that is this many times as wide. That leaves a
# cliff at the floor four standard deviations away, and so still out of sight.
_WIDE_DRAWS = 2
_WIDENING = 3
# The gradients from which `gradient_rank` counts directions, and so the most that it can find.
RANK_GRADIENTS = 8
# Eigenvalues below this are what rounding leaves of unit gradients.
_ROUNDING = 1e-8


@dataclass
class Roughness:
    """What the gradients of each input's leading mode show, each [inputs].

    Attributes:
        rough: Whether no two gradients point the same way. Between a few smooth regions some do.
        gentle: Whether they differ little. The pilot may then overstate the depth by far, as it
            does on a saturating network.
        straight: Whether they all but coincide.
        mismatch: The variance that a tilt's log weights would have.
        depth: The leading mode's distance, up to that of the floor.
        warped: Whether the score's scale changes so much on the way that only its order helps, or
            its gradients miss a part of it.
        unrelated: Whether they have next to nothing in common, and failure is near.
        aligned: Whether some gradients all but agree, here or on the way, and see all of the score.
    """

    rough: Tensor
    gentle: Tensor
    straight: Tensor
    mismatch: Tensor
    depth: Tensor
    warped: Tensor
    unrelated: Tensor
    aligned: Tensor


@dataclass
class _Way(Rows):
    """What a few points along the mean gradient show, each [inputs].

    Attributes:
        growth: The largest factor by which the gradient grows, up to the first point that fails.
        fading: The largest factor by which it shrinks at a safe point.
        span: The ratio of the longest gradient to the shortest, at plain draws and safe points.
        crossing: The radius of the first point that fails; infinite if none does.
        likest: The largest cosine between the gradients at two of the points.
    """

    growth: Tensor
    fading: Tensor
    span: Tensor
    crossing: Tensor
    likest: Tensor


@dataclass
class _GradientSurvey(Rows):
    """What is measured of each input, before it is judged.

    Attributes:
        cosines: Between the gradients of each pair of plain draws, [inputs, pairs].
        flat: Whether one of those gradients is zero.
        hidden_cliff: Whether failure is far nearer than it seems, where the score steepens.
        partly_blind: Whether the gradients miss a part of the score.
    """

    cosines: Tensor
    flat: Tensor
    hidden_cliff: Tensor
    partly_blind: Tensor
    way: _Way


def probe(problem: Problem, pilot: Screening) -> Roughness:
    """Compare the leading mode's gradients at independent draws, and on the way to failure."""
    distance = pilot.distance.amin(1)
    depth = distance.clamp(0, problem.floor_distance)
    surveys = [
        _survey(problem.take(rows), pilot.take(rows), depth[rows])
        for rows in problem.tiles(_GRADIENTS)
    ]
    survey = functools.reduce(_GradientSurvey.joined, surveys)
    likest = survey.cosines.amax(1)
    least_alike = survey.cosines.amin(1)
    mean_cosine = survey.cosines.mean(1)
    # Between separate regions only the likest pair tells the roughness.
    usual_cosine = torch.where(least_alike > tuning.SMOOTH_COSINE, mean_cosine, likest)
    mismatch = (1 / usual_cosine.clamp(min=1e-3) - 1) * depth.square() / tuning.GRADIENT_EXCESS
    gentle = usual_cosine > tuning.GENTLE_COSINE
    # A chain cannot cross a flat stretch, and the fit names that fault, so tilts get such inputs.
    rough = (likest < tuning.SMOOTH_COSINE) & ~survey.flat
    unrelated = rough & (mean_cosine < tuning.UNRELATED_COSINE)
    aligned = survey.way.likest.maximum(likest) > tuning.ALIGNED_COSINE
    return Roughness(
        rough=rough,
        gentle=gentle,
        straight=least_alike > tuning.STRAIGHT_COSINE,
        mismatch=mismatch.masked_fill(survey.flat, 0),
        depth=depth.masked_fill(survey.flat, 0),
        warped=_is_warped(survey, gentle, distance, problem.dim) & ~survey.flat,
        unrelated=unrelated & (distance < tuning.SPLITTING_REACH),
        aligned=aligned & ~survey.partly_blind,
    )


def _is_warped(survey: _GradientSurvey, gentle: Tensor, distance: Tensor, dim: int) -> Tensor:
    """Return whether any sign shows that the gradient's length misleads on the way to failure."""
    way = survey.way
    # On a rough plateau, the gradients of plain draws alone may differ that much.
    growing = way.growth.where(gentle, way.growth.maximum(way.span)) > tuning.MOST_GROWTH
    early = tuning.EARLY_CROSSING * way.crossing < distance
    # In few dimensions, a mere bend of the boundary shortens the gradient by much.
    most_fading = tuning.MOST_GROWTH if dim <= LOW_DIMENSION else tuning.MOST_FADING
    fading = way.fading > most_fading
    return growing | fading | early | survey.hidden_cliff | survey.partly_blind


def _survey(problem: Problem, pilot: Screening, depth: Tensor) -> _GradientSurvey:
    """Measure as many inputs as fill one model call."""
    leader = pilot.ranked[:, :1]
    tilted, t = _plain_draws(problem, _GRADIENTS)
    score, gradients = tilted.gradients(t, leader)
    way = _look_along_mean_gradient(problem, leader, gradients, depth)

    directions = unit(gradients)
    first, second = torch.triu_indices(_GRADIENTS, _GRADIENTS, 1, device=problem.index.device)
    cosines = (directions @ directions.mT)[:, first, second].double()

    distance = pilot.distance.amin(1)
    is_gentle = cosines.amax(1) > tuning.GENTLE_COSINE
    seems_safe = distance > problem.floor_distance
    hidden_cliff = _hides_a_cliff(problem, pilot, gradients, seems_safe)
    hidden_cliff |= _steepens_all_around(problem, leader, gradients, seems_safe & ~is_gentle)
    # Far below the floor, rounding alone may be a blind part, and no error of a tilt matters.
    in_reach = distance < _UNDERSTATED * problem.floor_distance
    partly_blind = is_partly_blind(problem, leader, t, score, gradients, is_gentle & in_reach)
    return _GradientSurvey(
        cosines=cosines,
        flat=(directions == 0).all(2).any(1),
        hidden_cliff=hidden_cliff,
        partly_blind=partly_blind,
        way=way,
    )


def _look_along_mean_gradient(
    problem: Problem, mode: Tensor, gradients: Tensor, depth: Tensor
) -> _Way:
    """Take a gradient at a few points on the way to failure, and compare them with `gradients`."""
    family = tilt_family(problem.noise_map)
    shares = gradients.new_tensor(_ON_THE_WAY)
    farthest = (_UNDERSTATED * depth).clamp(max=problem.floor_distance).clamp(min=tuning.REACH[0])
    radius = farthest.to(shares.dtype)[:, None] * shares
    direction = unit(unit(gradients).mean(1, keepdim=True))
    t = draw_at(problem, family, direction.expand(-1, len(shares), -1), radius)
    tilted = replace(problem, noise_map=family.to_input, keeps_failures=False)
    score, far_gradients = tilted.gradients(t, mode)

    near_lengths = gradients.norm(dim=-1)
    far_lengths = far_gradients.norm(dim=-1)
    ratio = far_lengths / near_lengths.quantile(0.5, 1, keepdim=True, interpolation="lower")
    crossing = radius.masked_fill(score < 0, math.inf).amin(1, keepdim=True)
    # Beyond the boundary a network may well be flat or steep, which does no harm.
    shrinking = (1 / ratio).masked_fill((score >= 0) | (ratio == 0), 1)
    safe_lengths = torch.cat([near_lengths, far_lengths.where(score < 0, near_lengths[:, :1])], 1)
    cosines = unit(far_gradients) @ unit(far_gradients).mT
    return _Way(
        growth=ratio.masked_fill(radius > crossing, 1).amax(1),
        fading=shrinking.amax(1),
        span=safe_lengths.amax(1) / safe_lengths.amin(1),
        crossing=crossing[:, 0].double(),
        likest=cosines.triu(1).amax((1, 2)).double(),
    )


def _hides_a_cliff(
    problem: Problem, pilot: Screening, gradients: Tensor, seems_safe: Tensor
) -> Tensor:
    """Return whether an input that seems below the floor fails far nearer, where it steepens."""
    distance = pilot.distance.amin(1)
    family = tilt_family(problem.noise_map)
    _, radius = toward_a_cliff(problem, family, pilot.ranked[:, :1], gradients, seems_safe)
    return tuning.EARLY_CROSSING * radius[:, 0].clamp(min=tuning.REACH[0]) < distance


def _steepens_all_around(
    problem: Problem, mode: Tensor, gradients: Tensor, wanted: Tensor
) -> Tensor:
    """Mark the `wanted` rows whose gradient is far longer under a wider noise.

    That shows a plateau even where its own slope leads to none of its cliffs.
    """
    steepens = torch.zeros_like(wanted)
    if len(rows := where_true(wanted)):
        part = replace(problem.take(rows), keeps_failures=False)
        family = tilt_family(part.noise_map)
        t = family.untilted(_WIDENING * part.draw(_WIDE_DRAWS))
        _, wide_gradients = part.with_noise_map(family.to_input).gradients(t, mode[rows])
        shortest = gradients[rows].norm(dim=-1).amin(1)
        steepens[rows] = wide_gradients.norm(dim=-1).amax(1) > tuning.MOST_GROWTH * shortest
    return steepens


def gradient_rank(problem: Problem) -> Tensor:
    """Count the directions in which the leading mode's gradient varies, up to `RANK_GRADIENTS`."""
    ranks = []
    for rows in problem.tiles(RANK_GRADIENTS):
        tilted, t = _plain_draws(problem.take(rows), RANK_GRADIENTS)
        leader = tilted.mode_scores(t).mean(1).argmax(1, keepdim=True)
        _, gradients = tilted.gradients(t, leader)
        directions = unit(gradients).double()
        ranks.append((torch.linalg.eigvalsh(directions @ directions.mT) > _ROUNDING).sum(1))
    return torch.cat(ranks)


def _plain_draws(problem: Problem, count: int) -> tuple[Problem, Tensor]:
    """Return the problem in the coordinates that are tilted, and `count` plain draws of those."""
    family = tilt_family(problem.noise_map)
    return problem.with_noise_map(family.to_input), family.untilted(problem.draw(count))
