"""`ReliabilityTraining` in real fits."""

import pickle

import lightning.pytorch as pl
import pytest
import pytorch_lightning
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, Subset

import detecting
import digits
import graphs
import lightning_reliability as lr
from evaluating import UNIT
from stepping import Net, rows_at
from texts import TEXTS, Counting, tokenizer, two
from training import KEY, Module, fit, monitor, trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning.pytorch")
ROWS = 400


class Recording:
    """It keeps the mean margin of each batch that its step gets, and learns nothing."""

    def __init__(self, read=lambda batch: batch, prepare=lambda x: x):
        super().__init__()
        self.net = Net()
        self.weight = nn.Parameter(torch.zeros(()))
        self.seen = []
        self.read = read
        self.prepare = prepare

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        x, y = self.read(batch)
        logits = self(self.prepare(x))
        self.seen.append(logits[:, 0].float().mean().item())
        return cross_entropy(logits, y) * self.weight * 0

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


class Fixed(Recording, pl.LightningModule):
    pass


class Old(Recording, pytorch_lightning.LightningModule):
    pass


class Manual(Fixed):
    automatic_optimization = False

    def training_step(self, batch):
        self.manual_backward(super().training_step(batch))
        self.optimizers().step()


def batches(arrange=lambda *pair: pair):
    return DataLoader([arrange(*rows_at(torch.full((ROWS,), 12.0)))] * 6, None)


def ramp(steps):
    return pytest.approx([12 - 4.75 * min(1, (at + 1) / 4) for at in steps], abs=0.25)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Fixed, {}),
        (Manual, {}),
        (Old, {"namespace": pytorch_lightning}),
        (Fixed, {"precision": "bf16-mixed"}),
        (Fixed, {"accumulate_grad_batches": 2}),
    ],
)
def test_the_shift_grows_over_the_first_third(kind, options):
    module = kind()
    data = batches()
    kept = data.dataset[0][0].clone()
    trainer(lr.ReliabilityTraining(UNIT), **options).fit(module, data)
    assert module.seen == ramp(range(12))
    assert data.dataset[0][0].equal(kept)


def test_a_resumed_fit_goes_on_with_the_same_draws():
    def run(path=None, **options):
        torch.manual_seed(0)
        module = Fixed()
        made = trainer(lr.ReliabilityTraining(UNIT, ramp=9), **options)
        made.fit(module, batches(), ckpt_path=path)
        made.save_checkpoint("last.ckpt")
        return module.seen

    assert run() == [*run(max_epochs=1), *run("last.ckpt")]
    state = torch.load("last.ckpt", weights_only=True)["callbacks"]["ReliabilityTraining"]
    with pytest.raises(ValueError, match="Upgrade"):
        lr.ReliabilityTraining(UNIT).load_state_dict({**state, "version": 2})


@pytest.mark.parametrize(
    ("keys", "options"), [(("image", "label"), {}), (("a", "b"), {"unpack": ("a", "b")})]
)
def test_dict_batches(keys, options):
    module = Fixed(lambda batch: [batch[key] for key in keys])
    data = batches(lambda *pair: dict(zip(keys, pair, strict=True)))
    trainer(lr.ReliabilityTraining(UNIT, **options)).fit(module, data)
    assert module.seen == ramp(range(12))


def test_forward_is_taken_as_it_is_given():
    module = Fixed(prepare=lambda x: 2 * x)
    callback = lr.ReliabilityTraining(UNIT, forward=lambda module, x: module(2 * x), ramp=0)
    trainer(callback).fit(module, batches())
    assert module.seen[-1] == pytest.approx(20 - 2 * 4.75, abs=0.5)


