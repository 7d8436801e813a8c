"""The budget and the survey, in real runs on a model whose every probability is known."""

import logging
import re

import lightning.pytorch as pl
import pytest
import torch
from scipy import stats
from torch.utils.data import DataLoader, TensorDataset

import lightning_reliability as lr
from known import Metered, log10_tail
from lightning_reliability.engine.inputs import budget as budget_module
from lightning_reliability.engine.inputs import panel as panel_module
from lightning_reliability.engine.inputs.census import Register
from lightning_reliability.engine.kinds.example import Example, content_id
from training import panel, trainer

MEAN = "reliability/population_mean_log10_p"
STDERR = "reliability/population_mean_stderr"
DIM = 36


class Margin(torch.nn.Module):
    def forward(self, x):
        return x.sum(1) / x.shape[1] ** 0.5


class Linear(pl.LightningModule):
    """A module whose steps call nothing, so that all counted calls are the monitor's."""

    def __init__(self):
        super().__init__()
        self.metered = Metered(Margin())
        self.weight = torch.nn.Parameter(torch.zeros(()))
        self.each_validation = []

    def forward(self, x):
        return self.metered(x)

    def training_step(self, batch):
        return 0 * self.weight

    def validation_step(self, batch):
        pass

    def on_validation_start(self):
        self.metered.calls = 0

    def on_validation_end(self):
        if not self.trainer.sanity_checking:
            self.each_validation.append(self.metered.calls)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def data(count=300, dim=DIM, size=50, **options):
    """Return a loader, and the true mean of log10 p."""
    betas = 10 * torch.rand(count) - 1
    x = torch.randn(count, dim)
    x += betas[:, None] / dim**0.5 - x.mean(1, keepdim=True)
    truth = sum(map(log10_tail, betas.tolist())) / count
    return DataLoader(TensorDataset(x, torch.ones(count).long()), size, **options), truth


def fitted(validation=None, noise=None, epochs=2, **options):
    module = Linear()
    watcher = lr.ReliabilityMonitor(noise or lr.Gaussian(1.0), **options)
    run = trainer(watcher, max_epochs=epochs)
    run.fit(module, DataLoader(torch.zeros(20_000, 1), 5000), validation or data()[0])
    return module.each_validation, run.callback_metrics, watcher


def validated(loader, **options):
    watcher = lr.ReliabilityMonitor(lr.Gaussian(1.0), **options)
    return trainer(watcher).validate(Linear(), loader, verbose=False)[0]


def test_the_default_bounds_a_validation_in_fit_and_logs_what_it_cost():
    calls, logged, _ = fitted(num_inputs=16)
    assert max(calls) <= 16 * 800
    assert logged["reliability/calls"] == calls[-1]
    assert logged["reliability/unreliable_fraction"] == 0


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"noise": [lr.Gaussian(1.0), lr.Uniform(2.0)]},
        {"estimator": "adv-is"},
        {"critical_scale": True},
    ],
)
@pytest.mark.filterwarnings("ignore:.*panel shrinks")
@pytest.mark.parametrize("budget", [600, 9000])
def test_a_whole_number_is_a_hard_cap(budget, options):
    assert 0 < max(fitted(budget=budget, **options)[0]) <= budget


@pytest.mark.filterwarnings("ignore:.*panel shrinks")
@pytest.mark.parametrize("dim", [4, DIM])
@pytest.mark.parametrize("budget", [250, 3000, 30_000])
def test_the_cap_holds_outside_fit_with_the_rehearsal(budget, dim):
    module = Linear()
    watcher = lr.ReliabilityMonitor(lr.Gaussian(1.0), budget=budget)
    trainer(watcher).validate(module, data(dim=dim)[0], verbose=False)
    assert 0 < module.metered.calls <= budget


def test_a_share_follows_the_training_and_the_panel_shrinks_once():
    with pytest.warns(lr.ReliabilityWarning, match="panel shrinks") as caught:
        calls, logged, watcher = fitted(budget=0.1, epochs=3)
    assert sum(warning.category is lr.ReliabilityWarning for warning in caught) == 1
    assert 3000 < max(calls) <= 0.1 * 3 * 20_000
    assert len(watcher.history) == 3 * len(panel(watcher)) < 3 * 64
    assert logged["reliability/unreliable_fraction"] <= 0.1


def test_no_budget_gives_the_precision_of_the_function():
    watcher = fitted(budget=None, epochs=1, num_inputs=16)[2]
    assert max(record.log10_p - record.log10_lower for record in watcher.history) <= 0.15


@pytest.mark.parametrize("budget", [0, -5, 1.5, 100, True, "cheap"])
def test_a_bad_budget_is_refused(budget):
    with pytest.raises(ValueError, match="budget"):
        lr.ReliabilityMonitor(lr.Gaussian(1.0), budget=budget)


def test_the_sanity_check_says_the_cost(caplog):
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        logging.getLogger("lightning.pytorch").addHandler(caplog.handler)
        fitted(epochs=1, num_inputs=10)
    assert "at most 8,000 calls, about " in caplog.text


