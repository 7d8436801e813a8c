"""`evaluate`: any model, requirements, groups, the weakest inputs, sweeps, and the report."""

import math
import re
from pathlib import Path

import pytest
import torch
from scipy import stats
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import AUROC, Accuracy

import lightning_reliability as lr
from evaluating import text_of
from known import log10_tail
from lightning_reliability.__main__ import main
from lightning_reliability.evaluation import processes
from processes import CAN_FORK, in_a_process
from stepping import Bare, Net, rows_at
from training import Module, fit, loader, monitor

UNIT = lr.Gaussian(1.0)


def evaluated(z, model=None, noise=UNIT, **options):
    data = DataLoader(TensorDataset(*rows_at(z)), 250)
    return lr.evaluate(model or Net(), data, noise, progress_bar=False, **options)


def test_the_weakest_of_the_whole_set_with_places_and_counterexamples():
    z = 7 + torch.rand(1000)
    z[500:505] = torch.tensor([3.4, 3.2, 3.0, 2.8, 2.6])
    z[0] = -3
    result = evaluated(z)
    weakest = result.weakest()
    latest = result.latest().weakest
    assert [record.index for record in weakest[:5]] == [504, 503, 502, 501, 500]
    assert weakest[0].log10_p == pytest.approx(log10_tail(2.6), abs=0.2)
    assert latest.input_ids == [record.input_id for record in weakest]
    assert (Net()(latest.estimate.counterexamples[:5]).argmax(1) == 1).all()
    assert "input 504" in text_of(result.report("report.html"))
    assert not list(Path().glob("*.csv")), "it writes nothing unasked"


@pytest.mark.parametrize("kind", ["function", "by name", "forward", "lightning"])
def test_any_kind_of_model(kind):
    class Keywords(nn.Module):
        def forward(self, signal, labels=None):
            return {"logits": Net()(signal / 2)}

    x, y = rows_at(torch.full((80,), 4.0))
    pairs = DataLoader(TensorDataset(x, y), 40)
    named = DataLoader(
        [{"signal": a, "labels": b, "path": "p"} for a, b in zip(x, y, strict=True)], 40
    )
    model, data, options = {
        "function": (lambda x: Net()(x / 2), pairs, {}),
        "by name": (Keywords(), named, {}),
        "forward": (Net(), pairs, {"forward": lambda module, x: module(x / 2)}),
        "lightning": (Bare(lambda m, b: cross_entropy(m.net(b[0] / 2), b[1])), pairs, {}),
    }[kind]
    figures = lr.evaluate(model, data, UNIT, num_inputs=8, **options).figures()
    assert figures["population_median_log10_p"] == pytest.approx(log10_tail(8), abs=0.15)


@pytest.mark.parametrize(
    ("count", "z", "passes"), [(1000, 6.0, True), (20, 6.0, False), (1000, 2.0, False)]
)
@pytest.mark.parametrize("limit", [{"max_error_rate": 0.01}, {"min_reliable_fraction": 0.9}])
def test_a_requirement_needs_evidence(count, z, passes, limit):
    result = evaluated(torch.full((count,), z))
    # The reliable share rests on the inputs that were estimated.
    rows = f"{count:,}" if "max_error_rate" in limit else r"\d+"
    if passes:
        result.require(**limit)
    else:
        with pytest.raises(AssertionError, match=rf"{rows} (estimated )?inputs show that it is at"):
            result.require(**limit)
    assert ("Met." in text_of(result.report("report.html"))) == passes


def test_a_requirement_at_the_true_rate_rarely_passes():
    passed = 0
    truth = stats.norm.sf(2 / 2**0.5)
    for seed in range(20):
        result = evaluated(2 + torch.randn(150), seed=seed, num_inputs=4)
        try:
            result.require(max_error_rate=truth)
            passed += 1
        except AssertionError:
            pass
    assert passed <= stats.binom.ppf(0.999, 20, 0.05)


@pytest.mark.parametrize("group_by", ["site", "code", lambda batch: batch["code"] > 0])
def test_groups(group_by):
    z = torch.cat([torch.full((100,), 1.0), torch.full((490,), 6.0)])
    rows = [
        {"x": x, "y": y, "site": "<north>" if at < 100 else "south", "code": int(at >= 100)}
        for at, (x, y) in enumerate(zip(*rows_at(z), strict=True))
    ]
    result = lr.evaluate(Net(), DataLoader(rows, 64), UNIT, group_by=group_by, progress_bar=False)
    (name, weak), (_, strong) = result.groups().items()
    assert name in ("<north>", 0)
    assert weak["population_error_rate"] == pytest.approx(stats.norm.sf(1), abs=0.03)
    assert strong["population_error_rate"] == pytest.approx(stats.norm.sf(6), rel=0.3)
    assert (weak["inputs"], strong["population_reliable_fraction"]) == (100, 1)
    result.require(max_error_rate=0.3)
    with pytest.raises(AssertionError, match="in the group"):
        result.require(max_error_rate=0.1)
    assert str(name) in str(result)
    assert f"{name} 100" in text_of(result.report("report.html"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group_by": "site"}, "batch lacks"),
        ({"group_by": 0}, "a number or a string for each"),
        ({"group_by": lambda batch: batch[0][:, 0]}, "more than 100 groups"),
        ({"budget": 0.1}, "no training"),
    ],
)
def test_mistakes_name_their_remedy(options, message):
    with pytest.raises(ValueError, match=message):
        evaluated(torch.full((300,), 4.0), **options)


