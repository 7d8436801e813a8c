"""Two models on shared rows and draws, and models without gradients."""

import functools
import pickle
import re

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

import lightning_reliability as lr
from evaluating import UNIT, batches, evaluated, objection, opaque, text_of
from known import assert_calibrated, log10_tail
from stepping import Bare, Net, rows_at

ENDS = ("_lower", "", "_upper")
without_gradients = pytest.mark.filterwarnings(
    "ignore:.*no input gradient", "ignore:.*panel shrinks"
)


def shifted(by):
    return lambda x: Net()(x) - torch.tensor([by, 0])


def coarse(x):
    return (4 * Net()(x)).round() / 4


@functools.cache
def with_the_defaults_without_gradients():
    z = torch.cat([torch.linspace(0.2, 1.2, 30), 3 + 7 * torch.rand(970)])
    truth = float((z > stats.norm.isf(1e-6)).float().mean())
    return evaluated(rows_at(z), opaque(coarse), num_inputs="auto"), truth


def compared(baseline, candidate, data, **options):
    return lr.compare(
        baseline, candidate, data, UNIT, **{"progress_bar": False, "num_inputs": 16, **options}
    )


def interval(result, key):
    return [result.figures()[f"{key}_difference{end}"] for end in ENDS]


@pytest.mark.parametrize(
    "baseline", [Net, lambda: Bare(lambda m, b: cross_entropy(m.net(b[0]), b[1]))]
)
@pytest.mark.usefixtures("passing_or_waiting")
def test_an_export_meets_the_same_draws_and_borrows_gradients(baseline):
    data = DataLoader(TensorDataset(*rows_at(8 * torch.rand(1500))), 250, shuffle=True)
    result = compared(baseline(), opaque(Net()), data, survey=500)
    assert interval(result, "error_rate")[1] == 0
    low, _, high = interval(result, "mean_log10_p")
    assert -0.5 < low < 0 < high < 0.5
    assert result.candidate.figures()["unreliable_fraction"] == 0
    assert (objection(result, max_increase=0.004), result.regressions()) == ("", [])
    assert objection(result, max_increase=0.001).startswith("Inconclusive")


@pytest.mark.slow
def test_the_differences_cover_and_the_gate_keeps_its_confidence():
    runs = 15
    covered = np.zeros(2)
    passed = 0
    grid = torch.linspace(0, 5, 10_001).numpy()
    rate = (stats.norm.sf(grid - 0.2) - stats.norm.sf(grid)).mean()
    for seed in range(runs):
        z = 5 * torch.rand(400)
        result = compared(Net(), shifted(0.2), rows_at(z), seed=seed, num_inputs=8)
        mean = np.mean([log10_tail(x - 0.2) - log10_tail(x) for x in z.tolist()])
        for at, (key, truth) in enumerate((("error_rate", rate), ("mean_log10_p", mean))):
            covered[at] += interval(result, key)[0] <= truth <= interval(result, key)[2]
        passed += not objection(result, max_increase=rate, confidence=0.8)
        assert objection(result, max_increase=0.0).startswith("Violated")
    assert covered.min() >= stats.binom.ppf(0.001, runs, 0.95)
    assert passed <= stats.binom.ppf(0.999, runs, 0.2)


@pytest.mark.usefixtures("passing_or_waiting")
def test_it_sees_decades_that_were_lost_before_any_draw_fails_also_in_streamed_rows():
    x, y = rows_at(torch.full((3000,), 9.0))
    x = torch.cat([x, 100.0 * (torch.arange(3000) % 500 == 7)[:, None]], 1)

    def candidate(x):
        return Net()(x[:, :16]) - torch.tensor([3.0, 0]) * (x[:, 16:] > 50)

    result = compared(
        lambda x: Net()(x[:, :16]), opaque(candidate), (x, y), survey=200, num_inputs=32
    )
    assert interval(result, "error_rate")[1] == 0
    worst = result.regressions()[:6]
    assert sorted(regression.index for regression in worst) == list(range(7, 3000, 500))
    # The first is the luckiest of six noisy estimates, so it is their mean that must be right.
    means = np.mean(
        [(regression.baseline.log10_p, regression.candidate.log10_p) for regression in worst], 0
    )
    assert means == pytest.approx([log10_tail(9), log10_tail(6)], abs=0.4)
    assert f"input {worst[0].index} " in text_of(result.report("report.html"))


