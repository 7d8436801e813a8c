"""The method for flat scores, against exact answers over many runs."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from sklearn.datasets import load_wine
from sklearn.tree import DecisionTreeClassifier

import lightning_reliability as lr
from known import assert_calibrated, assert_covers, covered, estimate, log10_tail, plane, trusted

RUNS = 25
AUTO = lr.Auto(max_calls=1500)


def label(fails):
    """Return a score that says only whether a draw fails."""
    return lambda x: torch.where(fails(x.detach()), 1.0, -1.0)


def rmse(result, truth):
    return (result.log10_p - truth).square().mean().sqrt()


def test_a_plane():
    result = estimate(label(lambda x: plane(6)(x) > 0), 20, AUTO, RUNS)
    assert_calibrated(result, log10_tail(6))
    assert rmse(result, log10_tail(6)) < 0.15
    assert result.calls.max() <= 1500
    assert (plane(6)(result.counterexamples) > 0).all()


def test_a_value_that_fails_both_ways_and_a_corner():
    def fails(x):
        return (x[:, 0].abs() > 5.2) | (x[:, 1:4] > 2.5).all(1)

    truth = math.log10(2 * stats.norm.sf(5.2) + stats.norm.sf(2.5) ** 3)
    result = estimate(label(fails), 12, AUTO, RUNS)
    assert_covers(result, truth)
    assert result.log10_p.median() == pytest.approx(truth, abs=0.05)


def chance_of_other_leaves(tree, x, y, node=0, low=-np.inf, high=np.inf):
    """Return each row's exact chance, under unit noise, of a leaf that has another class."""
    if tree.children_left[node] < 0:
        start = low - x
        end = high - x
        from_above = special.ndtr(-start) - special.ndtr(-end)
        inside = np.where(start > 0, from_above, special.ndtr(end) - special.ndtr(start))
        return inside.prod(1) * (tree.value[node].argmax() != y)
    cut = np.where(np.arange(x.shape[1]) == tree.feature[node], tree.threshold[node], np.nan)
    left = chance_of_other_leaves(tree, x, y, tree.children_left[node], low, np.fmin(high, cut))
    right = chance_of_other_leaves(tree, x, y, tree.children_right[node], np.fmax(low, cut), high)
    return left + right


def test_a_tree_that_returns_class_indices():
    x, y = load_wine(return_X_y=True)
    x = x / x.std(0) / 0.15
    model = DecisionTreeClassifier(random_state=0).fit(x[::2], y[::2])
    truth = np.log10(chance_of_other_leaves(model.tree_, x, y))
    rows = np.flatnonzero((truth > -12) & (truth < -3))[:RUNS]
    inputs = (torch.tensor(x[rows]), torch.tensor(y[rows]))
    result = lr.failure_probability(
        lambda x: model.predict(x.numpy()), *inputs, noise=lr.Gaussian(1.0), estimator=AUTO
    )
    assert_calibrated(result, torch.tensor(truth[rows]))
    assert rmse(result, torch.tensor(truth[rows])) < 0.1


def test_a_vote_with_many_ways_is_flagged_and_bounded():
    truth = stats.binom.logsf(5, 14, stats.norm.sf(2)) / math.log(10)
    result = estimate(label(lambda x: (x > 2).sum(1) >= 6), 14, AUTO, RUNS)
    assert trusted(result).sum() <= 2
    assert covered(result, truth).all()


def test_a_flagged_input_is_bounded_as_well_as_by_a_plain_loop_of_the_searchs_calls():
    """About one draw in 1,600 turns the vote, which it can in 4,000,000 ways."""
    truth = stats.binom.logsf(5, 40, stats.norm.sf(1.93)) / math.log(10)
    result = estimate(
        label(lambda x: (x > 1.93).sum(1) >= 6), 40, lr.Auto(max_calls=4000 + 8000), 8
    )
    assert not trusted(result).all()
    assert (result.log10_upper < truth + 1).all()
    assert covered(result, truth).sum() >= 7


