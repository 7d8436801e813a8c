"""The pulled chain against exact answers, over many independent runs."""

import math

import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from known import (
    Chains,
    Synchronisations,
    assert_all_flagged,
    assert_calibrated,
    assert_never_confidently_wrong,
    bent,
    covered,
    estimate,
    log10_cap,
    log10_sum_tail,
    log10_tail,
    on_grid,
    plane,
    trusted,
    zigzag,
)

PROBLEMS = {
    "shallow": (plane(2), 50, log10_tail(2)),
    "deep": (plane(10), 50, log10_tail(10)),
    "convex": bent(10, 0.03),
    "concave": bent(4, -0.04),
    "sphere": (lambda x: x.square().sum(1) - 90, 20, stats.chi2.logsf(90, 20) / math.log(10)),
    "three rivals": (lambda x: x[:, :3] - 8, 50, log10_tail(8) + math.log10(3)),
    "fifty rivals": (lambda x: x - 7, 50, log10_tail(7) + math.log10(50)),
    "one rival thrice": (lambda x: plane(8)(x)[:, None] * torch.arange(1.0, 4), 50, log10_tail(8)),
}


@pytest.mark.parametrize("calls", [800, 4000])
@pytest.mark.parametrize("name", PROBLEMS)
def test_unbiased_with_covering_intervals(name, calls):
    score, dim, truth = PROBLEMS[name]
    result = estimate(score, dim, Chains(max_calls=calls), runs=100, batch_size=4096)
    assert_calibrated(result, truth)
    assert result.calls.max() <= calls


def test_kinks_bias_it_by_little_and_the_interval_allows_for_them():
    score, dim, truth = zigzag(7)
    result = estimate(score, dim, Chains(max_calls=800), runs=60)
    assert result.diagnostics["heat"].mean() > 1
    assert trusted(result).double().mean() >= 0.9
    assert_never_confidently_wrong(result, truth)
    assert result.log10_p.mean() == pytest.approx(truth, abs=0.3)


def test_racing_finds_the_rival_that_curvature_favours():
    curved, dim, truth = bent(10, 0.04)

    def score(x):
        # Nearer in standard deviations at the start, yet over a decade rarer.
        return torch.stack([curved(x[:, :dim]), x[:, dim] - 8.2], 1)

    total = math.log10(10**truth + 10 ** log10_tail(8.2))
    assert truth > log10_tail(8.2) + 1
    assert_never_confidently_wrong(estimate(score, dim + 1, Chains(max_calls=3000), runs=60), total)


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        (lr.Uniform(0.5, (0, 0.6)), stats.uniform(-0.3, 1.0)),
        (lr.Gaussian(0.3, (0, 0.6), "truncate"), stats.norm(0.2, 0.3)),
        (lr.Laplace(0.2, (0, 0.6), "truncate"), stats.laplace(0.2, 0.2)),
    ],
)
def test_other_noises(noise, law):
    truth = log10_sum_tail(*on_grid(law, 0, 0.6, clip=False), 200, 68)
    result = estimate(lambda x: x.sum(1) - 68, 200, Chains(max_calls=800), 60, noise, center=0.2)
    assert_calibrated(result, truth)


@pytest.mark.parametrize(
    ("score", "truth"),
    [
        (lambda x: x[:, 0] + 0.3 * x[:, 1].detach() - 8 * 1.09**0.5, log10_tail(8)),
        (lambda x: (plane(7)(x) / 3).tanh(), log10_tail(7)),
        (lambda x: (x[:, 0] - 3).relu() - 2, log10_tail(5)),
        (lambda x: (2 * plane(0)(x)).floor() - 8, log10_tail(4)),
    ],
    ids=["detached", "saturated", "dead", "stepped"],
)
def test_a_score_that_it_cannot_follow_is_flagged(score, truth):
    assert_all_flagged(estimate(score, 20, Chains(max_calls=800), runs=40), truth)


def test_a_detached_part_is_seen_also_under_a_rough_one():
    result = estimate(
        lambda x: (2 * x[:, 1:]).sin().sum(1) / 8 + x[:, 0].detach() - 7,
        256,
        Chains(max_calls=800),
        runs=40,
    )
    missed = trusted(result) & ~covered(result, log10_tail(7 / (1 + 255 / 128) ** 0.5))
    assert missed.sum() <= stats.binom.ppf(0.999, 40, 0.01)


def test_inputs_far_below_the_floor_are_cheap_and_those_near_it_are_not_cut_off():
    far = estimate(plane(25), 30, Chains(max_calls=20_000), runs=20)
    assert set(far.status) == {"below_floor"}
    assert far.calls.max() < 400
    assert_calibrated(estimate(plane(11), 30, Chains(max_calls=2000), runs=60), log10_tail(11))


def test_longer_chains_add_no_synchronisation_and_batches_have_few_shapes(monkeypatch):
    # The check for a random model runs batches of its own, which are not the chain's.
    monkeypatch.setattr(
        "lightning_reliability.estimators.base._takes_it_for_steady", lambda *_: False
    )
    waits = []
    for calls in (300, 1200):
        sizes = []

        def score(x, sizes=sizes):
            sizes.append(len(x))
            return plane(11)(x)

        with Synchronisations() as counter:
            estimate(score, 30, Chains(max_calls=calls), runs=40)
        waits.append(counter.count)
        assert len(set(sizes)) <= 6
    assert len(sizes) > 500
    assert waits[1] <= waits[0] + 5


@pytest.mark.parametrize(("dim", "height"), [(60, 0.7), (60, 0.85), (20, 0.9)])
def test_intervals_cover_near_the_edge_of_the_noise(dim, height):
    truth = log10_cap(dim, height)
    ball = lr.UniformBall(1.0)
    result = estimate(lambda x: x[:, 0] - height, dim, Chains(max_calls=700), 100, ball)
    kept = trusted(result)
    assert kept.sum() >= 70
    assert covered(result, truth)[kept].sum() >= stats.binom.ppf(0.001, kept.sum(), 0.9)


def test_a_chain_that_falls_off_a_cliff_claims_no_narrow_interval():
    def cliff(x):
        return (8 * plane(6)(x)).tanh() + plane(0)(x) / 200 - 0.03

    result = estimate(cliff, 300, Chains(max_calls=700), runs=40)
    flagged = ~trusted(result)
    assert flagged.any()
    assert (result.log10_lower[flagged] < log10_tail(6)).all()
    assert (result.log10_upper[flagged] > log10_tail(6)).all()
    # The default sees the cliff first, and takes no chain.
    assert_calibrated(estimate(cliff, 300, lr.Auto(max_calls=700), runs=40), log10_tail(6))
