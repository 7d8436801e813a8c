"""`FailureProbability` as a torchmetrics metric."""

import pickle

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from torchmetrics import MetricCollection

import lightning_reliability as lr
from known import log10_tail
from training import FIGURES, Module, fit

X = torch.zeros(4, 16)


def model(x):
    return 5 + x.sum(1) / 4


def metric(std=1.0, **options):
    return lr.FailureProbability(lr.Gaussian(std), **options)


def test_update_compute_and_reset(device):
    tracked = metric(p_critical=1e-8).to(device)
    tracked.update(model, X.to(device))
    tracked.update(model, X[:0].to(device))
    tracked.update(model, X[:2].to(device) + 0.5)
    summary = tracked.compute()
    expected = [log10_tail(5)] * 4 + [log10_tail(7)] * 2
    assert set(summary) == FIGURES - {"seconds"}
    assert tracked.per_sample().log10_p.tolist() == pytest.approx(expected, abs=0.25)
    assert summary["reliable_fraction"] == pytest.approx(1 / 3)
    with torch.inference_mode():
        tracked.reset()
    assert len(tracked.per_sample()) == 0
    tracked(model, X.to(device))
    assert len(tracked.per_sample()) == 4


def test_forward_simulates_once_and_equals_update():
    rows = []
    by_forward = metric()
    by_update = metric()

    def counted(x):
        rows.append(len(x))
        return model(x)

    batches = [by_forward(counted, X)["mean_log10_p"] for _ in range(2)]
    forwarded = sum(rows)
    by_update.update(counted, X)
    by_update.update(counted, X)
    assert sum(rows) == 2 * forwarded
    assert batches[0] != batches[1], "each batch has a stream of its own"
    assert by_forward.compute() == by_update.compute()
    assert by_forward.compute()["mean_log10_p"] == pytest.approx(sum(batches) / 2)


def test_clones_and_pickles_are_independent_and_hold_no_model():
    original = metric()
    original.update(lambda x: model(x), X)  # A lambda would not pickle.
    for copy in (original.clone(), pickle.loads(pickle.dumps(original))):
        assert copy.compute() == original.compute()
        copy.update(model, X)
        assert (len(copy.per_sample()), len(original.per_sample())) == (8, 4)
    assert original.state_dict() == {}


def test_a_collection_keeps_two_noise_levels_apart():
    both = MetricCollection({"faint": metric(0.5), "loud": metric(1.0)})
    both.update(model, X[:0])  # Equal first states are what a collection merges on.
    both.update(model, X)
    summary = both.compute()
    assert summary["faint_mean_log10_p"] == pytest.approx(log10_tail(10), abs=0.15)
    assert summary["loud_mean_log10_p"] == pytest.approx(log10_tail(5), abs=0.15)


@pytest.mark.filterwarnings("ignore:The ``compute`` method")
def test_without_inputs_it_is_the_worst_case():
    summary = metric().compute()
    assert (summary["mean_log10_p"], summary["unreliable_fraction"]) == (0, 1)


def test_attached_to_a_module_under_bf16_true():
    class Attached(Module):
        def __init__(self):
            super().__init__()
            self.failure = metric()

        def validation_step(self, batch, batch_idx):
            self.failure.update(model, X)

    result = fit(module=Attached(), precision="bf16-true").lightning_module.failure.per_sample()
    assert result.log10_p.dtype == torch.float64
    assert result.log10_p.mean() == pytest.approx(log10_tail(5), abs=0.05)


def test_plot():
    tracked = metric()
    steps = [tracked(model, X) for _ in range(3)]
    _, ax = tracked.plot(steps)
    assert [len(line.get_ydata()) for line in ax.lines] == [3] * 4
    assert len(tracked.plot()[1].lines) == 4
    pyplot.close("all")


def test_numpy_settings():
    tracked = metric(p_min=np.exp(-250), seed=np.int64(3), batch_size=np.int64(100))
    assert tracked(model, X)["mean_log10_p"] == pytest.approx(log10_tail(5), abs=0.15)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("cast", ["set_dtype", "to", "type"])
def test_results_survive_every_cast(cast, dtype):
    tracked = metric()
    tracked.update(model, X)
    before = tracked.compute()
    getattr(tracked, cast)(dtype)
    assert tracked.compute() == before
    tracked.update(model, X[:1])
    assert tracked.per_sample().log10_p.tolist() == pytest.approx([log10_tail(5)] * 5, abs=0.25)


def test_batches_of_different_lengths():
    tracked = metric()
    for length in (16, 25):
        tracked.update(model, torch.zeros(1, length))
    assert tracked.per_sample().counterexamples.isnan().sum(1).tolist() == [9, 0]
