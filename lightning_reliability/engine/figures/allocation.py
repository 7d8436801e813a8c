"""After the survey: which inputs get more plain draws, and which a full estimate."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from lightning_reliability.engine.figures.sample import Sample

# From this many draws that changed a result, plain draws are the best way to the error rate.
COMMON = 30
# Inputs of similar clean scores whose draws tell together how uncertain each of them is.
_NEIGHBOURS = 25
# The weakest inputs that are all estimated: at most, and as a share of the estimates to give.
MOST_WEAKEST, _WEAKEST_SHARE = 16, 0.6
# The fewest estimates that a group should have.
_A_GROUP = 4


def failures_are_common(sample: Sample) -> bool:
    return np.where(sample.clean_fails, sample.draws - sample.hits, sample.hits).sum() >= COMMON


def more_draws(sample: Sample, calls: float, setup: float) -> np.ndarray:
    """Neyman's allocation: draws in proportion to √(p(1 - p)). Each input chosen costs `setup`.

    An input's p is judged from the draws of other inputs alone, so pooling its own stays unbiased.
    """
    order, spread = np.argsort(sample.clean_score), np.zeros(len(sample))
    window = np.ones(2 * _NEIGHBOURS + 1)
    window[_NEIGHBOURS] = 0
    hits, draws = (
        np.convolve(each[order], window)[_NEIGHBOURS:-_NEIGHBOURS]
        for each in (sample.hits, sample.draws)
    )
    rate = (hits + 0.1) / (draws + 0.2)
    spread[order] = np.sqrt(rate * (1 - rate))

    def extra(level: float) -> np.ndarray:
        wanted = np.floor(level * spread - sample.draws)
        return np.where((wanted > setup) & (sample.draws > 0), wanted, 0)

    low, high = 0.0, 2 * calls / max(spread.min(), 1e-3) + 10
    for _ in range(40):
        level = (low + high) / 2
        cost = (extra(level) + setup * (extra(level) > 0)).sum()
        low, high = (level, high) if cost <= calls else (low, level)
    return extra(low).astype(int)


def more_estimates(sample: Sample, count: int, groups: Sequence[object]) -> list[int]:
    """Up to `count` more inputs to estimate in full. It also sets the sample's strata.

    The inputs with the highest guesses are all estimated. Each later stratum is as large as all
    before it, and its first few in the random order of choice stand for it.
    """
    top = min(MOST_WEAKEST, math.ceil(_WEAKEST_SHARE * count))
    right = np.flatnonzero((sample.draws > 0) & ~sample.clean_fails)
    ranks = np.empty(len(right))
    ranks[np.argsort(-sample.guess[right], kind="stable")] = np.arange(len(right))
    sample.stratum[right] = np.ceil(np.log2((ranks + 1) / max(top, 1))).clip(min=0)

    strata = [right[sample.stratum[right] == at] for at in range(max(sample.stratum.max(), 0) + 1)]
    wanted = list(strata[0][:top])
    members = [np.flatnonzero([each == name for each in groups]) for name in dict.fromkeys(groups)]
    for place in range(max(_A_GROUP, top // 4)):
        wanted += [each[place] for each in strata[1:] if place < min(len(each), max(top // 4, 1))]
        wanted += [each[place] for each in members if len(members) > 1 and place < len(each)]
    new = (int(at) for at in dict.fromkeys(wanted) if not sample.estimated[at] and sample.draws[at])
    return list(new)[:count]
