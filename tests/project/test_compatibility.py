"""Imports and pickles from earlier releases keep working."""

import importlib
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from torchmetrics.classification import MulticlassAccuracy

import lightning_reliability as lr
from known import log10_tail
from lightning_reliability.aliases import ALIASES
from training import fit

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def old():
    return pickle.loads((STORED / "objects_v1.pickle").read_bytes())


def model(x):
    return 5 + x.sum(1) / 4


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_public_names_stay_in_their_modules(version):
    for name, module in json.loads((STORED / f"modules_v{version}.json").read_text()).items():
        assert getattr(importlib.import_module(module), name) is getattr(lr, name)


def test_pickled_settings_and_results(old):
    assert old["estimators"] == [type(estimator)() for estimator in old["estimators"]]
    assert old["scores"] == [lr.TopK(2), lr.MultiLabel(), lr.Tolerance(1.0)]
    for noise in old["noises"]:
        result = lr.failure_probability(
            model, torch.zeros(1, 16), noise=noise, estimator=old["estimators"][0]
        )
        assert result.log10_p < -3
    assert old["estimate"][1].log10_p.item() == pytest.approx(log10_tail(5), abs=0.2)
    assert old["certificate"].certified.all()
    assert "CriticalScale of 2" in repr(old["scale"])
    old["history"].save("old.csv")
    assert lr.History.load("old.csv") == old["history"]


def test_a_pickled_metric_goes_on(old):
    old["metric"].update(model, torch.zeros(1, 16))
    assert old["metric"].per_sample().log10_p.tolist() == pytest.approx(
        [log10_tail(5)] * 3, abs=0.2
    )


def test_a_pickled_monitor_goes_on(old):
    watcher = old["monitor"]
    assert len(watcher.history) == 6
    assert fit(watcher, max_epochs=3).callback_metrics["old/loud/mean_log10_p"] < 0
    assert len(watcher.history) == 9


def test_pickles_of_release_2():
    old = pickle.loads((STORED / "objects_v2.pickle").read_bytes())
    assert old["scores"][3:] == [lr.PixelError(0.1, 255), lr.Dice(0.9, class_dim=1)]
    # That release did not pair the population's errors, and so overstated their difference's.
    now = old["history"].compare(0, 1)
    then = old["comparison"]
    assert now.population_stderr < then.population_stderr
    assert now._replace(population_stderr=0) == then._replace(population_stderr=0)
    old["metric"].update(model, torch.zeros(1, 16))
    assert len(old["metric"].per_sample()) == 3
    assert old["monitor"].latest().input_ids == old["latest"].input_ids
    assert old["monitor"].report("old.html").exists()
    for watcher in (old["monitor"], pickle.loads(old["midway"])):
        logged = fit(pickle.loads(pickle.dumps(watcher)), max_epochs=3).callback_metrics
        assert 0 < logged["old/loud/calls"] <= 4000


def test_pickles_of_release_3():
    old = pickle.loads((STORED / "objects_v3.pickle").read_bytes())
    assert old["scores"] == [lr.MissedObject(), lr.PhantomObject()]
    for noise in old["noises"]:
        assert (
            lr.failure_probability(model, torch.ones(1, 16), noise=noise, p_min=1e-3).log10_p < -2
        )
    assert old["history"].compare(0, 1, noise="loud").inputs == old["comparison"].inputs
    assert old["monitor"].latest("loud").input_ids == old["latest"].input_ids
    assert set(old["monitor"].groups("loud")) == {0, 1, 2}
    assert 0 < fit(old["monitor"], max_epochs=3).callback_metrics["old/loud/calls"] <= 4000


@pytest.mark.parametrize("again", [False, True])
def test_evaluations_that_release_3_pickled(again):
    old = pickle.loads((STORED / "objects_v3.pickle").read_bytes())
    result = pickle.loads(pickle.dumps(old["evaluation"])) if again else old["evaluation"]
    assert {name: getattr(result, name)() for name in old["shown"]} == old["shown"]
    assert len(result.latest().estimate) == len(result.history) == 8
    assert "Met." in result.report("old.html").read_text("utf-8")
    result.require(max_error_rate=0.1, min_reliable_fraction=0.01)
    with pytest.raises(AssertionError, match="error rate"):
        result.require(max_error_rate=0.002)
    assert "fail under noise" in str(old["evaluation of a step"])


@pytest.fixture(params=["as stored", "pickled again"])
def release_4(request):
    old = pickle.loads((STORED / "objects_v4.pickle").read_bytes())
    return old if request.param == "as stored" else pickle.loads(pickle.dumps(old))


def test_callbacks_that_release_4_pickled(release_4):
    watcher = release_4["monitor"]
    training = release_4["training"]
    # The standard error is worked out anew from the stored residuals, by today's formula.
    now = watcher.history.compare(0, 1, noise="loud")
    then = release_4["shown"]["comparison"]
    assert now._replace(population_stderr=0) == then._replace(population_stderr=0)
    assert now.population_stderr == pytest.approx(then.population_stderr, rel=0.35)
    assert set(watcher.groups("loud")) == {0, 1, 2}
    assert watcher.report("old.html").exists()
    assert training.state_dict()["batches"] == 6
    with pytest.warns(lr.ReliabilityWarning, match="reached 3.6 of 4.75"):  # Its ramp is kept too.
        logged = fit(watcher, training, max_epochs=3).callback_metrics
    assert 0 < logged["old/loud/calls"] <= 4000
    assert training.state_dict()["batches"] == 9


