"""`metrics=`, the plain pass that feeds them, and what is left of an interrupted run."""

import logging
import math
import pickle
import re
import signal

import pytest
import torch
import torchmetrics as tm
from lightning.pytorch.trainer import call
from scipy import stats
from torch import nn
from torch.nn import functional as F

import lightning_reliability as lr
from evaluating import UNIT, batches, evaluated, objection, text_of
from lightning_reliability.engine.plan import FIRST_ROUNDS
from lightning_reliability.evaluation import progress as first_figures
from lightning_reliability.monitor import progress
from stepping import Bare, Net, rows_at

TWO = {"task": "multiclass", "num_classes": 2}
QUICK = {"estimator": "fosm"}


class Rows(tm.Metric):
    """Counts what it is given."""

    def __init__(self):
        super().__init__()
        self.add_state("rows", torch.zeros(()), "sum")

    def update(self, outputs, targets):
        self.rows += len(targets)

    def compute(self):
        return self.rows


class Counted(nn.Module):
    def __init__(self, stop=math.inf):
        super().__init__()
        self.net = Net()
        self.stop = stop

    def forward(self, x):
        if (calls := CALLS.setdefault(id(self), 0) + len(x)) > self.stop:
            raise KeyboardInterrupt
        CALLS[id(self)] = calls
        return self.net(x)


# Outside the module, whose own state is put back after each call.
CALLS = {}


@pytest.fixture(autouse=True)
def no_calls_yet():
    CALLS.clear()


@pytest.mark.usefixtures("passing_or_waiting")
def test_every_row_counts_once_and_the_users_metrics_stay():
    metrics = {"right": tm.Accuracy(**TWO), "rows": Rows()}
    metrics["right"].update(torch.tensor([0, 1]), torch.tensor([0, 0]))
    data = rows_at(torch.full((3000,), 2.0))
    result = evaluated(data, noise=UNIT.sweep(1, 2), metrics=metrics, survey=500, **QUICK)
    for name, z in (("x1", 2), ("x2", 1)):
        assert result.metrics(name)["rows"] == (3000, 3000)
        error = 4 * stats.binom.std(3000, stats.norm.sf(z)) / 3000
        assert result.metrics(name)["right"] == pytest.approx((1, stats.norm.cdf(z)), abs=error)
    assert metrics["right"].compute() == 0.5
    assert "right: 1 without noise, 0.8" in str(pickle.loads(pickle.dumps(result)))
    assert "How does right change with the noise?" in text_of(result.report("report.html"))


def test_they_cost_no_call():
    data = rows_at(torch.linspace(1, 5, 200))
    with_them, without = (evaluated(data, metrics=x) for x in ({"rows": Rows()}, None))
    assert with_them.figures()["calls"] == without.figures()["calls"]


def test_values_are_those_of_the_whole_set():
    x = torch.randn(700, 2)
    y = torch.randint(2, (700,))
    metrics = {
        "auc": tm.AUROC(**TWO),
        "recall": tm.Recall(**TWO, average=None),
        "all": tm.MetricCollection([tm.F1Score(**TWO, average="macro")]),
    }
    found = evaluated((x, y), nn.Identity(), metrics=metrics, **QUICK).metrics()
    assert found["auc"].clean == pytest.approx(float(metrics["auc"](x, y)))
    assert found["recall.1"].clean == pytest.approx(float(metrics["recall"](x, y)[1]))
    assert found["all/MulticlassF1Score"].clean == pytest.approx(
        float(*metrics["all"](x, y).values())
    )


def test_small_logits_are_not_taken_for_probabilities():
    x = torch.full((40, 1), 0.2)
    y = torch.ones(40)
    result = evaluated((x, y), nn.Identity(), metrics={"right": tm.Accuracy("binary")}, **QUICK)
    assert result.metrics()["right"].clean == 1


def test_without_labels_the_clean_outputs_are_the_targets():
    metrics = {"same": tm.Accuracy(**TWO), "mse": tm.MeanSquaredError()}
    x = torch.tensor([2**0.5, 0]).repeat(2000, 1)
    found = evaluated(x, nn.Identity(), reference="prediction", metrics=metrics, **QUICK).metrics()
    assert found["same"] == pytest.approx((1, stats.norm.cdf(1)), abs=0.03)
    assert found["mse"] == pytest.approx((0, 1), abs=0.1)


def test_an_embedding_is_not_taken_for_classes():
    options = {"reference": "prediction", "metrics": {"cos": tm.CosineSimilarity("mean")}}
    result = evaluated(torch.ones(200, 400), nn.Identity(), **options)
    assert result.metrics()["cos"] == pytest.approx((1, 0.5**0.5), abs=0.01)
    assert "No score fits" in str(result)


