"""What the default estimator costs, and how deep it reaches."""

import math
from dataclasses import dataclass

import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from known import assert_calibrated, bent, covered, estimate, log10_tail, plane, small_network
from lightning_reliability.methods.sampling.screening import screen
from lightning_reliability.methods.tilt.fit import fit_tilts
from lightning_reliability.methods.tilt.precision import estimate_from_fit
from lightning_reliability.model.context import Context
from lightning_reliability.model.warm_start import WarmStart
from lightning_reliability.noise.base import bind
from lightning_reliability.noise.tilts import tilt_family
from lightning_reliability.simulation import Simulation
from lightning_reliability.tensors.randomness import Randomness

NOISES = [
    lr.Uniform(0.4, (0, 1)),
    lr.Uniform(0.4, (0, 1), "clip"),
    lr.Gaussian(0.25, (0, 1)),
    lr.Gaussian(0.25, (0, 1), "truncate"),
    lr.Gaussian(0.25),
]


@pytest.mark.parametrize("noise", NOISES)
def test_a_tilt_samples_its_moments_and_weighs_back_to_the_noise(noise):
    x = torch.tensor([[0.0, 0.1, 0.5, 0.9, 1.0]], dtype=torch.float64)
    noise_map = bind(noise, x)
    random = Randomness(0, x.device, x.dtype)
    family = tilt_family(noise_map)
    theta = x.new_tensor([[[1.0, -0.8, 0.0, 1e-4, -0.6]]])
    moments = family.moments(theta)
    sampler = family.sampler(theta)
    t = sampler.mirrored(random, 1, 1, 200_000, 5)[:, 0]
    torch.testing.assert_close(t.mean(1), moments.mean[0], atol=0.01, rtol=0)
    torch.testing.assert_close(t.var(1), moments.variance[0], atol=0.01, rtol=0.01)
    weighted = (family.to_input(t) * (moments.log_mgf - theta * t).exp()).mean(1)
    plain = noise_map(random.normal(1, 400_000, 5)).mean(1)
    torch.testing.assert_close(weighted, plain, atol=0.005, rtol=0)
    z = random.normal(1, 1, 50, 5)
    numeric = (sampler(z + 1e-6) - sampler(z - 1e-6)) / 2e-6
    torch.testing.assert_close(sampler.with_slope(z)[1], numeric, atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("noise", NOISES[1:4])
def test_it_agrees_with_monte_carlo_and_ams_on_a_trained_network(noise):
    x = torch.rand(512, 20)
    model = small_network(classes=3)
    labels = x[:, :18].view(-1, 3, 6).sum(2).argmax(1)
    optimizer = torch.optim.Adam(model.parameters(), 0.02)
    for _ in range(100):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(x), labels).backward()
        optimizer.step()
    clearest = model(x).log_softmax(1).gather(1, labels[:, None])[:, 0].argsort(descending=True)
    x = x[clearest[::24]]
    tilted = lr.failure_probability(model, x, noise=noise, estimator="annealed-tilt")
    for other in (lr.MonteCarlo(num_samples=50_000), lr.AMS(num_particles=1024, mcmc_steps=15)):
        check = lr.failure_probability(model, x, noise=noise, estimator=other)
        overlap = (tilted.log10_lower <= check.log10_upper) & (
            check.log10_lower <= tilted.log10_upper
        )
        assert overlap.sum() >= len(x) - 1


def test_a_floor_of_exp_minus_250():
    assert_calibrated(estimate(plane(20), 30, runs=40, p_min=math.exp(-250)), log10_tail(20))


def test_inputs_far_below_the_floor_are_cheap_and_those_near_it_are_not_cut_off():
    far = estimate(plane(20), 30, runs=10)
    assert set(far.status) == {"below_floor"}
    assert far.calls.max() < 200
    assert set(estimate(plane(11.2), 30, runs=30).status) == {"ok"}


@pytest.mark.parametrize("tolerance", [0.05, 0.15])
def test_each_input_stops_at_the_tolerance(tolerance):
    result = estimate(plane(10), 30, lr.AnnealedTilt(tolerance=tolerance), runs=20)
    reached = result.log10_p - result.log10_lower
    assert (reached <= tolerance).all()
    assert reached.mean() > 0.7 * tolerance


