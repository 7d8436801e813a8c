"""Models that differ in precision, in device and in how they answer, and batches in one buffer."""

import lightning.pytorch as pl
import numpy as np
import pytest
import torch
from torch import nn

import lightning_reliability as lr
from evaluating import UNIT, batches, evaluated, opaque
from known import log10_tail
from stepping import Net, rows_at

LOST_DECADES = log10_tail(3) - log10_tail(4)
without_gradients = pytest.mark.filterwarnings(
    "ignore:.*no input gradient", "ignore:.*panel shrinks"
)


def line(lead=4.0):
    """Return `Net` with weights, and with this lead on rows that sum to zero."""
    layer = nn.Linear(16, 2)
    layer.weight.data = torch.tensor([[0.25] * 16, [0.0] * 16])
    layer.bias.data = torch.tensor([lead, 0.0])
    return layer


class Stepped(pl.LightningModule):
    def __init__(self, net):
        super().__init__()
        self.net = net

    @torch.no_grad()
    def validation_step(self, batch):
        x, y = batch
        self.log("accuracy", (self.net(x).argmax(1) == y).float().mean())


def wrapped(net):
    return lambda x: net(x)


def compared(baseline, candidate, data, noise=UNIT, **options):
    options = {"progress_bar": False, "num_inputs": 4, **options}
    return lr.compare(baseline, candidate, data, noise, **options)


def level_rows(z=4.0, count=24):
    return rows_at(torch.full((count,), z))


def assert_loses_a_deviation(both):
    assert both.figures()["mean_log10_p_difference"] == pytest.approx(LOST_DECADES, abs=0.2)


def as_arrays(x, y):
    return x.double().numpy(), y.numpy()


@pytest.mark.parametrize(
    ("baseline", "candidate", "arranged"),
    [
        (lambda: line(), lambda: line(3).half(), batches),
        (lambda: line().bfloat16(), lambda: line(3).double(), as_arrays),
        (lambda: line().double(), lambda: wrapped(line(3).half()), lambda x, y: (x, y)),
        (lambda: Stepped(line()), lambda: Stepped(line(3).half()), as_arrays),
        (lambda: Stepped(line().double()), lambda: line(3).bfloat16(), batches),
    ],
    ids=["half", "bfloat16 and double", "a function", "two steps", "one step"],
)
def test_models_may_differ_in_precision(baseline, candidate, arranged):
    assert_loses_a_deviation(compared(baseline(), candidate(), arranged(*level_rows())))


