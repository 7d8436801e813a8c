"""Every figure of a set against its exact value, through the real engine and each entry point."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from evaluating import UNIT, evaluated, objection, text_of
from exact_sets import (
    ENTRY_POINTS,
    FLOOR,
    SETS,
    by_evaluate,
    by_validate,
    common_failures,
    exposure,
    interval_of,
    logits,
    on_a_plane,
    true_figures,
    without_gradients,
)
from lightning_reliability.report.text import percent_range
from stepping import Net, rows_at

pytestmark = pytest.mark.filterwarnings("ignore:.*panel shrinks", "ignore:.*no input gradient")
BUDGETS = (1500, 5000, 20_000)
# Trainer.validate logs in single precision, and a sum of many p is rounded too.
ROUNDING = 1e-6


def summary_of(history):
    (summary,) = history.summaries.values()
    return summary


def assert_consistent(summary):
    """No figure contradicts another, the curve, or the definition of a probability."""
    figures = summary.figures
    for name in ("error_rate", "reliable_fraction", "median_log10_p"):
        lower, value, upper = interval_of(figures, name)
        least, most = (FLOOR, 0) if name == "median_log10_p" else (0, 1)
        assert least <= lower <= value <= upper <= most, name

    # Half of the rows lie on each side of the median, at each end of the intervals too.
    shares = interval_of(figures, "reliable_fraction")
    medians = interval_of(figures, "median_log10_p")[::-1]
    for share, median in zip(shares, medians, strict=True):
        assert median <= -6 if share > 0.505 else share > 0.495 or median >= -6

    # These are the inequalities of Markov and of Jensen.
    highest_rate = max(figures["population_error_rate_upper"], 10.0**FLOOR)
    assert 10 ** figures["population_median_log10_p"] <= 2.3 * highest_rate
    assert figures["population_mean_log10_p"] <= math.log10(highest_rate) + ROUNDING

    thresholds, *curves = np.array(summary.distribution).T
    assert all((np.diff(curve) <= 0).all() for curve in curves)
    above = [np.interp(-6, thresholds, curve) for curve in curves]
    assert above == pytest.approx([1 - shares[1], 1 - shares[2], 1 - shares[0]], abs=1e-4)
    for share in shares:
        assert share * summary.rows == pytest.approx(round(share * summary.rows), abs=1e-9)


@pytest.mark.parametrize("repeats", [1, pytest.param(6, marks=pytest.mark.slow)])
@pytest.mark.parametrize("make", SETS)
def test_every_figure_covers_and_none_contradicts_another(make, repeats):
    grid = list(itertools.product(ENTRY_POINTS, BUDGETS, range(repeats)))
    missed = dict.fromkeys(("error_rate", "reliable_fraction", "median_log10_p", "mean_log10_p"), 0)
    flagged = 0
    for seed, (measure, budget, _) in enumerate(grid):
        exact = make()
        history = measure(exact, budget=budget, seed=seed)
        summary = summary_of(history)
        assert summary.figures["calls"] <= budget
        assert_consistent(summary)
        flagged += sum(record.status == "unreliable" for record in history)
        for name, truth in true_figures(exact.log10_p).items():
            lower, _, upper = interval_of(summary.figures, name)
            missed[name] += (
                not lower - ROUNDING * abs(lower) <= truth <= upper + ROUNDING * abs(upper)
            )
    assert max(missed.values()) <= stats.binom.ppf(0.999, len(grid), 0.05), missed
    assert flagged or make.__name__ != "without_gradients"


@pytest.mark.parametrize("make", [common_failures, exposure, without_gradients])
def test_the_values_are_unbiased_and_a_larger_budget_narrows_them(make):
    errors = []
    widths = {12_000: [], 48_000: []}
    for seed, budget in itertools.product(range(6), widths):
        exact = make()
        figures = summary_of(by_evaluate(exact, budget=budget, seed=seed)).figures
        truth = true_figures(exact.log10_p)
        intervals = np.array([interval_of(figures, name) for name in truth])
        errors.append(intervals[:2, 1] - list(truth.values())[:2])
        widths[budget].append(intervals[:, 2] - intervals[:, 0])
    assert (np.abs(np.mean(errors, 0)) <= 4 * stats.sem(errors)).all()
    assert np.sqrt(np.mean(np.square(errors), 0))[1] <= 0.08
    assert (np.mean(widths[48_000], 0) <= np.mean(widths[12_000], 0)).all()


def test_groups_and_classes_cover():
    missed = 0
    count = 0
    for seed in range(8):
        site = torch.arange(900) % 3
        z = 1 + 2 * site + 4 * torch.rand(900)
        # The last site is of the second class, which lies on the other side of the boundary.
        x, _ = rows_at(torch.where(site == 2, -z, z))
        data = x, (site == 2).long(), site
        result = evaluated(data, unpack=(0, 1), group_by=2, num_inputs=32, seed=seed)
        log10_p = stats.norm.logsf(z) / math.log(10)
        for name, figures in result.groups().items():
            for key, truth in true_figures(log10_p[site == name]).items():
                lower, _, upper = interval_of(figures, key)
                missed += not lower <= truth <= upper
                count += 1
        for row in summary_of(result.history).classes:
            truth = log10_p[(site == 2) == row.label].mean()
            missed += abs(row.mean_log10_p - truth) > 2 * row.stderr
            count += 1
    assert missed <= stats.binom.ppf(0.999, count, 0.05)


def test_the_change_between_two_models_is_paired_and_covers():
    missed = 0
    stderrs = []
    for seed in range(12):
        z = 9 * torch.rand(400) + 1
        before = on_a_plane(z)
        after = before._replace(model=lambda x: logits(Net()(x)[:, 0] - 0.5))
        truth = np.mean(stats.norm.logsf(z - 0.5) / math.log(10) - before.log10_p)
        first, second = (
            by_validate(exact, budget=12_000, num_inputs=16, survey=200, seed=seed)
            for exact in (before, after)
        )
        change = first.compare(first, second)
        missed += abs(change.population_difference - truth) > 2 * change.population_stderr
        stderrs.append(
            change.population_stderr / summary_of(first).figures["population_mean_stderr"]
        )
    assert missed <= stats.binom.ppf(0.999, 12, 0.05)
    assert np.mean(stderrs) < 0.6


def test_a_panel_at_the_floor_does_not_hide_the_few_weak_rows():
    z = torch.full((1000,), 15.0)
    z[:30] = 0.5
    exact = on_a_plane(z)
    figures = summary_of(by_evaluate(exact, num_inputs=8, budget=50_000)).figures
    assert figures["population_mean_log10_p"] == pytest.approx(-29.1, abs=0.3)
    assert figures["population_reliable_fraction"] == pytest.approx(0.97, abs=0.01)
    assert figures["population_mean_stderr"] > 0.1


def test_what_no_turn_can_break_is_shown_to_be_reliable():
    """The model says which half of an image is bright."""
    y = torch.arange(200) % 2
    x = 0.1 * torch.rand(200, 1, 8, 8)
    x[y == 0, :, :4] += 0.8
    x[y == 1, :, 4:] += 0.8
    for budget in (20_000, 80_000):
        result = lr.evaluate(
            lambda x: x.view(len(x), 2, -1).mean(2), (x, y), lr.Affine(5), budget=budget
        )
        assert result.figures()["population_reliable_fraction"] == 1
        assert not objection(result, min_reliable_fraction=0.8)
        assert result.figures()["population_reliable_fraction_lower"] > 0.85
        assert "below 1e-30" in str(result)


def test_plain_draws_show_nothing_reliable_and_say_so():
    noise = lr.Augmentation(lambda x: x + torch.randn_like(x))
    result = evaluated(rows_at(torch.full((60,), 3.72)), noise=noise, budget=8000, num_inputs=8)
    assert result.figures()["population_reliable_fraction_lower"] == 0
    assert objection(result, min_reliable_fraction=0.01)
    for text in (str(result), text_of(result.report("report.html"))):
        assert "not measured" in text
        assert "Raise p_critical" in text


def test_a_wide_interval_is_a_range_and_the_budget_that_it_names_narrows_it():
    data = rows_at(9 * torch.rand(600))
    rough = evaluated(data, budget=5000, num_inputs="auto")
    lower, value, upper = interval_of(rough.figures(), "reliable_fraction")
    for text in (str(rough), text_of(rough.report("report.html"))):
        assert percent_range(lower, upper) in text
        assert f"{value:.1%}" not in text
    budget = int(str(rough).split("Pass budget=")[1].split()[0])
    assert "too uncertain" not in str(evaluated(data, budget=budget, num_inputs="auto"))


def test_an_estimate_that_the_rounds_contradict_is_flagged():
    """One draw in ten fails by a jump that no gradient shows, which a formula cannot see."""

    def model(x):
        return logits(Net()(x)[:, 0] - 20 * (x[:, 0].detach() > 1.28))

    x, y = rows_at(torch.full((20,), 7.0))
    x[:, 1] += x[:, 0]
    x[:, 0] = 0
    result = evaluated(
        (x, y),
        model,
        estimator=lr.AdversarialIS(num_samples=200, max_calls=700),
        num_inputs=20,
        budget=30_000,
    )
    assert all(record.log10_upper > -1.3 for record in result.history)
    assert result.figures()["population_reliable_fraction_upper"] == 0
    assert result.figures()["population_median_log10_p"] == pytest.approx(-1, abs=0.15)


def test_no_row_that_was_seen_to_fail_is_said_to_be_reliable():
    """One draw in 1,000 fails in a sliver, which is too few for any one row to be conclusive."""

    def model(x):
        return logits(Net()(x)[:, 0] - 20 * ((x[:, 0].detach() - 0.1).abs() < 0.00125))

    x, y = rows_at(torch.full((100,), 5.2))
    x[:, 1] += x[:, 0]
    x[:, 0] = 0
    rows = evaluated((x, y), model, num_inputs=100, budget=120_000).rows()
    has_failed = (rows["failures"] > 0) & ~np.isnan(rows["log10_upper"])
    assert has_failed.sum() >= 5
    least_p = stats.beta.ppf(0.005, rows["failures"], rows["draws"])
    assert (10 ** rows["log10_upper"] > np.maximum(least_p, 1e-6))[has_failed].all()


@pytest.mark.parametrize(
    "estimator", ["adv-is", "line-sampling", lr.Auto(max_calls=400), "annealed-tilt"]
)
def test_a_flagged_input_keeps_the_bound_of_its_draws(estimator):
    def flat(x):
        return 5.0 * (x.sum(1) < 30) - 1 + 0 * x[:, 0]

    result = lr.failure_probability(flat, torch.zeros(3, 16), noise=UNIT, estimator=estimator)
    assert set(result.status) == {"unreliable"}
    bound = 1 - 0.025 ** (1 / result.diagnostics["plain_draws"])
    assert result.log10_upper.tolist() == pytest.approx(bound.log10().tolist())
    assert (result.log10_p < -1).all()
