"""Subset simulation: splitting in which every state of the chains counts as a particle.

A level runs a few long chains from its best particles. Each input's chains are as long as its calls
allow for the levels that still seem to lie ahead. What a first run leaves goes to a second one,
which knows their number.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.methods.gradient_free.moves import Move, moves_for
from lightning_reliability.methods.sampling.allowance import handed, in_groups, share_out
from lightning_reliability.methods.sampling.genealogy import LARGEST_CORRECTION, log_normal_outcome
from lightning_reliability.methods.sampling.levels import (
    PATIENCE,
    Ascent,
    Level,
    Population,
    start_population,
)
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.plain import plain_look
from lightning_reliability.methods.sampling.weights import resample
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.rows import Index, Rows, blend, where_true

# The share of particles that survives a level.
_QUANTILE = 0.2
# A level is sized so that the calls pay for this many, which reach about 1e-7; and within these.
_USUAL_LEVELS, _SMALLEST_LEVEL, _LARGEST_LEVEL = 10, 48, 4096
# A level of this size errs by about a fifth of a decade. Beyond it, half the calls are spared.
_GOOD_LEVEL = 310
# A smaller level than this errs by enough to be worth a second run.
_FAIR_LEVEL = 160
# A warped score gets good levels before deep ones, for a number within these. A plateau's slopes
# lead to many places, few of them near a cliff, so a level that is still small has more chains.
_WARPED_LEVELS, _WARPED_BREADTH = (7, 24), 1.7
# Shorter chains would hardly leave their parents, and fewer would not show their scatter.
_FEWEST_STEPS, _FEWEST_CHAINS = 3, 8
# Steps grow or shrink toward this share of accepted ones, from this size.
_ACCEPTANCE, _FIRST_SIZE = 0.4, 0.35
# A step of two blocks aims at this share of that.
_JOINT_ACCEPTANCE = 0.6
# The chains of one level share ancestors with those of the last, which their scatter does not show.
_KINSHIP = 2.0
# ln p is low by about this share of itself, over the calls of one level.
_LAG = 4.5
# The rise of later levels slows, so that there are this many times more than the last one suggests.
_SLOWING = 1.3


@dataclass
class Particles(Rows):
    """Where a run stands. The population is [rows, steps × chains], and -inf where it is short.

    Attributes:
        log_mass: ln of the probability of the set that the particles are drawn from.
        variance: Of that.
        rise: How far the last level rose.
        levels: How many to plan for in all. Where it is NaN, the score's rise tells.
        size: Of each move's steps, [rows, moves].
    """

    problem: Problem
    position: Tensor
    population: Population
    log_mass: Tensor
    variance: Tensor
    rise: Tensor
    levels: Tensor
    size: Tensor
    ascent: Ascent


class _Shape(NamedTuple):
    """Of a level. With a `breadth` of 1 it has as many chains as steps in each."""

    chains: int
    most_steps: int
    breadth: float


def subset_simulation(problem: Problem, warped: bool = False) -> Outcome:
    """Size the levels to the calls. The rise of a `warped` score says nothing of their number."""
    calls, start = problem.common_calls_left, problem.spent
    if calls < 2 * _SMALLEST_LEVEL:
        return plain_look(problem, Doubt.OUT_OF_CALLS, calls)
    if warped:
        planned = min(max(calls // _GOOD_LEVEL, _WARPED_LEVELS[0]), _WARPED_LEVELS[1])
        size, plan = calls // planned, planned - 1.0
    else:
        size, plan = calls // _USUAL_LEVELS, math.nan
        size = max(min(size, _GOOD_LEVEL), size // 2)
    size = min(max(size, _SMALLEST_LEVEL), _LARGEST_LEVEL)
    breadth = _WARPED_BREADTH if warped and size < _GOOD_LEVEL else 1.0
    outcome = _run(problem, size, size, breadth, problem.full(plan))
    return outcome if size >= _FAIR_LEVEL else _repeated(problem, outcome, start, breadth)


def _repeated(problem: Problem, outcome: Outcome, start: Tensor, breadth: float) -> Outcome:
    """Average a first run, which began at `start` calls, with one that takes what it has left."""
    levels, first = outcome.diagnostics["levels"].ceil() + 1, problem.spent - start
    wanted = outcome.trusted & (outcome.log_p > problem.log_floor) & outcome.log_lower.isfinite()
    if not len(rows := where_true(wanted)):
        return outcome
    part = handed(problem, rows, problem.shared_calls_left)
    sizes = (part.calls_left / (levels[rows] + 1)).clamp(max=_FAIR_LEVEL)
    if len(kept := where_true(sizes >= _FEWEST_CHAINS * _FEWEST_STEPS)):
        rows, part = rows[kept], part.take(kept)
        second = _run(part, int(sizes[kept].min()), int(sizes[kept].max()), breadth, levels[rows])
        share = 1 - first[rows] / (part.spent - start[rows])
        outcome.put(rows, _averaged(outcome.take(rows), second, share))
    return outcome


def _run(
    problem: Problem,
    size: int,
    largest: int,
    breadth: float,
    levels: Tensor,
) -> Outcome:
    """From `size` plain draws, in levels of at most the `largest` size."""
    chains = max(round(breadth * math.sqrt(size)), _FEWEST_CHAINS)
    shape = _Shape(chains, largest // chains, breadth)

    def run(rows: slice) -> Outcome:
        part, population = start_population(problem.take(rows), size - size % chains)
        moves = moves_for(part)
        return _split(_begun(part, population, len(moves), levels[rows]), moves, shape)

    return in_groups(problem, 2 * largest, run)


def _averaged(first: Outcome, second: Outcome, share: Tensor) -> Outcome:
    """Of two independent runs, the second of which had `share` of the calls and may have failed."""
    mean = Outcome.of(first.log_p.lerp(second.log_p, share), first.log_lower, first.log_upper)
    mean.log_lower, mean.log_upper = (
        mean.log_p + sign * torch.hypot((1 - share) * (a - first.log_p), share * (b - second.log_p))
        for sign, a, b in (
            (-1, first.log_lower, second.log_lower),
            (1, first.log_upper, second.log_upper),
        )
    )
    rows = where_true(second.trusted & second.log_lower.isfinite())
    first.put(rows, mean.take(rows))
    return first


def _begun(problem: Problem, population: Population, moves: int, levels: Tensor) -> Particles:
    zeros, score = problem.full(0.0), population.score.double()
    rise = score.quantile(1 - _QUANTILE, 1) - score.quantile(0.5, 1)
    size, ascent = problem.zeros(moves) + _FIRST_SIZE, Ascent.start(problem)
    positions = problem.positions()
    return Particles(problem, positions, population, zeros, zeros, rise, levels, size, ascent)


def _split(state: Particles, moves: list[Move], shape: _Shape) -> Outcome:
    """Raise each input's level until enough particles fail, or to the floor or its last call."""
    whole, outcome, chains = state.problem, Outcome.unknown(state.problem), shape.chains
    while True:
        problem, population = state.problem, state.population
        count = (population.score > -math.inf).sum(1)
        survivors = (_QUANTILE * count).round().long().clamp(min=1)
        order = population.order().flip(1)
        level = population.level(order.gather(1, survivors[:, None]))
        kept = order.argsort(1) < survivors[:, None]
        height = level.score[:, 0].double()
        arrived = (population.score >= 0).sum(1) >= survivors
        at_floor = state.log_mass + LARGEST_CORRECTION + math.log(_QUANTILE) < problem.log_floor
        at_floor &= ~arrived
        ended = arrived | at_floor | (state.ascent.flat_for > PATIENCE)

        to_the_floor = (problem.log_floor - state.log_mass) / math.log(_QUANTILE)
        ahead = (_SLOWING * -height / state.rise.clamp(min=1e-30)).minimum(to_the_floor).clamp(
            min=0
        ) + 1
        past = state.log_mass / math.log(_QUANTILE)
        # A run that outlasts its plan may well take half as long again.
        ahead = ahead.fmin((state.levels - past).maximum(past / 2).clamp(min=2))
        steps = _affordable(whole, state, ahead * ~ended, chains).clamp(max=shape.most_steps)
        done = ended | (steps == 0)
        if len(rows := where_true(done)):
            guess = ahead * state.levels.isnan()
            last = _concluded(state.take(rows), shape, (arrived | at_floor)[rows], guess[rows])
            outcome.put(state.position[rows], last)
        if not len(rows := where_true(~done)):
            return outcome

        kept = kept[rows]
        state, level = state.take(rows), level.take(rows)
        share, variance = _share(state.population, kept, chains)
        parents = state.population.pick(resample(kept, chains, problem.random))
        moved, size = _run_chains(state, moves, parents, level, steps[rows])
        log_mass, height = state.log_mass + share.log(), height[rows]
        rose = (height - state.ascent.level).nan_to_num(posinf=0.0)
        state = replace(
            state,
            population=moved,
            log_mass=log_mass,
            variance=state.variance + variance,
            rise=torch.where(rose > 0, (state.rise + rose) / 2, state.rise),
            size=size,
            ascent=state.ascent.update(height, moved, log_mass),
        )


