"""Strata by the number of changes, for a sparse noise that seldom makes more than a few.

The chance of each number is known exactly. Single changes are tried first. Their effects rank the
larger sets, of which the likeliest to fail are all tried, and the others by known chances.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch

from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.methods.sampling.weights import NO_HIT_BOUND
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.sparse import SparseMap
from lightning_reliability.tensors.bounds import gamma_interval
from lightning_reliability.tensors.rows import even_slices

# One input takes at most this many calls.
_MOST_CALLS = 6000
# Each stratum gets this share of the calls that are left.
_SHARE_FOR_A_STRATUM = 0.6
# Beyond so many changes, sums of single effects say little, and splitting does better.
_MOST_CHANGES = 6
# An input stops once all later strata together could add only this share.
_NEGLIGIBLE = 0.03
# Sets are drawn this many times into a pool to be ranked, which costs no call.
_POOL_DRAWS = 30_000
# This share of the changes in the pool is drawn so as to favour the strong ones.
_FAVOURED_SHARE = 0.5
# The last stratum may hold this share of p, while later ones could hold more than all of it.
_MOST_IN_THE_LAST = 0.5


class _SetPool(NamedTuple):
    """Distinct sets of changes, all of one size, from which those to try are chosen.

    Attributes:
        sets: The numbers of the changes in each set, [sets, changes].
        probability: The chance that the noise makes exactly these changes.
        inclusion: The chance that the set had of getting into the pool.
    """

    sets: np.ndarray
    probability: np.ndarray
    inclusion: np.ndarray


class _SetSample(NamedTuple):
    """The sets of changes that are tried in one stratum.

    Attributes:
        sets: The numbers of the changes in each set, [sets, changes].
        weight: What a set adds to p if it fails: its probability over its inclusion.
        inclusion: The chance that the set had of being tried.
    """

    sets: np.ndarray
    weight: np.ndarray
    inclusion: np.ndarray


class _Strata:
    """One input's strata, and the estimate from those that have been tried.

    A change gives one site one of its options. The changes are numbered over all sites.

    Attributes:
        site: The site of each change.
        choice: The option that it gives that site, from 1.
        odds: Its chance, over the chance that its site stays clean.
        masses: The chance of no change, of one, and so on.
        effects: How far each change alone raises the score, once single changes have been tried.
        num_changes: The size of the sets in the latest stratum.
        p: The estimate so far, with its `variance`.
        p_of_last_stratum: What the latest stratum added to it.
        largest_unseen: The most that one more failing set could have added.
    """

    def __init__(
        self, rate: np.ndarray, options: np.ndarray, clean_score: float, calls: int
    ) -> None:
        # A rate of one would have infinite odds.
        rate = rate.clip(max=1 - 1e-9)
        changes_at_site = options.astype(int) * (rate > 0)
        first_change_at_site = changes_at_site.cumsum() - changes_at_site
        self.site = np.repeat(np.arange(len(rate)), changes_at_site)
        self.choice = 1 + np.arange(len(self.site)) - first_change_at_site[self.site]
        self.odds = rate[self.site] / (1 - rate[self.site]) / changes_at_site[self.site]
        self.masses = _chance_of_each_number(rate[changes_at_site > 0])
        self.clean_score = clean_score
        self.calls_left = calls

        self.effects = np.zeros(0)
        self.num_changes = 0
        self.p = self.masses[0] if clean_score >= 0 else 0.0
        self.variance = 0.0
        self.p_of_last_stratum = 0.0
        self.largest_unseen = 0.0

    @property
    def untried_mass(self) -> float:
        """The chance of more changes than have been tried."""
        return float(self.masses[self.num_changes + 1 :].sum())

    @property
    def goes_on(self) -> bool:
        """Whether later strata could still matter, and there are calls for them."""
        return self.untried_mass > _NEGLIGIBLE * self.p and self.calls_left > 0

    @property
    def is_cut_short(self) -> bool:
        """Whether the estimate was still growing fast, and later strata could double it."""
        return self.untried_mass > self.p and self.p_of_last_stratum > _MOST_IN_THE_LAST * self.p

    def interval(self) -> tuple[float, float]:
        """Return the 95% interval of p, whose upper end lets every untried stratum fail."""
        lower, upper = gamma_interval(self.p, self.variance, self.largest_unseen)
        return lower, min(upper + self.untried_mass, 1.0)

    def open_next_stratum(self, random: np.random.Generator) -> _SetSample:
        """Move on to sets of one more change, choose those to try, and set their calls aside."""
        self.num_changes += 1
        if self.num_changes == 1:
            pool = self._all_single_changes()
            priority = pool.probability
        else:
            pool, priority = self._strongest_first(self._draw_pool(random))

        # Systematic sampling takes each set of the pool with exactly its chance.
        chance = _chances_by_priority(priority, math.ceil(self.calls_left * _SHARE_FOR_A_STRATUM))
        is_taken = np.diff(np.floor(np.append([0], chance.cumsum()) + random.random())) > 0
        weight = pool.probability / pool.inclusion / chance
        inclusion = chance * pool.inclusion

        # However likely a set was to be tried, the interval must hold all of it if it was not.
        unseen_share = np.where(
            is_taken, 1 - inclusion, np.maximum(1 - inclusion, 1 / NO_HIT_BOUND)
        )
        largest_unseen = float((weight * unseen_share).max(initial=0))
        self.largest_unseen = max(self.largest_unseen, largest_unseen)
        self.calls_left -= int(is_taken.sum())
        return _SetSample(pool.sets[is_taken], weight[is_taken], inclusion[is_taken])

    def record(self, sample: _SetSample, scores: np.ndarray) -> None:
        """Add the sets that failed to the estimate, by Horvitz and Thompson's formula."""
        fails = scores >= 0
        self.p_of_last_stratum = float(sample.weight[fails].sum())
        self.p += self.p_of_last_stratum
        self.variance += float((sample.weight**2 * (1 - sample.inclusion))[fails].sum())
        if self.num_changes == 1 and len(sample.sets):
            self.effects = self._effects_of_all(sample.sets[:, 0], scores - self.clean_score)

    def _effects_of_all(self, tried: np.ndarray, tried_effects: np.ndarray) -> np.ndarray:
        """Return the effect of every change, taking an untried one to act as others at its site."""
        num_sites = self.site.max() + 1
        sums = np.bincount(self.site[tried], weights=tried_effects, minlength=num_sites)
        counts = np.bincount(self.site[tried], minlength=num_sites)
        site_effects = np.where(counts > 0, sums / counts.clip(min=1), tried_effects.mean())
        effects = site_effects[self.site]
        effects[tried] = tried_effects
        return effects

    def _all_single_changes(self) -> _SetPool:
        count = len(self.site)
        return _SetPool(np.arange(count)[:, None], self.masses[0] * self.odds, np.ones(count))

    def _draw_pool(self, random: np.random.Generator) -> _SetPool:
        """Draw sets of the current size, and keep the distinct ones that change no site twice."""
        rank = np.argsort(np.argsort(-self.effects))
        favoured = self.odds / (1 + rank)
        law = (1 - _FAVOURED_SHARE) * self.odds / self.odds.sum()
        law += _FAVOURED_SHARE * favoured / favoured.sum()

        sets = np.sort(random.choice(len(law), (_POOL_DRAWS, self.num_changes), p=law), 1)
        has_distinct_sites = (np.diff(self.site[sets]) > 0).all(1)
        sets = _distinct_rows(sets[has_distinct_sites])
        chance_a_draw = math.factorial(self.num_changes) * law[sets].prod(1)
        return _SetPool(
            sets,
            probability=self.masses[0] * self.odds[sets].prod(1),
            inclusion=-np.expm1(_POOL_DRAWS * np.log1p(-chance_a_draw)),
        )

    def _strongest_first(self, pool: _SetPool) -> tuple[_SetPool, np.ndarray]:
        """Return the pool sorted by the sum of each set's effects, and each set's priority."""
        order = np.argsort(-self.effects[pool.sets].sum(1))
        weight = pool.probability / pool.inclusion
        # The share that fails is taken to fall as one over the rank.
        rank = np.cumsum(weight[order]) / max(weight.sum(), 1e-300)
        priority = weight[order] / (rank + 1 / _POOL_DRAWS)
        return _SetPool(pool.sets[order], pool.probability[order], pool.inclusion[order]), priority


