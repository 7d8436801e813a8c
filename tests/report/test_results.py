"""Counterexamples, classes and comparisons."""

from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from training import dataset, fit, monitor

RECORD = lr.History.load(Path(__file__).parents[1] / "stored" / "history_v1.csv")[0]


def test_the_latest_counterexamples_fail_as_the_history_says():
    watcher = monitor(num_inputs=20)
    module = fit(watcher).lightning_module.eval()
    latest = watcher.latest()
    records = watcher.history.select(epoch=1)
    x, y = dataset()[[record.index for record in records]]
    assert latest.inputs.equal(x)
    assert latest.targets.equal(y)
    assert [record.clean_class for record in records] == module(x).argmax(1).tolist()
    found = latest.estimate.found
    assert found.sum() > 10
    turned = module(latest.estimate.counterexamples[found]).argmax(1)
    assert (turned != y[found]).all()
    assert [record.failure_class for record in records if record.found] == turned.tolist()
    assert [path.name for path in Path().iterdir()] == ["reliability.csv"]


def test_saved_counterexamples_load_weights_only():
    watcher = monitor({"a": lr.Gaussian(0.3), "b": lr.Uniform(0.5)}, save_counterexamples=True)
    fit(watcher)
    stored = torch.load("reliability_counterexamples.pt", weights_only=True)["noises"]["b"]
    assert stored["inputs"].equal(watcher.latest("b").inputs)
    torch.testing.assert_close(
        stored["estimate"]["counterexamples"],
        watcher.latest("b").estimate.counterexamples,
        equal_nan=True,
    )
    with pytest.raises(ValueError, match="'a', 'b'"):
        watcher.latest()
    with pytest.raises(RuntimeError, match="no results yet"):
        monitor().latest()


def test_each_class_has_the_mean_of_its_own_inputs():
    watcher = monitor(num_inputs=24)
    everyone = monitor(num_inputs=None, prefix="all")
    fit(watcher, everyone)
    rows = list(watcher.history.summaries.values())[-1].classes
    assert sorted(row.label for row in rows) == [0, 1, 2]
    for row in rows:
        truth = np.mean([r.log10_p for r in everyone.history.select(epoch=1, label=str(row.label))])
        assert row.inputs == 15
        assert abs(row.mean_log10_p - truth) <= 3 * row.stderr


def history_of(*validations):
    return lr.History(
        RECORD._replace(epoch=epoch, step=epoch, input_id=f"x{at}", log10_p=value)
        for epoch, values in enumerate(validations)
        for at, value in enumerate(values)
    )


def test_a_comparison_is_paired_and_its_interval_covers():
    random = np.random.default_rng(0)
    covered = 0
    for _ in range(300):
        first = random.uniform(-25, -5, 12)
        result = history_of(first, first - 0.5 + random.normal(0, 0.4, 12)).compare(0, 1)
        covered += result.lower <= -0.5 <= result.upper
        assert result.stderr < 0.3
    assert stats.binom.ppf(0.001, 300, 0.95) <= covered <= stats.binom.ppf(0.999, 300, 0.95)


def test_two_runs_are_compared_on_the_inputs_that_they_share():
    first = history_of([-1, -2, -3, -9])
    second = history_of([-9, -9, -9], [-3, -4.1, -4.9])
    result = first.compare(first, second)
    assert (result.inputs, result.significant, result.population_difference) == (3, True, None)
    assert result.difference == pytest.approx(-2)
    with pytest.raises(ValueError, match="share 1"):
        first.compare(first, history_of([-1]))
    with pytest.raises(ValueError, match=r"epochs \[0\]"):
        first.compare(0, 5)