def rivals(count, margins):
    """Linear rivals in random directions, which at these depths all but never fail together."""
    directions = torch.nn.functional.normalize(torch.randn(count, 256), dim=1)
    truth = torch.special.log_ndtr(-margins.double()).logsumexp(0).item() / math.log(10)
    return estimate(lambda x: x @ directions.T - margins, 256, runs=30), truth


def test_cost_does_not_grow_with_the_classes():
    calls = []
    for count in (100, 1000):
        result, truth = rivals(count, (8 + 8 * torch.rand(count)).index_fill(0, torch.tensor(7), 6))
        assert_calibrated(result, truth)
        calls.append(result.calls.double().mean())
    assert calls[1] < 1.2 * calls[0] < 1500


def test_hundreds_of_near_equal_rivals_are_all_counted():
    assert_calibrated(*rivals(1000, 8 + 0.5 * torch.randn(1000)))


def test_one_wide_mode_among_hundreds_is_not_lost_to_a_later_method():
    """The tilts find it and are flagged for the crowd. A chain then often follows the crowd."""
    spreads = torch.ones(600).index_fill(0, torch.tensor(7), 1.5)
    truth = math.log10(stats.norm.sf(4) + 599 * stats.norm.sf(6))
    result = estimate(lambda x: x * spreads - 6, 600, lr.Auto(max_calls=8000), runs=16)
    assert (result.log10_upper > truth - 0.2).all()
    assert (result.log10_p - truth).abs().median() < 0.2


def test_a_region_that_few_starts_lead_to_is_found_among_few_features():
    """The steep plane holds nearly all of p, and gives the gradient of one plain draw in 14."""

    def two_planes(x):
        return torch.maximum(x[:, 0] - 5.5, 2.3 * (x[:, 1] - 4))

    result = estimate(two_planes, 16, "annealed-tilt", runs=100)
    assert_calibrated(result, log10_tail(4))
    assert (result.log10_p < log10_tail(4) - 1).sum() <= 3


def test_a_large_input():
    dim = 3 * 96 * 96
    result = estimate(lambda x: x.sum(1) - 7 * math.sqrt(dim / 3), dim, noise=lr.Uniform(1.0))
    assert result.log10_p.item() == pytest.approx(log10_tail(7), abs=0.3)
    assert result.calls < 1500


def test_remembered_tilts_save_calls_and_survive_an_abrupt_change():
    directions = torch.eye(30)[:9]
    margins = torch.tensor([7.0, *range(12, 20)])
    simulation = Simulation.of(lr.Gaussian(1.0), "auto", lambda out, _: out, 1e-30, None, 0)
    x = torch.zeros(60, 30)
    warm_start = WarmStart()

    def run(directions, margins, seed):
        """Estimate from the tilts that the last run left."""
        nonlocal warm_start
        result = simulation.run_with(
            Context(warm_start), lambda x: x @ directions.T - margins, x, None, seed
        )
        warm_start = result.warm_start
        return result.estimate

    cold = run(directions, margins, 0)
    warm = run(directions, margins, 1)
    assert warm.diagnostics["fit_calls"].mean() < 0.9 * cold.diagnostics["fit_calls"].mean()
    assert_calibrated(warm, log10_tail(7))
    changed = run(-directions.roll(3, 1), margins.flip(0) - 2, 2)
    assert_calibrated(changed, log10_tail(5))
    reversed_rivals = run(-directions, margins, 3)
    assert covered(reversed_rivals, log10_tail(7)).sum() >= stats.binom.ppf(0.001, 60, 0.9)


def test_annealing_that_ends_far_below_what_its_fit_promised_is_flagged():
    """On a saturating network, one fit in thousands ends far from the boundary that it reports."""

    @dataclass(frozen=True, kw_only=True)
    class Promising(lr.AnnealedTilt):
        share: float

        def _run(self, problem):
            fit = fit_tilts(problem, screen(problem, 32))
            fit.rate *= self.share
            return estimate_from_fit(problem, fit, self.tolerance)

    score, dim, _ = bent(12, 0.05)
    assert set(estimate(score, dim, Promising(share=1), runs=5).status) == {"ok"}
    reasons = estimate(score, dim, Promising(share=0.3), runs=5).reasons
    assert set(reasons) == {"other samples point to a higher probability"}
