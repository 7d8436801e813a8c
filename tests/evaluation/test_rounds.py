"""All that a plain loop gives: each row's counts, and metrics with an interval."""

import logging
import math
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import torch
import torchmetrics as tm
from scipy import stats
from torch.utils.data import DataLoader, TensorDataset

import lightning_reliability as lr
from evaluating import UNIT, batches, evaluated, opaque, text_of
from lightning_reliability.engine.listing import ONLY_COUNTED
from lightning_reliability.evaluation import progress
from lightning_reliability.tensors.rounding import End
from stepping import Net, rows_at

pytestmark = pytest.mark.filterwarnings("ignore:.*panel shrinks")


def accuracy():
    return {"right": tm.Accuracy("multiclass", num_classes=2)}


@pytest.mark.usefixtures("passing_or_waiting")
def test_each_row_has_its_counts_from_the_same_rounds():
    kind = torch.arange(1800) % 3
    x, y = rows_at(torch.tensor([1e-3, 8.0, -8.0])[kind])
    data = batches(x, y, kind, size=200)
    result = evaluated(data, unpack=(0, 1), group_by=2, survey=200, num_inputs=16)
    rows = pd.DataFrame(pickle.loads(pickle.dumps(result)).rows())
    assert rows["index"].tolist() == list(range(1800))
    assert rows["group"].tolist() == kind.tolist()
    assert rows["clean_failure"].tolist() == (kind == 2).tolist()
    assert rows["draws"].nunique() == 1 < rows["draws"][0]
    rates = (rows["failures"] / rows["draws"]).groupby(rows["group"]).mean()
    assert rates.tolist() == pytest.approx([0.5, 0, 1], abs=0.05)
    assert rates.mean() == pytest.approx(result.figures()["population_error_rate"])
    for record in result.history:
        assert rows["log10_p"][record.index] == record.log10_p
    assert 16 <= rows["log10_p"].notna().sum() <= 16 + 32


def test_rows_without_a_known_place_are_in_the_order_of_arrival():
    x, y = rows_at(torch.tensor([8.0, -8.0, -8.0]).repeat(20))
    rows = evaluated(iter(batches(x, y, size=7))).rows()
    assert set(rows["index"]) == {-1}
    assert rows["clean_failure"].tolist() == [False, True, True] * 20


def test_a_rows_draws_do_not_depend_on_its_batch_or_its_neighbours():
    data = TensorDataset(*rows_at(2 * torch.rand(300)))
    first = evaluated(DataLoader(data, 50)).rows()
    second = evaluated(DataLoader(data, 7), batch_size=33, survey=40).rows()
    assert np.array_equal(first["failures"], second["failures"])


def test_the_interval_of_a_metric_covers_and_narrows_with_the_budget():
    truth = stats.norm.cdf(1)
    covered = 0
    widths = {1000: [], 4000: []}
    for seed in range(12):
        for budget, found in widths.items():
            data = rows_at(torch.ones(60))
            options = {"budget": budget, "seed": seed, "num_inputs": 1, "metrics": accuracy()}
            metric = evaluated(data, **options).metrics()["right"]
            covered += metric.lower <= truth <= metric.upper
            found.append(metric.upper - metric.lower)
    assert covered >= stats.binom.ppf(0.001, 24, 0.95)
    assert np.mean(widths[4000]) < 0.6 * np.mean(widths[1000])
    clean, noisy = metric
    assert (clean, noisy) == (metric.clean, metric.noisy)
    assert pickle.loads(pickle.dumps(metric)).upper == metric.upper


def test_a_metric_is_the_mean_of_the_same_draws_as_the_error_rate():
    result = evaluated(rows_at(3 * torch.rand(100)), metrics=accuracy())
    metric = result.metrics()["right"]
    assert 1 - metric.noisy == pytest.approx(result.figures()["population_error_rate"], abs=1e-6)
    lower = End.LOWER.to_digits(metric.lower, 4)
    upper = End.UPPER.to_digits(metric.upper, 4)
    interval = f"({lower:g} to {upper:g})"
    assert interval in str(result)
    assert interval in text_of(result.report("report.html"))


def test_rounds_that_all_agree_do_not_look_exact():
    metric = evaluated(rows_at(torch.full((40,), 8.0)), metrics=accuracy()).metrics()["right"]
    assert 0.98 < metric.lower < metric.noisy == metric.upper == 1


@pytest.mark.usefixtures("passing_or_waiting")
@pytest.mark.parametrize("sized", [True, False])
def test_a_metric_stands_for_the_whole_set_where_a_budget_samples_it(sized):
    """The small group is sampled densely, and its rows come last. One round has no interval."""
    z = torch.cat([torch.full((9500,), 8.0), torch.full((500,), -8.0)])
    data = batches(*rows_at(z), z < 0)
    options = {"unpack": (0, 1), "group_by": 2, "budget": 7000, "survey": 1000}
    result = evaluated(data if sized else iter(data), metrics=accuracy(), **options)
    metric = result.metrics()["right"]
    assert metric.noisy == pytest.approx(0.95, abs=3.3 * math.sqrt(0.05 * 0.95 / 800))
    assert math.isnan(metric.lower)
    assert result.figures()["population_error_rate"] == pytest.approx(0.05, abs=0.005)