def test_groups_tables_the_page_and_pickling():
    z = torch.full((600,), 3.0)
    x, y = rows_at(z)
    x = torch.cat([x, 100.0 * (torch.arange(600) < 60)[:, None]], 1)
    result = compared(
        lambda x: Net()(x[:, :16]),
        lambda x: Net()(x[:, :16]) - torch.tensor([2.5, 0]) * (x[:, 16:] > 50),
        batches(x, y),
        group_by=lambda batch: ["<b>" if mark > 50 else "rest" for mark in batch[0][:, 16]],
    )
    result = pickle.loads(pickle.dumps(result))
    assert "group '<b>'" in objection(result, max_increase=0.1)
    assert len(objection(result, max_increase=0.1).splitlines()) == 1
    assert re.search(r"group <b> +0[\d.]*% +\d\d\.\d% +\+\d\d\.\d\d points", str(result))
    assert "&lt;b&gt;" in result._repr_html_() + result.baseline._repr_html_()
    page = text_of(result.report("report.html"))
    assert page.index("Fail: the growth") < page.index("What changed") < page.index("regressed?")
    assert "at most 10 percentage points" in page


def test_a_loader_that_cannot_repeat_its_rows_is_named():
    def collate(rows):
        return torch.tensor(
            np.random.default_rng().normal(size=(len(rows), 16))
        ).float(), torch.zeros(len(rows)).long()

    with pytest.raises(ValueError, match="different rows"):
        compared(Net(), Net(), DataLoader(range(20), 10, collate_fn=collate))


@pytest.mark.parametrize("form", [lambda z: z, lambda z: z.softmax(1), lambda z: z.numpy()])
def test_a_surrogate_only_guides(form):
    x, y = rows_at(torch.full((40,), 6.0))
    surrogate = nn.Sequential(nn.Dropout(), Net())
    result = lr.failure_probability(
        lambda x: form(shifted(1.0)(torch.from_numpy(x.numpy()))),
        x,
        y,
        noise=UNIT,
        surrogate=surrogate,
        estimator=lr.Auto(max_calls=600),
    )
    assert_calibrated(result, log10_tail(5))
    assert (result.log10_p - log10_tail(5)).std() < 0.15
    assert surrogate.training


def test_a_surrogate_in_an_evaluation_and_one_that_does_not_fit():
    data = rows_at(torch.full((50,), 6.0))
    figures = evaluated(data, opaque(shifted(1.0)), surrogate=Net()).figures()
    assert figures["mean_log10_p"] == pytest.approx(log10_tail(5), abs=0.15)
    with pytest.warns(lr.ReliabilityWarning, match=r"cannot guide.*outputs are \[\d, 16\]"):
        lr.failure_probability(
            opaque(Net()), data[0][:1], noise=UNIT, surrogate=lambda x: x, p_min=0.01
        )
    with pytest.raises(ValueError, match="inside the model"):
        evaluated(data, surrogate=Net(), perturb_at="")


@without_gradients
def test_the_defaults_without_gradients():
    result, truth = with_the_defaults_without_gradients()
    assert all(record.index < 30 for record in result.weakest())
    assert len(result.weakest()) == 16
    low, _, high = (result.figures()[f"population_reliable_fraction{end}"] for end in ENDS)
    assert truth - 0.3 < low <= truth <= high


@without_gradients
def test_the_reliable_share_without_gradients_is_near_the_truth():
    result, truth = with_the_defaults_without_gradients()
    assert result.figures()["population_reliable_fraction"] == pytest.approx(truth, abs=0.12)


@without_gradients
def test_histories_differ_by_the_sets_own_figures_and_not_by_their_method():
    data = rows_at(torch.cat([torch.rand(100), 6 + 4 * torch.rand(500)]))

    def history(model, seed):
        return evaluated(data, model, num_inputs=8, budget=16_000, seed=seed).history

    def weak_rows_worse(x):
        return (outputs := Net()(x)) - torch.tensor([0.5, 0]) * (outputs[:, :1] < 2)

    pairs = [(history(Net(), seed), history(opaque(Net()), seed)) for seed in range(4)]
    assert sum(first.compare(first, second).significant for first, second in pairs) <= 1
    first = pairs[0][0]
    assert first.compare(first, history(weak_rows_worse, 1)).direction == 1
