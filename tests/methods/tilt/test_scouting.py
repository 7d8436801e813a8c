"""Scores that are both warped and rough, and scores whose gradients mislead by their length."""

import math

import pytest
import torch
from scipy import integrate, stats

import lightning_reliability as lr
from known import (
    assert_calibrated,
    assert_never_confidently_wrong,
    estimate,
    log10_tail,
    plane,
    trusted,
)

DIM = 210
QUICK = lr.Auto(max_calls=800)
BLUR = 0.6


def ripples(x):
    """Return a sum of sines of the last 100 values, which is all but standard normal."""
    phases = torch.arange(100) * 2 * math.pi / 100
    spread = math.sqrt(50 * (1 - math.exp(-(1.7**2))))
    return (1.7 * x[:, -100:] + phases).sin().sum(1) / spread


def rough_cliffs(distance, cliffs=1):
    """Return a score that any of the first values can push over a rough cliff, and its log10 p."""

    def score(x):
        return ((x[:, :cliffs].amax(1) + BLUR * ripples(x) - distance) / 1.5).tanh()

    return score, log10_tail(distance / math.hypot(1, BLUR)) + math.log10(cliffs)


@pytest.mark.parametrize(
    ("distance", "cliffs", "most_error"), [(5.3, 1, 0.35), (5.5, 2, 0.4), (8, 1, 0.8)]
)
def test_rough_cliffs_in_800_calls(distance, cliffs, most_error):
    score, truth = rough_cliffs(distance, cliffs)
    result = estimate(score, DIM, QUICK, 40)
    assert_calibrated(result, truth)
    assert (result.log10_p - truth)[trusted(result)].square().mean().sqrt() < most_error
    assert result.calls.max() <= 800


def test_a_skewed_boundary_is_within_the_interval():
    def density(q):
        return stats.chi2.pdf(q, 20) * stats.norm.sf(5.3 - BLUR * (q - 20) / math.sqrt(40))

    def score(x):
        skewed = (x[:, 1:21].square().sum(1) - 20) / math.sqrt(40)
        return ((x[:, 0] + BLUR * skewed - 5.3) / 1.5).tanh()

    truth = math.log10(integrate.quad(density, 0, 300, points=[20, 40, 80], epsabs=0)[0])
    assert_never_confidently_wrong(estimate(score, DIM, QUICK, 40), truth, misses=2)


def test_failure_all_around_is_left_to_splitting():
    result = estimate(lambda x: ((x[:, :12].square().sum(1) - 36) / 4).expm1(), DIM, QUICK, 40)
    assert_never_confidently_wrong(result, stats.chi2.logsf(36, 12) / math.log(10))
    assert result.diagnostics["levels"].isfinite().double().mean() >= 0.8


def test_a_rough_plateau_whose_slope_leads_to_no_cliff_is_seen_to_be_one():
    def score(x):
        cliff = (2 * (x[:, :8].abs().amax(1) - 5)).sigmoid() ** 2
        return 4 * cliff - 1 + 0.002 * (x[:, 8] + ripples(x))

    result = estimate(score, DIM, lr.Auto(max_calls=400), 40)
    assert result.diagnostics["warped"].mean() >= 0.9


@pytest.mark.parametrize("power", [2, 3])
def test_a_score_that_flattens_toward_a_far_boundary(power):
    def score(x):
        margin = x[:, 0] + 0.15 * ripples(x) - 8
        return margin.sign() * margin.abs() ** power

    result = estimate(score, DIM, QUICK, 30)
    assert_calibrated(result, log10_tail(8 / math.hypot(1, 0.15)))


@pytest.mark.parametrize(("distance", "calls"), [(3, 800), (6, 400), (9, 800)])
def test_a_score_of_which_half_has_no_gradient_is_right_or_flagged(distance, calls):
    def score(x):
        return plane(distance)(torch.cat([x[:, ::2], x[:, 1::2].detach()], 1))

    result = estimate(score, DIM, lr.Auto(max_calls=calls), 30)
    truth = log10_tail(distance)
    misses = (result.log10_upper < truth) & (result.log10_p < truth - 1) & trusted(result)
    assert misses.sum() <= 1
    if distance == 3:
        assert_calibrated(result, truth)
