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
from lightning_reliability.methods.chain.spring import Chains, Spring, StageSums, stage
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Rows

_TINY = 1e-12


@dataclass
class Signs(Rows):
    """What a pull shows of its own error, each [rows].

    Attributes:
        shortfall: The part of ln p that is extrapolated beyond the chain; zero or less.
        end_error: The standard error of that part.
        flat: One if the gradient was zero for a whole stage, and else zero.
        heat: The variance that a step adds to the energy where the gradients do not predict the
            score's change, over twice the squared angle.
        drift: The part of the heat that persists.
        softened: The share of steps at which the spring was too stiff.
        flattening: ln of how much shorter the gradient got, as it does near the noise's edge.
    """

    shortfall: Tensor
    end_error: Tensor
    flat: Tensor
    heat: Tensor
    drift: Tensor
    softened: Tensor
    flattening: Tensor


@dataclass
class Pull(Rows):
    """Chains at the boundary, and how they got there. Tensors are [rows] unless said otherwise.

    Attributes:
        path: The springs, [rows, stages + 1].
        steps: The steps of each stage.
        work: [rows, stages].
        log_ends: ln p plus the work, which is what the two ends of the path contribute.
    """

    chains: Chains
    path: Spring
    steps: Tensor
    work: Tensor
    log_ends: Tensor
    signs: Signs

    @property
    def log_p(self) -> Tensor:
        """The estimate from this way alone. It is unbiased for p, and so low for ln p."""
        return self.log_ends - self.work.sum(1)


@dataclass
class _LocalDensity:
    """The density ρ of the score around the `level` that a chain has reached, taken as normal.

    ln ρ(level + x) = ln ρ(level) - force·x - x² / 2·spread².
    """

    level: Tensor
    force: Tensor
    spread: Tensor

    def log_tail(self, start: Tensor) -> Tensor:
        """Return ln of the mass beyond `start`, over the density at `level`."""
        beta = self.force * self.spread
        log_scale = (self.spread * math.sqrt(2 * math.pi)).log() + beta.square() / 2
        return log_scale + torch.special.log_ndtr(-beta - (start - self.level) / self.spread)


def pull(problem: Problem, plain_scores: Tensor, steps: Tensor) -> Pull:
    """Pull one chain a row to the boundary, in `steps` a stage.

    Args:
        plain_scores: The score that the chain follows, on plain draws; [rows, draws].
    """
    order = steps.argsort(descending=True, stable=True)
    pulled = _pull_longest_first(problem.take(order), plain_scores[order].double(), steps[order])
    return pulled.take(order.argsort())


def release(problem: Problem, pulled: Pull, steps: Tensor) -> Tensor:
    """Take the springs back to where they began, and return the work of that, [rows, stages]."""
    order = steps.argsort(descending=True, stable=True)
    problem = problem.take(order)
    pulled = pulled.take(order)
    step_counts = steps[order].tolist()
    springs = [
        Spring(center, width)
        for center, width in zip(pulled.path.center.T, pulled.path.width.T, strict=True)
    ]
    work = []
    for number in reversed(range(tuning.STAGES)):
        staged = _for_stage(problem, number)
        sums = stage(staged, pulled.chains, springs[number + 1], springs[number], step_counts)
        work.append(sums.work)
    return torch.stack(work[::-1], 1)[order.argsort()]


def _for_stage(problem: Problem, number: int) -> Problem:
    """Return a problem that looks for counterexamples only in the last stage, where they are."""
    return replace(problem, keeps_failures=number == tuning.STAGES - 1)


def _pull_longest_first(problem: Problem, plain_scores: Tensor, steps: Tensor) -> Pull:
    """Pull chains whose `steps` do not rise. Each stage aims by what the last one measured."""
    chains = Chains.start(problem)
    step_counts = steps.tolist()
    spread = plain_scores.std(1).clamp(min=_TINY)
    # By Poincaré's inequality the typical gradient is no shorter than the spread.
    slope = chains.gradient.norm(dim=-1)[:, 0].double().maximum(spread)
    smoothness = spread / slope
    density = _LocalDensity(plain_scores.mean(1), force=torch.zeros_like(spread), spread=spread)
    springs = [Spring(density.level, tuning.WIDTH * slope)]
    log_start = (-springs[0].energy(plain_scores.T)).logsumexp(0) - math.log(plain_scores.shape[1])

    stages: list[StageSums] = []
    work = torch.zeros_like(spread)
    for number in range(tuning.STAGES):
        rise = _remaining_rise(density, work, problem.log_floor) / (tuning.STAGES - number)
        springs.append(_spring_that_lifts(density, rise, width=tuning.WIDTH * slope))
        sums = stage(_for_stage(problem, number), chains, springs[-2], springs[-1], step_counts)
        stages.append(sums)

        work = work + sums.work
        slope = (sums.slope / steps).clamp(min=_TINY)
        if number == 0:
            smoothness = (spread / slope).clamp(max=1)
        # The stage's mean score lies about half of its rise behind its end.
        level = sums.score / steps + rise * (steps - 1) / steps / 2
        density = _LocalDensity(
            level, force=springs[-1].force(level), spread=_local_spread(stages, smoothness * slope)
        )

    end = _end_of_path(springs[-1], density)
    return Pull(
        chains=chains,
        path=Spring(
            torch.stack([spring.center for spring in springs], 1),
            torch.stack([spring.width for spring in springs], 1),
        ),
        steps=steps,
        work=torch.stack([sums.work for sums in stages], 1),
        log_ends=log_start + end.log_density + end.log_tail,
        signs=_signs(stages, steps, end),
    )


