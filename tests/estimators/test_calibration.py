"""Bias and interval coverage on exact answers, over many independent runs."""

import math

import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from known import (
    assert_calibrated,
    assert_never_confidently_wrong,
    bent,
    covered,
    estimate,
    log10_sum_tail,
    log10_tail,
    on_grid,
    plane,
    trusted,
)

PLANE = (plane(4.5), 16, log10_tail(4.5))
SPHERE = (lambda x: 1 - (x - 1).square().sum(1), 6, math.log10(stats.ncx2.cdf(1, 6, 6)))


@pytest.mark.parametrize(
    ("estimator", "problem"),
    [
        ("auto", PLANE),
        ("auto", (plane(11), 16, log10_tail(11))),
        ("auto", bent(8, 0.02)),
        ("auto", bent(4, -0.04)),
        ("adv-is", PLANE),
        (lr.AdversarialIS(attack="hlrf"), bent(4, 0.01)),
        (lr.AdversarialIS(attack="carlini-wagner"), bent(4, 0.01)),
        (lr.AMS(mcmc_steps=20), PLANE),
        (lr.AMS(num_particles=512), SPHERE),
        (lr.LastParticle(num_particles=64, mcmc_steps=20), PLANE),
        ("monte-carlo", (plane(2.5), 16, log10_tail(2.5))),
        (lr.TemperedSMC(num_particles=128), PLANE),
        (lr.TemperedSMC(kernel="mala", num_particles=128), PLANE),
        (lr.TemperedSMC(kernel="random-walk", num_particles=128), PLANE),
        ("line-sampling", bent(4, 0.02)),
        (lr.CrossEntropyIS(num_samples=3000), PLANE),
        (lr.PIMAIS(num_chains=48, iterations=15), SPHERE),
    ],
)
def test_unbiased_with_covering_intervals(estimator, problem):
    score, dim, truth = problem
    assert_calibrated(estimate(score, dim, estimator, runs=100), truth)


@pytest.mark.parametrize("clip", [False, True])
@pytest.mark.parametrize("kind", ["uniform", "gaussian", "laplace"])
def test_tilts_under_bounds(kind, clip):
    boundary = "clip" if clip else "truncate"
    noise, law = {
        "uniform": (lr.Uniform(0.5, (0, 0.6), boundary), stats.uniform(-0.3, 1.0)),
        "gaussian": (lr.Gaussian(0.3, (0, 0.6), boundary), stats.norm(0.2, 0.3)),
        "laplace": (lr.Laplace(0.2, (0, 0.6), boundary), stats.laplace(0.2, 0.2)),
    }[kind]
    truth = log10_sum_tail(*on_grid(law, 0, 0.6, clip), 50, 21)
    assert truth < -5
    result = estimate(lambda x: x.sum(1) - 21, 50, "annealed-tilt", 60, noise, center=0.2)
    assert_calibrated(result, truth)


def test_the_ball():
    # One coordinate of a uniform point in the d-ball is a shifted Beta((d + 1) / 2, (d + 1) / 2).
    truth = stats.beta.logsf((0.6 + 1) / 2, 25.5, 25.5) / math.log(10)
    assert_calibrated(
        estimate(lambda x: x[:, 0] - 0.6, 50, runs=60, noise=lr.UniformBall(1.0)), truth
    )


def test_annealing_counts_overlapping_modes_once():
    score, dim, truth = bent(10, 0.03)
    result = estimate(lambda x: score(x)[:, None] * torch.tensor([1.0, 3.0, 0.5]), dim, runs=60)
    assert result.diagnostics["annealed"].mean() > 0.5
    assert_calibrated(result, truth)


@pytest.mark.parametrize(
    "estimator", [lr.AMS(mcmc_steps=20), lr.LastParticle(num_particles=64), "auto"]
)
def test_tied_scores_bias_nothing(estimator):
    result = estimate(lambda x: (2 * plane(0)(x)).floor() - 8, 16, estimator, runs=60)
    assert_calibrated(result, log10_tail(4))


