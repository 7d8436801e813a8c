"""Fit the tilts of each input: screen the modes, refine the candidates, keep those that matter."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.estimators.base import calls_left
from lightning_reliability.estimators.levels import LOW_DIMENSION
from lightning_reliability.estimators.outcome import Doubt
from lightning_reliability.estimators.tilt_candidates import Candidates, likeness, refine
from lightning_reliability.estimators.tilt_memory import recall, remember
from lightning_reliability.estimators.tilt_mixture import Mixture
from lightning_reliability.estimators.tilt_screening import PILOT, Screening, screen
from lightning_reliability.noise.tilts import Family, tilt_family
from lightning_reliability.normal import dot, unit
from lightning_reliability.problem import Problem
from lightning_reliability.rows import Rows, even_slices, pick, where_true

# Antithetic pairs a candidate in each round after the first, which takes a single point.
_PAIRS = (2, 2, 4, 4, 4, 4, 4, 4, 4, 4, 4)
# The error that a rate may still have after each round, beside what roughness accounts for.
_SLACK = (1.5, 0.5, 0.25, 0.12, 0.06)
# A candidate this far behind the best, in nats, holds under a percent of the probability.
_NEGLIGIBLE = 5.0
# For the leading mode. On deep networks they spread along ridges that one tilt does not cover.
_EXTRA_STARTS = 5


@dataclass
class Fit(Rows):
    """The mixture, and for each input what the fit itself concludes.

    Attributes:
        rate: The best candidate's estimate of -ln p.
        log_evidence: The largest log weight of a failure seen while fitting.
        below_floor: Whether every mode is below the floor with room to spare.
        doubt: Why no tilt can be trusted, if so.
    """

    mixture: Mixture
    rate: Tensor
    log_evidence: Tensor
    below_floor: Tensor
    doubt: Tensor


@dataclass
class _Pool:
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


def fit_tilts(problem: Problem) -> Fit | None:
    """Fit each input's tilts, within half of the calls that are left; None if they are too few."""
    family, budget = tilt_family(problem.noise), calls_left(problem) // 2
    if budget < 3 * PILOT:
        return None
    pilot = screen(problem, budget)
    pool = _first_candidates(problem, pilot, budget)
    reserve = problem.calls_left + pilot.calls - budget
    # Beyond this radius a tilt is of no use: the input is below the floor by any account.
    farthest = math.sqrt(2 * (1.4 * -problem.log_floor + 10))
    active, cut_short = pool.alive.clone(), torch.zeros_like(pilot.common)
    below_floor, explained = torch.zeros_like(cut_short), torch.ones_like(cut_short)
    for number, pairs in enumerate((0, *_PAIRS)):
        affordable = problem.calls_left - 2 * max(1, 2 * pairs) * active.sum(1) >= reserve
        cut_short |= ~affordable & (number < 3)
        rows = where_true((active & affordable[:, None]).flatten())
        if not len(rows):
            break
        radius = min(farthest, max(6 + 3 * number, farthest * (number + 2) / 5))
        for tile in even_slices(len(rows), problem.runner.batch_size):
            _refine_rows(problem, family, pool, rows[tile], pairs, radius, farthest)
        if number == 0:
            explained = _gradient_explains(family, pool, pilot)
        _merge_and_drop(pool, number)
        least = pool.among_alive(pool.candidates.least_rate).amin(1) / (1.1 + _slack(number))
        below_floor = (least > 5 - problem.log_floor) & (number >= 2) & ~cut_short
        evidence = _log_evidence(pool, pilot)
        overshot = (pool.table(pool.candidates.overshot) & pool.alive).any(1)
        below_floor &= (evidence < problem.log_floor) & ~overshot
        waiting = ~pool.table(pool.candidates.settled) | (number < 1)
        # A rate at the floor is only believed once the tilt has been seen from out there.
        waiting |= (pool.table(pool.candidates.tilt.shortfall) > 1) & (number < 4)
        active = pool.alive & waiting & ~below_floor[:, None]

    rate = pool.among_alive(pool.candidates.rate).amin(1).double()
    doubt = torch.zeros_like(rate, dtype=torch.long)
    doubt.masked_fill_(_scattered(pool) | pilot.crowded, Doubt.SCATTERED)
    doubt.masked_fill_((rate >= 1e9) | ~explained, Doubt.NO_GRADIENT)
    doubt.masked_fill_(cut_short, Doubt.OUT_OF_CALLS).masked_fill_(pilot.common, Doubt.NONE)
    mixture = _mixture(family, pool, pilot.common)
    remember(problem, mixture)
    evidence = _log_evidence(pool, pilot)
    rate, below_floor = rate.masked_fill(pilot.common, 0), below_floor & ~pilot.common
    return Fit(mixture, rate, evidence, below_floor, doubt)


def _log_evidence(pool: _Pool, pilot: Screening) -> Tensor:
    """The largest log weight of any failure so far; a plain draw weighs one."""
    return pool.table(pool.candidates.log_evidence).amax(1).maximum(pilot.failed.log())


def _slack(number: int) -> float:
    return _SLACK[min(number, len(_SLACK) - 1)]


