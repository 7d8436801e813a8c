"""Sparse noises of which a few changes matter most, against exact answers over many runs."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from known import assert_calibrated, estimate, trusted

SITES = 200
RATE = 0.02
# The weights fall from 60 to 1.
WEIGHTS = (60 / torch.arange(1, SITES + 1) ** 0.7).round()
SETS_TO_ONE = lr.Missing(RATE, 1.0)


def weighted_sum(log10_p):
    """Return a score that fails about that often, and its exact log10 p."""
    law = np.ones(1)
    for weight in WEIGHTS.long().tolist():
        law = np.pad(law * (1 - RATE), (0, weight)) + np.pad(law * RATE, (weight, 0))
    tail = law[::-1].cumsum()[::-1]
    threshold = int((tail > 10**log10_p).sum())
    return lambda x: x @ WEIGHTS - threshold + 0.5, math.log10(tail[threshold])


def root_mean_square(result, truth):
    return (result.log10_p - truth).square().mean().sqrt()


@pytest.mark.parametrize("log10_p", [-4, -12])
def test_effects_that_add_up_give_a_tenth_of_a_decade_and_spare_the_calls(log10_p):
    """Pepper changes nothing here, so half of the changes need no call."""
    score, truth = weighted_sum(log10_p)
    result = estimate(score, SITES, lr.Auto(max_calls=5000), 25, lr.Impulse(2 * RATE))
    assert_calibrated(result, truth)
    assert root_mean_square(result, truth) < 0.1
    assert result.calls.max() < 2500


def test_every_rival_gets_its_share_of_the_draws():
    def rivals(x):
        return (x.view(-1, 2, SITES // 2).sum(2) - 10.5) * torch.tensor([1.0, 5.0])

    truth = math.log10(2 * stats.binom.sf(10, SITES // 2, RATE))
    result = estimate(rivals, SITES, lr.Auto(max_calls=1200), 25, SETS_TO_ONE)
    assert_calibrated(result, truth)
    assert root_mean_square(result, truth) < 0.1


def test_columns_with_unequal_numbers_of_categories():
    categories = [2] * 10 + [5] * 10 + [1] * 4
    counts = np.convolve(stats.binom.pmf(range(11), 10, 0.1), stats.binom.pmf(range(11), 10, 0.025))
    result = lr.failure_probability(
        lambda x: (x == 1).sum(1) - 8.5,
        torch.zeros(25, 24, dtype=torch.long),
        noise=lr.CategorySwap(0.1, categories),
        score=lambda outputs, _: outputs,
        estimator=lr.Auto(max_calls=1000),
    )
    assert_calibrated(result, math.log10(counts[9:].sum()))
    assert (result.diagnostics["effective_sample_size"] > 0).all()


def test_a_branch_that_no_single_change_shows_is_left_to_splitting():
    def hidden(x):
        first, second = x.view(-1, 2, SITES // 2).sum(2).T
        return torch.maximum(first - 13.5, 6 * (second - 9.5))

    result = estimate(hidden, SITES, lr.Auto(max_calls=900), 25, SETS_TO_ONE)
    assert (result.diagnostics["levels"] > 0).all()


def test_splitting_does_not_end_low_where_single_changes_cost_too_much():
    score, truth = weighted_sum(-5)
    result = estimate(score, SITES, lr.Auto(max_calls=750), 150, SETS_TO_ONE)
    assert (result.diagnostics["levels"] > 0).all()
    assert_calibrated(result, truth)
    assert (result.log10_p - truth)[trusted(result)].mean().abs() < 0.25
