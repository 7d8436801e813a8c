"""Pull chains out to the failure boundary, and back along the same path.

With Z = E exp(-(s - c)² / 2τ²), Jarzynski's identity is E exp(-work) = Z(end) / Z(start). A pull's
work therefore overstates the fall of ln Z by half its variance, and the way back understates it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lightning_reliability.methods.chain import tuning
from lightning_reliability.methods.chain.spring import Chains, Spring, Tally, stage
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows

_TINY = 1e-12


@dataclass
class Signs(Rows):
    """What a pull shows of its own error, each [rows].

    Attributes:
        shortfall: The part of ln p that is extrapolated beyond the chain; zero or less.
        end_error: The standard error of that.
        unexplained: The share of the score's changes that the gradients did not predict.
        heat: The variance that this adds to the energy in a step, over twice the squared angle.
        drift: The part of the heat that persists.
        softened: The share of steps at which the spring was too stiff.
        flattening: ln of how much shorter the gradient got, as it does near the noise's edge.
    """

    shortfall: Tensor
    end_error: Tensor
    unexplained: Tensor
    heat: Tensor
    drift: Tensor
    softened: Tensor
    flattening: Tensor


@dataclass
class Pull(Rows):
    """Chains at the boundary, and how they got there. Tensors are [rows] unless said otherwise.

    Attributes:
        path: The springs [rows, stages + 1].
        work: [rows, stages].
        log_ends: ln p plus the work: what the two ends of the path contribute.
    """

    chains: Chains
    path: Spring
    steps: Tensor
    work: Tensor
    log_ends: Tensor
    signs: Signs

    @property
    def log_p(self) -> Tensor:
        """Unbiased for p, and so low for ln p."""
        return self.log_ends - self.work.sum(1)


@dataclass
class _Place:
    """Where a chain is. For the density of s,

    ln ρ(level + x) = ln ρ(level) - force·x - x² / 2·spread².
    """

    level: Tensor
    force: Tensor
    spread: Tensor

    def log_tail(self, start: Tensor) -> Tensor:
        """ln of the mass beyond `start`, over the density at `level`."""
        beta = self.force * self.spread
        log_scale = (self.spread * math.sqrt(2 * math.pi)).log() + beta.square() / 2
        return log_scale + torch.special.log_ndtr(-beta - (start - self.level) / self.spread)


def pull(problem: Problem, plain: Tensor, steps: Tensor) -> Pull:
    """Pull one chain a row in `steps` a stage, given its score on plain draws [rows, samples]."""
    order = steps.argsort(descending=True, stable=True)
    return _pull(problem.take(order), plain[order].double(), steps[order]).take(order.argsort())


def release(problem: Problem, pulled: Pull, steps: Tensor) -> Tensor:
    """The work [rows, stages] of taking the springs back to where they began."""
    order = steps.argsort(descending=True, stable=True)
    problem, pulled, counts = problem.take(order), pulled.take(order), steps[order].tolist()
    springs = [
        Spring(*pair) for pair in zip(pulled.path.center.T, pulled.path.width.T, strict=True)
    ]
    work = [
        stage(_near_boundary(problem, at), pulled.chains, springs[at + 1], springs[at], counts).work
        for at in reversed(range(tuning.STAGES))
    ]
    return torch.stack(work[::-1], 1)[order.argsort()]


def _near_boundary(problem: Problem, number: int) -> Problem:
    """Only the last stage can meet a counterexample, so the others do not look."""
    return replace(problem, watch=number == tuning.STAGES - 1)


def _pull(problem: Problem, plain: Tensor, steps: Tensor) -> Pull:
    chains, counts = Chains.start(problem), steps.tolist()
    spread = plain.std(1).clamp(min=_TINY)
    # By Poincaré's inequality the typical gradient is no shorter than the spread.
    slope = chains.gradient.norm(dim=-1)[:, 0].double().maximum(spread)
    place = _Place(plain.mean(1), torch.zeros_like(spread), spread)
    springs, tallies = [Spring(place.level, tuning.WIDTH * slope)], []
    log_start = (-springs[0].energy(plain.T)).logsumexp(0) - math.log(plain.shape[1])
    deepest = math.sqrt(2 * tuning.PAST_FLOOR * -problem.log_floor)
    work, smoothness = torch.zeros_like(spread), spread / slope
    for number in range(tuning.STAGES):
        room = (deepest - (2 * work).clamp(min=0).sqrt()).clamp(min=0) * place.spread
        rise = torch.minimum(-place.level, room) / (tuning.STAGES - number)
        width, force = tuning.WIDTH * slope, place.force + rise / place.spread.square()
        springs.append(Spring(place.level + rise + force * width.square(), width))
        tallies.append(
            stage(_near_boundary(problem, number), chains, springs[-2], springs[-1], counts)
        )
        work, slope = work + tallies[-1].work, (tallies[-1].slope / steps).clamp(min=_TINY)
        if number == 0:
            smoothness = (spread / slope).clamp(max=1)
        level = tallies[-1].score / steps + rise * (steps - 1) / steps / 2
        place = _Place(level, springs[-1].force(level), _spread(tallies, smoothness * slope))
    return _arrival(chains, springs, tallies, steps, place, log_start)


def _spread(tallies: list[Tally], expected: Tensor) -> Tensor:
    """The local spread of s: from how the force grew of late, and from the gradient's length."""
    if len(tallies) < 3:
        return expected
    now, then = tallies[-1], tallies[max(0, len(tallies) - 4)]
    measured = (now.force - then.force) / (now.score - then.score) * expected.square()
    measured = measured.nan_to_num(1.0).clamp(1 / tuning.CURVATURE_RANGE, tuning.CURVATURE_RANGE)
    return expected / ((1 + 2 * measured) / 3).sqrt()


def _arrival(
    chains: Chains,
    springs: list[Spring],
    tallies: list[Tally],
    steps: Tensor,
    place: _Place,
    log_start: Tensor,
) -> Pull:
    """Turn Z into the density at the chain, and that into a tail, as if s were normal there."""
    last = springs[-1]
    variance = 1 / (last.width**-2 + place.spread**-2)
    log_density = last.energy(place.level) - (2 * math.pi * variance).log() / 2
    log_tail = place.log_tail(torch.zeros_like(variance))
    beyond = log_tail - place.log_tail(place.level)
    # Within the spring's reach, an error in the level cancels to first order.
    extrapolated = torch.minimum(beyond.abs(), place.level.square() / variance / 2)
    late = tallies[tuning.STAGES // 2 :]
    duration = len(late) * steps * 2 * tuning.ANGLE**2
    steady = (sum(t.jolt for t in late) / (len(late) * steps)).square()
    signs = Signs(
        shortfall=beyond.clamp(max=0),
        end_error=tuning.EXTRAPOLATION * extrapolated,
        unexplained=sum(t.unexplained for t in tallies) / sum(t.change for t in tallies),  # type: ignore[arg-type]
        heat=sum(t.heat for t in late) / duration,
        drift=(sum(t.drift for t in late) - steady * (steps - 1) * len(late)) / duration,
        softened=sum(t.softened for t in tallies[1:]) / (len(tallies[1:]) * steps),
        flattening=(tallies[0].slope / tallies[-1].slope).log().nan_to_num(0.0, 0.0, 0.0),
    )
    return Pull(
        chains=chains,
        path=Spring(
            torch.stack([each.center for each in springs], 1),
            torch.stack([each.width for each in springs], 1),
        ),
        steps=steps,
        work=torch.stack([each.work for each in tallies], 1),
        log_ends=log_start + log_density + log_tail,
        signs=signs,
    )
