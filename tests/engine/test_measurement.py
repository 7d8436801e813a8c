"""A `Measurement` by itself, with no Lightning round it."""

import dataclasses
import inspect

import pytest
import torch
from scipy import stats

import lightning_reliability as lr
from lightning_reliability.engine.calls.direct import PlainModel, direct_call
from lightning_reliability.engine.inputs.budget import Occasion
from lightning_reliability.engine.kinds.base import unknown_indices
from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.runtime import TorchRuntime
from lightning_reliability.engine.settings import Settings
from lightning_reliability.model.counter import CallCounter
from stepping import Net, rows_at

KEY = "population_error_rate"


def test_more_calls_narrow_the_interval_and_leave_an_earlier_result_alone():
    z, model = 4 * torch.rand(500), Net()
    settings, batch = Settings(lr.Gaussian(1.0), num_inputs=8, budget=10_000), rows_at(z)
    run = Run(
        settings, settings.policy(Occasion.EVALUATION), TorchRuntime(torch.device("cpu")), model
    )
    plain = PlainModel(model, settings.options)
    run.adopt(0, direct_call(plain, batch, settings.options, run.runtime, CallCounter()))
    run.try_out(examples := run.examples(0, batch, batch, unknown_indices), CallCounter())
    measurement = Measurement(run)
    measurement.offer(examples)
    measurement.spend(measurement.plan())
    (first,) = measurement.results(("validate", 0, 0)).values()
    before = dict(first.summary.figures)
    measurement.spend(100_000)
    (second,) = measurement.results(("validate", 0, 0)).values()
    after = second.summary.figures

    assert first.summary.figures == before
    assert 10_000 < after["calls"] - before["calls"] <= 100_000
    assert after[f"{KEY}_lower"] <= stats.norm.sf(z).mean() <= after[f"{KEY}_upper"]
    widths = [each[f"{KEY}_upper"] - each[f"{KEY}_lower"] for each in (before, after)]
    assert widths[1] < widths[0] / 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        first.summary.surveyed = 0


def test_evaluate_and_the_monitor_have_the_same_defaults():
    theirs = inspect.signature(lr.ReliabilityMonitor).parameters
    for name, each in inspect.signature(Settings).parameters.items():
        assert name in ("surrogate", "metrics") or each.default == theirs[name].default
