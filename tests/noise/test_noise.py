import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions

import lightning_reliability as lr
from known import assert_calibrated, estimate, log10_tail
from lightning_reliability.noise.base import bind


def sample(noise, x, count=20_000):
    noise_map = bind(noise, x)
    return noise_map(torch.randn(len(x), count, noise_map.dim, dtype=x.dtype))


def assert_law(values, cdf):
    assert stats.kstest(values.double().numpy(), cdf).pvalue > 1e-4


@pytest.mark.parametrize(
    ("kind", "law"),
    [
        (lr.Uniform, stats.uniform(-0.2, 0.6)),
        (lr.Gaussian, stats.norm(0.1, 0.3)),
        (lr.Laplace, stats.laplace(0.1, 0.3)),
    ],
)
def test_laws_and_boundaries(kind, law):
    x = torch.tensor([[0.1]])
    assert_law(sample(kind(0.3), x).flatten(), law.cdf)
    below = law.cdf(0)
    inside = law.cdf(0.35) - law.cdf(0)

    def truncated(values):
        return (law.cdf(values) - below) / inside

    assert_law(sample(kind(0.3, (0, 0.35), "truncate"), x).flatten(), truncated)
    clipped = sample(kind(0.3, (0, 0.35), "clip"), x).flatten()
    assert (clipped == 0).double().mean() == pytest.approx(below, abs=0.015)
    assert_law(clipped[(clipped > 0) & (clipped < 0.35)], truncated)


def test_tails_stay_exact_far_out():
    u = torch.tensor([[[-20.0], [20.0]]])
    x = torch.zeros(1, 1)
    laplace = -stats.norm.logsf(20) - math.log(2)
    assert bind(lr.Laplace(1.0), x)(u).flatten().tolist() == pytest.approx([-laplace, laplace])
    half = bind(lr.Gaussian(1.0, (0, math.inf), "truncate"), x)(u).flatten()
    assert half[1].item() == pytest.approx(stats.norm.isf(stats.norm.sf(20) / 2))


def test_the_ball_is_uniform_in_the_coordinates_that_move():
    noisy = sample(lr.UniformBall([2.0, 2.0, 0.0, 2.0]), torch.ones(1, 4))[0] - 1
    assert (noisy[:, 2] == 0).all()
    assert_law((noisy.norm(dim=1) / 2) ** 3, stats.uniform.cdf)


@given(
    kind=st.sampled_from([lr.Uniform, lr.Gaussian, lr.Laplace]),
    boundary=st.sampled_from(["clip", "truncate"]),
    center=st.floats(0, 1, width=32),
    scale=st.floats(0, 10, width=32),
)
def test_noise_stays_inside_its_bounds_with_finite_gradients(kind, boundary, center, scale):
    u = torch.tensor([-50.0, -6, -1, 0, 1, 6, 50]).view(1, -1, 1).requires_grad_()
    noisy = bind(kind(scale, (0, 1), boundary), torch.tensor([[center]]))(u)
    assert ((noisy >= 0) & (noisy <= 1)).all()
    assert (noisy.flatten().diff() >= 0).all()
    assert torch.autograd.grad(noisy.sum(), u)[0].isfinite().all()


def test_parameters_broadcast():
    x = torch.zeros(2, 3, 2, 3)

    def reach(radius):
        return sample(lr.Uniform(radius), x, 2000).amax(1).view_as(x)

    channels = torch.tensor([1.0, 0.0, 3.0])
    inputs = torch.tensor([1.0, 2.0]).view(2, 1, 1, 1)
    for radius, expected in (
        (channels.tolist(), channels.view(3, 1, 1)),
        (channels, channels),
        (inputs, inputs),
    ):
        torch.testing.assert_close(reach(radius), expected.expand_as(x), atol=0.05, rtol=0)


@pytest.mark.parametrize("kind", [lr.Uniform, lr.Gaussian, lr.Laplace, lr.UniformBall])
def test_normalization_keeps_pixel_units(kind):
    pixels = torch.rand(2, 3, 4, 4)
    u = torch.randn(2, 5, 48 + 2 * (kind is lr.UniformBall))
    mean = torch.tensor([0.4, 0.5, 0.6])
    std = torch.tensor([0.2, 0.25, 0.3])

    def normalise(x):
        return (x - mean.view(3, 1, 1)) / std.view(3, 1, 1)

    expected = normalise(bind(kind(0.3, (0, 1)), pixels)(u).view(2, 5, 3, 4, 4))
    noise = kind(0.3, (0, 1), normalization=(mean, std.tolist()))
    torch.testing.assert_close(bind(noise, normalise(pixels))(u).view_as(expected), expected)
    with pytest.raises(ValueError, match="normalisation.*normalization="):
        bind(kind(0.3, (0, 1)), normalise(pixels))


