"""The monitor measures what the step runs, or says that it cannot tell."""

import math
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, interpolate, mse_loss
from torch.utils.data import DataLoader
from torchmetrics import MeanMetric

import lightning_reliability as lr
from known import log10_tail
from stepping import Bare, Full, LearnsNothing, Net, Sample, rows, validated
from training import KEY, panel, trainer


def halved(x):
    return torch.full_like(x[:, :1], 0.5)


def without_gradients(m, b):
    with torch.no_grad():
        cross_entropy(m.net(b[0]), b[1])


def frozen_backbone(m, b):
    with torch.no_grad():
        features = m.flatten(b[0])
    cross_entropy(m.net(features / 2), b[1])


PRIOR = torch.tensor([1.0, 0.0])
PLAIN = lambda x, y: (x, y)  # noqa: E731
CASES = {
    "no forward": (lambda m, b: cross_entropy(m.net(b[0]), b[1]), PLAIN, {}, 4),
    "no_grad": (without_gradients, PLAIN, {}, 4),
    "normalised": (lambda m, b: cross_entropy(m(b[0] / 2), b[1]), PLAIN, {"kind": Full}, 8),
    "by .forward": (
        lambda m, b: cross_entropy(m.forward(b[0] / 2), b[1]),
        PLAIN,
        {"kind": Full},
        8,
    ),
    "in place": (lambda m, b: cross_entropy(m(b[0].div_(2)), b[1]), PLAIN, {"kind": Full}, 8),
    "two layers": (lambda m, b: m.own_loss(m.net(m.flatten(b[0])), b[1]), PLAIN, {}, 4),
    "constant": (lambda m, b: m.accuracy(m(b[0], gain=0.5), b[1]), PLAIN, {"kind": Full}, 8),
    "twice": (lambda m, b: (m.net(b[0]), m.accuracy(m.net(b[0]).softmax(1), b[1])), PLAIN, {}, 4),
    "dict output": (lambda m, b: cross_entropy(m.as_dict(b[0])["scores"], b[1]), PLAIN, {}, 4),
    "tuple output": (lambda m, b: m.as_tuple(b[0])[2].argmax(1) == b[1], PLAIN, {}, 4),
    "temperature": (lambda m, b: cross_entropy(m.net(b[0]) / 3, b[1].long()), PLAIN, {}, 4),
    "prior": (lambda m, b: cross_entropy(m.net(b[0]) + PRIOR, b[1]), PLAIN, {}, 5),
    "prior, by prediction": (
        lambda m, b: cross_entropy(m(b[0]) + PRIOR, b[1]),
        PLAIN,
        {"kind": Full, "reference": "prediction"},
        5,
    ),
    "prior, by accuracy": (
        lambda m, b: (m.net(b[0]) + PRIOR).argmax(1).cpu() == b[1],
        PLAIN,
        {},
        5,
    ),
    "last step": (lambda m, b: m.own_loss(m.steps(b[0] / 2)[:, -1], b[1]), PLAIN, {}, 8),
    "other order": (lambda m, b: cross_entropy((-m.net(b[0])).flip(1), b[1]), PLAIN, {}, 4),
    "loss inside": (lambda m, b: m.with_loss(*b), PLAIN, {}, 4),
    "frozen backbone": (frozen_backbone, PLAIN, {}, 8),
    "own batch class": (
        lambda m, b: cross_entropy(m.net(b.u / 2), b.v),
        lambda x, y: SimpleNamespace(u=x, v=y),
        {},
        8,
    ),
    "labels first": (lambda m, b: cross_entropy(m.net(b[1]), b[0]), lambda x, y: (y, x), {}, 4),
    "any keys": (
        lambda m, b: cross_entropy(m.net(b["a"]["b"] / 2), b["c"]),
        lambda x, y: {"id": 1 - y, "name": ["n"] * len(x), "a": {"b": x}, "c": y},
        {},
        8,
    ),
    "dataclass": (
        lambda m, b: cross_entropy(m.net(b.signal + 0), b.answer),
        lambda x, y: Sample(y, x),
        {},
        4,
    ),
    "weights": (
        lambda m, b: cross_entropy(m.net(b[0]), b[2], reduction="none") * b[1],
        lambda x, y: (x, y + 0.3, y),
        {},
        4,
    ),
    "index": (lambda m, b: m.net(b[0]), lambda x, y: (x, torch.arange(len(x)), y), {}, 4),
    "two inputs": (
        lambda m, b: cross_entropy(m.net(b["u"], b["v"]), b["w"]),
        lambda x, y: {"v": halved(x), "u": x, "w": y},
        {"perturb": "u"},
        8,
    ),
    "by name": (
        lambda m, b: (
            cross_entropy(m.net(b["u"] / 2), b["v"]) + cross_entropy(m.net(b["u"] / 2), b["w"])
        ),
        lambda x, y: {"u": x, "v": 1 - y, "w": y},
        {"unpack": ("u", "w")},
        8,
    ),
    "forward wins": (
        lambda m, b: cross_entropy(m.net(b[0] / 2), b[1]),
        PLAIN,
        {"forward": "other"},
        4,
    ),
    "unpack wins": (
        lambda m, b: cross_entropy(m(b[0] / 2), b[1]),
        PLAIN,
        {"kind": Full, "unpack": lambda b: ((b[0] + 0, 2 * halved(b[0])), b[1]), "perturb": 0},
        4,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_steps_as_people_write_them(name):
    step, arrange, options, beta = CASES[name]
    logged = validated(step, arrange, **options)[0]
    assert logged[KEY] == pytest.approx(log10_tail(beta), abs=0.15)
    assert logged["reliability/population_mean_log10_p"] == pytest.approx(log10_tail(beta), abs=0.2)
    assert logged["reliability/calls"] < 8 * 2000, "the gradient was lost"
    assert logged["reliability/clean_error_rate"] == 0


@pytest.mark.parametrize(
    ("step", "arrange", "message"),
    [
        (
            lambda m, b: cross_entropy(m.net(b[0] / b[0].max() + b[0].max()), b[1]),
            PLAIN,
            "whole batch.*forward=",
        ),
        (
            lambda m, b: m.net(b[0]),
            lambda x, y: (x, y, 1 - y),
            "could each be the targets.*unpack=",
        ),
        (lambda m, b: m.net(torch.from_numpy(b[0].numpy() / 2)), PLAIN, "NumPy.*forward="),
        (lambda m, b: m.as_dict(b[0]), PLAIN, "which one to score.*forward="),
        (
            lambda m, b: m.net(b[0], b[1]),
            lambda x, y: (x, halved(x), y),
            "several floating.*perturb=",
        ),
    ],
)
def test_what_cannot_be_told_is_refused_with_the_argument(step, arrange, message):
    with pytest.raises(ValueError, match=message):
        validated(step, arrange)


def test_a_second_call_beside_the_plain_one_is_named():
    def step(m, b):
        cross_entropy(m(b[0]), b[1]), cross_entropy(m(b[0] + 1), b[1])

    with pytest.warns(lr.ReliabilityWarning, match="judges several outputs.*forward="):
        assert validated(step, kind=Full)[0][KEY] == pytest.approx(log10_tail(4), abs=0.15)


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    "change", [torch.jit.script, lambda net: torch.compile(net, backend="eager")]
)
def test_scripted_and_compiled_networks(change):
    layer = nn.Linear(16, 1)
    nn.init.constant_(layer.weight, 0.25), nn.init.constant_(layer.bias, -4)

    def kind(step):
        module = Bare(step)
        module.net = change(nn.Sequential(layer))
        return module

    logged = validated(lambda m, b: (m.net(b[0] / 2)[:, 0] > 0) == b[1], kind=kind)[0]
    assert logged[KEY] == pytest.approx(log10_tail(8), abs=0.15)


def test_the_users_metrics_and_logs_see_none_of_our_calls():
    class Counting(Full):
        def __init__(self, _):
            super().__init__(None)
            self.brightness = MeanMetric()
            self.batches = 0
            self.kept = []
            modules.append(self)

        @torch.no_grad()
        def validation_step(self, batch, batch_idx):
            self.batches += 1
            self.kept.append(batch_idx)
            self.brightness.update(batch[0].abs())
            self.log("largest", batch[0].max(), reduce_fx="max")
            self.accuracy.update(self(batch[0] / 2), batch[1])

    modules = []
    data = rows()
    logged = validated(None, kind=Counting, data=data)[0]
    (module,) = modules
    assert logged[KEY] == pytest.approx(log10_tail(8), abs=0.15)
    assert logged["largest"] == data[0].max()
    assert (module.batches, module.kept) == (4, [0, 1, 2, 3])
    assert module.brightness.update_count == module.accuracy.update_count == 4
    assert not any(layer._forward_hooks or layer._forward_pre_hooks for layer in module.modules())


def test_clean_error_rate_is_the_users_own():
    x, y = rows(200)
    y[:30] = 1
    logged = validated(lambda m, b: m.net(b[0]), data=(x, y))[0]
    assert logged["reliability/clean_error_rate"] == pytest.approx(0.15)


def test_dropout_that_the_step_turns_on_is_measured():
    def step(m, b):
        m.dropout.train()
        cross_entropy(m.net(m.dropout(b[0])), b[1])
        m.dropout.eval()

    x, y = rows()
    with pytest.warns(lr.ReliabilityWarning, match="dropout kept on"):
        assert validated(step, data=(x / 100, y))[0][KEY] == pytest.approx(-2.52, abs=0.15)


@pytest.mark.parametrize(
    ("score", "truth"),
    [
        (lr.Tolerance(3.0), log10_tail(3) + math.log10(2)),
        (lr.TopK(1), log10_tail(4)),
        (lr.MultiLabel(threshold=1.0), log10_tail(3)),
    ],
)
def test_built_in_scores_against_the_clean_prediction(score, truth):
    logged = validated(lambda m, b: m.net(b), lambda x, y: x, score=score, reference="prediction")[
        0
    ]
    assert logged[KEY] == pytest.approx(truth, abs=0.15)


@pytest.mark.parametrize("loss", [mse_loss, lambda a, b: (b - a).abs().mean()])
def test_a_regression_is_measured_in_the_units_of_its_targets(loss):
    logged = validated(
        lambda m, b: loss(3 * m.net(b[0]), b[1]),
        lambda x, y: (x, 3 * Net()(x)),
        score=lr.Tolerance(12.0),
    )[0]
    assert logged[KEY] == pytest.approx(log10_tail(4) + math.log10(2), abs=0.15)


def test_logits_that_the_step_resizes_to_the_labels():
    logged = validated(
        lambda m, b: cross_entropy(interpolate(m.net(b[0])[..., None], 6), b[1]),
        lambda x, y: (x, y[:, None].repeat(1, 6)),
        score=lr.PixelError(0.5),
    )[0]
    assert logged[KEY] == pytest.approx(log10_tail(4), abs=0.3)


def test_outputs_that_the_step_changes_without_a_verdict_are_named():
    with pytest.warns(lr.ReliabilityWarning, match="cannot be followed.*forward="):
        validated(lambda m, b: (-m.net(b[0])).gather(1, b[1][:, None]))


def test_a_step_that_calls_no_layer():
    x, y = rows()
    logged = validated(
        lambda m, b: cross_entropy(m.net.forward(b[0] - 1), b[1]), kind=Full, data=(x + 1, y)
    )[0]
    assert logged[KEY] == pytest.approx(log10_tail(4), abs=0.15)


def test_a_batch_that_a_later_hook_changes_is_taken_as_the_step_gets_it():
    class Hooked(Full):
        def on_validation_batch_start(self, batch, batch_idx):
            batch[0].sub_(1)

    x, y = rows()
    logged = validated(lambda m, b: m(b[0]), kind=Hooked, data=(x + 1, y), num_inputs=None)[0]
    assert logged[KEY] == pytest.approx(log10_tail(4), abs=0.15)


@pytest.mark.parametrize("label", [-100, -1])
@pytest.mark.parametrize("where", [slice(0, 10), slice(12, None, 2)])
@pytest.mark.filterwarnings("ignore:Rows with a negative label")
def test_unlabelled_rows_stay_out(label, where):
    x, y = rows()
    y[where] = label
    logged, watcher = validated(lambda m, b: m.net(b[0]), data=(x, y), num_inputs=None)
    assert sorted(record.index for record in watcher.history) == (y == 0).nonzero()[:, 0].tolist()
    assert logged[KEY] == pytest.approx(log10_tail(4), abs=0.15)


@pytest.mark.parametrize("row", [0, 25])
@pytest.mark.parametrize("fault", ["nan", "label", "raises"])
def test_any_other_fault_costs_that_input_alone(fault, row):
    def forward(module, x):
        if (x > 500).any() and len(x) > 20:
            raise ZeroDivisionError
        return module.net(x)

    x, y = rows()
    if fault == "label":
        y[row] = 7
    else:
        x[row, 0] = math.nan if fault == "nan" else 1000
    with pytest.warns(lr.ReliabilityWarning, match="failed for 1 input"):
        logged, watcher = validated(
            lambda m, b: m.net(b[0]), data=(x, y), num_inputs=None, forward=forward
        )
    assert [r.index for r in watcher.history if r.status == "unreliable"] == [row]
    # The row that raises only in large batches has had its plain draws, and lies at the floor.
    truth = (39 * log10_tail(4) - 30) / 40 if fault == "raises" else log10_tail(4)
    assert logged["reliability/population_mean_log10_p"] == pytest.approx(truth, abs=0.15)


class Masked(nn.Module):
    def forward(self, x, guide):
        kept = guide if guide.ndim == 2 else torch.arange(guide.max()) < guide[:, None]
        return Net()(4 * x * kept / kept.sum(1, keepdim=True).sqrt())


@pytest.mark.parametrize("guide", ["lengths", "mask", "left mask"])
def test_padding_changes_neither_the_panel_nor_the_result(guide):
    # With four a batch, the first batch has no padding.
    signals = [torch.randn(length) for length in [19] * 4 + torch.randint(13, 20, (26,)).tolist()]

    def collate(batch):
        side = "left" if guide == "left mask" else "right"
        x = nn.utils.rnn.pad_sequence([clip - clip.mean() for clip in batch], True, -7.0, side)
        kept = x != -7
        return x, kept.sum(1) if guide == "lengths" else kept, torch.zeros(len(x)).long()

    results = []
    for size in (4, 11):
        module = Bare(lambda m, b: cross_entropy(m.net(b[0], b[1]), b[2]))
        watcher = lr.ReliabilityMonitor(lr.Gaussian(1.0), num_inputs=10)
        module.net = Masked()
        logged = trainer(watcher).validate(
            module, DataLoader(signals, size, collate_fn=collate), verbose=False
        )[0]
        results.append((panel(watcher), logged[KEY], logged["reliability/population_mean_log10_p"]))
    assert results[0] == results[1]
    assert results[0][1] == pytest.approx(log10_tail(4), abs=0.15)
    latest = watcher.latest()
    assert [len(clip) for clip in latest.inputs["0"]] == [
        len(signals[r.index]) for r in watcher.history
    ]


def test_inputs_of_different_shapes_share_a_panel():
    images = [(torch.randn(1, size, 4), 0) for size in (4, 9, 16) for _ in range(3)]
    watcher = lr.ReliabilityMonitor(lr.Gaussian(1.0))
    module = Bare(lambda m, b: m.net(b[0]))
    trainer(watcher).validate(module, DataLoader(images, 3), verbose=False)
    for record in watcher.history:
        x = images[record.index][0]
        beta = (4 + x.sum() / 4) / (x.numel() ** 0.5 / 4)
        assert record.log10_p == pytest.approx(log10_tail(float(beta)), abs=0.3)
    assert len(watcher.history) == 9
    assert "data:image/png" in watcher.report("report.html").read_text(encoding="utf-8")


def test_a_step_that_changes_during_training_is_followed():
    class Switching(LearnsNothing, Full):
        def validation_step(self, batch):
            cross_entropy(self(batch[0], gain=1 / (1 + self.current_epoch)), batch[1])

    watcher = lr.ReliabilityMonitor(lr.Gaussian(1.0), num_inputs=8)
    data = list(zip(*rows(), strict=True))
    trainer(watcher).fit(Switching(None), DataLoader([0]), DataLoader(data, 10))
    assert watcher.history.compare(0, 1).difference == pytest.approx(
        log10_tail(8) - log10_tail(4), abs=0.2
    )


def test_a_tensor_that_reaches_the_network_as_a_number():
    def step(m, b):
        cross_entropy(m(b[0], gain=b[1].tolist()[0]), b[2])

    logged = validated(step, lambda x, y: (x, torch.full((len(x),), 0.5), y), kind=Full)[0]
    assert logged[KEY] == pytest.approx(log10_tail(8), abs=0.15)


def test_settings_that_would_lose_a_tensor_or_freeze_a_layer_are_named():
    with pytest.warns(lr.ReliabilityWarning, match="`forward` gets only '0'"):
        validated(
            lambda m, b: m.net(*b[:2]),
            lambda x, y: (x, y[:, None] + 1, y),
            forward=lambda m, x: m.net(x),
        )

    with pytest.warns(lr.ReliabilityWarning, match="changes the batch before it calls 'net'"):
        validated(lambda m, b: m.net(b[0] / 2), forward="net")

    def kind(step):
        module = Full(step)
        module.layer = layer
        return module

    layer = nn.Linear(16, 16)
    with pytest.warns(lr.ReliabilityWarning, match="perturb_at="):
        validated(lambda m, b: m(layer(b[0])), kind=kind, unpack=lambda b: (layer(b[0]), b[1]))


def test_a_step_that_adds_two_networks_and_a_part_of_the_batch():
    def step(m, b):
        cross_entropy(m.net(b[0]) + m.other(0 * b[0]) + b[2], b[1])

    logged = validated(step, lambda x, y: (x, y, -PRIOR.expand(len(x), 2)))[0]
    assert logged[KEY] == pytest.approx(log10_tail(7), abs=0.15)