@pytest.mark.parametrize(
    ("score", "dim", "truth"),
    [
        (lambda x: plane(0)(x).abs() - 6, 50, log10_tail(6) + math.log10(2)),
        (lambda x: x[:, :2].abs().amax(1) - 6, 50, log10_tail(6) + math.log10(4)),
        (lambda x: x[:, :10].abs().amax(1) - 5, 20, log10_tail(5) + math.log10(20)),
        (lambda x: x.square().sum(1) - 70, 20, stats.chi2.logsf(70, 20) / math.log(10)),
        (lambda x: x.norm(dim=1) - 6, 2, -18 / math.log(10)),
        (lambda x: x[:, :3].amin(1) - 2.5, 20, 3 * log10_tail(2.5)),
        (lambda x: plane(7)(x).tanh(), 20, log10_tail(7)),
        (lambda x: (x[:, 0] - 3).relu() - 2, 20, log10_tail(5)),
        (lambda x: x[:, 0].detach() + 1e-3 * x[:, 1] - 5, 20, log10_tail(5)),
    ],
    ids="two four twenty sphere ring corner saturated dead detached".split(),  # noqa: SIM905
)
def test_auto_is_right_or_says_so_where_one_tilt_is_not_enough(score, dim, truth):
    assert_never_confidently_wrong(estimate(score, dim, runs=25), truth)


def test_a_second_fit_does_not_start_from_a_tilt_that_failed():
    result = estimate(lambda x: plane(7)(x).tanh(), 20, lr.Auto(max_calls=70_000), runs=100)
    assert "below_floor" not in result.status


@pytest.mark.parametrize("estimator", ["auto", "adv-is", lr.AMS(mcmc_steps=25)])
def test_the_rival_that_leads_at_first_is_not_the_one_that_fails(estimator):
    def score(x):
        return torch.stack([0.1 * (x[:, 0] - 9), 3 * (x[:, 1] - 6)], 1)

    assert_calibrated(estimate(score, 16, estimator, runs=40), log10_tail(6))


@pytest.mark.parametrize(
    "estimator",
    [
        lr.AMS(mcmc_steps=2),
        lr.LastParticle(mcmc_steps=2),
        lr.TemperedSMC(kernel="random-walk", mcmc_steps=1),
    ],
)
def test_poor_mixing_is_flagged(estimator):
    result = estimate(plane(6), 50, estimator, runs=10)
    assert all("mixed poorly" in reason for reason in result.reasons)


def test_adv_is_flags_degenerate_weights_and_failed_attacks():
    curved = estimate(lambda x: x.sum(1) - 90, 300, "adv-is", runs=4, noise=lr.Uniform(1.0))
    assert set(curved.status) == {"unreliable"}
    missed = estimate(lambda x: (x[:, 0] - 5).relu() - 0.1, 16, "adv-is")
    assert missed.reasons == ["the attack found no failure"]
    assert missed.log10_upper > -3


def test_line_sampling_flags_a_second_crossing():
    result = estimate(lambda x: x[:, 0].abs() - 4, 4, "line-sampling")
    assert result.reasons == ["lines cross the boundary more than once"]


def test_monte_carlo_intervals_are_exact_and_no_hit_is_flagged():
    result = estimate(plane(2), 4, lr.MonteCarlo(num_samples=1000))
    exact = stats.binomtest(int(result.diagnostics["hits"]), 1000).proportion_ci()
    assert (10 ** result.log10_lower.item(), 10 ** result.log10_upper.item()) == pytest.approx(
        exact
    )
    nothing = estimate(plane(9), 4, lr.MonteCarlo(num_samples=1000))
    assert nothing.status == ["unreliable"]
    assert 10 ** nothing.log10_p.item() == pytest.approx(1 - 0.025**0.001)


def test_adv_is_tells_close_rivals_apart_and_allows_for_an_equal_one():
    close = estimate(lambda x: x[:, :3] - torch.tensor([9.6, 9.0, 9.6]), 16, "adv-is", runs=30)
    assert (close.diagnostics["beta"] < 9.01).all()
    equal = estimate(lambda x: x[:, :2] - 6, 16, "adv-is", runs=30)
    # It samples round one of the two, so only its upper end has both.
    assert equal.log10_p.mean() == pytest.approx(log10_tail(6), abs=0.02)
    hits = (trusted(equal) & covered(equal, log10_tail(6) + math.log10(2))).sum()
    assert hits >= stats.binom.ppf(0.001, 30, 0.975)


def test_adv_is_without_a_failing_sample_does_not_fall_back_on_the_tangent():
    def score(x):
        return x[:, 0] - 3 - 0.02 * x[:, 1:].square().sum(1)

    squares = torch.linspace(1, 600, 6000).double()
    terms = torch.special.log_ndtr(-3 - 0.02 * squares) + stats.chi2.logpdf(squares, 299)
    truth = float(terms.logsumexp(0) + (squares[1] - squares[0]).log()) / math.log(10)
    result = estimate(score, 300, lr.AdversarialIS(num_samples=1000), runs=20)
    assert set(result.reasons) == {"no sample failed"}
    assert truth < log10_tail(3) - 12
    assert result.log10_p.mean().item() == pytest.approx(truth, abs=1)