def _affordable(whole: Problem, state: Particles, ahead: Tensor, chains: int) -> Tensor:
    """The steps of each row's next level; none where its calls have run out."""
    weight = whole.full(0.0).index_copy(0, state.position, ahead)
    # Inputs that have finished hand on their part of a shared budget.
    calls = share_out(whole, weight, 0, (weight > 0) * 1e18).calls_left[state.position]
    steps = (calls / chains / ahead.clamp(min=1)).floor().clamp(min=_FEWEST_STEPS)
    return (steps * (calls >= chains * steps)).long()


def _share(population: Population, chosen: Tensor, chains: int) -> tuple[Tensor, Tensor]:
    """Of the particles, and the variance of its logarithm, from how the chains differ in it."""
    by_chain = chosen.view(len(chosen), -1, chains).sum(1).double()
    count, mean = (population.score > -math.inf).sum(1), by_chain.mean(1)
    share = chains * mean / count
    variance = (by_chain.var(1) / chains / mean.square()).maximum((1 - share) / (share * count))
    return share, variance.nan_to_num(1.0, 1.0)


def _run_chains(
    state: Particles, moves: list[Move], parents: Population, level: Level, steps: Tensor
) -> tuple[Population, Tensor]:
    """Every state of Metropolis chains above `level`, and the adapted sizes of their steps."""
    problem, size, now, states = state.problem, state.size.clone(), parents, []
    chains, ends = parents.score.shape[1], set(steps.tolist())
    rows: Index = slice(None)
    for step in range(max(ends)):
        rows = where_true(steps > step) if step in ends else rows
        part, own, bar = problem.take(rows), now.take(rows), level.take(rows)
        # The largest block moves at every step, and each other one in turn at every second.
        number = 1 + step // 2 % (len(moves) - 1) if step % 2 and len(moves) > 1 else 0
        proposal = own.u
        for each in {0, number}:
            proposal = moves[each].propose(part, proposal, size[rows, each])
        score = part.scores(proposal)
        accept = (score > bar.score) | ((score == bar.score) & (own.tiebreak > bar.tiebreak))
        score = blend(accept, score, own.score)
        tiebreak = part.random.exponential(len(part), chains) + bar.tiebreak * (score == bar.score)
        now = Population(now.u.clone(), torch.full_like(now.score, -math.inf), now.tiebreak.clone())
        now.put(rows, Population(blend(accept, proposal, own.u), score, tiebreak))
        states.append(now)
        wanted = _ACCEPTANCE * (_JOINT_ACCEPTANCE if number else 1)
        change = (accept.to(size.dtype).mean(1) - wanted).mul(0.7).exp()
        size[rows, number] = (size[rows, number] * change).clamp(1e-4, 1)
    columns = zip(*(vars(each).values() for each in states), strict=True)
    return Population(*(torch.cat(column, 1) for column in columns)), size


