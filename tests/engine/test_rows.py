"""Every row counts, as often as its loader gives it, in every loader and group."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch.nn.functional import cross_entropy

import lightning_reliability as lr
from evaluating import UNIT, batches, evaluated, objection, opaque
from known import Metered, log10_tail
from lightning_reliability.engine import stream
from lightning_reliability.engine.inputs import panel
from stepping import Bare, LearnsNothing, Net, rows_at
from training import trainer

RATE = "population_error_rate"


def covers(figures, truth):
    return figures[f"{RATE}_lower"] <= truth <= figures[f"{RATE}_upper"]


@pytest.mark.parametrize("how", ["plain", "step", "validate", "little memory"])
@pytest.mark.usefixtures("passing_or_waiting")
def test_rows_beyond_the_survey_are_drawn_from_and_can_be_the_weakest(how, monkeypatch):
    z = torch.full((6000,), 8.0)
    z[::600] = 0.5
    step = Bare(lambda m, b: cross_entropy(m.net(b[0]), b[1]))
    if how == "little memory":
        monkeypatch.setattr(panel, "SURVEY_BYTES", 5000)
    if how == "validate":
        result = lr.ReliabilityMonitor(UNIT, num_inputs=16, survey=100)
        trainer(result).validate(step, batches(*rows_at(z)), verbose=False)
    else:
        result = evaluated(
            batches(*rows_at(z)), step if how == "step" else None, survey=100, num_inputs=16
        )
    (summary,) = result.history.summaries.values()
    assert summary.surveyed == summary.rows == 6000
    assert covers(summary.figures, stats.norm.sf(z).mean())
    assert summary.figures[f"{RATE}_upper"] < 0.003
    assert all(record.index % 600 == 0 for record in result.weakest()[:5])


def test_a_score_that_says_nothing_still_shows_the_rows_that_a_draw_broke(monkeypatch):
    monkeypatch.setattr(stream, "MOST_BYTES", 50_000)
    z = torch.full((3000,), 9.0)
    z[::100] = 0.01
    model = opaque(lambda x: Net()(x).sign())
    result = evaluated(rows_at(z), model, survey=50, num_inputs=8, budget=30_000)
    assert sum(record.index % 100 == 0 for record in result.weakest()) >= 8


@pytest.mark.filterwarnings("ignore:.*panel shrinks")
@pytest.mark.slow
@pytest.mark.parametrize("sized", [True, False])
@pytest.mark.usefixtures("passing_or_waiting")
def test_an_explicit_budget_is_a_cap_and_samples_rows_without_bias(sized):
    """The rows are sorted, so a sample that favoured the first would be far off."""
    z = torch.linspace(6, -1, 5000)
    results = []
    for seed in range(10):
        data = batches(*rows_at(z))
        model = Metered(Net())
        result = evaluated(data if sized else iter(data), model, budget=6000, survey=200, seed=seed)
        results.append(result.figures())
        assert model.calls - 500 <= results[-1]["calls"] <= 6000, "the first batch is run as it is"
        assert "random sample of the 5,000 rows" in str(result)
    rates = np.array([result[RATE] for result in results])
    truth = stats.norm.sf(z).mean()
    assert sum(covers(result, truth) for result in results) >= stats.binom.ppf(0.001, 10, 0.95)
    assert abs(rates.mean() - truth) < 4 * stats.sem(rates)


@pytest.mark.parametrize("survey", [200, 2048])
def test_a_common_row_counts_each_time_and_gets_draws_of_its_own(survey):
    x, y = rows_at(torch.full((2000,), 7.0))
    x[:600] = rows_at(torch.tensor([0.0]))[0]
    result = evaluated((x, y), survey=survey, num_inputs=32)
    figures = result.figures()
    mean = 0.3 * log10_tail(0) + 0.7 * log10_tail(7)
    assert figures[RATE] == pytest.approx(0.15, abs=0.02)
    assert abs(figures["population_mean_log10_p"] - mean) < max(
        3 * figures["population_mean_stderr"], 0.2
    )
    assert len({record.input_id for record in result.history}) == 32
    assert objection(result, min_reliable_fraction=0.8)


def test_a_fit_takes_a_small_group_whole_and_weighs_it_by_its_size():
    class Still(LearnsNothing, Bare):
        pass

    z = torch.cat([torch.full((30,), -9.0), torch.full((5970,), 8.0)])
    watcher = lr.ReliabilityMonitor(UNIT, unpack=(0, 1), group_by=2, survey=200, num_inputs=8)
    run = trainer(watcher, max_epochs=1)
    step = Still(lambda m, b: cross_entropy(m.net(b[0]), b[1]))
    run.fit(step, batches(z[:2]), batches(*rows_at(z), z < 0))
    assert watcher.groups()[True]["inputs"] == 30
    assert run.callback_metrics[f"reliability/{RATE}"] == pytest.approx(30 / 6000, rel=0.01)
    assert run.callback_metrics["reliability/calls"] <= 8 * 800


@pytest.mark.parametrize("step", [False, True])
def test_each_loader_is_a_group_with_its_own_call(step):
    class Two(Bare):
        def validation_step(self, batch, batch_idx, dataloader_idx):
            x, y = (2 * batch["x"], batch["y"]) if dataloader_idx else batch
            cross_entropy(self.net(x), y)

    x, y = rows_at(torch.full((300,), 1.0))
    second = [{"x": x / 2 if step else x, "y": y}]
    data = {"home": batches(*rows_at(torch.full((700,), 7.0))), "abroad": second}
    result = evaluated(data, Two(None) if step else None, num_inputs=16)
    rates = {name: figures[RATE] for name, figures in result.groups().items()}
    assert rates == pytest.approx(
        {"abroad": stats.norm.sf(0.5 if step else 1), "home": 0}, abs=0.03
    )
    assert "in the group 'abroad'" in objection(result, max_error_rate=0.12)
    assert evaluated(data, Two(None) if step else None, dataloader="home").figures()[RATE] < 1e-6


def test_a_monitor_says_that_it_takes_the_first_loader():
    class Two(Bare):
        def validation_step(self, batch, batch_idx, dataloader_idx):
            cross_entropy(self.net(batch[0]), batch[1])

    data = [batches(*rows_at(torch.full((9,), 4.0)))] * 2
    with pytest.warns(lr.ReliabilityWarning, match="2 loaders, and only the first.*dataloader="):
        trainer(lr.ReliabilityMonitor(UNIT)).validate(Two(None), data, verbose=False)


@pytest.mark.parametrize("missing", [math.nan, -100])
def test_a_row_with_some_labels_missing_is_judged_on_the_others(missing):
    x = rows_at(torch.tensor([1.0, 7.0]).repeat(200))[0]
    y = torch.tensor([1.0, 0, 0]).repeat(400, 1)
    y[::2, 2] = missing
    y[:40] = math.nan

    def model(x):
        lead = Net()(x)[:, 0]
        return torch.stack([lead, 0 * lead - 9, (lead < 4) * 18.0 - 9], 1)

    figures = evaluated((x, y), model, score=lr.MultiLabel(), num_inputs=16).figures()
    assert (figures["unlabelled_rows"], "unmeasured_rows" in figures) == (40, False)
    assert figures[RATE] == pytest.approx((stats.norm.sf(1) + stats.norm.sf(3)) / 2, abs=0.015)


def test_a_regression_with_some_targets_missing():
    x = rows_at(torch.full((4,), 4.0))[0]
    y = torch.tensor([4.0, math.nan]).repeat(4, 1)
    result = lr.failure_probability(Net(), x, y, noise=UNIT, score=lr.Tolerance(4.0))
    assert result.log10_p.mean() == pytest.approx(log10_tail(4) + math.log10(2), abs=0.15)


def test_a_larger_budget_grows_the_panel_unless_its_size_was_given():
    data = rows_at(torch.full((400,), 8.0))
    grown, fixed = (evaluated(data, budget=150_000, num_inputs=size) for size in ("auto", 64))
    assert (len(grown.history), len(fixed.history)) == (150_000 // 800, 64)
    assert not objection(grown, min_reliable_fraction=0.98)
    assert "pass num_inputs=" in objection(fixed, min_reliable_fraction=0.98)


@pytest.mark.parametrize("noise", [lr.Gaussian(0), lr.Uniform(0.0), lr.Gaussian(0).sweep(2)["x2"]])
def test_no_noise_gives_the_floor_or_certain_failure(noise):
    result = evaluated(rows_at(torch.tensor([3.0] * 30 + [-1.0] * 10)), noise=noise, num_inputs=16)
    assert {(record.status, record.log10_p) for record in result.history} == {
        ("below_floor", -30),
        ("ok", 0),
    }
    assert result.figures()[RATE] == 0.25