def test_a_sweep_is_one_table_and_one_curve():
    result = evaluated(torch.full((300,), 4.0), noise=UNIT.sweep(1, 2, 4), num_inputs=16)
    rates = [result.figures(name)["population_error_rate"] for name in ("x1", "x2", "x4")]
    assert rates == pytest.approx(stats.norm.sf([4, 2, 1]), rel=0.25)
    text = text_of(result.report("report.html", column_names=[f"column {n}" for n in range(16)]))
    assert text.index("multiples of Gaussian(std=1)") < text.index("How reliable")
    assert all(word in text for word in ("column ", "torch 2.", "another class than the target"))
    assert len(str(result).splitlines()) == 5
    assert all(
        "x4 = Gaussian(std=4)" in shown for shown in (text, str(result), result._repr_html_())
    )


def test_the_reports_change_is_the_logged_one_and_all_survives_the_files():
    watcher = monitor(num_inputs=12, save_counterexamples=True, group_by=1)
    logged = fit(watcher).callback_metrics
    stderr = logged["reliability/population_change_stderr"].item()
    assert watcher.history.compare(0, 1).population_stderr == pytest.approx(stderr, abs=1e-3)
    main(["report", "."])
    text = text_of("report.html")
    margin = math.ceil(20 * stderr) / 10
    assert f"{logged['reliability/population_change']:+.1f} ± {margin:.1f} decades" in text
    assert (
        text.split("What was measured?")[1]
        == text_of(watcher.report("own.html")).split("What was measured?")[1]
    )
    resumed = monitor()
    resumed.load_state_dict(watcher.state_dict())
    assert (resumed.weakest(), resumed.groups()) == (watcher.weakest(), watcher.groups())
    assert lr.History.load("reliability.csv").summaries == watcher.history.summaries


def evaluate_in_two_spawned_processes(z):
    data = DataLoader(TensorDataset(*rows_at(z)), 50)
    kind = {"task": "multiclass", "num_classes": 2}
    metrics = {"right": Accuracy(**kind), "auc": AUROC(**kind)}
    return lr.evaluate(Net(), data, UNIT, devices=2, accelerator="cpu", metrics=metrics)


def test_two_processes():
    z = 6 + torch.rand(601)
    z[100:106] = 3
    result = in_a_process(evaluate_in_two_spawned_processes, z)
    assert result.metrics()["right"].clean == 1
    assert sorted(each.index for each in result.weakest()[:6]) == list(range(100, 106))
    assert 0.8 < result.figures()["population_error_rate"] / stats.norm.sf(z).mean() < 1.25
    assert result.latest().weakest.estimate.found[:6].all()


def evaluate_a_step_in_two_forked_processes():
    """The job is pickled all the same, and a fork need not import everything again."""
    if CAN_FORK:
        processes._START_METHOD = "fork"
    two = {"devices": 2, "accelerator": "cpu", "estimator": "fosm"}
    return lr.evaluate(Module(), loader(), lr.Gaussian(0.3), **two).history


def test_two_processes_share_the_rows_of_a_modules_own_step():
    history = in_a_process(evaluate_a_step_in_two_forked_processes)
    assert sorted(each.index for each in history) == list(range(45))


def test_the_report_identifies_the_model_and_the_data_and_explains_both_bounds():
    def page(model, data):
        result = lr.evaluate(model, data, lr.Gaussian(0.2), num_inputs=2, progress_bar=False)
        return text_of(result.report("report.html"))

    def hashes(text):
        return re.findall(r"hash (\w{16})", text)

    module = Module().network
    x, y = loader().dataset[:]
    first = page(module, (x, y))
    for words in (
        "decides nothing",
        "Sequential , with 531 parameters",
        "45 rows",
        "On these inputs",
        "On new inputs like them",
        "1e-06, one in a million",
        "the inputs, item 0 of each batch",
    ):
        assert words in first
    assert hashes(page(module, (x.flip(0), y.flip(0)))) == hashes(first)
    module[1].bias.data[0] += 1e-3
    assert not set(hashes(page(module, (x[1:], y[1:])))) & set(hashes(first))


def test_classes_are_ranked_by_their_error_rate():
    """Class 0 is nearer to failure on average, and class 1 fails more often."""
    z = torch.cat([torch.full((200,), 3.0), torch.full((180,), -11.0), torch.full((20,), -0.5)])
    result = lr.evaluate(
        Net(), (rows_at(z)[0], (z < 0).long()), UNIT, num_inputs=16, progress_bar=False
    )
    (summary,) = result.history.summaries.values()
    assert [row.label for row in summary.classes] == [1, 0]
    assert summary.classes[0].error_rate == pytest.approx(0.1 * stats.norm.sf(0.5), rel=0.3)
    assert summary.classes[0].mean_log10_p < summary.classes[1].mean_log10_p
    assert "Class 1 fails most often" in text_of(result.report("report.html"))


@pytest.mark.parametrize(
    ("options", "advice"),
    [
        ({"estimator": lr.AMS(), "budget": 600}, "raise budget"),
        ({"estimator": lr.AMS(max_calls=500)}, "raise the estimator's max_calls"),
        (
            {"estimator": lr.AMS(max_calls=500), "budget": 20_000},
            "raise budget, or the estimator's max_calls",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::lightning_reliability.ReliabilityWarning")
def test_running_out_of_calls_names_the_option_that_limited_them(options, advice):
    result = evaluated(torch.full((8,), 9.0), num_inputs=2, **options)
    assert {record.reason for record in result.history} == {f"ran out of calls; {advice}"}
    assert set(result.latest().estimate.reasons) == {f"ran out of calls; {advice}"}
