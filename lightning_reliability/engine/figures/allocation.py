"""After the survey: which inputs get more plain draws, and which a full estimate."""

from __future__ import annotations

import math

import numpy as np

from lightning_reliability.engine.figures.sample import Sample

# From this many draws that changed a result, plain draws are the best way to the error rate.
COMMON = 30
# Inputs of similar clean scores whose draws tell together how uncertain each of them is.
_NEIGHBOURS = 25
# The share of the failures that is assumed to lie where neither scores nor neighbours point.
_UNEXPLAINED = 0.02
# The weakest inputs that are all estimated: at most, and as a share of the estimates to give.
MOST_WEAKEST, _WEAKEST_SHARE = 16, 0.6
# The fewest estimates that a group should have.
_A_GROUP = 4


def failures_are_common(sample: Sample) -> bool:
    return np.where(sample.clean_fails, sample.draws - sample.hits, sample.hits).sum() >= COMMON


def spreads(sample: Sample) -> np.ndarray:
    """√(p(1 - p)), judged from other rows alone, so that pooling a row's own draws is unbiased."""
    order, spread = np.argsort(sample.clean_score), np.zeros(len(sample))
    window = np.ones(2 * _NEIGHBOURS + 1)
    window[_NEIGHBOURS] = 0
    # Each row's draws count as two at most, or the few that got many would speak for all.
    seen, guessed = np.minimum(sample.draws, 2), (sample.draws > 0) * 1.0
    hits, draws = (
        np.convolve(np.nan_to_num(each[order]), window)[_NEIGHBOURS:-_NEIGHBOURS]
        for each in (sample.plain_rate * seen + 10**sample.guess * guessed, seen + guessed)
    )
    rate = hits / np.maximum(draws, 1)
    # Scores can mislead, so every row gets a little of what all have shown.
    changed = np.where(sample.clean_fails, sample.draws - sample.hits, sample.hits)
    unseen = (_UNEXPLAINED * (changed / np.maximum(sample.draws, 1)).sum() + 1) / len(sample)
    spread[order] = np.sqrt(rate * (1 - rate) + unseen)
    return spread


def more_draws(sample: Sample, spread: np.ndarray, calls: float, setup: float) -> np.ndarray:
    """Neyman's allocation: draws in proportion to `spread`. A row with any costs `setup`."""
    able = np.flatnonzero(sample.redrawable & (sample.draws > 0))
    counts, spread, draws = np.zeros(len(sample), dtype=int), spread[able], sample.draws[able]

    def extra(level: float) -> np.ndarray:
        wanted = np.floor(level * spread - draws)
        return np.where(wanted > setup, wanted, 0)

    low, high = 0.0, (2 * calls + draws.max(initial=0)) / spread.min(initial=1)
    for _ in range(50):
        level = (low + high) / 2
        cost = (extra(level) + setup * (extra(level) > 0)).sum()
        low, high = (level, high) if cost <= calls else (low, level)
    counts[able] = extra(low)
    return counts


def leading(sample: Sample, count: int) -> np.ndarray:
    """The weakest distinct inputs at hand that are right without noise, the weakest first."""
    right = np.flatnonzero(sample.in_memory & (sample.draws > 0) & ~sample.clean_fails)
    right = right[np.argsort(-sample.weakness[right], kind="stable")]
    return right[np.sort(np.unique(sample.content[right], return_index=True)[1])[:count]]


def common_inputs(sample: Sample, share: float) -> list[int]:
    """A row for each input that makes up that `share` of the rows, the most common first."""
    _, first, copies = np.unique(sample.content, return_index=True, return_counts=True)
    order = np.argsort(-copies, kind="stable")
    return first[order[copies[order] >= max(2, share * len(sample))]].tolist()


def more_estimates(sample: Sample, count: int, groups: np.ndarray, taken: np.ndarray) -> list[int]:
    """Rows to estimate beside those `taken`, the most needed first. It also sets the strata.

    The rows with the highest guesses are all estimated. Each later stratum is as large as all
    before it, and its first few in the random order of the keys stand for it.
    """
    top = min(MOST_WEAKEST, math.ceil(_WEAKEST_SHARE * count))
    top = max(top, min(count, MOST_WEAKEST)) if failures_are_common(sample) else top
    right = np.flatnonzero((sample.draws > 0) & ~sample.clean_fails)
    ranks = np.empty(len(right))
    ranks[np.argsort(-sample.weakness[right], kind="stable")] = np.arange(len(right))
    sample.stratum[right] = np.ceil(np.log2((ranks + 1) / max(top, 1))).clip(min=0)

    able = np.flatnonzero(sample.in_memory & (sample.draws > 0))
    able = able[np.argsort(sample.key[able])]
    strata = [
        able[sample.stratum[able] == at] for at in range(1, sample.stratum.max(initial=0) + 1)
    ]
    members = [able[groups[able] == each] for each in np.unique(groups[able])]
    wanted, depth = (
        list(leading(sample, top)),
        max((count - top) // max(len(strata), 1), top // 4, 1),
    )
    for place in range(max(_A_GROUP, depth)):
        wanted += [each[place] for each in strata if place < min(len(each), depth)]
        wanted += [
            each[place] for each in members if len(members) > 1 and place < min(len(each), _A_GROUP)
        ]
    return [int(at) for at in dict.fromkeys(wanted) if not taken[at]][:count]