def _remaining_rise(density: _LocalDensity, work: Tensor, log_floor: float) -> Tensor:
    """Return how far the score has yet to rise: to zero, or until the `work` passes the floor."""
    deepest = math.sqrt(2 * tuning.PAST_FLOOR * -log_floor)
    depth = (2 * work).clamp(min=0).sqrt()
    room = (deepest - depth).clamp(min=0) * density.spread
    return torch.minimum(-density.level, room)


def _spring_that_lifts(density: _LocalDensity, rise: Tensor, width: Tensor) -> Spring:
    """Return the spring whose force balances the density's at `rise` above its level."""
    force = density.force + rise / density.spread.square()
    return Spring(density.level + rise + force * width.square(), width)


def _local_spread(stages: list[StageSums], expected: Tensor) -> Tensor:
    """Return the score's spread where the chain is.

    It weighs the `expected` one, from the gradient's length, with how the force grew of late.
    """
    if len(stages) < 3:
        return expected
    latest = stages[-1]
    earlier = stages[max(0, len(stages) - 4)]
    curvature = (latest.force - earlier.force) / (latest.score - earlier.score) * expected.square()
    curvature = curvature.nan_to_num(1.0).clamp(1 / tuning.CURVATURE_RANGE, tuning.CURVATURE_RANGE)
    return expected / ((1 + 2 * curvature) / 3).sqrt()


@dataclass
class _PathEnd:
    """What turns Z at the last spring into p, each [rows].

    Attributes:
        log_density: ln of the score's density at the chain, over Z.
        log_tail: ln of p, over that density.
        beyond: ln of p, over the mass beyond the chain.
        extrapolated: The nats of `beyond` that rest on the score being normal.
    """

    log_density: Tensor
    log_tail: Tensor
    beyond: Tensor
    extrapolated: Tensor


def _end_of_path(spring: Spring, density: _LocalDensity) -> _PathEnd:
    """Turn Z into the density at the chain, and that into a tail, as if s were normal there."""
    variance = 1 / (spring.width**-2 + density.spread**-2)
    log_tail = density.log_tail(torch.zeros_like(variance))
    beyond = log_tail - density.log_tail(density.level)
    return _PathEnd(
        log_density=spring.energy(density.level) - (2 * math.pi * variance).log() / 2,
        log_tail=log_tail,
        beyond=beyond,
        # Within the spring's reach, an error in the level cancels to first order.
        extrapolated=torch.minimum(beyond.abs(), density.level.square() / variance / 2),
    )


def _signs(stages: list[StageSums], steps: Tensor, end: _PathEnd) -> Signs:
    """Read the signs of error from the stages. Heat and drift are those of the later half."""
    late = stages[tuning.STAGES // 2 :]
    duration = len(late) * steps * 2 * tuning.ANGLE**2
    mean_jolt = sum(sums.jolt for sums in late) / (len(late) * steps)
    steady_drift = mean_jolt.square() * (steps - 1) * len(late)
    return Signs(
        shortfall=end.beyond.clamp(max=0),
        end_error=tuning.EXTRAPOLATION * end.extrapolated,
        flat=torch.stack([sums.slope == 0 for sums in stages]).any(0).double(),
        heat=sum(sums.heat for sums in late) / duration,
        drift=(sum(sums.drift for sums in late) - steady_drift) / duration,
        softened=sum(sums.softened for sums in stages[1:]) / (len(stages[1:]) * steps),
        flattening=(stages[0].slope / stages[-1].slope).log().nan_to_num(0.0, 0.0, 0.0),
    )
