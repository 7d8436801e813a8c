"""`ReliabilityTraining` shifts against what the step judges, and says when it cannot."""

import lightning.pytorch as pl
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import lightning_reliability as lr
from evaluating import UNIT, batches
from lightning_reliability.model.state import weights
from stepping import Net, rows_at
from texts import TEXTS, tokenizer
from training import trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:lightning.pytorch")
FULL = 4.75


class Still(pl.LightningModule):
    """Its rows lie 30 standard deviations from failure, and it notes how far they were moved."""

    def __init__(self, loss, **layers):
        super().__init__()
        self.net = Net()
        self.loss = loss
        self.shifts = []
        self.weight = nn.Parameter(torch.ones(()))
        for name, layer in layers.items():
            setattr(self, name, layer)

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        self.shifts.append(26 - batch[0].sum(1).mean().item() / 4)
        return self.loss(self, *batch) * self.weight

    def validation_step(self, batch):
        self.log("loss", 1.0)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.0)


def data(relabel=lambda y: y, count=3):
    x, y = rows_at(torch.full((400,), 30.0))
    return DataLoader([(x, relabel(y))] * count, None)


def plain(self, x, y):
    return F.cross_entropy(self(x), y)


def fitted(module, loader=None, *callbacks, ramp=0, noise=UNIT, **options):
    run = trainer(lr.ReliabilityTraining(noise, ramp=ramp), *callbacks, **options)
    run.fit(module, loader or data(), data(count=1))
    return run


def head_in_the_step(self, x, y):
    return F.cross_entropy(self.head(self.trunk(x)), y)


def flipped_and_scaled(self, x, y):
    return F.cross_entropy(self(x.flip(1) / 3 + 13 / 3), y)


def sure_probabilities(self, x, y):
    return -self.squashed(x).gather(1, y[:, None]).mean()


def one_sure_probability(self, x, y):
    return F.binary_cross_entropy((-self(x)[:, 0]).sigmoid(), y.float())


def masked(self, x, y):
    return F.cross_entropy(self(x)[y != 9], y[y != 9])


def with_dropout_and_its_own_count(self, x, y):
    self.batches_seen = getattr(self, "batches_seen", 0) + 1
    return F.cross_entropy(-self(F.dropout(x, 0.1, self.training)).flip(1), y)


@pytest.mark.parametrize(
    "loss",
    [
        head_in_the_step,
        flipped_and_scaled,
        sure_probabilities,
        one_sure_probability,
        with_dropout_and_its_own_count,
    ],
)
def test_the_full_shift_is_reached_whatever_the_step_does_on_the_way(loss):
    module = Still(
        loss, trunk=nn.Flatten(), head=Net(), squashed=nn.Sequential(Net(), nn.Softmax(1))
    )
    run = fitted(module)
    assert module.shifts == pytest.approx([FULL] * 6, abs=0.25)
    assert getattr(module, "batches_seen", 6) == 6
    assert run.callback_metrics["reliability_training/shift"] == pytest.approx(FULL, abs=0.01)


@pytest.mark.parametrize("first", [1, 7])
def test_labels_may_start_anywhere(first):
    module = Still(lambda self, x, y: F.cross_entropy(self(x), y - first))
    fitted(module, data(lambda y: y + first))
    assert module.shifts == pytest.approx([FULL] * 6, abs=0.25)


def test_rows_that_the_step_masks_get_no_shift():
    module = Still(masked)
    fitted(module, data(lambda y: y + 9 * (torch.arange(400) % 2)))
    assert module.shifts == pytest.approx([FULL / 2] * 6, abs=0.25)


def test_rows_that_the_loss_ignores_get_no_shift():
    module = Still(lambda self, x, y: F.cross_entropy(self(x), y, ignore_index=255))
    fitted(module, data(lambda y: y + 255 * (torch.arange(400) % 2)))
    assert module.shifts == pytest.approx([FULL / 2] * 6, abs=0.25)


@pytest.mark.parametrize("in_place", [True, False])
def test_a_teacher_is_updated_once_a_batch(in_place):
    def loss(self, x, y):
        if in_place:
            self.teacher.data.add_(1)
        else:
            self.teacher.data = self.teacher.data + 1
        return flipped_and_scaled(self, x, y)

    fitted(module := Still(loss, teacher=nn.Parameter(torch.zeros(2), requires_grad=False)))
    assert module.shifts == pytest.approx([FULL] * 6, abs=0.25)
    assert module.teacher.tolist() == [6, 6]


def test_a_teacher_too_large_to_put_back_ends_the_replays(monkeypatch):
    def loss(self, x, y):
        self.teacher.data.add_(1)
        return flipped_and_scaled(self, x, y)

    monkeypatch.setattr(weights, "MOST_BYTES", 100)
    module = Still(loss, teacher=nn.Parameter(torch.zeros(100), requires_grad=False))
    with pytest.warns(lr.ReliabilityWarning, match="more weights than a replay could put back"):
        fitted(module)
    assert module.teacher[0] == 7  # The one run that showed it cannot be undone.


