"""Sampling near the boundary has the mean of plain draws, whatever the window."""

import math
from dataclasses import dataclass

import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from known import assert_calibrated, bent, estimate, log10_sum_tail, log10_tail, on_grid, plane
from lightning_reliability.methods.sampling.screening import screen
from lightning_reliability.methods.sampling.weights import WeightSums
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.fit import fit_tilts
from lightning_reliability.methods.tilt.mixture import sample_mixture
from lightning_reliability.methods.tilt.window import Window, sample_window


@dataclass(frozen=True, kw_only=True)
class Sampling(lr.AnnealedTilt):
    """A fixed number of draws, through a window that is `misplaced` by some nats, or none."""

    misplaced: float | None

    def _run(self, problem):
        fit = fit_tilts(problem, screen(problem, 32))
        mixture = fit.mixture
        window = Window.of(fit)
        window.edge += self.misplaced or 0
        weights = (
            sample_mixture(problem, mixture, 16)
            if self.misplaced is None
            else sample_window(problem, mixture, window, 16)
        )
        return WeightSums.empty(problem).add(weights).outcome(1)


UNIFORM_SUM = log10_sum_tail(*on_grid(stats.uniform(-1, 2), -1, 1, clip=False), 101, 45)
PROBLEMS = {
    "normal": (plane(8), lr.Gaussian(1.0), log10_tail(8)),
    "uniform": (lambda x: x.sum(1) - 45, lr.Uniform(1.0), UNIFORM_SUM),
    "rivals": (
        lambda x: torch.stack([plane(8)(x[:, :50]), plane(8.1)(x[:, 50:])], 1),
        lr.Gaussian(1.0),
        math.log10(10 ** log10_tail(8) + 10 ** log10_tail(8.1)),
    ),
}


@pytest.mark.parametrize("misplaced", [0, -4, 4])
@pytest.mark.parametrize("name", PROBLEMS)
def test_it_is_unbiased_even_where_the_window_is_wrong(name, misplaced):
    score, noise, truth = PROBLEMS[name]
    ratio = 10 ** (estimate(score, 101, Sampling(misplaced=misplaced), 200, noise).log10_p - truth)
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / math.sqrt(len(ratio))


@pytest.mark.parametrize("name", PROBLEMS)
def test_it_at_least_halves_the_variance_and_its_intervals_cover(name):
    score, noise, truth = PROBLEMS[name]
    near, plain = (estimate(score, 101, Sampling(misplaced=m), 200, noise) for m in (0, None))
    assert near.log10_p.var() < plain.log10_p.var() / 2
    assert_calibrated(estimate(score, 101, "annealed-tilt", 200, noise), truth)


def test_a_window_that_is_far_off_costs_little(monkeypatch):
    def error():
        result = estimate(plane(8), 101, Sampling(misplaced=-15), 200)
        return (result.log10_p - log10_tail(8)).square().mean().sqrt()

    usual = error()
    monkeypatch.setattr(tuning, "ANYWHERE", 0)
    assert usual < 0.5 * error()


def _curved_along_one_axis():
    score, dim, truth = bent(6, 0.01)
    return lambda x: score(x[:, :dim]), truth


@pytest.mark.parametrize(
    ("score", "truth"),
    [
        pytest.param(lambda x: x[:, 0] - 7, log10_tail(7), id="one coordinate"),
        pytest.param(*_curved_along_one_axis(), id="one coordinate, curved"),
        pytest.param(plane(0.3), log10_tail(0.3), id="no tilt"),
    ],
)
def test_it_is_no_worse_than_plain_draws_where_variants_are_alike(score, truth):
    near, plain = (estimate(score, 101, Sampling(misplaced=m), 200) for m in (0, None))
    ratio = 10 ** (near.log10_p - truth)
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / math.sqrt(len(ratio))
    assert near.log10_p.var() < plain.log10_p.var()