def test_a_model_that_reuses_its_buffer_and_a_score_that_writes_to_it():
    buffer = torch.zeros(70_000, 2)
    net = Net()

    def model(x):
        return buffer[: len(x)].copy_(net(x).detach())

    def score(logits, labels):
        return logits.neg_()[:, 0] - logits[:, 1]

    options = {"score": score, "metrics": {"right": tm.Accuracy(**TWO)}, "estimator": "monte-carlo"}
    result = evaluated(
        rows_at(torch.ones(900)), model, UNIT.sweep(1, 2), budget=20_000, num_inputs=1, **options
    )
    assert result.figures("x2")["clean_error_rate"] == 0
    assert result.metrics("x2")["right"] == pytest.approx((1, stats.norm.cdf(0.5)), abs=0.06)


def test_as_many_tokens_as_classes():
    x = torch.randn(50, 2, 2)
    metrics = {"right": tm.Accuracy(**TWO)}
    result = evaluated((x, x.argmax(2)), lambda x: {"logits": x}, metrics=metrics)
    assert result.metrics()["right"].clean == 1


def test_a_search_metric_gets_its_queries():
    scores = torch.randn(600, 6)
    relevant = torch.rand(600, 6).argsort(1)[:, :2]
    metrics = {"hits": tm.retrieval.RetrievalHitRate(top_k=2)}
    result = evaluated(
        (scores, relevant), nn.Identity(), score=lr.TopK(2), metrics=metrics, **QUICK
    )
    assert result.metrics()["hits"].clean == pytest.approx(1 - result.figures()["clean_error_rate"])


def test_a_small_budget_says_how_many_rows_they_are_of():
    data = rows_at(torch.full((5000,), 2.0))
    result = evaluated(data, metrics={"rows": Rows()}, budget=3000, num_inputs=1)
    assert f"`metrics` are of {result.metrics()['rows'].noisy:,.0f} of the 5,000" in str(result)


def regression_step(self, batch):
    self.log("loss", F.mse_loss(self.layer(batch[0]), batch[1]))


@pytest.mark.parametrize("own_step", [False, True])
def test_without_a_score_that_fits_they_stand_alone(own_step):
    x = torch.randn(1000, 3)
    model = Bare(regression_step) if own_step else nn.Identity()
    if own_step:
        model.layer = nn.Identity()
    data = batches(x, x + 1, size=100)
    result = evaluated(data, model, UNIT.sweep(1, 2), metrics={"mse": tm.MeanSquaredError()})
    assert result.metrics("x2")["mse"] == pytest.approx((1, 5), rel=0.1)
    assert not own_step or result.metrics("x2")["loss"] == pytest.approx((1, 5), rel=0.1)
    for text in (
        str(result),
        objection(result, max_error_rate=0.9),
        text_of(result.report("r.html")),
    ):
        assert "No score fits" in text
        assert "Tolerance" in text
    assert "How does mse change" in text_of("r.html")
    for ask in (result.figures, result.weakest):
        with pytest.raises(ValueError, match="No score fits"):
            ask("x1")


def test_negative_targets_of_a_regression_count():
    x = torch.zeros(100, 1)
    metrics = {"mae": tm.MeanAbsoluteError()}
    found = evaluated((x, x[:, 0] - 1.5), nn.Identity(), metrics=metrics).metrics()
    assert found["mae"].clean == 1.5


def test_the_rounds_make_no_more_calls_than_a_loop():
    """Rows of different lengths cannot share a call. Rounds and noises share the clean one."""
    calls = []

    def mean(x):
        calls.append(len(x))
        return x.mean(1, keepdim=True)

    data = [(torch.zeros(1, 5 + at), torch.full((1, 1), 0.5)) for at in range(60)]
    evaluated(data, mean, UNIT.sweep(1, 2, 3), metrics={"mse": tm.MeanSquaredError()})
    assert 60 * (1 + 3 * FIRST_ROUNDS) <= sum(calls) <= 1.05 * 60 * (1 + 3 * FIRST_ROUNDS)