def test_a_step_that_drops_rows_before_its_network_is_named():
    module = Still(lambda self, x, y: F.cross_entropy(self(x[:300]), y[:300]))
    with pytest.warns(lr.ReliabilityWarning, match="cannot follow the training step.*forward="):
        fitted(module)
    assert module.shifts == pytest.approx([FULL] * 6, abs=0.25)


def test_a_replay_under_manual_optimisation_trains_nothing():
    class Manual(Still):
        automatic_optimization = False

        def training_step(self, batch):
            optimizer = self.optimizers()
            self.manual_backward(self.weight * 1.0)
            optimizer.step()
            optimizer.zero_grad()
            super().training_step(batch)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.125)

    run = fitted(module := Manual(flipped_and_scaled))
    assert module.shifts == pytest.approx([FULL] * 6, abs=0.25)
    assert (run.global_step, module.weight.item()) == (6, 0.25)


@pytest.mark.parametrize("max_epochs", [None, -1, 200])
def test_the_ramp_ends_within_three_epochs_however_long_the_plan(max_epochs):
    module = Still(plain)
    fitted(module, None, EarlyStopping("loss", patience=3), ramp=None, max_epochs=max_epochs)
    assert module.shifts == pytest.approx([FULL * min(at / 9, 1) for at in range(1, 13)], abs=0.25)


def test_a_run_that_ends_before_the_ramp_says_so():
    with pytest.warns(lr.ReliabilityWarning, match="reached 2.9 of 4.75.*`ramp=`"):
        fitted(Still(plain), ramp=10)


def test_the_shift_and_the_failing_share_reach_tensorboard():
    x, y = rows_at(torch.full((4000,), FULL + 1))
    logger = TensorBoardLogger("logs")
    fitted(Still(plain), DataLoader([(x, y)], None), logger=logger, log_every_n_steps=1)
    events = EventAccumulator(logger.log_dir).Reload()
    shifts, shares = (
        [event.value for event in events.Scalars(f"reliability_training/{name}")]
        for name in ("shift", "failing_share")
    )
    assert shifts == pytest.approx([FULL] * 2, abs=0.05)
    assert shares == pytest.approx([0.159] * 2, abs=0.025)


def test_noise_that_overwrites_the_labels_is_named():
    class Learning(Still):
        def training_step(self, batch):
            return plain(self, *batch)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.01)

    def fit(std):
        x = torch.randn(2000, 16)
        x[:, 0] = x[:, 0].sign() + 0.1 * x[:, 1]
        loader = batches(x, (x[:, 0] > 0).long(), size=100)
        fitted(
            Learning(None, net=nn.Linear(16, 2)),
            loader,
            noise=lr.Gaussian(std),
            ramp=None,
            max_epochs=6,
        )

    fit(0.1)
    with pytest.warns(lr.ReliabilityWarning, match="overwriting the labels.*`p_target`"):
        fit(0.4)


def test_a_shift_that_stays_at_nothing_is_named():
    callback = lr.ReliabilityTraining(UNIT, ramp=0, forward=lambda module, x: -module(x))
    with pytest.warns(lr.ReliabilityWarning, match="shifted by only 0 of 4.75"):
        trainer(callback).fit(Still(plain), data())


def test_a_tagger_trains_under_typos_without_a_score():
    tokens = tokenizer()

    class Tagger(Still):
        def forward(self, input_ids):
            return self.net(input_ids)

        def training_step(self, batch):
            return F.cross_entropy(self(batch["input_ids"]).mT, batch["labels"])

    batch = dict(tokens(TEXTS, padding=True, return_tensors="pt"))
    batch["labels"] = torch.where(batch["input_ids"] > 3, 1, -100)
    module = Tagger(None, net=nn.Embedding(100, 2))
    run = fitted(module, DataLoader([batch], None), noise=lr.Typos(tokens), limit_val_batches=0)
    assert run.callback_metrics == {"reliability_training/shift": pytest.approx(FULL, abs=0.01)}


def test_a_refused_backward_pass_falls_back():
    def loss(self, x, y):
        return F.cross_entropy(checkpoint(self.net, x * self.weight, use_reentrant=True), y)

    with pytest.warns(lr.ReliabilityWarning, match="refused.*reentrant.*worse of two"):
        fitted(module := Still(loss))
    assert module.shifts == pytest.approx([0.56] * 6, abs=0.2)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_scripted_layers_keep_their_mode_and_learn_once():
    scripted = torch.jit.script(nn.Sequential(nn.BatchNorm1d(16), nn.Linear(16, 2)))
    modes = []
    note = LambdaCallback(
        on_train_batch_end=lambda *_: modes.append(scripted._c.getattr("training"))
    )
    fitted(Still(plain, net=scripted), None, note, limit_val_batches=0, max_epochs=1)
    assert modes == [True] * 3
    assert scripted.state_dict()["0.num_batches_tracked"] == 3
    assert not scripted.eval()._c.getattr("training")
