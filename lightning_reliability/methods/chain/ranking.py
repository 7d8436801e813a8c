"""Rank the leading modes again, by a short attack on each, before a chain commits to one.

A pilot knows each spread only to an eighth, and only where the noise usually falls. The mode that
fails first is often one whose slope grows on the way.
"""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_reliability.methods.chain import tuning
from lightning_reliability.methods.sampling.screening import Screening
from lightning_reliability.model.problem import Problem

_TINY = 1e-30


def reranked(problem: Problem, pilot: Screening, spare: int) -> Screening:
    """The pilot with its leading modes' distances in the ratios that an attack measures.

    Each mode climbs its own gradient from one shared draw, so that chance cancels between them.
    Its distance is its mean score on the pilot, over its mean slope on the way. The attack takes
    at most the `spare` calls.
    """
    problem, modes = replace(problem, watch=False), pilot.ranked[:, : tuning.MOST_ATTACKED]
    calls = min(spare, int(tuning.ATTACK_SHARE * problem.common_calls_left))
    first = distance = pilot.distance.gather(1, modes)
    margin = -pilot.scores.mean(1).gather(1, modes).double()
    stride = (first[:, 0] / tuning.ATTACK_STEPS).clamp(min=tuning.STRIDE).to(problem.random.dtype)
    u = problem.draw(1).repeat(1, modes.shape[1], 1)
    slopes, going = torch.zeros_like(margin), first > 1
    for steps_left in range(tuning.ATTACK_STEPS, 0, -1):
        # Where calls are short, each step takes fewer modes than the last.
        most = min(calls // (steps_left + 1), modes.shape[1])
        calls -= 2 * most
        going &= distance.argsort(1).argsort(1) < most
        going &= going.sum(1, keepdim=True) > 1
        owner, _ = at = going.nonzero(as_tuple=True)
        if not len(owner):
            break
        score, gradient = problem.take(owner).gradients(u[at][:, None], modes[at][:, None])
        slope = gradient[:, 0].norm(dim=-1).clamp(min=_TINY)
        slopes[at] += slope
        distance = _in_ratios(distance, margin / slopes, going)
        going &= distance <= tuning.ATTACKED_WITHIN * distance.amin(1, keepdim=True)
        ahead = -score[:, 0].to(slope.dtype) / slope
        u[at] += gradient[:, 0] * (ahead.clamp(-stride[owner], stride[owner]) / slope)[:, None]
        going &= going.index_put(at, ahead > stride[owner]).any(1, keepdim=True)
    factor = (distance / first).where(first > 1, 1)
    return _stretched(pilot, torch.ones_like(pilot.distance).scatter_(1, modes, factor))


def _in_ratios(distance: Tensor, measured: Tensor, going: Tensor) -> Tensor:
    """Rough gradients overstate every slope alike, so the nearest stays as near as it was."""
    nearest, measured = (each.masked_fill(~going, torch.inf) for each in (distance, measured))
    ratio = (measured / measured.amin(1, keepdim=True)).clamp(max=tuning.ATTACKED_WITHIN**2)
    return (nearest.amin(1, keepdim=True) * ratio).where(going, distance)


def _stretched(pilot: Screening, factor: Tensor) -> Screening:
    return replace(
        pilot, distance=pilot.distance * factor, scale=pilot.scale * factor.to(pilot.scale.dtype)
    )
