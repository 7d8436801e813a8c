"""`Auto` picks its method by what it sees, and answers at any budget."""

import pytest
import torch

import lightning_reliability as lr
from known import (
    assert_calibrated,
    assert_never_confidently_wrong,
    bent,
    estimate,
    log10_tail,
    plane,
)


@pytest.mark.parametrize("estimator", [lr.Auto(), lr.Auto(max_calls=800)])
@pytest.mark.parametrize("noise", [lr.Gaussian(1.0), lr.Uniform(2.0), lr.Laplace(0.7)])
def test_smooth_scores_get_tilts_and_rough_ones_chains(estimator, noise):
    def rough(x):
        return (x + (3 * x).sin()).sum(1) / 25 - 5

    assert not estimate(plane(4), 300, estimator, 4, noise).diagnostics["chained"].any()
    assert estimate(rough, 300, estimator, 4, noise).diagnostics["chained"].all()


@pytest.mark.parametrize("calls", [300, 500, 800, 2000])
def test_every_budget_gives_a_calibrated_answer(calls):
    result = estimate(plane(8), 300, lr.Auto(max_calls=calls), runs=60)
    assert_calibrated(result, log10_tail(8))
    assert result.calls.max() <= calls


@pytest.mark.parametrize("calls", [20, 60, 130, 200])
def test_a_starved_run_is_right_or_says_so(calls):
    result = estimate(plane(6), 300, lr.Auto(max_calls=calls), runs=60)
    assert_never_confidently_wrong(result, log10_tail(6))
    assert result.calls.max() <= calls


def test_inputs_that_often_fail_take_few_calls():
    result = estimate(plane(0.3), 300, lr.Auto(max_calls=800), runs=60)
    assert_calibrated(result, log10_tail(0.3))
    assert result.calls.double().median() < 220


def test_without_gradients_splitting_is_sized_to_the_budget():
    black_box = torch.no_grad()(plane(4))
    assert_calibrated(estimate(black_box, 30, lr.Auto(max_calls=30_000), runs=40), log10_tail(4))


@pytest.mark.parametrize("calls", [500, 800, 1500])
@pytest.mark.parametrize(
    "problem", [(plane(11), 300, log10_tail(11)), bent(9, 0.02), bent(6, -0.03)]
)
def test_a_tilt_is_chosen_only_where_the_calls_let_it_finish(problem, calls):
    score, dim, truth = problem
    assert_calibrated(estimate(score, dim, lr.Auto(max_calls=calls), runs=60), truth)
