"""A rising function of the score changes no failure, and so must not change the result."""

import math

import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from known import (
    assert_calibrated,
    estimate,
    log10_tail,
    plane,
    small_network,
    trusted,
)

WARPS = {
    "tanh": lambda s: (s / 2).tanh(),
    "exponential": torch.expm1,
    "softmax": lambda s: torch.stack([s, 0 * s], 1).softmax(1)[:, 0] - 0.5,
    "cube": lambda s: s**3,
    "concave": lambda s: -(-s / 2).expm1(),
}


@pytest.mark.parametrize("calls", [800, 100_000])
@pytest.mark.parametrize("beta", [4, 8])
@pytest.mark.parametrize("name", WARPS)
def test_a_warped_plane(name, beta, calls):
    result = estimate(lambda x: WARPS[name](plane(beta)(x)), 300, lr.Auto(max_calls=calls), 30)
    assert_calibrated(result, log10_tail(beta))
    assert (result.log10_p - log10_tail(beta)).square().mean().sqrt() < 0.4


@pytest.mark.parametrize("name", ["tanh", "exponential", "softmax"])
def test_a_warped_network_under_uniform_noise(name):
    model = small_network(100)
    x = torch.randn(24, 100)

    def margins(logits, labels):
        true_logit = logits.gather(1, labels[:, None])
        return 12 * (logits.scatter(1, labels[:, None], -1e3) - true_logit)

    def warped(logits, labels):
        return WARPS[name](margins(logits, labels).flatten()).view(len(logits), -1)

    plain, other = (
        lr.failure_probability(model, x, model(x).argmax(1), noise=lr.Uniform(0.25), score=score)
        for score in (margins, warped)
    )
    assert trusted(other).double().mean() >= 0.9
    assert (plain.log10_p < -3).sum() >= 5
    assert (plain.log10_p - other.log10_p)[trusted(other)].abs().max() < 0.6


@pytest.mark.parametrize("power", [0.7, 1.5])
def test_a_mild_power_of_a_plane_is_not_taken_for_a_bend(power):
    def powered(x):
        margin = plane(9)(x)
        return margin.sign() * margin.abs().clamp(min=1e-6) ** power

    result = estimate(powered, 300, lr.AnnealedTilt(max_calls=800), 60)
    assert result.diagnostics["mismatch"].max() < 0.01
    assert_calibrated(result, log10_tail(9))


def test_the_likeliest_of_close_rivals_is_sampled_though_its_radius_is_rough():
    distances = torch.tensor([10.0, 10.5, 10.5, 10.6, 10.6, 10.7])
    truth = torch.special.log_ndtr(-distances.double()).logsumexp(0).item() / math.log(10)
    result = estimate(lambda x: (x[:, :6] - distances) ** 3, 50, lr.Auto(max_calls=800), 200)
    assert_calibrated(result, truth)
    assert (result.log10_upper < truth - 0.5).double().mean() <= 0.01


def test_a_plateau_on_which_another_direction_has_as_large_a_gradient():
    distance = 4.5

    def cliff(x):
        return 6 * (plane(distance)(x[:, 1:]) / 2).tanh() + 0.03 * x[:, 0]

    result = estimate(cliff, 200, lr.Auto(max_calls=800), 40)
    assert_calibrated(result, log10_tail(distance / math.hypot(1, 0.01)))


@pytest.mark.parametrize("threshold", [30, 42])
def test_a_curved_boundary_behind_a_plateau_in_800_calls(threshold):
    """No one direction leads there, and a tilt along any would see a sliver of it."""
    truth = stats.chi2.logsf(threshold, 12) / math.log(10)
    result = estimate(
        lambda x: ((x[:, :12].square().sum(1) - threshold) / 4).expm1(),
        50,
        lr.Auto(max_calls=800),
        100,
    )
    assert_calibrated(result, truth)
    assert (result.log10_p - truth).square().mean().sqrt() < 0.5
    assert result.calls.double().mean() > 650


def test_a_tilt_does_not_stand_for_one_of_many_regions():
    """Once a walk has taken sides, its gradients agree, and the boundary looks like one plane."""
    values = torch.randn(2_000_000, 8).abs().sum(1)
    threshold = values.quantile(1 - 1e-4)

    def score(x):
        return (x[:, :8].abs().sum(1) - threshold).expm1()

    result = estimate(score, 50, lr.Auto(max_calls=800), 400)
    assert_calibrated(result, -4)


@pytest.mark.parametrize("cliffs", [2, 4])
def test_several_straight_cliffs_all_count(cliffs):
    """Like a sentence that any of its words can turn."""
    truth = log10_tail(4.5) + math.log10(cliffs)
    result = estimate(
        lambda x: (x[:, :cliffs].amax(1) - 4.5).mul(1.5).expm1(), 50, lr.Auto(max_calls=800), 100
    )
    assert_calibrated(result, truth)


@pytest.mark.parametrize("distance", [6, 8, 9])
def test_a_far_cliff_behind_a_plateau_with_a_larger_slope_of_its_own(distance):
    def cliff(x):
        return 9 * (plane(distance)(x[:, 1:]) / 2).tanh() + 0.1 * x[:, 0]

    result = estimate(cliff, 200, lr.Auto(max_calls=800), 40)
    assert_calibrated(result, log10_tail(distance / math.hypot(1, 0.1 / 4.5)))


def test_a_cliff_beyond_the_calls_is_flagged_with_the_level_that_was_reached():
    truth = stats.chi2.logsf(80, 12) / math.log(10)
    result = estimate(
        lambda x: ((x[:, :12].square().sum(1) - 80) / 8).expm1(), 50, lr.Auto(max_calls=800), 30
    )
    assert not trusted(result).any()
    assert (result.log10_upper > truth).all()
    assert ((truth < result.log10_p) & (result.log10_p < -4.5)).all()


def island(dim, center, squared_radius, width):
    """A ball of failure under a bell-shaped score, with its exact probability."""

    def score(x):
        distance = (x[:, :dim] - center).square().sum(1)
        return (-distance / width).exp() - math.exp(-squared_radius / width)

    return score, stats.ncx2.logcdf(squared_radius, dim, dim * center**2) / math.log(10)


@pytest.mark.parametrize("shape", [(8, 1, 1, 4), (4, 1.5, 0.2, 4), (8, 1.5, 2, 16)])
def test_a_search_that_steps_over_an_island_is_not_below_the_floor(shape):
    score, truth = island(*shape)
    result = estimate(score, 20, lr.Auto(max_calls=50_000), 60)
    assert "below_floor" not in result.status
    assert_calibrated(result, truth)