def _first_candidates(problem: Problem, pilot: Screening, budget: int) -> _Pool:
    """Every likely mode once, and more starting points where one score may hide several regions."""
    modes = pilot.spread.shape[1]
    if modes <= 4:
        # In few dimensions a start sees only its own neighbourhood, and costs little.
        most = 96 if problem.dim <= LOW_DIMENSION else 16
        starts = min(most, max(budget // 32, 8)) // modes
        places = [rank for rank in range(modes) for _ in range(starts + starts % 2)]
    else:
        places = [0] * _EXTRA_STARTS + [*range(pilot.ranked.shape[1])]
    place = torch.tensor(places, device=pilot.ranked.device)
    mode, alive = pilot.ranked[:, place], pilot.wanted[:, place] & ~pilot.common[:, None]
    theta, warm = problem.zeros(len(places), problem.dim), torch.zeros_like(alive)
    if (old := recall(problem)) is not None:
        known = (old.mode >= 0) & (old.mode < modes) & ~pilot.common[:, None]
        theta = torch.cat([old.theta, theta], 1)
        mode = torch.cat([old.mode.clamp(0, modes - 1), mode], 1)
        alive, warm = torch.cat([known, alive], 1), torch.cat([known, warm], 1)
    candidates = Candidates.start(mode.reshape(-1, 1), theta.view(-1, 1, problem.dim))
    return _Pool(candidates, alive.clone(), (alive & ~warm).long(), warm)


def _refine_rows(
    problem: Problem,
    family: Family,
    pool: _Pool,
    rows: Tensor,
    pairs: int,
    radius: float,
    farthest: float,
) -> None:
    owner = rows // pool.alive.shape[1]
    problem, family, old = problem.take(owner), family.take(owner), pool.candidates.take(rows)
    sampler = family.sampler(old.tilt.theta)
    if pairs:
        t = sampler.mirrored(problem.random, len(rows), 1, pairs, problem.dim)
    else:
        # Neighbouring starts mirror each other, so that opposite regions are both found.
        z = problem.random.normal(len(rows) // 2 + 1, 1, 1, problem.dim)
        t = sampler(torch.stack([z, -z], 1).flatten(0, 1)[: len(rows)])
    limit = torch.full_like(old.level, radius).masked_fill(pool.warm.view(-1, 1)[rows], farthest)
    pool.candidates.put(rows, refine(problem, family, old, t[:, 0], limit))


def _merge_and_drop(pool: _Pool, number: int) -> None:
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
        # One gradient says little, so only a remembered tilt can rule others out this early.
        highest = highest.masked_fill(~pool.warm, math.inf) + _NEGLIGIBLE
    lowest = pool.table(candidates.least_rate - candidates.drift) / (1 + _slack(number))
    pool.alive &= lowest <= highest.amin(1, keepdim=True) + _NEGLIGIBLE


def _gradient_explains(family: Family, pool: _Pool, pilot: Screening) -> Tensor:
    """Whether the gradients are large enough to account for how the scores vary under the noise.

    They are not where part of the model is detached or quantised, and a tilt would then stop far
    short of failures that are there.
    """
    candidates = pool.candidates
    variance = family.moments(torch.zeros_like(pool.table(candidates.gradient)[:, :1])).variance
    predicted = dot(pool.table(candidates.gradient).double().square(), variance).sqrt()
    observed = pilot.spread.gather(1, pool.table(candidates.mode))
    return predicted.square().sum(1) >= 0.15 * (observed * pool.alive).square().sum(1)


def _scattered(pool: _Pool) -> Tensor:
    """Whether one mode's starts led to so many regions that more were probably missed: a ring, say.

    That is so with more than four regions, or, by Good and Turing's argument, with three that were
    each reached from one start only.
    """
    candidates = pool.candidates
    rate = pool.among_alive(candidates.rate)
    starts = pool.starts * (pool.alive & (rate < 1.25 * rate.amin(1, keepdim=True) + 3))
    cosine = likeness(candidates, len(rate))[0]
    kin = cosine.isfinite()
    # Rough gradients never point quite the same way, even within one region.
    near = cosine * (1 + pool.table(candidates.roughness))[:, :, None].sqrt() > 0.75
    company = (near * starts[:, None]).sum(-1).clamp(min=1)
    regions = (kin * (starts / company)[:, None]).sum(-1)
    lonely = (kin & ((company == 1) & (starts == 1))[:, None]).sum(-1)
    return ((regions > 4.5) | (lonely >= 3)).any(1)


def _mixture(family: Family, pool: _Pool, common: Tensor) -> Mixture:
    candidates = pool.candidates
    rate = pool.among_alive(candidates.rate).double()
    order = rate.argsort(1)[:, : max(1, int(pool.alive.sum(1).max()))]

    def kept(values: Tensor) -> Tensor:
        return pick(pool.table(values), order)

    rate, mismatch = rate.gather(1, order), kept(candidates.mismatch)
    # Rates are less sure the rougher the score, so the shares are flattened to match.
    logits = (rate[:, :1] - rate) / (1.25 + 0.25 * mismatch[:, :1])
    logits[:, 0] = 0
    logits = logits.nan_to_num(-math.inf, neginf=-math.inf)
    theta = kept(candidates.tilt.theta) * ~common[:, None, None]
    gradient = kept(candidates.gradient)
    size = dot(unit(gradient), gradient).clamp(min=1e-30)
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
