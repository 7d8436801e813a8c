"""Several devices give the figures of one: metrics, logged values, comparisons, and notebooks."""

import copy
import math
import multiprocessing
import os
import re
import sys
import threading
from types import ModuleType

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities import rank_zero_only
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import Metric, PearsonCorrCoef, SpearmanCorrCoef, SumMetric
from torchmetrics.classification import MulticlassAUROC, MulticlassStatScores
from torchmetrics.retrieval import RetrievalMRR, RetrievalPrecisionRecallCurve
from torchmetrics.wrappers import MinMaxMetric

import lightning_reliability as lr
from evaluating import text_of
from lightning_reliability.evaluation import processes
from processes import CAN_FORK, in_a_process

pytestmark = pytest.mark.skipif(not CAN_FORK, reason="Each spawned process imports for seconds.")
NOISE = lr.Gaussian(0.3)
QUICK = {"accelerator": "cpu", "progress_bar": False, "num_inputs": 2, "estimator": "fosm"}


def forking(scenario, *arguments):
    """Return what a scenario gives where the devices' processes are forks, which start at once."""
    return in_a_process(_with_forks, scenario.__name__, *arguments)


def _with_forks(name, *arguments):
    processes._START_METHOD = "fork"
    return globals()[name](*arguments)


def problem(rows=70, size=16, **options):
    network = nn.Linear(8, 4)
    x = torch.randn(rows, 8)
    y = (network(x) + 0.3 * torch.randn(rows, 4)).argmax(1)
    return network, DataLoader(TensorDataset(x, y), size, **options)


def numbers(metrics):
    return {
        (key, name): getattr(value, name)
        for key, value in metrics.items()
        for name in ("clean", "noisy", "lower", "upper")
    }


def assert_alike(found, expected):
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-6, nan_ok=True)


def ranking_metrics():
    network, data = problem(size=64)
    network.bias.data += 10  # The retrieval metrics pass over scores below zero.
    metrics = {
        "mrr": RetrievalMRR(),
        "curve": RetrievalPrecisionRecallCurve(max_k=2),
        "auc": MinMaxMetric(MulticlassAUROC(4)),
        "counts": MulticlassStatScores(4, average="micro"),
    }
    options = {**QUICK, "metrics": metrics, "survey": 20}
    one, several = (lr.evaluate(network, data, NOISE, devices=n, **options) for n in (1, 3))
    x, y = data.dataset.tensors
    scores = network(x)
    places = (scores >= scores.gather(1, y[:, None])).sum(1)
    return one.metrics(), several.metrics(), float((1 / places).mean())


def test_metrics_with_lists_and_queries_are_those_of_one_device():
    """The first rank has 64 rows, the second has six, and the third has none."""
    one, several, reciprocal_rank = forking(ranking_metrics)
    assert several["mrr"].clean == pytest.approx(reciprocal_rank)
    assert several["counts.4"].clean == 70
    assert_alike(numbers(several), numbers(one))


class Unreduced(Metric):
    def __init__(self):
        super().__init__()
        self.add_state("rows", torch.tensor(0.0))

    def update(self, outputs, targets):
        self.rows += len(outputs)

    def compute(self):
        return self.rows


def regression_metrics():
    network = nn.Sequential(nn.Linear(8, 1), nn.Flatten(0))
    x = torch.randn(70, 8)
    y = network(x).detach() + torch.randn(70)
    metrics = {"pearson": PearsonCorrCoef(), "spearman": SpearmanCorrCoef(), "rows": Unreduced()}
    data = DataLoader(TensorDataset(x, y), 16)
    options = {**QUICK, "metrics": metrics, "score": lr.Tolerance(1.0)}
    one, two = (lr.evaluate(network, data, NOISE, devices=count, **options) for count in (1, 2))
    return one.metrics(), two.metrics(), np.corrcoef(network(x).detach(), y)[0, 1]


def test_states_without_a_reduction_are_joined_by_the_metric_or_give_no_value():
    one, two, correlation = forking(regression_metrics)
    assert two["pearson"].clean == pytest.approx(correlation, abs=1e-5)
    assert one.pop("rows").clean == 70
    assert math.isnan(two.pop("rows").clean)
    assert_alike(numbers(two), numbers(one))


class Counting(LightningModule):
    def __init__(self, network):
        super().__init__()
        self.network = network
        self.total = SumMetric()
        self.seen = []

    def forward(self, x):
        return self.network(x)

    def validation_step(self, batch):
        right = (self(batch[0]).argmax(1) == batch[1]).float()
        self.total.update(right)
        self.seen.append(right)
        self.log("metric", self.total)
        self.log("sum", right.sum(), reduce_fx="sum")
        self.log("synced", right.sum(), reduce_fx="sum", sync_dist=True)
        self.log("accuracy", right.mean(), sync_dist=True)

    def on_validation_epoch_end(self):
        right = torch.cat(self.seen).sum()
        self.seen.clear()
        self.log("gathered", self.all_gather(right).sum())
        if torch.distributed.is_initialized():
            torch.distributed.all_reduce(right)
        self.log("reduced", right)