@pytest.mark.parametrize(
    ("marginal", "law"),
    [
        (distributions.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
        (distributions.Gumbel(1.0, 2.0), stats.gumbel_r(1, 2)),
        (distributions.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
        (distributions.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5)),
        (distributions.Exponential(2.0), stats.expon(scale=0.5)),
        (distributions.StudentT(8.0), stats.t(8)),
        (distributions.Pareto(1.0, 9.0), stats.pareto(9)),
    ],
)
def test_nataf_marginals_are_accurate_in_both_tails(marginal, law):
    u = torch.tensor([-9.01, -3.3, 0.01, 2.7, 9.01, 14.2], dtype=torch.float64)
    values = bind(lr.Nataf(marginal), torch.zeros(1, 1, dtype=u.dtype))(u.view(1, -1, 1)).flatten()
    expected = [law.ppf(stats.norm.cdf(v)) if v < 0 else law.isf(stats.norm.sf(v)) for v in u]
    assert values.tolist() == pytest.approx(expected, rel=1e-3)


def test_nataf_reaches_the_correlation_asked_for():
    marginals = [
        distributions.LogNormal(0.0, 0.6),
        distributions.Uniform(0.0, 1.0),
        distributions.Exponential(1.0),
    ]
    wanted = torch.tensor([[1, 0.6, -0.4], [0.6, 1, 0], [-0.4, 0, 1.0]])
    values = sample(lr.Nataf(marginals, wanted), torch.zeros(1, 3), 400_000)[0]
    torch.testing.assert_close(values.T.corrcoef(), wanted, atol=0.01, rtol=0)


def test_nataf_on_a_product_of_correlated_lognormals():
    # ln(ab) is normal, and the copula's correlation has a closed form for lognormals.
    copula = math.log1p(0.5 * math.expm1(0.25)) / 0.25
    noise = lr.Nataf(distributions.LogNormal(0.0, 0.5), [[1, 0.5], [0.5, 1]])
    result = estimate(lambda x: x.log().sum(1) - 9, 2, "annealed-tilt", 60, noise)
    assert_calibrated(result, log10_tail(9 / (0.5 * math.sqrt(2 + 2 * copula))))


def test_custom_noise_with_a_latent_of_its_own():
    brightness = lr.CustomNoise(lambda u, x: x + 0.1 * u, latent_shape=1)
    result = estimate(lambda x: x.mean(1) - 0.5, 30, runs=40, noise=brightness)
    assert_calibrated(result, log10_tail(5))


NORMAL = distributions.Normal(0.0, 1.0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lr.Uniform(-0.1), "radius.*negative"),
        (lambda: lr.Gaussian(math.nan), "std.*finite"),
        (lambda: lr.Laplace("a"), "scale.*number"),
        (lambda: lr.Uniform(0.1, (1, 0)), "low <= high"),
        (lambda: lr.Uniform(0.1, 1), "pair"),
        (lambda: lr.Uniform(0.1, boundary="wrap"), "'truncate', 'clip'"),
        (lambda: lr.UniformBall(0.1, normalization=(0, 0)), "std > 0"),
        (lambda: lr.Uniform([0.1, 0.2]), "one value a channel"),
        (lambda: lr.CustomNoise(lambda u, x: u[:, :1]), "shaped like x"),
        (lambda: lr.CustomNoise(None), "function"),
        (lambda: lr.Nataf([NORMAL] * 2), "2 coordinates"),
        (lambda: lr.Nataf([1.0]), "torch.distributions"),
        (lambda: lr.Nataf(distributions.Poisson(1.0)), "no quantile"),
        (lambda: lr.Nataf(NORMAL, 2 * torch.eye(3)), "covariance"),
        (lambda: lr.Nataf(NORMAL, 1.9 * torch.eye(3) - 0.9), "positive definite"),
        (lambda: lr.Nataf(distributions.Cauchy(0.0, 1.0), 0.5 + torch.eye(3) / 2), "variance"),
    ],
)
def test_bad_noise(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimate(lambda x: x.sum(1), 3, noise=make())
