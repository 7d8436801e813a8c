"""The step's own verdict is what is measured, and the user's state sees none of our calls."""

import collections
import logging
import math
import random
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MeanMetric
from torchmetrics import functional as metrics
from torchmetrics.classification import BinaryAccuracy, MulticlassAccuracy

import lightning_reliability as lr
from known import log10_tail
from stepping import Bare, Full, Net, rows, validated
from training import KEY, board, events, trainer


def line(bias=4.0, outputs=2):
    layer = nn.Linear(16, outputs)
    layer.weight.data.zero_()[0] = 0.25
    layer.bias.data.zero_()[0] = bias
    return layer


def having(**members):
    def kind(step):
        module = Bare(step)
        for name, member in members.items():
            setattr(module, name, member)
        kind.module = module
        return module

    return kind


def lead(m, x):
    return m.net(x)[:, 0]


def focal(logits, y):
    log_p = logits.log_softmax(1).gather(1, y[:, None])
    return -((1 - log_p.exp()) ** 2 * log_p).mean()


CODES = torch.tensor([7, 3])
PRIOR = torch.tensor([1.0, 0.0])
SIGMOID_AT_1 = 1 / (1 + math.exp(-1))
# Each step, what it makes of the labels 0, and how many standard deviations away it fails.
STEPS = {
    "threshold": (lambda m, b: (lead(m, b[0]).sigmoid() > SIGMOID_AT_1) == b[1], 1, 3),
    "threshold on logits": (lambda m, b: (lead(m, b[0]) >= 1.5).long().eq(b[1]), 1, 2.5),
    "below a threshold": (lambda m, b: (lead(m, b[0]) < -1) == b[1], 0, 5),
    "threshold of a softmax": (
        lambda m, b: (m.net(b[0]).softmax(1)[:, 1] > 1 - SIGMOID_AT_1) != b[1],
        0,
        3,
    ),
    "sign": (lambda m, b: (lead(m, b[0]) - 1).sign() == b[1], 1, 3),
    "metric's threshold": (lambda m, b: m.binary(lead(m, b[0]), b[1]), 1, 3),
    "functional metric": (
        lambda m, b: metrics.accuracy(m.net(b[0]) + PRIOR, b[1], "multiclass", num_classes=2),
        0,
        5,
    ),
    "argmin": (lambda m, b: (-m.net(b[0]) - PRIOR).argmin(1) == b[1], 0, 5),
    "max": (lambda m, b: torch.max((m.net(b[0]) + PRIOR).data, 1)[1] == b[1], 0, 5),
    "labels from one": (lambda m, b: F.cross_entropy(m.net(b[0] / 2), b[1] - 1), 1, 8),
    "predictions from one": (lambda m, b: m.net(b[0]).argmax(1) + 1 == b[1], 1, 4),
    "flipped predictions": (lambda m, b: 1 - m.net(b[0]).argmax(1) == b[1], 1, 4),
    "looked-up classes": (lambda m, b: CODES[m.net(b[0]).argmax(1)] == b[1], 7, 4),
    "labels of plus and minus": (lambda m, b: F.cross_entropy(m.net(b[0]), (b[1] + 1) // 2), -1, 4),
    "decision over loss": (
        lambda m, b: (F.cross_entropy(z := m.net(b[0]), b[1]), (z + PRIOR).argmax(1) == b[1]),
        0,
        5,
    ),
    "decision kept for later": (
        lambda m, b: (
            F.binary_cross_entropy_with_logits(z := lead(m, b[0]), b[1].float()),
            (z.sigmoid() > SIGMOID_AT_1).numpy(),
        ),
        1,
        3,
    ),
    "confidence filter": (
        lambda m, b: (F.cross_entropy(z := m.net(b[0]), b[1]), z.softmax(1).amax(1) > 0.9),
        0,
        4,
    ),
    "flips": (lambda m, b: (m.net(b[0] / 2) + m.net(b[0].flip(1) / 2)).argmax(1) == b[1], 0, 8),
    "spelt-out loss": (lambda m, b: focal(m.net(b[0]) + PRIOR, b[1]), 0, 5),
    "masked rows": (lambda m, b: F.cross_entropy(m.net(b[0])[b[1] >= 0], b[1][b[1] >= 0]), 0, 4),
    "detached": (lambda m, b: m.accuracy(m.net(b[0] / 2).detach().cpu() + PRIOR, b[1]), 0, 10),
    "loss inside": (lambda m, b: m.only_loss(*b), 0, 4),
}


@pytest.mark.parametrize("name", STEPS)
def test_the_verdict_is_measured(name):
    step, label, beta = STEPS[name]
    kind = having(binary=BinaryAccuracy(SIGMOID_AT_1))
    logged = validated(step, lambda x, y: (x, y + label), kind)[0]
    assert logged[KEY] == pytest.approx(log10_tail(beta), abs=0.15)
    assert logged["reliability/clean_error_rate"] == 0
    assert logged["reliability/calls"] < 8 * 2000, "the gradient was lost"


def test_a_clamp_that_clean_inputs_do_not_feel_is_measured():
    x, y = rows()
    logged = validated(
        lambda m, b: F.cross_entropy(m.net(b[0].clamp(min=-2)), b[1]), data=(x / 100, y)
    )[0]
    direct = lr.failure_probability(
        lambda x: Net()(x.clamp(min=-2)), x[:8] / 100, noise=lr.Gaussian(1.0)
    )
    assert logged[KEY] == pytest.approx(direct.log10_p.mean().item(), abs=0.15)
    assert logged[KEY] < log10_tail(4) - 0.5


@pytest.mark.parametrize("careful", [True, False])
def test_weights_that_the_step_swaps_in(careful):
    def step(m, b):
        kept = [weight.clone() for weight in m.net.parameters()]
        for weight, other in zip(m.net.parameters(), averaged.parameters(), strict=True):
            (weight.data if careful else weight).copy_(other)
        F.cross_entropy(m.net(b[0]), b[1])
        for weight, other in zip(m.net.parameters(), kept, strict=True):
            weight.data.copy_(other)

    averaged = line()
    kind = having(net=nn.Linear(16, 2))
    logged = validated(step, kind=kind, estimator="fosm")[0]
    assert logged[KEY] == pytest.approx(log10_tail(4), abs=0.01), "so is the gradient"
    assert kind.module.net.bias[0] != 4


def test_of_two_regression_losses_the_one_in_the_targets_units():
    def step(m, b):
        z = m.net(b[0])
        return F.mse_loss(z, (b[1] - 1) / 3), (3 * z + 1 - b[1]).abs().mean()

    options = {"kind": having(net=line(0.0, 1)), "score": lr.Tolerance(12.0)}
    logged = validated(step, lambda x, y: (x, y[:, None] + 1.0), **options)[0]
    assert logged[KEY] == pytest.approx(log10_tail(4) + math.log10(2), abs=0.15)
    with pytest.warns(lr.ReliabilityWarning, match="tolerance applies to the changed values"):
        validated(
            lambda m, b: F.mse_loss(m.net(b[0]), b[1] / 3),
            lambda x, y: (x, y[:, None] + 1.0),
            **options,
        )


def test_unpack_keeps_the_steps_preprocessing():
    logged = validated(
        lambda m, b: F.cross_entropy(m(b[0] / 2), b[1] - 1),
        lambda x, y: (x, y + 1),
        Full,
        unpack=lambda b: (b[0], b[1] - 1),
    )[0]
    assert logged[KEY] == pytest.approx(log10_tail(8), abs=0.15)


@pytest.mark.parametrize(
    "task", [lambda at: "ab"[at], lambda at: ["ab"[at]] * 10, lambda at: torch.full((10,), at)]
)
def test_a_head_that_each_batch_chooses(task):
    def step(m, b):
        name = b["task"][0]
        F.cross_entropy(m.heads["ab"[int(name)] if torch.is_tensor(name) else name](b["x"]), b["y"])

    x, y = rows()
    batches = [
        {"x": x[at : at + 10], "y": y[:10], "task": task(at // 20)} for at in range(0, 40, 10)
    ]
    watcher = lr.ReliabilityMonitor(lr.Gaussian(1.0), num_inputs=None)
    module = having(heads=nn.ModuleDict({"a": line(4.0), "b": line(6.0)}))(step)
    (logged,) = trainer(watcher).validate(module, DataLoader(batches, None), verbose=False)
    assert logged[KEY] == pytest.approx((log10_tail(4) + log10_tail(6)) / 2, abs=0.15)


def test_a_later_batch_that_takes_another_way_ends_the_shortcut():
    def step(m, b):
        F.cross_entropy((m.net if b[0].shape[1] == 16 else m.wide)(b[0]), b[1])

    wide = nn.Sequential(nn.AdaptiveAvgPool1d(16), line(2.0))
    x, y = rows(4)
    watcher = lr.ReliabilityMonitor(lr.Gaussian(1.0))
    batches = DataLoader([(x, y), (x.repeat(1, 4), y)], None)
    (logged,) = trainer(watcher).validate(having(wide=wide)(step), batches, verbose=False)
    assert logged[KEY] == pytest.approx(log10_tail(4), abs=0.15)


@pytest.mark.parametrize("flatten", [True, False])
def test_labels_that_shift_inside_the_network(flatten):
    class NextToken(nn.Module):
        def forward(self, x, labels):
            logits = Net()(x.flatten(0, 1)).view(len(x), 5, 2)[:, :-1]
            wanted = labels[:, 1:]
            if flatten:
                return F.cross_entropy(logits.flatten(0, 1), wanted.flatten())
            return F.cross_entropy(logits.mT, wanted)

    data = rows(200)[0].view(40, 5, 16), torch.tensor([1, 0, 0, -100, 0]).expand(40, 5)
    options = {"kind": having(model=NextToken()), "data": data}
    logged = validated(lambda m, b: m.model(*b), score=lr.PixelError(0.3), **options)[0]
    assert logged[KEY] == pytest.approx(log10_tail(4) + math.log10(3), abs=0.3)
    with pytest.raises(ValueError, match="score=PixelError"):
        validated(lambda m, b: m.model(*b), **options)


@pytest.mark.parametrize(
    ("step", "arrange"),
    [
        (lambda m, b: F.mse_loss(m.coder(b[0]), b[0]), lambda x, y: (x, y)),
        (lambda m, b: (m.coder(b[0]) - b[0]).square().mean(), lambda x, y: (x, y)),
        (lambda m, b: F.l1_loss(m.lone(b[0]), b[1]), lambda x, y: (x, y + 7.0)),
        (lambda m, b: m.lone(b[0]), lambda x, y: (x, y + 7.0)),
    ],
)
def test_a_regression_is_told_to_pass_a_tolerance(step, arrange):
    with pytest.raises(ValueError, match="score=Tolerance"):
        validated(step, arrange, having(coder=nn.Linear(16, 16)))


@pytest.mark.parametrize("scale", [lambda x: x.float(), lambda x: x * (x.dtype == torch.uint8)])
@pytest.mark.filterwarnings("ignore:.*no input gradient")
def test_bytes_get_noise_in_their_own_units(scale):
    half = torch.randint(-20, 20, (40, 8))
    data = (128 + torch.cat([half, -half], 1)).byte(), rows()[1]
    logged = validated(
        lambda m, b: F.cross_entropy(m.net((scale(b[0]) - 128.0) / 10), b[1]),
        data=data,
        noise=10.0,
        num_inputs=2,
        survey=0,
    )[0]
    assert logged[KEY] == pytest.approx(log10_tail(4), abs=0.2)


@pytest.mark.parametrize(
    "freeze", [torch.no_grad(), torch.inference_mode(), lambda f: lambda x: f(x).detach()]
)
def test_a_frozen_backbone_gives_gradients(freeze):
    def logged_with(wrap):
        class Probe(nn.Sequential):
            def forward(self, x):
                return self[1](wrap(self[0].forward)(x))

        kind = having(net=Probe(nn.Hardtanh(-50, 50), line()))
        return validated(lambda m, b: F.cross_entropy(m.net(b[0]), b[1]), kind=kind)[0]

    logged = logged_with(freeze)
    assert logged[KEY] == pytest.approx(log10_tail(4), abs=0.15)
    unfrozen = logged_with(lambda forward: forward)
    assert logged["reliability/calls"] == pytest.approx(unfrozen["reliability/calls"], rel=0.01)


def test_nested_state_and_loggers_see_none_of_our_calls():
    def step(m, b):
        m.seen["y"].append(b[1])
        m.helper.count += 1
        m.helper.totals["n"] += torch.ones(())
        m.helper.table += 1
        m.helper.metrics[0].update(1.0)
        m.helper.generator.random(), random.random(), np.random.rand(), torch.rand(1)
        m.logger.experiment.add_scalar("own", 1.0)
        F.cross_entropy(m.net(b[0] / 2), b[1])

    def outcome(*callbacks):
        random.seed(0), np.random.seed(0), torch.manual_seed(0)
        helper = SimpleNamespace(
            count=0,
            totals={"n": torch.zeros(())},
            table=np.zeros(1),
            metrics=[MeanMetric()],
            generator=np.random.default_rng(0),
        )
        module = having(seen=collections.defaultdict(list), helper=helper)(step)
        logger = board(str(len(callbacks)))
        trainer(*callbacks, logger=logger).validate(module, DataLoader(TensorDataset(*rows()), 10))
        counts = len(module.seen["y"]), helper.count, helper.totals["n"].item(), helper.table[0]
        draws = helper.generator.random(), random.random(), np.random.rand(), torch.rand(1).item()
        return *counts, helper.metrics[0].update_count, len(events(logger).Scalars("own")), draws

    assert outcome(lr.ReliabilityMonitor(lr.Gaussian(1.0), num_inputs=4)) == outcome()


def test_a_transfer_hook_that_changes_the_units_is_named():
    class Normalising(Full):
        def on_after_batch_transfer(self, batch, dataloader_idx):
            return batch[0] * 2, batch[1]

    with pytest.warns(lr.ReliabilityWarning, match="on_after_batch_transfer.*normalization="):
        validated(lambda m, b: F.cross_entropy(m(b[0]), b[1]), kind=Normalising)


def test_describe_is_printed_and_names_the_parts(caplog):
    logging.getLogger("lightning.pytorch").addHandler(caplog.handler)
    with caplog.at_level(logging.INFO, "lightning.pytorch"):
        watcher = validated(
            lambda m, b: m.accuracy(m.net(b["signal"]), b["kind"]),
            lambda x, y: {"signal": x, "kind": y},
            noise=0.5,
        )[1]
    text = watcher.describe()
    assert all(word in text for word in ("`net`", "'signal'", "'kind'", "std=0.5", "another class"))
    assert text in caplog.text


def test_nearly_every_input_failing_without_noise_is_named_for_any_score():
    with pytest.warns(lr.ReliabilityWarning, match="100% of the inputs fail even without noise"):
        logged = validated(
            lambda m, b: F.mse_loss(m.lone(b[0]), b[1]),
            lambda x, y: (x, y + 9.0),
            score=lr.Tolerance(1.0),
        )[0]
    assert logged["reliability/clean_error_rate"] == 1


def test_a_top_k_metric_and_several_labels_give_their_own_scores():
    kind = having(net=line(4.0, 3), top=MulticlassAccuracy(3, top_k=2))
    assert (
        "among the 2" in validated(lambda m, b: m.top(m.net(b[0]), b[1]), kind=kind)[1].describe()
    )
    logged = validated(
        lambda m, b: F.binary_cross_entropy_with_logits(m.net(b[0]) - 1, b[1]),
        lambda x, y: (x, torch.tensor([1.0, 0]).expand(len(x), 2)),
    )[0]
    assert logged[KEY] == pytest.approx(log10_tail(3), abs=0.15)


class Pooled(nn.Module):
    """Each row's margin has unit variance, whatever its length."""

    def __init__(self, sizes):
        super().__init__()
        self.embed = nn.Embedding.from_pretrained(torch.zeros(3, 4))
        self.note = sizes.append

    def forward(self, x, mask):
        self.note(len(x))
        x = x if x.is_floating_point() else self.embed(x)
        # It trusts the padding to be zero, so noise must stay off it.
        return Net()(x * 2 / mask.sum(1)[:, None, None].sqrt())


@pytest.mark.parametrize("perturb_at", [None, "net.embed"])
def test_inputs_of_different_lengths_share_their_calls(perturb_at):
    counts = []
    for lengths in (torch.full((32, 1), 24), torch.randint(8, 25, (32, 1))):
        mask = torch.arange(24) < lengths
        sizes = []
        x = torch.randint(1, 3, (32, 24)) * mask
        x = x if perturb_at else 1e-3 * torch.randn(32, 24, 4) * mask[..., None]
        logged = validated(
            lambda m, b: F.cross_entropy(m.net(*b[:2]), b[2]),
            lambda *parts: parts,
            having(net=Pooled(sizes)),
            data=(x, mask, rows(32)[1]),
            num_inputs=32,
            perturb_at=perturb_at,
        )[0]
        assert logged[KEY] == pytest.approx(log10_tail(4), abs=0.1)
        counts.append(len(sizes))
    assert counts[1] <= 4 * counts[0]


def test_an_encoder_that_pools_over_its_padding_is_one_function():
    class Encoder(nn.Module):
        def __init__(self):
            super().__init__()
            layer = nn.TransformerEncoderLayer(16, 2, 32, 0.0, batch_first=True)
            self.encoder = nn.TransformerEncoder(layer, 1)
            self.head = nn.Linear(16, 3)

        def forward(self, x, padding):
            return self.head(self.encoder(x, src_key_padding_mask=padding).mean(1))

    net = Encoder().eval()
    x = torch.randn(1, 8, 16)
    padding = torch.arange(8)[None] >= 3
    with torch.no_grad():
        y = net(x, padding).argmax(1)
        fails = net(x + torch.randn(20_000, 8, 16), padding.expand(20_000, 8)).argmax(1) != y
    result = lr.failure_probability(net, (x, padding), y, noise=lr.Gaussian(1.0), estimator="smc")
    assert result.log10_p.item() == pytest.approx(fails.double().mean().log10().item(), abs=0.1)
