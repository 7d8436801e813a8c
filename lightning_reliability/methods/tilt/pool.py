"""The candidate tilts of each input: start, refine, merge and mix them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.sampling.levels import LOW_DIMENSION
from lightning_reliability.methods.sampling.screening import Screening
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.candidates import Candidates, likeness, refine
from lightning_reliability.methods.tilt.memory import recall
from lightning_reliability.methods.tilt.mixture import Mixture
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.tilts import Family
from lightning_reliability.tensors.rows import pick


@dataclass
class Pool:
    """The candidates, `slots` an input, and their standing, each [inputs, slots].

    Attributes:
        alive: Not dropped, nor merged into another.
        starts: How many starting points have led to it.
        warm: Begun from a remembered tilt.
    """

    candidates: Candidates
    alive: Tensor
    starts: Tensor
    warm: Tensor

    def table(self, values: Tensor) -> Tensor:
        return values.reshape(*self.alive.shape, *values.shape[2:])

    def among_alive(self, values: Tensor) -> Tensor:
        return self.table(values).masked_fill(~self.alive, math.inf)


def log_evidence(pool: Pool, pilot: Screening) -> Tensor:
    """The largest log weight of any failure so far; a plain draw weighs one."""
    return pool.table(pool.candidates.log_evidence).amax(1).maximum((pilot.failing_share > 0).log())


def slack(number: int) -> float:
    return tuning.SLACK[min(number, len(tuning.SLACK) - 1)]


def first_candidates(problem: Problem, pilot: Screening, budget: int) -> Pool:
    """Every likely mode once, and more starting points where one score may hide several regions."""
    modes, extra = pilot.spread.shape[1], 0
    if modes <= tuning.MODES_THAT_SHARE_STARTS:
        most = (
            tuning.MOST_STARTS_IN_LOW_DIMENSION
            if problem.dim <= LOW_DIMENSION
            else tuning.MOST_STARTS
        )
        starts = min(most, max(budget // tuning.CALLS_A_START, tuning.FEWEST_STARTS)) // modes
        places = [rank for rank in range(modes) for _ in range(starts + starts % 2)]
    else:
        extra = 0 if pilot.straight.all() else tuning.EXTRA_STARTS
        places = [0] * extra + [*range(pilot.ranked.shape[1])]
    place = torch.tensor(places, device=pilot.ranked.device)
    mode, alive = pilot.ranked[:, place], pilot.wanted[:, place] & ~pilot.common[:, None]
    alive[:, :extra] &= ~pilot.straight[:, None]
    theta, warm = problem.zeros(len(places), problem.dim), torch.zeros_like(alive)
    if (old := recall(problem)) is not None:
        known = (old.mode >= 0) & (old.mode < modes) & ~pilot.common[:, None]
        theta = torch.cat([old.theta, theta], 1)
        mode = torch.cat([old.mode.clamp(0, modes - 1), mode], 1)
        alive, warm = torch.cat([known, alive], 1), torch.cat([known, warm], 1)
    candidates = Candidates.start(mode.reshape(-1, 1), theta.view(-1, 1, problem.dim))
    return Pool(candidates, alive.clone(), (alive & ~warm).long(), warm)


def refine_rows(
    problem: Problem,
    family: Family,
    pool: Pool,
    rows: Tensor,
    pairs: int,
    radius: float,
    farthest: float,
) -> None:
    owner = rows // pool.alive.shape[1]
    # A copy of every candidate would take as long as a small model's call.
    at = slice(None) if len(rows) == pool.alive.numel() else rows
    family, old = family.take(owner), pool.candidates.take(at)
    problem = problem.take(owner, noise=family.to_input)
    sampler = family.sampler(old.tilt.theta)
    if pairs:
        t = sampler.mirrored(problem.random, len(rows), 1, pairs, problem.dim)
    else:
        # Neighbouring starts mirror each other, so that opposite regions are both found.
        z = problem.random.normal(len(rows) // 2 + 1, 1, 1, problem.dim)
        t = sampler(torch.stack([z, -z], 1).flatten(0, 1)[: len(rows)])
    limit = torch.full_like(old.level, radius).masked_fill(pool.warm.view(-1, 1)[rows], farthest)
    pool.candidates.put(at, refine(problem, family, old, t[:, 0], limit))


def merge_and_drop(pool: Pool, number: int) -> None:
    candidates, (inputs, slots) = pool.candidates, pool.alive.shape
    same = likeness(candidates, inputs)[1] & pool.alive[:, None] & pool.alive[:, :, None]
    same |= torch.eye(slots, dtype=torch.bool, device=same.device)
    first = same.to(torch.uint8).argmax(-1)
    leads = first == torch.arange(slots, device=first.device)
    # Join only a candidate that stays, or a chain of neighbours would swallow a whole ring.
    joins = ~leads & leads.gather(1, first)
    pool.starts = pool.starts.scatter_add(1, first, pool.starts * joins)
    pool.alive = pool.alive & ~joins

    # A rate that is still moving is given the benefit of the doubt, on both sides.
    highest = pool.among_alive(candidates.rate + candidates.drift)
    if number == 0:
        # One gradient says little. Only a remembered tilt rules others out.
        highest = highest.masked_fill(~pool.warm, math.inf) + tuning.NEGLIGIBLE
    lowest = pool.table(candidates.least_rate - candidates.drift) / (1 + slack(number))
    pool.alive &= lowest <= highest.amin(1, keepdim=True) + tuning.NEGLIGIBLE


def to_mixture(family: Family, pool: Pool, common: Tensor) -> Mixture:
    candidates = pool.candidates
    rate = pool.among_alive(candidates.rate).double()
    order = rate.argsort(1)[:, : max(1, int(pool.alive.sum(1).max()))]

    def kept(values: Tensor) -> Tensor:
        return pick(pool.table(values), order)

    rate, mismatch = rate.gather(1, order), kept(candidates.mismatch)
    logits = rate[:, :1] - rate
    logits[:, 0] = 0
    logits = logits.nan_to_num(-math.inf, neginf=-math.inf)
    theta = family.resolved(kept(candidates.tilt.theta) * ~common[:, None, None])
    size = kept(candidates.length).clamp(min=1e-30)
    return Mixture(
        family=family,
        sampler=family.sampler(theta),
        theta=theta,
        mode=kept(candidates.mode),
        log_share=logits.log_softmax(1),
        log_mgf=family.moments(theta.double()).log_mgf.sum(-1),
        slope=kept(candidates.tilt.strength) / size,
        spread=kept(candidates.tilt.spread) * size,
        mismatch=mismatch,
    )
