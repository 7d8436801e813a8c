"""A run with the monitor equals one without, whatever its step sets and later undoes."""

import threading

import lightning.pytorch as pl
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn.functional import cross_entropy

import lightning_reliability as lr
from evaluating import batches
from known import log10_tail
from processes import on_two_ranks
from stepping import Bare, rows
from training import trainer

FLAGS = {"busy": False}


# Each sets something, and returns what undoes it.
def freezes(self):
    self.first.requires_grad_(False)
    return lambda: self.first.requires_grad_(True)


def hooks(self):
    return self.first.register_forward_hook(lambda _, __, out: 1.5 * out).remove


def hooks_every_layer(self):
    return nn.modules.module.register_module_forward_hook(lambda _, __, out: 1.01 * out).remove


def locks(self):
    assert self.lock.acquire(timeout=1)
    return self.lock.release


def trains_a_layer(self):
    self.last.train()
    return self.last.eval


def lowers_the_precision(self):
    torch.set_float32_matmul_precision("medium")
    return lambda: torch.set_float32_matmul_precision("highest")


def flags(self):
    assert not FLAGS["busy"]
    FLAGS["busy"] = True
    return lambda: FLAGS.update(busy=False)


def swaps_weights(self):
    kept = self.last.weight.data.clone()
    self.last.weight.data.mul_(0.5)
    return lambda: self.last.weight.data.copy_(kept)


def counts_and_draws(self):
    self.seen += 1
    return lambda: self.draws.append(float(torch.rand(())))


CHANGES = [
    freezes,
    hooks,
    hooks_every_layer,
    locks,
    trains_a_layer,
    lowers_the_precision,
    flags,
    swaps_weights,
    counts_and_draws,
]


class Changing(pl.LightningModule):
    def __init__(self, changes):
        super().__init__()
        self.first = nn.Linear(16, 8)
        self.last = nn.Linear(8, 2)
        self.changes = changes
        self.lock = threading.Lock()
        self.seen = 0
        self.draws = []
        self.logged = []
        self.outputs = torch.zeros(200_000, 2)

    def training_step(self, batch):
        return cross_entropy(self.last(self.first(batch[0])), batch[1])

    def validation_step(self, batch, index):
        x, y = batch
        undoings = [(change(self), early) for change, early in self.changes]
        z = self.last(self.first(x))
        self.outputs[10 * index : 10 * index + len(z)] = z.detach()
        for undo in [undo for undo, early in undoings if early]:
            undo()
        self.log("acc", (z.argmax(1) == y).float().mean())
        for undo in [undo for undo, early in undoings if not early]:
            undo()

    def on_validation_epoch_end(self):
        self.logged.append(float(self.trainer.callback_metrics["acc"]))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def left_by(changes, *callbacks):
    torch.manual_seed(0)
    module = Changing(changes)
    data = batches(*rows(30), size=10)
    trainer(*callbacks, max_epochs=2, num_sanity_val_steps=1).fit(module, data, data)
    return (
        [(weight.tolist(), weight.requires_grad) for weight in module.parameters()],
        [(len(layer._forward_hooks), layer.training) for layer in module.modules()],
        (module.seen, module.draws, module.logged, module.lock.locked(), dict(FLAGS)),
        (module.outputs[:100].tolist(), float(module.outputs[100:].abs().sum())),
        (torch.get_float32_matmul_precision(), torch.get_rng_state().tolist()),
        len(nn.modules.module._global_forward_hooks),
    )


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(st.sampled_from(CHANGES), st.booleans()), min_size=1, unique_by=lambda x: x[0]
    )
)
def test_a_run_with_the_monitor_equals_one_without(changes):
    watcher = lr.ReliabilityMonitor(lr.Gaussian(0.5), num_inputs=2, budget=2500)
    assert left_by(changes, watcher) == left_by(changes)
    assert len(watcher.latest().estimate.log10_p) == 2


def test_the_guard_of_the_sanity_check_keeps_replays_from_a_file(tmp_path):
    def step(self, batch):
        z = self.net(batch[0]) * 2
        if not self.trainer.sanity_checking:
            with (tmp_path / "rows").open("a") as file:
                file.write("x" * len(z))
        self.log("acc", (z.argmax(1) == batch[1]).float().mean())

    watcher = lr.ReliabilityMonitor(lr.Gaussian(1.0), num_inputs=2)
    trainer(watcher).validate(Bare(step), batches(*rows(30), size=10), verbose=False)
    assert len((tmp_path / "rows").read_text()) == 30


def validate_with_collectives():
    def step(self, batch):
        z, count = 2 * self.net(batch[0]), torch.tensor(len(batch[0]))
        self.all_gather(z.sum())
        torch.distributed.all_reduce(count)
        self.trainer.strategy.barrier()
        self.log("acc", (z.argmax(1) == batch[1]).float().mean(), sync_dist=True)
        self.log("count", count.float(), sync_dist=True)

    watcher = lr.ReliabilityMonitor(lr.Gaussian(1.0), num_inputs=5)
    run = trainer(watcher, devices=2, strategy="ddp")
    (logged,) = run.validate(Bare(step), batches(*rows(40), size=10), verbose=False)
    return logged, watcher.describe()


def test_collectives_before_the_verdict_reach_no_other_rank():
    for logged, description in on_two_ranks(validate_with_collectives):
        assert logged["count"] == 20
        assert logged["reliability/mean_log10_p"] == pytest.approx(log10_tail(4), abs=0.15)
        assert "confirmed by `acc`" in description
