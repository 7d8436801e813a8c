"""The model is left as found, and what the estimators assume of it is checked."""

import copy

import pytest
import torch
from torch import nn
from torch.ao import quantization

import lightning_reliability as lr
from known import assert_calibrated, log10_tail, small_network

X = torch.zeros(30, 16)
NOISE = lr.Gaussian(1.0)
ONES = torch.ones(30)


def margin(x):
    return 4 + x.sum(1) / 4


class Adapting(nn.Module):
    """Tracks its inputs in every mode, as test-time adaptation does."""

    def __init__(self):
        super().__init__()
        self.register_buffer("offset", torch.zeros(()))
        self.last = None
        self.table = torch.zeros(1)
        self.length = 1

    def forward(self, x):
        result = margin(x) + self.offset.clone()
        self.offset += 1
        self.last = x
        self.table = torch.zeros(len(x))
        self.length = len(x)
        return result


def test_a_model_that_learns_in_eval_mode_is_measured_and_left_as_it_was():
    model = Adapting()
    offset = model.offset
    table = model.table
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


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "mixed",
    [lambda x: x - x.mean(0), lambda x: x.cumsum(0), lambda x: x + x.max()],
    ids=["centred", "recurrent over rows", "largest"],
)
def test_rows_that_depend_on_each_other_are_flagged(mixed, seed):
    options = {"noise": NOISE, "estimator": lr.Auto(max_calls=400), "seed": seed}
    with pytest.warns(lr.ReliabilityWarning, match="other rows of its batch"):
        result = lr.failure_probability(lambda x: margin(mixed(x)), X[:3], **options)
    assert set(result.status) == {"unreliable"}
    assert all("other rows" in reason for reason in result.reasons)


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


class Tracking(nn.Module):
    """Shifts its output by a value that `learn(self, x)` changes in every mode."""

    def __init__(self, read, learn):
        super().__init__()
        self.read = read
        self.learn = learn
        self.calls = 0
        self.frozen = nn.Parameter(torch.ones(()), requires_grad=False)
        self.trained = nn.Parameter(torch.ones(()))
        self.table = nn.Embedding(9, 4, max_norm=0.1)
        self.number = 1.0
        self.listed = [1.0]
        self.named = {"top": torch.ones(())}

    def forward(self, x):
        result = margin(x) + (torch.as_tensor(self.read(self)).detach() - 1)
        with torch.no_grad():
            self.learn(self, x.abs().max().clamp(min=1))
        return result


LEARNERS = {
    "through data": (lambda m: m.frozen, lambda m, top: m.frozen.data.copy_(top)),
    "new data": (lambda m: m.frozen, lambda m, top: setattr(m.frozen, "data", top)),
    "in place": (lambda m: m.trained, lambda m, top: m.trained.lerp_(top, 0.5)),
    "max_norm": (lambda m: 1.0, lambda m, top: m.table(top.long().clamp(max=8))),
    "number": (lambda m: m.number, lambda m, top: setattr(m, "number", max(m.number, float(top)))),
    "list": (lambda m: max(m.listed), lambda m, top: m.listed.append(float(top))),
    "dict": (lambda m: m.named["top"], lambda m, top: m.named.update(top=top)),
}


@pytest.mark.parametrize("name", LEARNERS)
def test_state_outside_the_buffers_is_left_as_it_was(name):
    model = Tracking(*LEARNERS[name])
    before = copy.deepcopy(model.state_dict())
    assert_calibrated(lr.failure_probability(model, X, ONES, noise=NOISE), log10_tail(4))
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert (model.number, model.listed, model.named) == (1, [1], {"top": 1})


def test_notes_that_change_no_output_are_left_to_the_model():
    model = Tracking(lambda m: 1.0, lambda m, top: m.listed.append(top))
    lr.failure_probability(model, X[:1], noise=NOISE)
    assert len(model.listed) > 5


def test_a_generator_of_its_own_is_put_back():
    model = Tracking(lambda m: 1.0, lambda m, _: torch.rand(3, generator=m.generator))
    model.generator = torch.Generator()
    before = model.generator.get_state()
    lr.failure_probability(model, X[:1], noise=NOISE)
    assert model.generator.get_state().equal(before)


def test_a_change_that_is_too_large_to_undo_is_named():
    model = Tracking(lambda m: 1.0, lambda m, top: m.bank[0].copy_(top))
    model.register_buffer("bank", torch.empty(2**24 + 1))
    with pytest.warns(lr.ReliabilityWarning, match="Tracking.bank.*too large"):
        lr.failure_probability(model, X[:1], noise=NOISE)


def test_weights_stay_as_they_were_through_rows_that_cannot_share_a_call():
    class Drifting(nn.Module):
        def __init__(self):
            super().__init__()
            self.lead = nn.Parameter(torch.tensor([3.0, 0.0]))

        def forward(self, x):
            outputs = self.lead + x[:, :1] * torch.tensor([1.0, 0.0])
            self.lead.data[0] -= 1
            return outputs

    model = Drifting()
    data = [(torch.zeros(1, 2 + at), torch.zeros(1).long()) for at in range(30)]
    result = lr.evaluate(model, data, lr.Gaussian(0.1), estimator="fosm", num_inputs=2)
    assert result.figures()["clean_error_rate"] == 0
    assert model.lead.tolist() == [3, 0]