def test_few_dimensions_are_named_as_the_cause_of_the_cost():
    with pytest.warns(lr.ReliabilityWarning, match="12 dimensions or fewer.*calls, about"):
        fitted(data(dim=4)[0], epochs=1, num_inputs=2, budget=None)


def test_a_later_fall_back_names_its_cause_and_cost():
    def stepped(outputs, _):
        return -(2 * outputs).floor() - 0.5

    with pytest.warns(lr.ReliabilityWarning, match="does not describe the score.*will take some"):
        fitted(epochs=1, num_inputs=4, score=stepped, budget=None, survey=0)


@pytest.mark.slow
def test_the_mean_is_right_within_its_standard_error_over_many_sets():
    errors = []
    stderrs = []
    for seed in range(30):
        loader, truth = data()
        logged = validated(loader, num_inputs=16, budget=10_000, seed=seed)
        stderrs.append(logged[STDERR])
        errors.append(abs(logged[MEAN] - truth) / logged[STDERR])
    assert sum(error <= 2 for error in errors) >= stats.binom.ppf(0.001, 30, 0.95)
    assert sum(stderrs) / 30 < 0.5, "the panel alone would have 1.7"


def test_the_survey_does_not_depend_on_order_or_batch_size():
    digits = data()[0].dataset
    loaders = DataLoader(digits, 50), DataLoader(digits, 7, sampler=range(299, -1, -1))
    first, second = (validated(loader, num_inputs=16, survey=120) for loader in loaders)
    assert (first[MEAN], first[STDERR]) == (second[MEAN], second[STDERR])
    assert first[MEAN] != first["reliability/mean_log10_p"]


def test_without_the_survey_the_panel_speaks_for_all():
    logged = validated(data()[0], num_inputs=16, survey=0)
    assert logged[MEAN] == pytest.approx(logged["reliability/mean_log10_p"])
    assert logged[STDERR] > 1


def test_the_survey_keeps_to_its_memory_in_any_order(monkeypatch):
    monkeypatch.setattr(panel_module, "SURVEY_BYTES", 4000)
    rows = [torch.randn(int(size)) for size in torch.randint(5, 90, (200,))]
    chosen = []
    for order in (rows, rows[::-1]):
        chooser = panel_module.PanelChooser(4, 2048)
        for row in order:
            examples = [Example(content_id(row), None, {"": row}, None)]
            Register(0).enter(examples, origins=None)
            chooser.offer(examples)
            assert sum(member.nbytes for member in chooser.held.values()) <= 4000
        chosen.append([member.input_id for member in chooser.in_order()])
    assert chosen[0] == chosen[1]
    assert len(chosen[0]) > 10


def test_a_large_input_that_the_chain_cannot_follow_is_flagged_or_right_within_the_cap():
    def half_hidden(outputs, _):
        return (2 * outputs[:, 1:]).sin().sum(1) / 8 + outputs[:, 0].detach() - 7

    loader = data(20, dim=256)[0]
    calls, logged, watcher = fitted(
        loader,
        epochs=1,
        num_inputs=12,
        score=half_hidden,
        forward=lambda m, x: x + 0 * m(x)[:, None],
    )
    # Not all are flagged, since splitting answers for some. Those must then be right.
    assert logged["reliability/unreliable_fraction"] > 0
    for record in watcher.history:
        x = loader.dataset[record.index][0]
        sines = (2 * (x[1:] + torch.randn(20_000, 255))).sin().sum(1) / 8
        truth = torch.special.ndtr((sines + x[0] - 7).double()).mean().log10()
        assert record.log10_lower <= truth <= record.log10_upper
    assert max(calls) <= 12 * 800


@pytest.mark.filterwarnings("ignore:.*panel shrinks", "ignore:.*no input gradient")
@pytest.mark.parametrize("dim", [4, DIM])
def test_the_default_is_a_true_cap_without_gradients(dim):
    def opaque(module, x):
        return torch.from_numpy(module(x).detach().numpy())

    assert 0 < max(fitted(data(dim=dim)[0], num_inputs=8, forward=opaque)[0]) <= 8 * 800


def test_the_default_is_smaller_for_a_large_network_and_names_what_would_do(monkeypatch):
    def heavy(module, x):
        return module(x @ torch.eye(DIM))

    monkeypatch.setattr(budget_module, "AUTO_OPERATIONS", 2 * DIM**2 * 4000)
    with pytest.warns(lr.ReliabilityWarning, match="Pass budget=") as caught:
        calls = fitted(forward=heavy, epochs=1)[0]
    assert 10_000 < calls[0] <= 0.25 * 3 * 20_000, "a quarter of the training is more than 4,000"
    enough = int(re.search(r"budget=(\d+)", str(caught.pop(lr.ReliabilityWarning).message))[1])
    assert len(fitted(forward=heavy, epochs=1, budget=enough)[2].history) == 64