def _concluded(state: Particles, shape: _Shape, ended: Tensor, ahead: Tensor) -> Outcome:
    population = state.population
    fails = population.score >= 0
    seen, (share, variance) = fails.any(1), _share(population, fails, shape.chains)
    # Without a failing particle the value is flagged. It is carried `ahead` where the score's rise
    # tells how far, and is otherwise that of the highest level, which p lies below.
    log_share = torch.where(seen, share.log(), (ahead + 1) * math.log(_QUANTILE))
    seen_variance = variance = state.variance + variance * seen
    variance = (
        variance * torch.where(state.log_mass < 0, _KINSHIP, 1.0) + (1.9 / fails.shape[1]) ** 2
    )
    outcome = log_normal_outcome(
        state.log_mass + log_share, variance, levels=state.log_mass / math.log(_QUANTILE)
    )
    # Chains of a few steps lag behind their level, so deep results end low, and all alike.
    levels = (state.log_mass / math.log(_QUANTILE)).clamp(min=1)
    lag = -state.log_mass * _LAG / (state.problem.spent / levels).clamp(min=_LAG)
    # Every failure lies above the last level that the score rose to, so p is below that level's.
    # A warped score, which has planned levels, may hide a cliff below it.
    log_bound = state.ascent.log_mass + (outcome.log_upper - outcome.log_p) + lag
    outcome.note(shared_error=lag, log_bound=log_bound.masked_fill(~state.levels.isnan(), 0.0))
    # The logarithm is low by half the variance, of which shorter chains show less.
    correction = shape.breadth * (seen_variance / 2).clamp(max=LARGEST_CORRECTION)
    outcome.log_p = state.log_mass + log_share + correction
    outcome.log_lower = outcome.log_lower.where(
        seen, outcome.log_lower.clamp(max=state.problem.log_floor)
    )
    return state.ascent.settle(
        outcome, state.problem, population, ended=ended | seen, poor=torch.zeros_like(ended)
    )