@pytest.mark.parametrize(
    ("arrange", "options", "message"),
    [
        (lambda x, y: {"a": x, "b": y, "c": y}, {}, "unpack="),
        (lambda *pair: pair, {"unpack": lambda batch: (batch[0] * 2, batch[1])}, "only pick"),
        (lambda x, y: (x.long(), y), {}, "floating point"),
    ],
)
def test_other_refusals(arrange, options, message):
    module = Fixed()
    with pytest.raises((ValueError, TypeError), match=message):
        trainer(lr.ReliabilityTraining(UNIT, **options)).fit(module, batches(arrange))
    assert not module.seen


def test_it_leaves_fewer_weak_digits_than_augmentation_at_the_same_cost():
    train, held_out = digits.load_digits()
    data = DataLoader(Subset(train, range(1500)), 100, shuffle=True)
    noise = lr.Gaussian(0.2)

    def weak(p_target, epochs):
        module = digits.Classifier(digits.mlp(), 3e-3)
        trainer(lr.ReliabilityTraining(noise, p_target), max_epochs=epochs).fit(module, data)
        found = lr.failure_probability(module, *held_out[:400], noise=noise, estimator="fosm")
        return (found.log10_p > -6).float().mean()

    assert weak(1e-6, 6) < 0.8 * weak(0.5, 12)


def test_beside_the_monitor_and_under_autocast_the_weights_still_learn():
    module = Module()
    callback = lr.ReliabilityTraining(lr.Uniform(0.3, (0, 1)))
    before = module.network[1].weight.clone()
    run = fit(callback, monitor(), module=module, precision="bf16-mixed")
    assert run.callback_metrics[KEY] < 0
    assert not module.network[1].weight.equal(before)
    assert "training_step" not in vars(run.strategy)
    assert module.network[2].num_batches_tracked == 6
    assert pickle.loads(pickle.dumps(callback)).state_dict()["batches"] == 6


class Watch(pl.Callback):
    """What `read` makes of each batch that the step gets."""

    def __init__(self, read):
        self.read = read
        self.seen = []

    def on_fit_start(self, trainer, pl_module):
        step = pl_module.training_step

        def training_step(batch):
            self.seen.append(self.read(batch))
            return step(batch)

        pl_module.training_step = training_step


def test_a_detector():
    module = detecting.Task(detecting.Detector((6.0, 19.0, -19.0)))
    watch = Watch(lambda batch: [x[0].sum() / x[0].numel() ** 0.5 for x in batch[0]])
    callback = lr.ReliabilityTraining(UNIT, ramp=0, forward="net")
    trainer(callback, watch, limit_val_batches=0).fit(module, detecting.batches())
    assert torch.tensor(watch.seen).mean() == pytest.approx(-4.75, abs=0.8)


def test_graphs():
    module = graphs.Task()
    watch = Watch(lambda x: module.net(x.x, x.edge_index, x.edge_attr, x.batch)[:, 0].mean().item())
    data = graphs.GraphLoader(graphs.rings() * 8, 128)
    for noise, most in ((UNIT, -0.4), (lr.EdgeDrop(0.02), 1.5)):
        callback = lr.ReliabilityTraining(noise, ramp=0)
        trainer(callback, watch, max_epochs=1, limit_val_batches=0).fit(module, data)
        assert watch.seen[-1] < most


def test_typos_get_more_common():
    tokens = tokenizer()

    class Reader(Fixed):
        def forward(self, input_ids, attention_mask, token_type_ids):
            return Counting(tokens)(input_ids, attention_mask, token_type_ids)

        def training_step(self, batch):
            logits = self(batch["input_ids"], batch["attention_mask"], batch["token_type_ids"])
            self.seen.append(logits[:, 1].mean().item())

    batch = {**tokens(TEXTS[2:] * 200, return_tensors="pt"), "labels": torch.ones(200).long()}
    module = Reader()
    callback = lr.ReliabilityTraining(lr.Typos(tokens, 0.01, two), ramp=0)
    trainer(callback).fit(module, DataLoader([batch], None))
    assert module.seen[-1] < 1.1  # Plain typos leave 1.49.