def test_compare_has_both_models_metrics():
    data = rows_at(torch.full((300,), 1.0))
    metrics = {"right": tm.Accuracy(**TWO)}
    both = lr.compare(Net(), Net(), data, UNIT, metrics=metrics, num_inputs=2, **QUICK)
    assert both.baseline.metrics() == both.candidate.metrics()
    assert "right without noise 1 1 +0" in " ".join(str(both).split())
    x = torch.randn(300, 3)
    metrics = {"mse": tm.MeanSquaredError()}
    both = lr.compare(lambda x: x, lambda x: x + 1, (x, x), UNIT, metrics=metrics)
    assert "mse without noise 0 1 +1" in " ".join(str(both).split())
    assert "No score fits" in objection(both, max_increase=0.5)
    assert "mse without noise 0 1 +1" in text_of(both.report("report.html"))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"metrics": [Rows()]}, TypeError, "dict of torchmetrics"),
        ({"metrics": {"rows": Rows}}, TypeError, "an instance"),
        ({"metrics": {"rows": Rows()}, "survey": 0}, ValueError, "survey=0"),
        ({"metrics": {"five": tm.Accuracy("multiclass", num_classes=5)}}, ValueError, "'five'"),
    ],
)
def test_mistakes_are_named_early(options, error, words):
    model = Counted()
    with pytest.raises(error, match=words):
        evaluated(rows_at(torch.ones(2000)), model, **options)
    assert CALLS.get(id(model), 0) < 150


def test_the_first_answer_shows_before_the_rest(monkeypatch, capsys, caplog):
    for module in (progress, first_figures):
        monkeypatch.setattr(module, "DELAY", 0)
    monkeypatch.setattr(first_figures, "_WORTH_SAYING", 0)
    with caplog.at_level(logging.INFO):
        data = rows_at(torch.full((100,), 9.0))
        metrics = {"right": tm.Accuracy(**TWO)}
        evaluated(data, metrics=metrics, progress_bar=True)
    assert "0% fail, right 1 -> 1" in capsys.readouterr().out
    # The set-up has had a few of the 3,200 calls.
    assert re.search(
        r"0% fail, right 1 -> 1. The rest takes at most 3,1\d\d calls, about", caplog.text
    )


def interrupted(work, *models, data=None, **options):
    if data is None:
        data = rows_at(torch.full((1000,), 1.0))
    noises = UNIT.sweep(1, 2)
    with pytest.raises(KeyboardInterrupt) as stop:
        work(*models, data, noises, metrics={"rows": Rows()}, num_inputs=4, **options)
    return stop.value.result


def test_ctrl_c_in_the_plain_pass_keeps_its_rows():
    result = interrupted(lr.evaluate, Counted(1500))
    rows = result.metrics("x1")["rows"].noisy
    figures = result.figures("x1")
    assert 100 < rows < 1000
    assert figures["population_error_rate"] == pytest.approx(stats.norm.sf(1), abs=0.07)
    assert f"x1     {rows:.0f} " in str(result)
    assert "interrupted" in objection(result, max_error_rate=0.99)
    assert "interrupted" in text_of(result.report("report.html"))
    with pytest.raises(ValueError, match="no figures under x2"):
        result.figures("x2")


def test_a_later_ctrl_c_finds_every_noise_drawn_and_keeps_finished_estimates():
    data = rows_at(torch.full((1000,), 1.0))
    whole = evaluated(data, model := Counted(), UNIT.sweep(1, 2))
    result = interrupted(lr.evaluate, Counted(0.9 * CALLS.pop(id(model))), data=data)
    assert result.figures("x1")["mean_log10_p"] == pytest.approx(
        whole.figures("x1")["mean_log10_p"]
    )
    assert result.metrics("x2")["rows"] == (1000, 1000)
    assert result.figures("x2")["population_error_rate"] == pytest.approx(0.31, abs=0.06)
    assert "Which inputs are weakest" in text_of(result.report("report.html"))


def test_ctrl_c_in_a_step_and_in_a_comparison():
    def step(self, batch):
        self.log("loss", F.cross_entropy(self.counted(batch[0]), batch[1]))

    module = Bare(step)
    module.counted = Counted(5000)
    assert interrupted(lr.evaluate, module).metrics("x2")["rows"] == (1000, 1000)
    both = interrupted(lr.compare, Net(), Counted(3500))
    assert both.candidate.metrics("x2")["rows"] == (1000, 1000)
    assert "interrupted" in objection(both, max_increase=0.9)
    assert "interrupted" in text_of(both.report("report.html"))


def test_the_trainer_never_sees_a_ctrl_c(monkeypatch):
    """Lightning 2.5.0 would call the builtin `exit`, which a notebook lacks."""
    seen = []
    monkeypatch.setattr(call, "_interrupt", lambda trainer, error: seen.append(error))
    module = Bare(lambda self, batch: F.cross_entropy(self.counted(batch[0]), batch[1]))
    module.counted = Counted(5000)
    handler = signal.getsignal(signal.SIGINT)
    assert interrupted(lr.evaluate, module).metrics("x2")["rows"] == (1000, 1000)
    assert [isinstance(error, KeyboardInterrupt) for error in seen] == [False]
    assert signal.getsignal(signal.SIGINT) is handler
