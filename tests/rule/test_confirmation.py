"""The inferred verdict, held against what the whole step logs."""

import math

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, nll_loss, one_hot
from torchmetrics.classification import BinaryAccuracy, MulticlassConfusionMatrix

import lightning_reliability as lr
from evaluating import batches, evaluated, objection, text_of
from stepping import Ladder, Net, rows, rows_at
from training import trainer

TRUTH = math.log10(stats.norm.sf(4))


class Logging(pl.LightningModule):
    def __init__(self, step, net=None):
        super().__init__()
        self.step = step
        self.net = net or Net()
        self.kept = []
        self.matrix = MulticlassConfusionMatrix(2)
        self.binary = BinaryAccuracy()

    def validation_step(self, batch):
        return self.step(self, *batch)


def accuracy(z, y):
    return (z.argmax(1) == y).float().mean()


def confusion_matrix(self, x, y):
    self.matrix.update(self.net(x).softmax(1), y)


def error_in_percent_as_a_number(self, x, y):
    self.log("error", 100.0 * (self.net(x).max(1).indices != y).sum().item() / len(y))


def counts_in_a_dict(self, x, y):
    z = self.net(x)
    return {"loss": cross_entropy(z, y), "right": z.argmax(-1).eq(y).sum(), "total": len(y)}


def accuracy_for_each_class(self, x, y):
    right = self.net(x).argmax(1) == y
    self.log_dict({f"acc_{c}": right[y == c].float().mean() for c in y.unique().tolist()})


def with_a_share_of_confident_rows(self, x, y):
    p = self.net(x).softmax(1)
    self.log("confident", (p.amax(1) > 0.9).float().mean())
    self.log("acc", accuracy(p, y))


def temperature_and_brier_score(self, x, y):
    p = (self.net(x) / 1.7).softmax(1)
    self.log_dict({"brier": (p - one_hot(y, 2)).square().sum(1).mean(), "acc": accuracy(p, y)})


def one_logit_and_its_sign(self, x, y):
    z = -self.net(x)[:, 0]
    self.log("loss", binary_cross_entropy_with_logits(z, y.float()))
    self.log("acc", ((z > 0).long() == y).float().mean())


def a_metric_that_tells_logits_by_their_range(self, x, y):
    self.binary(self.net(x)[:, 0], 1 - y)
    self.log("acc", self.binary)


def accuracy_in_numpy(self, x, y):
    z = self.net(x).log_softmax(1)
    self.log("loss", nll_loss(z, y))
    self.log("acc", float(np.mean(z.detach().numpy().argmax(1) == y.numpy())))


def first_of_a_sort(self, x, y):
    order = self.net(x).argsort(1, descending=True)
    self.log("hits", (order[:, 0] == y).float().sum(), reduce_fx="sum")


def logs_nothing_in_the_sanity_check(self, x, y):
    z = self.net(x)
    loss = cross_entropy(z, y, label_smoothing=0.1)
    if not self.trainer.sanity_checking:
        self.log_dict({"loss": loss, "acc": accuracy(z, y)})


@pytest.mark.parametrize(
    "step",
    [
        confusion_matrix,
        error_in_percent_as_a_number,
        counts_in_a_dict,
        accuracy_for_each_class,
        with_a_share_of_confident_rows,
        temperature_and_brier_score,
        one_logit_and_its_sign,
        a_metric_that_tells_logits_by_their_range,
        accuracy_in_numpy,
        first_of_a_sort,
        logs_nothing_in_the_sanity_check,
    ],
)
def test_an_ordinary_step_is_confirmed_and_raises_no_alarm(step):
    result = evaluated(batches(*rows(), size=10), Logging(step))
    assert result.figures()["mean_log10_p"] == pytest.approx(TRUTH, abs=0.15)
    assert "confirmed by" in result.describe()
    assert not objection(result, max_error_rate=0.2)


def test_a_loss_alone_leaves_the_rule_assumed():
    module = Logging(lambda self, x, y: self.log("loss", cross_entropy(self.net(x), y)))
    result = evaluated(batches(*rows()), module)
    assert "no value of the step was seen to count" in result.describe()
    assert not objection(result, max_error_rate=0.2)


def test_a_model_that_starts_with_no_row_right_is_tested_after_training():
    class Learning(Logging):
        def training_step(self, batch):
            return -self.shift

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 10.0)

    module = Learning(lambda self, x, y: self.log("acc", accuracy(self.net(x + self.shift), y)))
    module.shift = torch.nn.Parameter(torch.tensor(-10.0))
    data = batches(*rows())
    watcher = lr.ReliabilityMonitor(lr.Gaussian(1.0), num_inputs=4, budget=8000)
    trainer(watcher, max_epochs=1).fit(module, data, data)
    assert "confirmed by `acc`" in watcher.describe()


def abstains(self, x, y):
    sure, chosen = self.net(x).softmax(1).max(1)
    self.log("val_acc", ((chosen == y) & (sure > 0.85)).float().mean())


def cuts_in_numpy(self, x, y):
    z = self.net(x)
    self.log("loss", cross_entropy(z, y))
    self.log("val_acc", float(np.mean((z.detach().numpy()[:, 0] < 1.5) == y.numpy())))


@pytest.mark.parametrize("step", [abstains, cuts_in_numpy])
def test_another_rule_is_named_and_passes_no_gate(step, tmp_path):
    with pytest.warns(lr.ReliabilityWarning, match="`val_acc`.*`score=`"):
        result = evaluated(batches(*rows(200)), Logging(step))
    assert "contradicted by `val_acc`" in result.describe()
    assert objection(result, max_error_rate=0.9).count("Inconclusive") == 1
    assert "another rule" in text_of(result.report(tmp_path / "report.html"))
    assert "another rule" in str(result)