@pytest.mark.filterwarnings("ignore:.*panel shrinks")
def test_noise_is_made_in_the_wider_precision_and_integers_stay():
    seen = {torch.float16: [], torch.float32: []}

    class Recording(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = line()

        def forward(self, x, kind):
            assert kind.dtype == torch.int64
            outputs = self.net(x)
            seen[x.dtype].append(x.detach())
            return outputs

    x, y = level_rows(1.0)
    data = {"x": x.half(), "kind": y + 2049, "y": y}
    compared(Recording().half(), Recording(), data, estimator="monte-carlo", budget=1000)
    narrow, wide = (max(calls, key=len) for calls in seen.values())
    assert torch.equal(wide.half(), narrow)
    assert not torch.equal(wide, narrow.float())


@pytest.mark.parametrize("kind", [lambda net: net, Stepped], ids=["plain", "step"])
def test_a_model_that_casts_for_itself_keeps_all_digits(kind):
    class Centring(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = line()

        def forward(self, x):
            return self.net((x - 1e9).float())

    x, y = level_rows(3.0)
    result = evaluated((x.double() + 1e9, y), kind(Centring()))
    assert result.figures()["population_mean_log10_p"] == pytest.approx(log10_tail(3), abs=0.2)


@pytest.mark.parametrize("kind", [lambda net: net, Stepped], ids=["plain", "step"])
def test_a_half_model_is_told_of_noise_that_rounding_erases(kind):
    x, y = level_rows()
    with pytest.warns(lr.ReliabilityWarning, match="Rounding to torch.float16 erases"):
        evaluated((x, y), kind(line().half()), lr.Gaussian(1e-5), num_inputs=1)


def test_two_devices_meet_the_same_draws(gpu):
    both = compared(line(1).to(gpu), line(1), level_rows(), num_inputs=1)
    baseline, candidate = both.baseline.rows(), both.candidate.rows()
    assert baseline["failures"].sum() > 0
    assert baseline["failures"].tolist() == candidate["failures"].tolist()


def test_a_gpu_model_lends_gradients_to_an_export(gpu):
    x, y = level_rows()
    both = compared(line().to(gpu), opaque(line(3)), (x.to(gpu), y.to(gpu)))
    assert_loses_a_deviation(both)


@pytest.mark.parametrize("gpu", ["stand-in cuda"], indirect=True)
def test_gradients_cross_between_devices_either_way(gpu):
    x, y = level_rows()
    on_gpu = line(3).to(gpu)
    blind = lambda x: on_gpu(x).detach().cpu().numpy()  # noqa: E731
    assert_loses_a_deviation(compared(line(), blind, (x.to(gpu), y)))
    for model, surrogate, inputs in [
        (opaque(line(3)), line().double().to(gpu), x),
        (opaque(line(3)), wrapped(on_gpu), x.to(gpu)),
        (blind, line(), x.to(gpu)),
    ]:
        result = evaluated((inputs, y), model, surrogate=surrogate, num_inputs=2)
        assert result.figures()["mean_log10_p"] == pytest.approx(log10_tail(3), abs=0.2)
    single = lr.failure_probability(opaque(line(3)), x[:2], y[:2], noise=UNIT, surrogate=on_gpu)
    assert float(single.log10_p.mean()) == pytest.approx(log10_tail(3), abs=0.2)


@without_gradients
def test_lending_that_fails_names_its_cause():
    def three_classes(x):
        return nn.functional.pad(Net()(x), (0, 1), value=-50.0)

    with pytest.warns(lr.ReliabilityWarning, match="cannot guide the other.*outputs are"):
        compared(Net(), opaque(three_classes), level_rows(1.0), budget=2000)


def export(form, classes=(0, 1)):
    def run(x):
        probabilities = Net()(x).softmax(1).detach().numpy()
        labels = np.array(classes)[probabilities.argmax(1)]
        if form == "tensors":
            return torch.from_numpy(labels), torch.from_numpy(probabilities)
        if form == "zipmap":
            return [
                labels,
                [dict(zip(classes, row, strict=True)) for row in probabilities.tolist()],
            ]
        return [probabilities] if form == "alone" else [labels, probabilities]

    return run


@pytest.mark.parametrize("form", ["tensors", "arrays", "zipmap", "alone"])
def test_labels_and_then_probabilities_are_read(form):
    x, y = level_rows(3.0)
    result = evaluated((x, y), export(form), surrogate=Net(), num_inputs=2)
    single = lr.failure_probability(export(form), x[:2], y[:2], noise=UNIT, surrogate=Net())
    means = [result.figures()["mean_log10_p"], float(single.log10_p.mean())]
    assert means == pytest.approx([log10_tail(3)] * 2, abs=0.2)


@pytest.mark.parametrize(
    "model",
    [
        export("arrays", classes=(1, 2)),
        export("arrays", classes=("cat", "dog")),
        export("zipmap", classes=(1, 2)),
        lambda x: (Net()(x), x),
        lambda x: [Net()(x).detach().numpy()] * 2,
    ],
)
def test_the_refusal_of_other_outputs_says_how_to_pick_one(model):
    with pytest.raises((ValueError, TypeError), match=r"\(x\)\[1\]"):
        evaluated(level_rows(), model)


def in_one_buffer(arrange=lambda x, y: (torch.from_numpy(x), y)):
    """Yield 20 rows that are wrong under `line()`, and then 20 that are right."""
    x, y = rows_at(torch.tensor([-8.0] * 20 + [12.0] * 20))
    buffer = np.empty((10, 16), dtype=np.float32)
    for rows, labels in zip(x.split(10), y.split(10), strict=True):
        buffer[:] = rows.numpy()
        yield arrange(buffer, labels)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (in_one_buffer, {}),
        (lambda: {"first": in_one_buffer(), "second": in_one_buffer()}, {}),
        (
            lambda: in_one_buffer(lambda x, y: {"row": {"x": x}, "y": y}),
            {"unpack": lambda batch: (torch.from_numpy(batch["row"]["x"]), batch["y"])},
        ),
    ],
    ids=["tensors", "groups", "nested arrays"],
)
def test_compare_copies_batches_that_share_a_buffer(data, options):
    both = compared(line(24), line(), data(), **options)
    assert both.figures()["error_rate_difference"] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.filterwarnings("ignore:.*can be read only once")
@pytest.mark.parametrize("kind", [lambda net: net, Stepped], ids=["plain", "step"])
def test_evaluate_copies_batches_that_share_a_buffer(kind):
    rows = evaluated(in_one_buffer(), kind(line())).rows()
    assert rows["clean_failure"].tolist() == [True] * 20 + [False] * 20
