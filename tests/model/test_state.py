"""The model is left as found, and what the estimators assume of it is checked."""

import copy

import pytest
import torch
from torch import nn
from torch.ao import quantization

import lightning_reliability as lr
from known import assert_calibrated, log10_tail, small_network

X, NOISE = torch.zeros(30, 16), lr.Gaussian(1.0)


def margin(x):
    return 4 + x.sum(1) / 4


class Adapting(nn.Module):
    """Tracks its inputs in every mode, as test-time adaptation does."""

    def __init__(self):
        super().__init__()
        self.register_buffer("offset", torch.zeros(()))
        self.last, self.table, self.length = None, torch.zeros(1), 1

    def forward(self, x):
        result = margin(x) + self.offset.clone()
        self.offset += 1
        self.last, self.table, self.length = x, torch.zeros(len(x)), len(x)
        return result


def test_a_model_that_learns_in_eval_mode_is_measured_and_left_as_it_was():
    model = Adapting()
    offset, table = model.offset, model.table
    assert_calibrated(lr.failure_probability(model, X, noise=NOISE), log10_tail(4))
    assert (model.offset is offset, model.table is table, offset.item()) == (True, True, 0)
    assert (model.last, model.length) == (None, 1)


def test_it_is_left_as_it_was_after_an_error():
    model = Adapting()
    with pytest.raises(ValueError, match="rows"):
        lr.failure_probability(model, X, noise=NOISE, score=lambda outputs, _: outputs.sum())
    assert model.offset == 0


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:Please use quant_min")
@pytest.mark.parametrize("aware", [True, False])
def test_quantisation_observers_learn_nothing(aware):
    model = nn.Sequential(quantization.QuantStub(), small_network(), quantization.DeQuantStub())
    model.qconfig = (
        quantization.get_default_qat_qconfig() if aware else quantization.default_qconfig
    )
    model = (quantization.prepare_qat if aware else quantization.prepare)(model)
    x = torch.randn(64, 20)
    model(x)
    before = copy.deepcopy(model.state_dict())
    lr.failure_probability(model, x[:2], noise=NOISE, estimator=lr.Auto(max_calls=600))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("count", [1, 4])
def test_batch_statistics_are_refused_by_name(count):
    model = nn.Sequential(nn.Linear(16, 8), nn.BatchNorm1d(8, track_running_stats=False))
    with pytest.raises(ValueError, match="'1' normalises by the statistics of its batch"):
        lr.failure_probability(model, X[:count], noise=NOISE)


def test_rows_that_depend_on_each_other_are_flagged():
    with pytest.warns(lr.ReliabilityWarning, match="other rows of its batch"):
        result = lr.failure_probability(
            lambda x: (x - x.mean(0))[:, :8] + torch.arange(8), X[:3], noise=NOISE
        )
    assert set(result.status) == {"unreliable"}


def test_a_model_that_cannot_take_one_row():
    def model(x):
        return margin(x.squeeze()[:, :])

    assert_calibrated(lr.failure_probability(model, X, noise=NOISE), log10_tail(4))


class Sampling(nn.Module):
    def __init__(self):
        super().__init__()
        self.dropout = nn.Dropout(0.5)

    def forward(self, x):
        return margin(self.dropout(x))


def test_dropout_that_eval_keeps_on_is_measured_by_plain_sampling():
    class Stubborn(Sampling):
        def train(self, mode=True):
            super().train(mode)
            self.dropout.train()
            return self

    with pytest.warns(lr.ReliabilityWarning, match="dropout kept on"):
        result = lr.failure_probability(
            Stubborn(), X[:4] + torch.tensor([[0.0], [0], [0], [4]]), noise=NOISE
        )
    assert result.log10_p[:3].mean().item() == pytest.approx(-2.52, abs=0.15)
    assert result.status[3] == "unreliable"


def test_dropout_that_is_switched_off_for_the_estimate_is_named():
    model = Sampling().eval()
    model.dropout.train()
    with pytest.warns(lr.ReliabilityWarning, match="dropout or BatchNorm layer"):
        assert_calibrated(lr.failure_probability(model, X, noise=NOISE), log10_tail(4))
    assert model.dropout.training
