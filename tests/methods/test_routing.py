"""`Auto` picks its method by what it sees, and answers at any budget."""

from dataclasses import dataclass

import pytest
import torch
from torch import nn

import lightning_reliability as lr
from known import (
    Chains,
    assert_all_flagged,
    assert_calibrated,
    assert_never_confidently_wrong,
    bent,
    covered,
    estimate,
    log10_cap,
    log10_tail,
    plane,
    small_network,
    trusted,
)
from lightning_reliability.methods import routing
from lightning_reliability.methods.chain.rivals import reranked
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.screening import screen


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
    result = estimate(plane(6), 300, lr.Auto(max_calls=calls), runs=600)
    if calls < 100:
        assert_all_flagged(result, log10_tail(6))
    else:  # These intervals are over a decade wide, so each miss counts: one in a hundred may.
        assert_never_confidently_wrong(result, log10_tail(6), misses=6)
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


def trained(network, features, classes, steps, rate=0.02):
    y = torch.arange(600) % classes
    x = (torch.rand(600, features) + 1.5 * torch.rand(classes, features)[y]) / 2.5
    optimizer = torch.optim.Adam(network.parameters(), rate)
    for _ in range(steps):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(x), y).backward()
        optimizer.step()
    return network.eval(), x[:150], y[:150]


def trained_table_network(features, classes, steps):
    """Its rivals overtake each other as the noise turns ReLUs on."""
    hidden = [nn.Linear(features, 24), nn.BatchNorm1d(24), nn.ReLU()]
    return trained(nn.Sequential(*hidden, nn.Linear(24, classes)), features, classes, steps)


@pytest.mark.parametrize("calls", [400, 700])
@pytest.mark.parametrize("shape", [(16, 3, 10), (16, 5, 40), (32, 6, 15)])
def test_a_budget_does_not_lose_the_rival_that_overtakes(shape, calls):
    model, x, y = trained_table_network(*shape)
    long, short = (
        lr.failure_probability(model, x, y, noise=lr.Uniform(0.25, (0, 1)), estimator=estimator)
        for estimator in (lr.AnnealedTilt(tolerance=0.05), lr.Auto(max_calls=calls))
    )
    rare = trusted(long) & (long.log10_p < -2) & (long.log10_p > -29)
    assert rare.sum() >= 20
    assert_never_confidently_wrong(short[rare], long.log10_p[rare])
    assert (short.log10_p - long.log10_p)[rare].square().mean().sqrt() < 0.3


def test_gradients_put_right_the_order_in_which_a_pilot_ranks_the_modes():
    """The pilot alone knows these spreads too roughly."""
    leaders = []

    @dataclass(frozen=True, kw_only=True)
    class Ranking(lr.Auto):
        def _run(self, problem):
            pilot = screen(problem, 32)
            leaders.append(pilot.distance.argmin(1))
            leaders.append(reranked(problem, pilot, 60).distance.argmin(1))
            return Outcome.unknown(problem)

    betas = torch.tensor([8.0, 9.5, 9.5, 9.5])
    spreads = torch.tensor([1.0, 0.7, 1.3, 2.0])
    estimate(lambda x: (x[:, :4] - betas) * spreads, 20, Ranking(), runs=400, batch_size=2**15)
    before, after = (int((leader != 0).sum()) for leader in leaders)
    assert before > 60
    assert after < 10


@pytest.mark.parametrize(
    ("features", "noise", "estimator"),
    [(48, lr.Uniform(0.25, (0, 1)), "auto"), (400, lr.Gaussian(0.35), lr.Auto(max_calls=700))],
)
def test_a_saturating_network_loses_no_rival(features, noise, estimator):
    layers = [
        layer
        for size in (features, 32)
        for layer in (nn.Linear(size, 32), nn.LayerNorm(32), nn.GELU())
    ]
    model, x, y = trained(nn.Sequential(*layers, nn.Linear(32, 5)), features, 5, 40, 0.01)
    patient = lr.AnnealedTilt(tolerance=0.05)
    long = lr.failure_probability(model, x[:20], y[:20], noise=noise, estimator=patient).log10_p
    short = lr.failure_probability(
        model, x[:20].repeat(12, 1), y[:20].repeat(12), noise=noise, estimator=estimator
    )
    assert long.median() < -4
    assert trusted(short).double().mean() >= 0.9
    missed = trusted(short) & ~covered(short, long.repeat(12))
    assert not (missed & ((short.log10_p - long.repeat(12)).abs() > 1)).any()


@pytest.mark.parametrize("score", [lr.Tolerance(0.3), lambda outputs, y: (outputs - y)[:, 0] - 0.3])
def test_a_regression_network_under_faint_noise_is_not_split(score):
    model = small_network()
    x = torch.randn(20, 20)
    with torch.no_grad():
        model[2].weight *= 6
        result = lr.failure_probability(model, x, model(x), noise=lr.Gaussian(0.04), score=score)
    assert (result.log10_p > -29).sum() >= 10
    assert result.calls.max() < 10_000


def test_a_cap_of_a_small_ball_is_not_taken_to_be_below_the_floor():
    dim = 60
    height = 0.925
    truth = log10_cap(dim, height)
    assert -29 < truth < -25
    result = estimate(lambda x: x[:, 0] - height, dim, "annealed-tilt", 10, lr.UniformBall(1.0))
    assert_all_flagged(result, truth)


def test_a_rival_that_steepens_on_the_way_is_found_behind_nearer_ones():
    """Five rivals seem nearer at first, and together hold a millionth of the probability."""

    def score(x):
        steepening = x[:, 0] + 1.2 * (x[:, 0] - 3).relu() - 13
        return torch.cat([steepening[:, None], x[:, 1:6] - 9.5], 1)

    result = estimate(score, 30, Chains(max_calls=1500), runs=60)
    truth = log10_tail(16.6 / 2.2)
    assert_calibrated(result, truth)
    assert result.log10_p.min() > truth - 2


def test_rivals_that_are_far_behind_cost_the_attack_one_gradient_each():
    costs = []

    @dataclass(frozen=True, kw_only=True)
    class Ranking(lr.Auto):
        def _run(self, problem):
            pilot = screen(problem, 32)
            before = problem.spent
            reranked(problem, pilot, 100)
            costs.extend((problem.spent - before).tolist())
            return Outcome.unknown(problem)

    estimate(lambda x: x[:, :4] - torch.tensor([9.0, 30, 30, 30]), 20, Ranking(), runs=20)
    assert set(costs) == {8}


def test_scouts_do_not_start_on_too_few_calls():
    class Scouts(lr.Auto):
        def _run(self, problem):
            return routing.run_scouts(problem, None)

    result = estimate(plane(6), 30, Scouts(max_calls=20), runs=2)
    assert not trusted(result).any()
