"""NaN in an input is data wherever the model gives finite outputs for it."""

import math

import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from known import FEWEST_RUNS, assert_calibrated, log10_tail

NOISES = [
    lr.Gaussian(0.1),
    lr.Gaussian(0.1, bounds=(1, 3), boundary="truncate"),
    lr.Uniform(0.1, bounds=(1, 3)),
    lr.Laplace(0.1),
    lr.UniformBall(0.1),
    lr.GaussianSNR(10),
    lr.Speckle(0.1),
    lr.Shot(100),
    lr.Rician(0.1),
    lr.Impulse(1.0, bounds=(1, 3)),
    lr.Missing(1.0, fill=7.0),
    lr.CategorySwap(1.0, 4),
    lr.CustomNoise(lambda u, x: x.mean(1, keepdim=True) + u),
    lr.Compose([lr.Gaussian(0.1), lr.Impulse(1.0, bounds=(1, 3))]).sweep(2)["x2"],
]


def logits(lead):
    return torch.stack([lead, torch.zeros_like(lead)], 1)


@pytest.mark.parametrize("noise", NOISES, ids=lambda noise: type(noise).__name__)
def test_every_noise_leaves_gaps_and_changes_the_other_values(noise):
    x = torch.full((50, 6), 2.0).masked_fill(torch.rand(50, 6) < 0.3, math.nan)
    noisy = noise.sample(x)
    assert noisy.isnan().equal(x.isnan())
    assert (noisy != 2)[~x.isnan()].float().mean() > 0.9


def test_a_later_noise_leaves_the_gaps_that_an_earlier_one_has_made():
    noise = lr.Compose(
        [lr.Missing(0.5, fill=math.nan), lr.GaussianSNR(10), lr.Impulse(0.5, (0, 3))]
    )
    assert noise.sample(torch.ones(500, 8)).isnan().float().mean() == pytest.approx(0.5, abs=0.04)


def test_the_values_beside_a_gap_are_still_held_against_the_bounds():
    with pytest.raises(ValueError, match="from 2 to 5, outside"):
        lr.Uniform(0.1, bounds=(1, 3)).sample(torch.tensor([[2.0, math.nan, 5.0]]))


@pytest.mark.parametrize("estimator", [lr.Auto(max_calls=1500), lr.AMS(num_particles=128)])
def test_rare_failures_come_from_the_other_values_alone(estimator):
    x = torch.zeros(FEWEST_RUNS, 20)
    x[:, 16:] = math.nan
    result = lr.failure_probability(
        lambda x: logits(4.5 - x.nan_to_num().sum(1) / 4),
        x,
        noise=lr.Gaussian(1.0),
        estimator=estimator,
    )
    assert_calibrated(result, log10_tail(4.5))
    assert result.counterexamples.isnan().equal(x.isnan())


def test_a_gap_in_the_first_row_does_not_make_the_noise_look_bounded():
    x = torch.zeros(12, 3)
    x[0, 0] = math.nan
    noise = lr.CustomNoise(lambda u, x: x + u * torch.tensor([1.0, 0, 0]), latent_shape=1)
    result = lr.failure_probability(lambda x: logits(9 - x.nan_to_num()[:, 0]), x, noise=noise)
    assert result.log10_p[1:].mean() == pytest.approx(log10_tail(9), abs=0.2)


def test_rows_with_gaps_count_in_the_figures_of_a_set():
    x = torch.zeros(600, 2)
    x[::3, 1] = math.nan

    def model(x):
        return logits(torch.where(x[:, 1].isnan(), 1.0, 6.0) - x[:, 0])

    data = (x, torch.zeros(600).long())
    result = lr.evaluate(model, data, lr.Gaussian(1.0), num_inputs=8, budget=20_000)
    assert result.rows()["measured"].all()
    rate = result.figures()["population_error_rate"]
    assert rate == pytest.approx(stats.norm.sf(1) / 3, abs=0.01)
    assert result.weakest()[0].index % 3 == 0
    assert result.importance()[0] > 0.95


def test_rows_whose_outputs_are_nan_are_at_fault_and_cost_few_calls():
    x = torch.zeros(600, 2)
    x[5::5, 1] = math.nan
    clean_calls = []

    def model(x):
        clean_calls.append(int((x[:, 0] == 0).sum()))
        return logits(1 - x.sum(1))

    data = (x, torch.zeros(600).long())
    with pytest.warns(lr.ReliabilityWarning, match="holds NaN, and so do the model's outputs"):
        result = lr.evaluate(model, data, lr.Gaussian(1.0), num_inputs=8, budget=20_000)
    assert result.rows()["measured"].tolist() == (~x[:, 1].isnan()).tolist()
    assert sum(clean_calls) < 5 * len(x)


@pytest.mark.parametrize("fill", [math.nan, 0.0])
@pytest.mark.parametrize("with_gaussian", [False, True])
def test_importance_finds_the_value_whose_loss_matters(fill, with_gaussian):
    x = torch.cat([torch.randn(300, 2), torch.ones(300, 1), torch.randn(300, 1)], 1)
    noise = lr.Missing(0.1, fill=fill)
    if with_gaussian:
        noise = lr.Compose([lr.Gaussian(0.1), noise])
    data = (x, torch.zeros(300).long())
    result = lr.evaluate(
        lambda x: logits(x[:, 2].nan_to_num() - 0.5), data, noise, num_inputs=8, budget=40_000
    )
    assert result.importance()[2] > 0.9