def _distinct_rows(rows: np.ndarray) -> np.ndarray:
    """Return what `np.unique(rows, axis=0)` does, in a fraction of its time."""
    rows = rows[np.lexsort(rows.T[::-1])]
    is_new = np.diff(rows, axis=0, prepend=-1).any(1)
    distinct: np.ndarray = rows[is_new]
    return distinct


def _chance_of_each_number(rates: np.ndarray) -> np.ndarray:
    """Return the chance that 0, 1, 2, … of the sites with these rates change.

    The last entry is the chance of more changes than are ever tried.
    """
    masses = np.zeros(_MOST_CHANGES + 2)
    masses[0] = 1
    for rate in rates:
        moved_up = rate * masses[:-1]
        masses = masses - np.append(moved_up, 0) + np.append(0, moved_up)
    return masses


def _chances_by_priority(priority: np.ndarray, count: int) -> np.ndarray:
    """Return chances in proportion to `priority`, with none above one, that add up to `count`."""
    if count >= len(priority):
        return np.ones(len(priority))
    rising = np.sort(priority)
    highest_first = rising[::-1][:count]
    # Scale k makes the others add up to what is left if the k highest are certain.
    sum_of_others = rising.cumsum()[::-1][:count]
    scales = (count - np.arange(count)) / sum_of_others
    num_certain = np.argmax(scales * highest_first <= 1 + 1e-12)
    return (priority * scales[num_certain]).clip(max=1)


