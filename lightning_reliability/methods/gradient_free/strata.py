"""Strata by the number of changes, for a sparse noise that seldom makes more than a few.

The chance of each number is known exactly. Single changes are tried first. Their effects rank the
larger sets, of which the likeliest to fail are all tried, and the others by known chances.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
import torch

from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.sparse import SparseMap
from lightning_reliability.tensors.bounds import gamma_interval
from lightning_reliability.tensors.rows import even_slices

# The most calls of one input, and the shares of those left for singles and for a later stratum.
_MOST_CALLS, _FOR_SINGLES, _FOR_A_STRATUM = 6000, 0.4, 0.6
# Beyond so many changes, sums of single effects say little, and splitting does better.
_MOST_CHANGES = 6
# It stops once all later strata together could add only this share.
_NEGLIGIBLE = 0.03
# Sets are drawn so many times to rank them, which costs no call. Half favour the strong changes.
_POOL, _FAVOURED = 30_000, 0.5
# The last stratum may hold this share of p, while later ones could hold more than all of it.
_MOST_IN_THE_LAST = 0.5


@dataclass
class _Input:
    """Its changes are numbered over all sites, each with its `site`, `choice` and `odds`."""

    site: np.ndarray
    choice: np.ndarray
    odds: np.ndarray
    masses: np.ndarray
    clean_score: float
    calls: int
    effects: np.ndarray = field(default_factory=lambda: np.zeros(0))
    total: float = 0.0
    variance: float = 0.0
    step: float = 0.0
    last: float = 0.0
    changes: int = 0

    @classmethod
    def of(cls, rate: np.ndarray, options: np.ndarray, clean_score: float, calls: int) -> _Input:
        rate, counts = rate.clip(max=1 - 1e-9), options.astype(int) * (rate > 0)
        site = np.repeat(np.arange(len(rate)), counts)
        choice = 1 + np.arange(len(site)) - np.repeat(counts.cumsum() - counts, counts)
        # The last entry is the chance of more changes than are ever tried.
        masses = np.eye(_MOST_CHANGES + 2)[0]
        for each in rate[counts > 0]:
            moved = each * masses[:-1]
            masses = masses - np.append(moved, 0) + np.append(0, moved)
        odds = rate[site] / (1 - rate[site]) / counts[site]
        return cls(
            site, choice, odds, masses, clean_score, calls, total=masses[0] * (clean_score >= 0)
        )

    @property
    def untried(self) -> float:
        return float(self.masses[self.changes + 1 :].sum())

    @property
    def goes_on(self) -> bool:
        return self.untried > _NEGLIGIBLE * self.total and self.calls > 0

    def plan(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The next stratum's sets to try [sets, changes], each one's weight, and its chance."""
        self.changes += 1
        sets, mass, pooled = self._pool(random)
        count = math.ceil(self.calls * (_FOR_SINGLES if self.changes == 1 else _FOR_A_STRATUM))
        weight, order = mass / pooled, np.arange(len(sets))
        priority = weight
        if self.changes > 1:
            order = np.argsort(-self.effects[sets].sum(1))
            # The share that fails is taken to fall as one over the rank.
            before = np.cumsum(weight[order]) / max(weight.sum(), 1e-300)
            priority = weight[order] / (before + 1 / _POOL)
        chance = _chances(priority, count)
        taken = np.diff(np.floor(np.append([0], chance.cumsum()) + random.random())) > 0
        weight, chance = weight[order] / chance, chance * pooled[order]
        self.step = max(self.step, float((weight * (1 - chance)).max(initial=0)))
        self.calls -= int(taken.sum())
        return sets[order][taken], weight[taken], chance[taken]

    def _pool(self, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Distinct sets, the probability of each, and its chance of being among them."""
        if self.changes == 1:
            return (
                np.arange(len(self.site))[:, None],
                self.masses[0] * self.odds,
                np.ones(len(self.site)),
            )
        strong = self.odds / (1 + np.argsort(np.argsort(-self.effects)))
        law = (1 - _FAVOURED) * self.odds / self.odds.sum() + _FAVOURED * strong / strong.sum()
        sets = np.sort(random.choice(len(law), (_POOL, self.changes), p=law), 1)
        sets = np.unique(sets[(np.diff(self.site[sets]) > 0).all(1)], axis=0)
        each = math.factorial(self.changes) * law[sets].prod(1)
        return sets, self.masses[0] * self.odds[sets].prod(1), -np.expm1(_POOL * np.log1p(-each))

    def learn(
        self, sets: np.ndarray, weight: np.ndarray, chance: np.ndarray, scores: np.ndarray
    ) -> None:
        fails = scores >= 0
        self.last = float(weight[fails].sum())
        self.total += self.last
        self.variance += float((weight**2 * (1 - chance))[fails].sum())
        if self.changes == 1 and len(sets):
            # A change that was not tried is taken to act as the others at its site do.
            tried, effects, size = sets[:, 0], scores - self.clean_score, self.site.max() + 1
            sums, counts = (np.bincount(self.site[tried], x, size) for x in (effects, None))
            self.effects = np.where(counts > 0, sums / counts.clip(min=1), effects.mean())[
                self.site
            ]
            self.effects[tried] = effects


def _chances(priority: np.ndarray, count: int) -> np.ndarray:
    """In proportion to `priority`, none above one, and `count` in all."""
    if count >= len(priority):
        return np.ones(len(priority))
    falling = np.sort(priority)[::-1]
    scales = (count - np.arange(count)) / falling[::-1].cumsum()[::-1][:count]
    return (priority * scales[np.argmax(scales * falling[:count] <= 1 + 1e-12)]).clip(max=1)


def by_number_of_changes(problem: Problem) -> Outcome:
    noise, clean = problem.noise, problem.runner.clean_scores
    assert isinstance(noise, SparseMap)
    assert clean is not None
    random = np.random.default_rng(int(problem.random.uniform(1) * 2**24))
    calls = problem.calls_left.clamp(max=_MOST_CALLS).long()
    columns = noise.rate[:, 0].double(), noise.options[:, 0], clean[problem.index], calls
    inputs = [_Input.of(*row) for row in zip(*(x.cpu().numpy() for x in columns), strict=True)]
    for _ in range(_MOST_CHANGES):
        plans = {row: each.plan(random) for row, each in enumerate(inputs) if each.goes_on}
        if not plans:
            break
        scores = _scores(problem, inputs, {row: plan[0] for row, plan in plans.items()})
        for (row, plan), own in zip(plans.items(), scores, strict=True):
            inputs[row].learn(*plan, own)
    return _outcome(problem, inputs)


def _scores(
    problem: Problem, inputs: list[_Input], sets: dict[int, np.ndarray]
) -> list[np.ndarray]:
    """Of each input's sets of changes, with all inputs in the same model calls."""
    counts, device = [len(each) for each in sets.values()], problem.index.device
    owner, site, choice = (
        torch.from_numpy(np.concatenate(column)).to(device)
        for column in (
            [np.full(len(own), row) for row, own in sets.items()],
            [inputs[row].site[own] for row, own in sets.items()],
            [inputs[row].choice[own] for row, own in sets.items()],
        )
    )
    scores = [torch.zeros(0)]
    for rows in even_slices(len(owner), problem.runner.batch_size):
        part = problem.take(owner[rows])
        choices = part.zeros(part.dim)
        choices.scatter_(1, site[rows], choice[rows].to(choices.dtype))
        assert isinstance(part.noise, SparseMap)
        scores.append(part.scores(part.noise.latents(choices[:, None]))[:, 0].cpu())
    return np.split(torch.cat(scores).double().numpy(), np.cumsum(counts)[:-1])


def _outcome(problem: Problem, inputs: list[_Input]) -> Outcome:
    rows = []
    for each in inputs:
        lower, upper = gamma_interval(each.total, each.variance, each.step)
        cut_short = each.untried > each.total and each.last > _MOST_IN_THE_LAST * each.total
        rows.append((each.total, lower, min(upper + each.untried, 1.0), cut_short, each.changes))
    total, lower, upper, cut_short, changes = (
        torch.tensor(rows, dtype=torch.float64).to(problem.index.device).T
    )
    outcome = Outcome.of(total.log(), lower.log(), upper.log(), changes=changes)
    outcome.flag((total == 0) & (upper.log() > problem.log_floor), Doubt.NO_FAILURE)
    outcome.log_p = outcome.log_p.where(outcome.trusted | (total > 0), outcome.log_upper)
    return outcome.flag(cut_short > 0, Doubt.OUT_OF_CALLS)