class LoggingOnRankZero(Counting):
    log = rank_zero_only(LightningModule.log)


def logged_values(kind):
    network, data = problem(shuffle=True)
    module = globals()[kind](network)
    one, two = (lr.evaluate(module, data, NOISE, devices=count, **QUICK) for count in (1, 2))
    x, y = data.dataset.tensors
    return one.metrics(), two.metrics(), int((network(x).argmax(1) == y).sum())


@pytest.mark.parametrize("kind", ["Counting", "LoggingOnRankZero"])
def test_a_module_counts_each_row_once(kind):
    one, two, right = forking(logged_values, kind)
    for key in ("metric", "sum", "synced", "gathered", "reduced"):
        assert two[key].clean == right
        assert two[key].noisy == pytest.approx(70 * two["accuracy"].noisy)
    assert_alike(numbers(two), numbers(one))


def comparisons(has_a_step):
    baseline, data = problem()
    candidate = copy.deepcopy(baseline)
    candidate.bias.data[0] += 0.7
    if has_a_step:
        baseline = Counting(baseline)
        candidate = Counting(candidate)
    metrics = {"mrr": RetrievalMRR(), "counts": MulticlassStatScores(4, average="micro")}
    options = {**QUICK, "metrics": metrics}
    return [lr.compare(baseline, candidate, data, NOISE, devices=n, **options) for n in (1, 2)]


@pytest.mark.parametrize("has_a_step", [False, True])
def test_a_comparison_is_that_of_one_device(has_a_step, tmp_path):
    one, two = forking(comparisons, has_a_step)
    assert one.regressions()
    assert [each.index for each in two.regressions()] == [each.index for each in one.regressions()]
    assert_alike(two.figures(), one.figures())
    assert_alike(numbers(two.metrics()), numbers(one.metrics()))
    for name, column in one.rows().items():
        assert_alike(two.rows()[name].tolist(), column.tolist())
    # The class of a counterexample comes from an estimate, whose seed differs between ranks.
    pages = [
        re.sub(r", as \d", "", text_of(both.report(tmp_path / "page.html"))) for both in (one, two)
    ]
    assert pages[0] == pages[1]


def dies_on_rank_one(x):
    if rank_zero_only.rank == 1:
        os._exit(1)
    return x


def failures():
    network, data = problem()
    environment = dict(os.environ)
    with pytest.raises(ValueError, match="nothing to evaluate"):
        lr.evaluate(network, DataLoader([]), NOISE, devices=2, **QUICK)
    with pytest.raises(RuntimeError, match="device 1 has died"):
        lr.evaluate(dies_on_rank_one, data, NOISE, devices=2, **QUICK)
    return multiprocessing.active_children(), dict(os.environ) == environment


def test_an_error_is_that_of_one_device_and_nothing_is_left_behind():
    assert forking(failures) == ([], True)


CELL = """
import collections
import torch

SCALE = 2.0
Row = collections.namedtuple("Row", "x y")

class Scaled(torch.nn.Module):
    def forward(self, x):
        return SCALE * x

class Rows(torch.utils.data.Dataset):
    def __len__(self):
        return 20

    def __getitem__(self, index):
        return Row(torch.tensor([9.0, 0.0]), int(index < 5))
"""


@pytest.fixture
def notebook(monkeypatch):
    """A `__main__` that no other process can import, though it names a file."""
    main = ModuleType("__main__")
    main.__file__ = "cell.py"
    monkeypatch.setitem(sys.modules, "__main__", main)
    monkeypatch.setattr(sys, "ps1", ">>> ", raising=False)
    monkeypatch.setattr("lightning.fabric.connector._IS_INTERACTIVE", True)
    # Like a spawned process, one from the server knows nothing of this one.
    monkeypatch.setattr(processes, "_START_METHOD", "forkserver")
    exec(CELL, vars(main))
    return main


def test_a_notebooks_own_classes_reach_the_processes(notebook, monkeypatch):
    # The user has not chosen how processes start, and must still be free to afterwards.
    monkeypatch.setattr(multiprocessing.context._default_context, "_actual_context", None)
    data = DataLoader(notebook.Rows(), 8, num_workers=1, multiprocessing_context="fork", timeout=60)
    result = lr.evaluate(notebook.Scaled(), data, NOISE, devices=2, **QUICK)
    assert result.figures()["clean_error_rate"] == 0.25
    assert sys.modules["__main__"] is notebook
    assert multiprocessing.get_start_method(allow_none=True) is None


def test_a_notebook_is_told_at_once_of_what_cannot_pickle(notebook):
    notebook.SCALE = threading.Lock()
    with pytest.raises(TypeError, match="global variables.*one device"):
        lr.evaluate(notebook.Scaled(), DataLoader(notebook.Rows(), 8), NOISE, devices=2, **QUICK)