@pytest.mark.filterwarnings("ignore:The reliability estimate failed")
@pytest.mark.usefixtures("passing_or_waiting")
def test_a_metric_stays_unbiased_where_faults_use_up_the_budget():
    def picky(x):
        if (x[:, 0] < -50).any():
            raise ValueError("out of range")
        return Net()(x)

    x, y = rows_at(torch.cat([torch.full((1500,), 8.0), torch.full((1500,), -8.0)]))
    x[50::50, :2] += torch.tensor([-50.0, 50.0]) - x[50::50, :1] * torch.tensor([1, -1])
    x[50::50, 0] += 0.5
    result = evaluated((x, y), picky, budget=8000, survey=600, num_inputs=1, metrics=accuracy())
    assert "`metrics` are of" in str(result)
    assert result.metrics()["right"] == pytest.approx((0.5, 0.5), abs=0.07)


@pytest.mark.usefixtures("passing_or_waiting")
@pytest.mark.parametrize("sized", [True, False])
def test_the_first_figures_are_of_a_random_sample_too(sized, monkeypatch, caplog):
    """A small group that always fails comes first, and is sampled densely."""
    monkeypatch.setattr(progress, "_WORTH_SAYING", 0)
    z = torch.cat([torch.full((100,), -8.0), torch.full((4900,), 8.0)])
    data = batches(*rows_at(z), z < 0)
    with caplog.at_level(logging.INFO):
        evaluated(data if sized else iter(data), unpack=(0, 1), group_by=2, budget=5000, survey=600)
    rate = float(re.search(r"([\d.]+)% fail", caplog.text)[1]) / 100
    assert rate == pytest.approx(0.02, abs=3.3 * math.sqrt(0.02 / 500))


def test_the_weakest_are_the_weakest_by_their_draws_too_where_few_are_estimated():
    z = torch.full((200,), 7.0)
    z[:12] = 0.1
    result = evaluated(rows_at(z), budget=3000, num_inputs=2)
    weakest = result.weakest()
    assert {record.index for record in weakest[:9]} <= set(range(12))
    counted = [record for record in weakest if not record.calls]
    rows = result.rows()
    assert counted
    for record in counted:
        assert (record.status, record.reason) == ("unreliable", ONLY_COUNTED)
        count = stats.binomtest(rows["failures"][record.index], rows["draws"][record.index])
        assert (10**record.log10_lower, 10**record.log10_upper) == pytest.approx(
            count.proportion_ci()
        )
    values = [record.log10_p for record in weakest]
    assert values == sorted(values, reverse=True)
    assert result.latest().weakest.input_ids == [record.input_id for record in weakest]
    assert f"input {weakest[0].index} " in text_of(result.report("report.html"))


def test_a_class_turns_into_the_rival_of_its_failures():
    """Most rows are nearer to the second class, but only the few near the third ever fail."""

    def model(x):
        return torch.stack([0 * x[:, 0], x[:, 0], x[:, 1]], 1)

    x = torch.tensor([[-6.0, -9.0]] * 180 + [[-9.0, -1.0]] * 20) + torch.rand(200, 2) / 100
    result = evaluated((x, torch.zeros(200).long()), model, budget=4000)
    (summary,) = result.history.summaries.values()
    assert (summary.classes[0].rival, summary.classes[0].rival_share) == (2, 1)


@pytest.mark.filterwarnings("ignore:.*no input gradient")
def test_many_rounds_sharpen_the_estimates_of_common_failures():
    """A short run of splitting is off by 0.3 decades here, and 400 plain draws by 0.1."""
    data = rows_at(torch.full((20,), 1.7))
    options = {"estimator": lr.Auto(max_calls=150), "budget": 20_000, "num_inputs": 20}
    result = evaluated(data, opaque(Net()), **options)
    errors = result.rows()["log10_p"] - stats.norm.logsf(1.7) / math.log(10)
    assert np.sqrt(np.nanmean(errors**2)) < 0.16


def test_a_history_with_many_long_group_names_loads():
    x, y = rows_at(torch.full((300,), 3.0))
    names = [f"{number}, " + 'a "long" name\n' * 100 for number in range(100)]
    result = evaluated(
        batches(x, y, torch.arange(300) % 100),
        unpack=(0, 1),
        group_by=lambda batch: [names[at] for at in batch[2]],
    )
    result.history.save("history.csv")
    assert lr.History.load("history.csv").summaries == result.history.summaries


def test_evaluate_and_compare_on_a_gpu(gpu):
    def layer(bias):
        made = torch.nn.Linear(16, 2)
        made.weight.data.zero_()[0] = 0.25
        made.bias.data.zero_()[0] = bias
        return made

    data = rows_at(6 * torch.rand(200))
    # The estimators have their own tests on a GPU, so the quickest serves here.
    options = {"num_inputs": 8, "estimator": "fosm", "metrics": accuracy(), "progress_bar": False}
    here, there = (
        lr.compare(layer(4).to(device), layer(3.5).to(device), data, UNIT, **options)
        for device in ("cpu", gpu)
    )
    alone = lr.evaluate(layer(4).to(gpu), data, UNIT, **options)
    # The draws are the same on any device, up to rounding.
    for ours, theirs in ((there.candidate, here.candidate), (alone, here.baseline)):
        assert np.abs(ours.rows()["failures"] - theirs.rows()["failures"]).sum() <= 1
        assert ours.metrics()["right"] == pytest.approx(theirs.metrics()["right"], abs=1e-3)
    assert there.figures() == pytest.approx(here.figures(), abs=0.3)
    assert there.report("report.html").exists()
