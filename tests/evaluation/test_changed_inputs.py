"""What a comparison says of single inputs, classes and metrics, and its page."""

import copy
import pickle
import re

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MeanSquaredError
from torchmetrics.classification import MulticlassAccuracy

import lightning_reliability as lr
from evaluating import UNIT, batches, objection, text_of
from known import log10_tail
from stepping import Net, rows_at


def compared(baseline, candidate, data, noise=UNIT, **options):
    options = {"progress_bar": False, "num_inputs": 4, **options}
    return lr.compare(baseline, candidate, data, noise, **options)


def with_losses(z, loss):
    """Rows that lie `z` from failure, with 100 times what `losing` takes off as a last value."""
    x, y = rows_at(z)
    return torch.cat([x, 100 * loss[:, None]], 1), y


def keeping(x):
    return Net()(x[:, :16])


def losing(x):
    return keeping(x) - torch.tensor([1.0, 0]) * (x[:, 16:] / 50).round() / 2


def picky(x):
    if (x[:, 16] > 50).any():
        raise ValueError("out of range")
    return keeping(x)


@pytest.mark.usefixtures("passing_or_waiting")
def test_every_row_can_regress_or_improve_and_the_worst_come_first():
    z = 1 + 6 * torch.rand(2000)
    loss = torch.zeros(2000)
    broken, weakened, mended = torch.arange(5, 2000, 25).split([30, 30, 20])
    z[broken], loss[broken] = 2, 4
    z[weakened], loss[weakened] = 3.2, 3
    z[mended], loss[mended] = -1, -5
    result = compared(keeping, losing, with_losses(z, loss), survey=100, budget=80_000)

    listed = [change.index for change in result.regressions()]
    assert set(listed[:25]) < set(broken.tolist()) < set(listed)
    assert set(listed) <= {*broken.tolist(), *weakened.tolist()}
    assert len(listed) >= 57
    assert {change.index for change in result.improvements()} == set(mended.tolist())
    figures = result.figures()
    assert (figures["broken_inputs"], figures["mended_inputs"]) == (30, 20)
    assert figures["baseline_clean_error_rate"] == pytest.approx(0.01)
    assert figures["clean_error_rate_difference"] == pytest.approx(0.005)

    _, before, after = result.regressions()[0]
    assert (before.label, before.clean_class, after.clean_class) == ("0", 0, 1)
    assert before.log10_lower <= log10_tail(2) <= before.log10_upper
    assert before.log10_p < -1 < -0.2 < after.log10_p
    rows = result.rows()
    assert np.flatnonzero(rows["regressed"]).tolist() == sorted(listed)
    for role in ("baseline", "candidate"):
        assert np.array_equal(rows[f"{role}_failures"], getattr(result, role).rows()["failures"])

    names = [f"x{column}" for column in range(17)]
    page = text_of(result.report("page.html", ["safe", "unsafe"], names))
    assert f"{len(listed) - 10} more regressed" in page
    assert page.count("✗ unsafe") == 10
    assert len(re.findall(r"input \d+ x0\s", page)) == 10


def test_other_scales_and_softmax_are_no_change():
    data = rows_at(5 * torch.rand(300) - 1)
    result = compared(Net(), lambda x: (3 * Net()(x)).softmax(1), data, budget=30_000)
    assert (result.regressions(), result.improvements()) == ([], [])
    assert "regressed?" not in text_of(result.report("page.html"))


def test_classes_and_groups_agree_with_the_rows():
    y = torch.arange(600) % 3
    x, _ = with_losses(torch.full((600,), 2.0), (y == 0).float())

    def of_three(model):
        def logits(x):
            label = (x[:, 17] / 100).round().long()
            return nn.functional.one_hot(label, 3) * model(x[:, :17])[:, :1]

        return logits

    data = batches(torch.cat([x, 100.0 * y[:, None]], 1), y)
    result = compared(
        of_three(keeping), of_three(losing), data, group_by=lambda batch: batch[1] < 2
    )
    growth = stats.norm.sf(1) - stats.norm.sf(2)
    classes = result.classes()
    assert next(iter(classes)) == 0
    assert classes[0]["error_rate_difference_lower"] < growth
    assert classes[0]["error_rate_difference_upper"] > growth
    assert classes[1]["error_rate_difference"] == classes[2]["error_rate_difference"] == 0
    rows = result.rows()
    by_row = (rows["candidate_failures"] - rows["baseline_failures"]) / rows["baseline_draws"]
    assert classes[0]["error_rate_difference"] == pytest.approx(by_row[rows["label"] == 0].mean())
    assert [figures["error_rate_difference"] for figures in result.groups().values()] == [
        pytest.approx(classes[0]["error_rate_difference"] / 2),
        0,
    ]
    again = pickle.loads(pickle.dumps(result))
    assert (again.classes(), again.regressions()) == (classes, result.regressions())
    assert again.report("again.html").read_bytes() == result.report("page.html").read_bytes()


def test_paired_metrics_cover_and_tell_what_two_runs_could_not():
    runs = 20
    covered = 0
    for seed in range(runs):
        z = 3 * torch.rand(100)
        truth = (stats.norm.sf(z) - stats.norm.sf(z - 0.5)).mean()
        result = compared(
            keeping,
            losing,
            with_losses(z, torch.full((100,), 0.5)),
            metrics={"right": MulticlassAccuracy(2, average="micro")},
            num_inputs=1,
            estimator="fosm",
            budget=2500,
            seed=seed,
        )
        change = result.metrics()["right"]
        covered += change.lower <= truth <= change.upper
        assert change.upper < 0
        assert change.clean == pytest.approx(-float((z < 0.5).float().mean()))
    assert covered >= stats.binom.ppf(0.001, runs, 0.95)