def test_a_score_settles_a_contradiction():
    result = evaluated(
        batches(*rows(200)), Logging(cuts_in_numpy), score=lambda z, y: 1.5 - z[:, 0]
    )
    assert result.figures()["mean_log10_p"] == pytest.approx(
        math.log10(stats.norm.sf(2.5)), abs=0.15
    )
    assert "confirmed by `val_acc`" in result.describe()
    assert not objection(result, max_error_rate=0.1)


def top_two(self, x, y):
    self.log("top2", (self.net(x).topk(2).indices == y[:, None]).any(1).float().mean())


def top_one_and_two(self, x, y):
    z = self.net(x)
    self.log("top2", (z.topk(2).indices == y[:, None]).any(1).float().mean())
    self.log("top1", accuracy(z, y))


@pytest.mark.parametrize(("step", "z"), [(top_two, 4), (top_one_and_two, 2)])
def test_top_k_accuracy_is_measured_if_it_is_all_there_is(step, z):
    result = evaluated(batches(*rows()), Logging(step, Ladder()))
    truth = math.log10(stats.norm.sf(z))
    assert result.figures()["mean_log10_p"] == pytest.approx(truth, abs=0.15)
    assert "confirmed by" in result.describe()


@pytest.mark.parametrize(("step", "z"), [(top_two, 2), (top_one_and_two, 1)])
def test_top_k_accuracy_is_found_under_a_noise_without_gradients_too(step, z):
    noise = lr.Augmentation(lambda x: x + 2 * torch.randn_like(x))
    result = evaluated(batches(*rows()), Logging(step, Ladder()), noise, budget=8000)
    assert result.figures()["population_error_rate"] == pytest.approx(stats.norm.sf(z), rel=0.3)


class Crowded(torch.nn.Module):
    """Nine rivals lie close behind class 0, so that coarse outputs tie and pass it together."""

    def __init__(self, step):
        super().__init__()
        self.step = step

    def forward(self, x):
        z = torch.cat([x.sum(1, keepdim=True) / 4, 0.2 * x[:, :9] - 0.3 * torch.arange(9)], 1)
        return z if self.step is None else (z / self.step).round() * self.step + (z - z.detach())


@pytest.mark.parametrize("k", [3, 7])
@pytest.mark.parametrize("rounding", [None, 0.5, 1.0])
def test_the_k_is_that_of_the_step_however_coarse_the_outputs(k, rounding):
    def step(self, x, y):
        self.log("hits", (self.net(x).topk(k).indices == y[:, None]).any(1).float().mean())

    x, y = rows()
    result = evaluated(batches(x + 0.5, y), Logging(step, Crowded(rounding)))
    assert f"among the {k} likeliest" in result.describe()


@pytest.mark.parametrize("cut", [0.5, 0.7, 0.9])
def test_an_accuracy_of_confident_rows_is_no_top_k(cut):
    def step(self, x, y):
        sure, chosen = (4 * self.net(x)).softmax(1).max(1)
        self.log("acc", float(np.mean((chosen == y).numpy()[(sure > cut).numpy()])))

    x, y = rows()
    with pytest.warns(lr.ReliabilityWarning, match="`acc` changes at other inputs"):
        evaluated(batches(x + 0.75, y), Logging(step, Crowded(None)))


class InTheHook(Logging):
    def __init__(self, margin):
        super().__init__(InTheHook.keep)
        self.margin = margin

    def keep(self, x, y):
        z = self.net(x)
        self.log("loss", cross_entropy(z, y))
        self.kept.append(z[:, 0])

    def on_validation_epoch_end(self):
        self.log("acc", (torch.cat(self.kept) > self.margin).float().mean())
        self.kept.clear()


def test_metrics_are_those_of_the_step_and_its_hooks_with_and_without_noise(tmp_path):
    count = 2000
    data = batches(*rows_at(torch.ones(2000)))
    results = [evaluated(data, InTheHook(0), seed=seed) for seed in range(3)]
    loss = integrate.quad(lambda u: stats.norm.pdf(u) * np.logaddexp(0, -1 - u), -9, 9)[0]
    for key, clean, noisy in (
        ("acc", 1, stats.norm.cdf(1)),
        ("loss", math.log1p(1 / math.e), loss),
    ):
        metrics = [result.metrics()[key] for result in results]
        assert [metric.clean for metric in metrics] == pytest.approx([clean] * 3, abs=1e-4)
        assert len({metric.noisy for metric in metrics}) == 3
        # Either has a standard deviation of 0.37 at most.
        spread = 4 * 0.37 / math.sqrt(3 * count)
        assert np.mean([metric.noisy for metric in metrics]) == pytest.approx(noisy, abs=spread)
    assert not objection(results[0], max_error_rate=0.25)
    assert "acc" in str(results[0])
    assert "acc" in text_of(results[0].report(tmp_path / "report.html"))


def test_a_metric_that_disagrees_with_our_error_rate_passes_no_gate():
    with pytest.warns(lr.ReliabilityWarning, match="own `acc` puts the error rate at 0.1"):
        result = evaluated(batches(*rows(2000)), InTheHook(3))
    assert "`acc`" in objection(result, max_error_rate=0.01)


def test_a_plain_model_has_no_metrics_and_each_noise_its_own():
    assert evaluated(batches(*rows())).metrics() == {}
    noises = {"faint": lr.Gaussian(0.1), "loud": lr.Gaussian(4.0)}
    result = evaluated(batches(*rows(400)), InTheHook(0), noises)
    assert result.metrics("faint")["acc"].noisy == 1
    assert result.metrics("loud")["acc"].noisy == pytest.approx(stats.norm.cdf(1), abs=0.075)
