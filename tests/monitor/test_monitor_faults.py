"""Mistakes show before the first epoch; faults in mid-run never stop it or look robust."""

import errno
import math

import lightning.pytorch as pl
import pytest
import torch
from fsspec.implementations.local import LocalFileSystem
from lightning.pytorch.strategies import FSDPStrategy
from torch.utils.data import DataLoader

import lightning_reliability as lr
from training import KEY, Module, dataset, fit, loader, monitor, trainer


def through_numpy(module, x):
    return torch.from_numpy(module(x).detach().numpy())


class NeverTrains(Module):
    def training_step(self, batch):
        raise AssertionError("training began")


class WithoutForward(pl.LightningModule):
    training_step = validation_step = configure_optimizers = lambda self, *_: None


@pytest.mark.parametrize(
    ("options", "validation", "message"),
    [
        ({"noise": lr.Uniform(0.1, (0.5, 1))}, None, "normalisation"),
        ({"noise": lr.Uniform([0.1, 0.2])}, None, "does not fit"),
        ({"forward": lambda module, x: module(x)[:, None]}, None, "rows, classes"),
        (
            {"forward": through_numpy, "estimator": "adv-is"},
            None,
            "gradient",
        ),
        ({"unpack": lambda batch: (batch[0], batch[1] + 5)}, None, "label 5"),
        ({"unpack": lambda batch: (batch[0].long(), batch[1])}, None, "floating point"),
        ({"forward": "netwrok"}, None, "names nothing.*network"),
        ({"unpack": (0, 5)}, None, "batch lacks"),
        ({"dataloader": 2}, None, "names no loader"),
        ({}, DataLoader([{"picture": torch.zeros(16)}]), "unpack="),
        ({}, DataLoader([(torch.zeros(16), "cat")]), "no labels"),
        ({}, DataLoader(dataset().tensors[0], 4), "no labels"),
    ],
)
def test_mistakes_fail_in_the_sanity_check(options, validation, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(monitor(**options), module=NeverTrains(), validation=validation)


def test_a_module_without_forward():
    with pytest.raises(TypeError, match="forward="):
        trainer(monitor()).validate(WithoutForward(), loader())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": []}, "empty"),
        ({"noise": {"": lr.Uniform(0.1)}}, "name"),
        ({"noise": [0.1]}, "noise model"),
        ({"num_inputs": 0}, "num_inputs"),
        ({"every_n_epochs": 0.5}, "every_n_epochs"),
        ({"reference": "truth"}, "'label', 'prediction'"),
        ({"estimator": "best"}, "'auto'"),
        ({"p_critical": 2}, "p_critical"),
        ({"forward": 3}, "function"),
        ({"unpack": "image"}, "keys or positions"),
        ({"survey": -1}, "survey"),
    ],
)
def test_bad_settings_fail_at_construction(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lr.ReliabilityMonitor(**{"noise": lr.Uniform(0.1), **options})


def test_two_monitors_need_two_prefixes():
    with pytest.raises((ValueError, RuntimeError), match="prefix|state_key"):
        fit(monitor(), monitor())


def test_sharding_that_cannot_be_kept_in_step_is_refused_in_setup():
    # It cannot start without a GPU, so the strategy is put into a trainer that can.
    run = trainer()
    watcher = monitor()
    run._accelerator_connector.strategy = FSDPStrategy()
    with pytest.raises(RuntimeError, match="sharded model.*DDP"):
        watcher.setup(run, Module(), "fit")


def faulty_in_epoch_one(fault):
    return lambda module, x: fault(module(x)) if module.current_epoch == 1 else module(x)


def out_of_memory(outputs):
    raise torch.OutOfMemoryError("CUDA out of memory")


@pytest.mark.parametrize(
    ("fault", "message"), [(lambda out: out * math.nan, "NaN"), (out_of_memory, "out of memory")]
)
@pytest.mark.filterwarnings("ignore:.*fail even without noise")
def test_a_fault_in_mid_run_warns_and_logs_the_worst_case(fault, message):
    logged = []
    record = pl.callbacks.LambdaCallback(
        on_train_epoch_end=lambda t, _: logged.append(dict(t.callback_metrics))
    )
    with pytest.warns(lr.ReliabilityWarning, match=message):
        fit(monitor(forward=faulty_in_epoch_one(fault)), record, max_epochs=3)
    assert logged[1][KEY] == logged[1]["reliability/reliable_fraction"] == 0
    assert logged[1]["reliability/error_rate"] == 1
    assert logged[2][KEY] < -1


def test_a_full_disk_warns_and_loses_nothing(monkeypatch, tmp_path):
    write = LocalFileSystem.pipe_file
    attempts = []

    def fills_up_once(system, path, data):
        attempts.append(path)
        write(system, path, data[:100] if len(attempts) == 2 else data)
        if len(attempts) == 2:
            assert len(lr.History.load("reliability.csv")) == 6
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(LocalFileSystem, "pipe_file", fills_up_once)
    watcher = monitor()
    with pytest.warns(lr.ReliabilityWarning, match="No space left"):
        fit(watcher, max_epochs=3)
    assert lr.History.load("reliability.csv") == watcher.history
    assert len(watcher.history) == 18
    assert [path.name for path in tmp_path.iterdir()] == ["reliability.csv"]


@pytest.mark.parametrize(
    ("forward", "message"),
    [
        (lambda module, x: module(x) + torch.randn(len(x), 3), "two different outputs"),
        (through_numpy, "falls back on splitting"),
    ],
)
def test_a_doubtful_module_gets_a_warning(forward, message):
    with pytest.warns(lr.ReliabilityWarning, match=message):
        fit(monitor(forward=forward, num_inputs=1, p_min=1e-7), max_epochs=1)


def test_a_monitor_that_never_ran_says_so():
    with pytest.warns(lr.ReliabilityWarning, match="never ran"):
        fit(monitor(), limit_val_batches=0)


def test_a_loader_with_nothing_to_read_logs_the_worst_case():
    with pytest.warns(lr.ReliabilityWarning, match="no input"):
        logged = fit(monitor(unpack=lambda batch: None)).callback_metrics
    assert (logged[KEY], logged["reliability/unreliable_fraction"]) == (0, 1)


def test_a_critical_level_below_the_floor_gets_a_warning():
    with pytest.warns(lr.ReliabilityWarning, match="will stay 0"):
        monitor(p_min=1e-3)