def sum_over_strata(problem: Problem) -> Outcome:
    """Estimate p as a sum over the strata of one change, two changes and so on."""
    random = np.random.default_rng(int(problem.random.uniform(1) * 2**24))
    inputs = _strata_of_each_input(problem)
    for _ in range(_MOST_CHANGES):
        samples = {
            row: strata.open_next_stratum(random)
            for row, strata in enumerate(inputs)
            if strata.goes_on
        }
        if not samples:
            break
        for row, scores in zip(samples, _score_sets(problem, inputs, samples), strict=True):
            inputs[row].record(samples[row], scores)
    return _outcome_of(problem, inputs)


def _strata_of_each_input(problem: Problem) -> list[_Strata]:
    assert isinstance(problem.noise_map, SparseMap)
    rates = problem.noise_map.rate[:, 0].double().cpu().numpy()
    options = problem.noise_map.options[:, 0].cpu().numpy()
    clean_scores = problem.clean.scores[problem.index].cpu().numpy()
    calls = problem.calls_left.clamp(max=_MOST_CALLS).long().cpu().numpy()
    return [_Strata(*row) for row in zip(rates, options, clean_scores, calls, strict=True)]


def _score_sets(
    problem: Problem, inputs: list[_Strata], samples: dict[int, _SetSample]
) -> list[np.ndarray]:
    """Return the scores of each row's sample of sets, with all rows in the same model calls."""

    def joined(arrays: list[np.ndarray]) -> torch.Tensor:
        return torch.from_numpy(np.concatenate(arrays)).to(problem.index.device)

    owners = joined([np.full(len(sample.sets), row) for row, sample in samples.items()])
    sites = joined([inputs[row].site[sample.sets] for row, sample in samples.items()])
    choices = joined([inputs[row].choice[sample.sets] for row, sample in samples.items()])

    # The empty tensor is for a stratum without any set.
    scores = [torch.zeros(0)]
    for sets in even_slices(len(owners), problem.batch_size):
        batch = problem.take(owners[sets])
        assert isinstance(batch.noise_map, SparseMap)
        choice_at_site = batch.zeros(batch.dim)
        choice_at_site.scatter_(1, sites[sets], choices[sets].to(choice_at_site.dtype))
        latents = batch.noise_map.latents(choice_at_site[:, None])
        scores.append(batch.scores(latents)[:, 0].cpu())

    ends = np.cumsum([len(sample.sets) for sample in samples.values()])
    return np.split(torch.cat(scores).double().numpy(), ends[:-1])


def _outcome_of(problem: Problem, inputs: list[_Strata]) -> Outcome:
    """Gather the inputs' estimates, and flag those that saw no failure or were cut short."""
    table = [
        (strata.p, *strata.interval(), strata.is_cut_short, strata.num_changes) for strata in inputs
    ]
    columns = torch.tensor(table, dtype=torch.float64).to(problem.index.device).T
    p, lower, upper, is_cut_short, num_changes = columns
    outcome = Outcome.of(p.log(), lower.log(), upper.log(), changes=num_changes)
    is_only_bounded = (p == 0) & (outcome.log_upper > problem.log_floor)
    outcome.flag(is_only_bounded, Doubt.NO_FAILURE)
    outcome.revise(is_only_bounded, log_p=outcome.log_upper)
    return outcome.flag(is_cut_short > 0, Doubt.OUT_OF_CALLS)
