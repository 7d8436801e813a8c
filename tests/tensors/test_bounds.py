"""The betting bound keeps its confidence for any law and size, and is not much too wide."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from lightning_reliability.tensors.bounds import (
    betting_lower_bound,
    betting_upper_bound,
    values_needed,
)
from lightning_reliability.tensors.randomness import hash64, keyed_normal

CPU = torch.device("cpu")

TRIALS = 600
# Each gives values, and has the mean that follows it.
LAWS = {
    "rare ones": (lambda random, n: 1.0 * (random.random(n) < 0.01), 0.01),
    "even": (lambda random, n: 1.0 * (random.random(n) < 0.5), 0.5),
    "skewed": (lambda random, n: random.beta(0.05, 2, n), 0.05 / 2.05),
    "steady, with rare ones": (
        lambda random, n: np.where(random.random(n) < 0.003, 1, 0.1),
        0.1027,
    ),
}


@pytest.mark.parametrize("size", [5, 300, 2000])
@pytest.mark.parametrize("name", LAWS)
def test_each_end_errs_one_time_in_ten_at_most(name, size):
    random = np.random.default_rng(0)
    law, mean = LAWS[name]
    samples = [law(random, size) for _ in range(TRIALS)]
    allowed = stats.binom.ppf(0.999, TRIALS, 0.1)
    assert sum(betting_upper_bound(sample, 0.1) < mean for sample in samples) <= allowed
    assert sum(betting_lower_bound(sample, 0.1) > mean for sample in samples) <= allowed


def test_it_is_near_the_best_bounds():
    assert 3 / 50_000 < betting_upper_bound(np.zeros(50_000), 0.05) < 3.5 / 50_000
    values = np.random.default_rng(0).beta(2, 38, 10_000)
    assert betting_upper_bound(values, 0.05) - values.mean() < 3 * stats.sem(values)
    assert betting_upper_bound(np.zeros(0), 0.05) == betting_upper_bound(np.ones(9), 0.05) == 1


def test_the_values_said_to_be_needed_mostly_do():
    random = np.random.default_rng(0)
    law, mean = LAWS["rare ones"]
    needed = math.ceil(values_needed(law(random, 100_000), 2 * mean, 0.05))
    shown = [
        np.mean([betting_upper_bound(law(random, n), 0.05) <= 2 * mean for _ in range(200)])
        for n in (needed // 4, needed)
    ]
    assert shown[0] < 0.5 < shown[1]
    assert values_needed(np.full(9, 0.2), 0.1, 0.05) == math.inf


def test_keyed_draws_are_normal_independent_and_fixed_by_their_seed():
    seeds = hash64(7, np.arange(4000))
    draws = keyed_normal(seeds, 101, CPU)
    assert stats.kstest(draws.flatten().numpy(), "norm").pvalue > 1e-3
    assert (draws.T.corrcoef().fill_diagonal_(0).abs() < 5 / 4000**0.5).all()
    assert (draws[1:] * draws[:-1]).mean().abs() < 4 / draws.numel() ** 0.5
    assert keyed_normal(seeds[77:78], 101, CPU).equal(draws[77:78])