def test_a_regression_model_has_paired_metrics_without_a_score():
    baseline = nn.Linear(4, 1)
    candidate = copy.deepcopy(baseline)
    candidate.bias.data += 0.1
    x = torch.randn(200, 4)
    metrics = {"mse": MeanSquaredError()}
    result = compared(
        baseline, candidate, (x, baseline(x).detach()), metrics=metrics, budget=20_000
    )
    change = result.metrics()["mse"]
    assert change.clean == pytest.approx(0.01, rel=1e-3)
    assert 0 < change.lower < 0.01 < change.upper


@pytest.mark.filterwarnings("ignore:.*could not be measured", "ignore:The reliability estimate")
def test_unmeasured_rows_widen_every_difference_and_move_none():
    """The candidate raises on the weak rows, so its own figures are far better."""
    weak = torch.arange(200) >= 180
    data = with_losses(torch.where(weak, -1.0, 7.0), weak.float())
    result = compared(keeping, picky, data, metrics={"right": MulticlassAccuracy(2)}, num_inputs=16)
    figures = result.figures()
    for key, least_width in (("error_rate", 0.1), ("clean_error_rate", 0.1), ("mean_log10_p", 6)):
        assert figures[f"{key}_difference"] == pytest.approx(0, abs=least_width / 30)
        width = figures[f"{key}_difference_upper"] - figures[f"{key}_difference_lower"]
        assert width >= least_width
    assert (result.improvements(), figures["mended_inputs"]) == ([], 0)
    with pytest.warns(lr.ReliabilityWarning, match="different rows"):
        assert np.isnan(result.metrics()["right"].noisy)


def test_too_few_draws_name_a_budget_that_gives_enough():
    data = rows_at(torch.full((2000,), 8.0))
    budget = int(re.search(r"1 draw, too few.*budget=(\d+)", str(compared(Net(), Net(), data)))[1])
    assert compared(Net(), Net(), data, budget=budget).rows()["baseline_draws"].min() >= 3


def test_the_page_states_the_noise_the_threshold_and_the_answers_of_a_search():
    def lead(x):
        return Net()(x)[:, 0]

    x, y = rows_at(torch.full((20,), 3.0))
    noise = lr.Gaussian(torch.linspace(0.5, 2, 16))
    page = text_of(compared(lead, lead, (x, y + 1), noise).report("page.html"))
    assert "Gaussian(std=[0.5, 0.6, 0.7," in page
    assert "The threshold is a probability of 0.5" in page

    scores = torch.tensor([[9.0, 8, 0, 0.5, 7]]) + torch.rand(60, 5) / 10
    scores[20:, 1] = 30
    relevant = torch.tensor([[1, 2, -1]]).expand(60, 3)
    result = compared(
        lambda x: x,
        lambda x: x * torch.tensor([1, 0.5, 1, 1, 1]),
        (scores, relevant),
        lr.Gaussian(0.1),
        score=lr.TopK(2),
    )
    page = text_of(result.report("page.html", class_names=list("abcde")))
    assert len(re.findall(r"input \d+ b, c a, b .*? ✗ a, e ", page)) == 10


def test_without_labels_the_answers_that_differ_are_counted_by_the_baselines_class():
    x, _ = with_losses(torch.where(torch.arange(90) < 60, 5.0, -5.0), 10.0 * (torch.arange(90) < 7))
    result = compared(keeping, losing, x, reference="prediction")
    assert result.figures()["changed_answers"] == 7
    assert result.classes()[0]["inputs"] == 60
    assert "answer differently on 7 inputs" in str(result)
    assert "breaks" not in str(result)
    with pytest.warns(lr.ReliabilityWarning, match="held to its own answer"):
        result.require(max_increase=0.5)


@pytest.mark.filterwarnings("ignore:.*could not be measured", "ignore:The reliability estimate")
def test_a_group_that_the_candidate_cannot_measure_comes_first_and_has_no_difference():
    refused = torch.arange(200) >= 180
    data = batches(*with_losses(torch.full((200,), 7.0), refused.float()), size=50)
    groups = compared(keeping, picky, data, group_by=lambda batch: batch[0][:, 16] > 50).groups()
    assert list(groups) == [True, False]
    assert np.isnan(groups[True]["error_rate_difference"])


def test_a_sampler_that_shuffles_and_repeats_leaves_the_indices_and_the_counts():
    rows = TensorDataset(
        *with_losses(torch.full((100,), 6.0), 12.0 * (torch.arange(100) % 40 == 9))
    )
    order = torch.cat([torch.randperm(100), torch.full((30,), 49)]).tolist()
    with pytest.warns(lr.ReliabilityWarning, match="sampler"):
        result = compared(keeping, losing, DataLoader(rows, 32, sampler=order))
    assert sorted(change.index for change in result.regressions()) == [9, 49, 89]
    assert result.figures()["broken_inputs"] == 3


def test_a_gate_on_single_draws_names_the_budget_that_gives_more():
    data = with_losses(torch.full((300,), 0.6), torch.full((300,), 0.5))
    few = objection(
        compared(keeping, losing, data, budget=1700, estimator="fosm"), max_increase=0.22
    )
    budget = int(re.search(r"few draws, so first try budget=(\d+)", few)[1])
    assert not objection(compared(keeping, losing, data, budget=budget), max_increase=0.22)
