"""`evaluate` leaves the model and the process as it found them, however it ends."""

import copy
import gc
import os
import pickle
import random
import signal
import weakref
from contextlib import nullcontext
from functools import partial

import lightning.pytorch as pl
import numpy as np
import pytest
import pytorch_lightning
import torch
from torch import nn
from torchmetrics.classification import MulticlassAccuracy

import lightning_reliability as lr
from known import log10_tail
from stepping import Net, rows
from training import Module, Steps, dataset, fit, loader, monitor

pytestmark = pytest.mark.filterwarnings("ignore:Rounding to")
NOISE = lr.Gaussian(0.3)


def evaluated(model, data=None, noise=NOISE, **options):
    options = {"num_inputs": 2, "progress_bar": False, **options}
    return lr.evaluate(model, loader(shuffle=True) if data is None else data, noise, **options)


class Scored(Module):
    def __init__(self):
        super().__init__()
        self.accuracy = MulticlassAccuracy(3)

    def validation_step(self, batch):
        self.accuracy(self(batch[0]), batch[1])
        self.log("accuracy", self.accuracy)


class Older(Steps, pytorch_lightning.LightningModule):
    pass


def state_of(module):
    tensors = {**module.state_dict(), **{k: v.grad for k, v in module.named_parameters()}}
    tensors |= {
        name: x
        for layer in module.modules()
        for name, x in getattr(layer, "metric_state", {}).items()
    }
    return (
        {name: (x.dtype, x.tolist()) for name, x in tensors.items()},
        [x.tolist() for x in module.parameters()],
        [(layer.training, getattr(layer, "dtype", None)) for layer in module.modules()],
        getattr(module, "_trainer", None),
        (torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()),
        (torch.get_default_dtype(), torch.is_grad_enabled(), dict(os.environ)),
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
    )


@pytest.mark.parametrize("ending", [None, KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("precision", [None, "bf16-true"])
@pytest.mark.parametrize("kind", [lambda: Module().network, Scored, Older])
def test_everything_is_as_it_was(kind, precision, ending):
    module = kind()
    x, y = dataset()[:]
    module(x).sum().backward()
    if kind is Scored:
        module.accuracy.update(y, y)
    next(layer for layer in module.modules() if isinstance(layer, nn.Dropout)).eval()
    calls = iter(range(12))
    handler = signal.getsignal(signal.SIGTERM)

    def stop(*_):
        assert signal.getsignal(signal.SIGTERM) is handler
        if ending and next(calls, None) is None:
            raise ending

    next(layer for layer in module.modules() if isinstance(layer, nn.ReLU)).register_forward_hook(
        stop
    )
    before = state_of(module)
    with pytest.raises(ending) if ending else nullcontext():
        evaluated(module, precision=precision)
    assert state_of(module) == before


@pytest.mark.parametrize("kind", [lambda: Module().network, Module])
def test_also_after_a_mistake(kind):
    module = kind()
    module(dataset()[:][0]).sum().backward()
    before = state_of(module)
    with pytest.raises(ValueError, match="normalisation"):
        evaluated(module, noise=lr.Uniform(0.1, (0.5, 1)), precision="64-true")
    assert state_of(module) == before


class Normed(nn.Sequential):
    def __init__(self):
        super().__init__(nn.BatchNorm1d(16), nn.Dropout(), Net())

    def predict(self, x, gain=1):
        return self(gain * x)


@pytest.mark.parametrize("method", [lambda x: x.predict, lambda x: partial(x.predict, gain=1)])
def test_a_method_counts_as_its_module(method):
    model = Normed()
    result = evaluated(method(model), rows(), lr.Gaussian(1.0))
    assert result.figures()["mean_log10_p"] == pytest.approx(log10_tail(4), abs=0.2)
    assert model.training
    assert not model[0].running_mean.any()


def test_a_plain_model_needs_no_trainer_and_a_step_ignores_slurm(monkeypatch):
    monkeypatch.setenv("SLURM_NTASKS", "4")
    monkeypatch.setenv("SLURM_JOB_NAME", "job")
    assert len(evaluated(Module()).history) == 2
    monkeypatch.setattr(pl.Trainer, "__init__", None)
    assert len(evaluated(Module().network, precision="32-true").history) == 2


@pytest.mark.parametrize("hook", ["on_before_optimizer_step", "on_validation_epoch_end"])
def test_from_a_hook_it_changes_neither_training_nor_logs(hook):
    def trained(evaluates):
        def method(self, *_):
            if evaluates and not busy:
                busy.append(True)
                evaluated(self)
                busy.clear()
            self.log("after", 1.0)

        busy = []
        torch.manual_seed(0)
        module = type("Hooked", (Scored,), {hook: method})()
        logged = fit(module=module, max_epochs=1).callback_metrics
        return [x.tolist() for x in module.state_dict().values()], copy.deepcopy(logged)

    assert trained(True) == trained(False)


def test_results_and_pickled_monitors_hold_no_model():
    module = Module()
    module.register_buffer("ballast", torch.zeros(10**6))
    fit(watcher := monitor(), module=module, max_epochs=1)
    assert len(pickle.dumps(watcher)) < 10**5
    for make in (Module, lambda: Module().network):
        result = evaluated(model := make())
        alive = weakref.ref(model)
        del model
        gc.collect()
        assert alive() is None
    result = evaluated(lambda x: Net()(x), rows(), score=lambda outputs, _: -outputs[:, 0])
    loaded = pickle.loads(pickle.dumps(result))
    assert (loaded.figures(), str(loaded)) == (result.figures(), str(result))


def test_it_speaks_of_an_evaluation(capfd, caplog):
    with caplog.at_level("INFO"):
        page = evaluated(Net(), rows()).report("report.html").read_text("utf-8")
    assert "the evaluation took" in page
    assert "validat" not in page + caplog.text + "".join(capfd.readouterr())
