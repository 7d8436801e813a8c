"""Underdamped Langevin steps under the potential |u|²/2 + (s(u) - c)² / 2τ², as c and τ move.

Every step has one shape, and none makes the host wait for the device.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_reliability.methods.chain import tuning
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import LATENT_LIMIT
from lightning_reliability.tensors.rows import Rows


@dataclass
class Chains(Rows):
    """One chain a row. Vectors are [rows, 1, dim], `modes` is [rows, 1, modes], the rest [rows, 1].

    Attributes:
        score: s, the largest score among the modes that the chain follows.
        modes: Every mode's score.
    """

    u: Tensor
    momentum: Tensor
    gradient: Tensor
    score: Tensor
    modes: Tensor

    @classmethod
    def start(cls, problem: Problem) -> Chains:
        """Start each chain at a plain draw of the noise."""
        u = problem.draw(1)
        modes, score, gradient = problem.ascent(u)
        return cls(u, problem.draw(1), gradient, score, modes)


@dataclass
class Spring(Rows):
    """A spring on the score, with its centre c and its width τ in float64."""

    center: Tensor
    width: Tensor

    def energy(self, score: Tensor) -> Tensor:
        return ((score - self.center) / self.width).square() / 2

    def force(self, score: Tensor) -> Tensor:
        return (self.center - score) / self.width.square()


@dataclass
class StageSums(Rows):
    """Sums over the steps of one stage, each [rows] and float64.

    Attributes:
        work: What moving the spring added to the energy.
        slope: The length of the gradient.
        jolt: The energy that is added where the gradients do not predict the score's change.
        heat: The square of that.
        drift: The product of two steps' jolts. Those of kinks are unrelated, but those of a part
            of the score that has no gradient persist.
        softened: The steps at which the spring was too stiff for the gradient.
    """

    work: Tensor
    score: Tensor
    force: Tensor
    slope: Tensor
    jolt: Tensor
    heat: Tensor
    drift: Tensor
    softened: Tensor


def stage(
    problem: Problem, chains: Chains, start: Spring, end: Spring, steps: list[int]
) -> StageSums:
    """Move each spring from `start` to `end` in its own `steps`. `chains` follow in place.

    `steps` must not rise, so that the chains that are still moving are always the first ones.
    """
    totals = problem.full(0.0, len(StageSums.__dataclass_fields__))
    length = torch.tensor(steps, device=totals.device)[:, None]
    done = 0
    for until in sorted(set(steps)):
        rows = slice(0, sum(count >= until for count in steps))
        share = torch.arange(done, until + 1, device=totals.device).double() / length[rows]
        path = Spring(
            start.center[rows, None].lerp(end.center[rows, None], share),
            start.width[rows, None].lerp(end.width[rows, None], share),
        )
        moved, sums = _follow(problem.take(rows), chains.take(rows), path)
        chains.put(rows, moved)
        totals[rows] += sums
        done = until
    return StageSums(*totals.unbind(1))


def _follow(problem: Problem, chains: Chains, path: Spring) -> tuple[Chains, Tensor]:
    """Take one step for each of the springs [rows, 1 + steps] after the first.

    Returns the moved chains, and the fields of their `StageSums` as [rows, fields].
    """
    u, momentum, gradient, score, modes = vars(chains).values()
    cos = math.cos(tuning.ANGLE)
    sin = math.sin(tuning.ANGLE)
    kept = math.exp(-tuning.FRICTION * tuning.ANGLE)
    centers = path.center[:, 1:].to(u.dtype)
    # Where the gradient spikes, the spring is widened so that the step stays stable.
    stable = (path.width[:, 1:] * (tuning.STIFFEST / tuning.ANGLE)).to(u.dtype)
    # With the tangent in place of the angle, a steady force is balanced exactly.
    half_kick = math.tan(tuning.ANGLE / 2) * (tuning.STIFFEST / tuning.ANGLE) ** 2

    def forces(springs: slice) -> Tensor:
        slope = slopes[-1].maximum(stable[:, springs])
        return (centers[:, springs] - scores[-1]).div_(slope.square_())[..., None]

    scores = [score]
    slopes = [gradient.norm(dim=-1)]
    predicted = []
    pulls = forces(slice(0, 1))
    for step, fresh in enumerate(problem.draws(centers.shape[1])):
        momentum = (momentum * kept).add_(fresh, alpha=math.sqrt(1 - kept**2))
        momentum.addcmul_(gradient, pulls[:, -1:], value=half_kick)
        # A chain that diverges must not hand the model values that no noise could.
        moved = (
            (u * cos).add_(momentum, alpha=sin).nan_to_num_().clamp_(-LATENT_LIMIT, LATENT_LIMIT)
        )
        momentum.mul_(cos).sub_(u, alpha=sin)
        modes, score, new_gradient = problem.ascent(moved)
        predicted.append(torch.linalg.vecdot(gradient + new_gradient, moved - u))
        u = moved
        gradient = new_gradient
        scores.append(score)
        slopes.append(gradient.norm(dim=-1))
        # These are the forces of this step's second half, and of the next one's first.
        pulls = forces(slice(step, step + 2))
        momentum.addcmul_(gradient, pulls[:, :1], value=half_kick)

    sums = _sum_steps(
        path,
        scores=torch.cat(scores, 1).double(),
        slopes=torch.cat(slopes[1:], 1).double(),
        predicted_changes=torch.cat(predicted, 1) / 2,
    )
    return Chains(u, momentum, gradient, score, modes), sums


def _sum_steps(path: Spring, scores: Tensor, slopes: Tensor, predicted_changes: Tensor) -> Tensor:
    """Return the fields of `StageSums` as [rows, fields].

    `path` and `scores` are [rows, 1 + steps], and the others [rows, steps].
    """
    before = Spring(path.center[:, :-1], path.width[:, :-1])
    after = Spring(path.center[:, 1:], path.width[:, 1:])
    old = scores[:, :-1]
    new = scores[:, 1:]
    surprise = scores.diff(dim=1) - predicted_changes
    force = after.force(new)
    jolt = force * surprise
    by_step = StageSums(
        work=after.energy(old) - before.energy(old),
        score=new,
        force=force,
        slope=slopes,
        jolt=jolt,
        heat=jolt.square(),
        drift=jolt * pad(jolt[:, :-1], (1, 0)),
        softened=(slopes * tuning.ANGLE > tuning.STIFFEST * after.width).double(),
    )
    return torch.stack(list(vars(by_step).values()), 1).sum(2)