def test_a_plane_in_too_many_values_is_flagged_and_bounded_at_little_cost():
    result = estimate(label(lambda x: plane(8)(x) > 0), 400, lr.Auto(max_calls=2000), RUNS)
    assert not trusted(result).any()
    assert covered(result, log10_tail(8)).sum() >= RUNS - 2
    assert result.log10_upper.median() < -6
    assert result.calls.median() < 1000


def test_a_corner_of_many_values_gets_no_bound_below_its_chance():
    result = estimate(label(lambda x: (x[:, :8] > 0.5).all(1)), 20, AUTO, RUNS)
    assert covered(result, 8 * log10_tail(0.5)).sum() >= RUNS - 2


def test_common_failures_are_counted():
    result = estimate(label(lambda x: plane(1.5)(x) > 0), 100, AUTO, RUNS)
    assert_calibrated(result, log10_tail(1.5))
    assert rmse(result, log10_tail(1.5)) < 0.07


def test_a_label_that_never_turns_gets_only_the_bound_of_plain_draws():
    result = estimate(label(lambda x: (x > 0.1).all(1)), 16, AUTO, 4)
    assert covered(result, 16 * log10_tail(0.1)).all()
    assert (result.log10_upper < -2).all()


def test_steps_that_stay_far_from_failure_under_a_bounded_noise_are_below_the_floor():
    result = estimate(lambda x: (x[:, :3] > 0.5).sum(1) - 9.0, 20, AUTO, 2, lr.Uniform(1.0))
    assert result.status == ["below_floor"] * 2


def test_a_corner_of_many_values_under_a_rounded_score_is_never_put_too_low():
    result = estimate(lambda x: (x.detach().amin(1) - 0.1).bfloat16(), 16, AUTO, 8)
    assert (result.log10_upper > 16 * log10_tail(0.1)).all()


def test_a_floor_near_one():
    result = estimate(label(lambda x: x[:, 0] > 2), 4, AUTO, p_min=0.95)
    assert result.status == ["below_floor"]


def test_it_takes_over_where_splitting_stalls_after_a_small_step():
    def score(x):
        return ((x[:, 0] > 1) * 1e-4 + (x[:, 1] > 5) * 2.0 - 1).detach()

    result = estimate(score, 210, lr.Auto(max_calls=3000), 3)
    assert trusted(result).all()
    assert rmse(result, log10_tail(5)) < 0.1


def test_on_a_gpu(gpu):
    options = {"noise": lr.Gaussian(1.0), "estimator": lr.Auto(max_calls=1000)}
    result = lr.failure_probability(lambda x: x[:, 0] > 4, torch.zeros(2, 6).to(gpu), **options)
    assert rmse(result, log10_tail(4)) < 0.15


def test_the_reliable_share_of_a_model_that_gives_only_labels():
    distances = torch.linspace(3, 9, 200)
    right = float((distances > stats.norm.isf(1e-6)).double().mean())
    options = {"num_inputs": 12, "budget": 40_000, "progress_bar": False}
    shares = []
    for _ in range(3):
        data = (torch.column_stack([-distances, torch.randn(200, 3)]), torch.zeros(200).long())
        result = lr.evaluate(lambda x: (x[:, 0] > 0).long(), data, lr.Gaussian(1.0), **options)
        shares.append(result.figures()["population_reliable_fraction"])
        assert "can miss failures between two close cuts" in str(result)
    # The panels' own standard error is 0.08.
    assert np.mean(shares) == pytest.approx(right, abs=0.2)


def test_class_indices_need_whole_targets():
    with pytest.raises(ValueError, match="one whole number"):
        lr.failure_probability(
            lambda x: x.argmax(1), torch.zeros(2, 3), torch.rand(2), noise=lr.Gaussian(1.0)
        )