def test_evaluations_that_release_4_pickled(release_4):
    result = release_4["evaluation"]
    shown = release_4["shown"]
    for name in ("figures", "groups", "weakest", "metrics"):
        assert getattr(result, name)("x1") == shown[name]
    assert result.importance("x1").tolist() == shown["importance"]
    assert result.describe() == shown["describe"]
    assert "x2 = Gaussian(std=2)" in str(result)
    assert "Met." in result.report("old.html").read_text("utf-8")
    with pytest.raises(AssertionError, match="Violated"):
        result.require(max_error_rate=0.005)
    assert release_4["evaluation of a step"].metrics() == shown["metrics of a step"]
    assert release_4["metrics alone"].metrics() == shown["metrics alone"]
    assert "No score fits" in str(release_4["metrics alone"])


def test_comparisons_that_release_4_pickled(release_4):
    both = release_4["comparison"]
    shown = release_4["shown"]
    for key, value in shown["differences"].items():
        # The interval of the mean is worked out anew from the stored residuals, by today's formula.
        room = 0.15 if key.startswith("mean_log10_p_difference_") else 0
        assert both.figures()[key] == pytest.approx(value, abs=room + 1e-9)
    with pytest.raises(ValueError, match="kept no rows.*Run `evaluate` again"):
        both.baseline.rows()
    assert [regression.index for regression in both.regressions()] == shown["regressions"]
    assert "Met." in both.report("old.html").read_text("utf-8")
    with pytest.raises(AssertionError, match="Violated"):
        both.require(max_increase=0.01)
    assert release_4["comparison of metrics alone"].metrics()["mse"].clean == pytest.approx(1)
    assert "mse without noise" in str(release_4["comparison of metrics alone"])


def classes_named_by(data):
    """Return the modules and names of all that a pickle looks up."""
    names = set()

    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            names.add((module, name))
            return super().find_class(module, name)

    Recording(io.BytesIO(data)).load()
    return names


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_the_table_of_aliases_has_every_class_of_a_former_module(version):
    for module, name in classes_named_by((STORED / f"objects_v{version}.pickle").read_bytes()):
        if module.startswith("lightning_reliability."):
            has_moved = getattr(importlib.import_module(module), name).__module__ != module
            is_listed = (module.removeprefix("lightning_reliability."), name) in ALIASES
            assert is_listed or not has_moved or name in lr.__all__


def test_the_classes_of_an_old_estimate_become_integer_fields(release_4):
    records = release_4["evaluation"].history.select(noise="x1")
    estimate = release_4["evaluation"].latest("x1").estimate
    assert estimate.labels.dtype == torch.int64
    assert estimate.labels.tolist() == [int(record.label) for record in records]
    assert estimate[:2].clean_classes.tolist() == [record.clean_class for record in records][:2]
    rivals = [-1 if record.failure_class is None else record.failure_class for record in records]
    assert estimate.failure_classes.tolist() == rivals
    assert not {"label", "clean_class", "failure_class"} & set(estimate.diagnostics)


def comparison_of_today():
    """Return a small comparison with groups, a sweep, a metric, regressions and verdicts."""
    inputs = torch.linspace(1, 3, 24)[:, None].repeat(1, 2)
    both = lr.compare(
        lambda x: x * torch.tensor([1.0, 0.0]),
        lambda x: x * torch.tensor([1.0, 0.0]) - torch.tensor([0.8, 0.0]),
        (inputs, torch.zeros(24, dtype=torch.long), torch.arange(24) % 2),
        lr.Gaussian(0.25).sweep(2),
        unpack=(0, 1),
        group_by=2,
        metrics={"accuracy": MulticlassAccuracy(2, average="micro")},
        num_inputs=4,
        budget=3000,
        progress_bar=False,
    )
    both.require(max_increase=0.99)
    both.baseline.require(max_error_rate=0.9)
    return both


@pytest.fixture(scope="module")
def today():
    return comparison_of_today()


def test_a_pickled_result_names_no_private_class(today, release_4):
    results = [release_4[name] for name in ("comparison", "metrics alone", "evaluation of a step")]
    for module, name in classes_named_by(pickle.dumps([today, *results])):
        if module.startswith("lightning_reliability"):
            assert name in lr.__all__
        else:
            assert module.split(".")[0] in ("builtins", "collections", "numpy", "torch")


def test_a_result_is_the_same_after_pickling(today):
    again = pickle.loads(pickle.dumps(today))
    assert again.regressions() == today.regressions() != []
    assert again.report("again.html").read_bytes() == today.report("first.html").read_bytes()
    np.testing.assert_equal(again.baseline.rows(), today.baseline.rows())
    with pytest.warns(lr.ReliabilityWarning, match="Few draws"):
        assert again.baseline.importance().equal(today.baseline.importance())


def test_results_are_frozen(today):
    for result in (today, today.baseline):
        with pytest.raises(AttributeError):
            result.reason = "edited"


def test_a_result_of_a_later_release_is_refused(today):
    for result in (today, today.baseline):
        kind = type(result)
        with pytest.raises(ValueError, match=f"{kind.__name__} has version 2.*Upgrade"):
            kind.__new__(kind).__setstate__({**result.__getstate__(), "version": 2})


def test_version_1_of_the_pickled_results():
    """The file is what `comparison_of_today` gave when the format was new."""
    both = pickle.loads((STORED / "results_v1.pickle").read_bytes())
    assert both.figures()["error_rate_difference"] > 0
    assert both.regressions()[0].candidate.log10_p > both.regressions()[0].baseline.log10_p
    assert set(both.baseline.groups()) == {0, 1}
    assert both.baseline.metrics()["accuracy"].clean == 1
    assert len(both.baseline.rows()["index"]) == 24
    assert "Met." in both.report("stored.html").read_text("utf-8")
