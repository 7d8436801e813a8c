"""The monitor in ordinary runs: keys, the panel, stopping, and leaving training alone."""

import functools
import random

import lightning.pytorch as pl
import numpy as np
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, WeightAveraging
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.utilities import CombinedLoader
from torch.utils.data import DataLoader, IterableDataset

import lightning_reliability as lr
from lightning_reliability.estimators import ESTIMATORS
from training import (
    CHANGES,
    FIGURES,
    KEY,
    POPULATION,
    Module,
    Steps,
    dataset,
    direct_mean,
    fit,
    loader,
    monitor,
    panel,
    trainer,
)


def test_fit_validate_and_test_log_every_key(device):
    watcher = monitor()
    run = fit(watcher, accelerator=device.type)
    assert set(run.callback_metrics) == {
        f"reliability/{name}" for name in FIGURES | POPULATION | CHANGES
    }
    module = run.lightning_module
    (validated,) = run.validate(module, loader(), verbose=False)
    assert validated[KEY] == pytest.approx(direct_mean(module, watcher), abs=0.1)
    assert validated["reliability/calls"] < 6 * 7000, "gradients were lost in inference mode"
    (tested,) = run.test(module, loader(), verbose=False)
    assert set(tested) == {f"test_reliability/{name}" for name in FIGURES | POPULATION}
    assert [record.stage for record in watcher.history][::6] == ["fit", "fit", "validate", "test"]


def test_the_figures_follow_from_the_history():
    watcher = monitor(lr.Uniform(0.12, (0, 1)), num_inputs=None, p_min=1e-8, p_critical=1e-4)
    logged = {
        key.split("/")[1]: value.item() for key, value in fit(watcher).callback_metrics.items()
    }
    last = watcher.history.select(epoch=1)
    log10_p = np.array([record.log10_p for record in last])
    # Beside the estimates, two rows prove the step twice, and each gets a clean call and its draws.
    rounds = 1 + int((0.25 * 45 * 800 - 45 * 2.05) / 45)
    expected = {
        "mean_log10_p": log10_p.mean(),
        "median_log10_p": np.median(log10_p),
        "q25_log10_p": np.quantile(log10_p, 0.25),
        "q75_log10_p": np.quantile(log10_p, 0.75),
        "floor_fraction": np.mean([record.status == "below_floor" for record in last]),
        "reliable_fraction": np.mean([record.log10_upper < -4 for record in last]),
        "error_rate": (10**log10_p).mean(),
        "calls": sum(record.calls for record in last) + 4 + (1 + rounds) * 45 + 3,
    }
    assert len(last) == 45
    assert 0 < expected["floor_fraction"] < expected["reliable_fraction"] < 1
    assert {name: logged[name] for name in expected} == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("noise", "names"),
    [
        ([lr.Uniform(0.1), lr.UniformBall(0.5)], ["uniform_0.1", "uniform_ball_0.5"]),
        ([lr.Gaussian(0.1), lr.Gaussian(0.1, (0, 1))], ["gaussian_0.1_0", "gaussian_0.1_1"]),
        ({"faint": lr.Uniform(0.1), "loud": lr.Uniform(0.5)}, ["faint", "loud"]),
    ],
)
def test_several_noises(noise, names):
    logged = fit(monitor(noise, estimator="fosm"), max_epochs=1).callback_metrics
    assert set(logged) == {
        f"reliability/{name}/{figure}" for name in names for figure in FIGURES | POPULATION
    }


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_works_in_the_monitor(name):
    run = fit(monitor(estimator=name, num_inputs=2, p_min=1e-7), max_epochs=1)
    assert -7 <= run.callback_metrics[KEY] <= 0


def test_critical_scales_are_logged():
    watcher = monitor(critical_scale=True)
    run = fit(watcher, max_epochs=1)
    x, y = dataset()[[record.index for record in watcher.history]]
    # One input has a region that few gradients lead to, so the reference is by splitting.
    options = {"noise": lr.Uniform(0.3, (0, 1)), "estimator": lr.AMS(mcmc_steps=10)}
    direct = lr.critical_scale(run.lightning_module, x, y, **options).scale
    assert [record.critical_scale for record in watcher.history] == pytest.approx(
        direct.tolist(), rel=0.05
    )
    for name, level in (("q25", 0.25), ("median", 0.5), ("q75", 0.75)):
        logged = run.callback_metrics[f"reliability/{name}_critical_scale"]
        assert logged == pytest.approx(direct.quantile(level).item(), rel=0.05)


@pytest.mark.parametrize("options", [{}, {"val_check_interval": 1, "accumulate_grad_batches": 2}])
def test_training_is_bit_for_bit_the_same(options):
    def noisy_forward(module, x):
        torch.rand(1)
        np.random.rand()
        random.random()
        return module(x)

    results = []
    for callbacks in ([], [monitor(forward=noisy_forward)]):
        pl.seed_everything(0, verbose=False)
        run = fit(*callbacks, validation=loader(shuffle=False), **options)
        results.append((run.lightning_module.state_dict(), np.random.rand(), random.random()))
    torch.testing.assert_close(*results, rtol=0, atol=0)


@pytest.mark.parametrize("order", [1, -1])
def test_early_stopping_and_checkpoints_in_any_order(order):
    watcher = monitor()
    stopper = EarlyStopping(KEY, mode="min", patience=2, min_delta=100)
    saver = ModelCheckpoint("saved", monitor=KEY, mode="min")
    run = fit(*[watcher, stopper, saver][::order], max_epochs=10)
    means = [
        np.mean([record.log10_p for record in watcher.history.select(epoch=e)]) for e in range(3)
    ]
    assert run.current_epoch == 3
    assert saver.best_model_score.item() == pytest.approx(min(means))
    assert f"epoch={np.argmin(means)}" in saver.best_model_path


@pytest.mark.parametrize(
    ("at_epoch_end", "options", "steps"),
    [
        (None, {}, [3, 9, 18]),
        (False, {}, [3, 9, 18]),
        (False, {"val_check_interval": 1}, [1, 7, 8]),
        (True, {"val_check_interval": 1}, [1, 7, 8, 9, 16, 17, 18, 25, 26, 27]),
    ],
)
def test_skipped_epochs_use_no_patience(at_epoch_end, options, steps):
    watcher = monitor(every_n_epochs=3, estimator="fosm")
    stopper = EarlyStopping(KEY, patience=2, min_delta=1000, check_on_train_epoch_end=at_epoch_end)
    fit(watcher, stopper, max_epochs=20, **options)
    assert sorted({record.step for record in watcher.history}) == steps
    assert "_run_early_stopping_check" not in vars(stopper)


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"val_check_interval": 1, "max_epochs": 1}, [1, 2, 3]),
        ({"check_val_every_n_epoch": 2, "max_epochs": 4}, [6, 12]),
        ({"num_sanity_val_steps": 0}, [3, 6]),
        ({"limit_val_batches": 1}, [3, 6]),
        ({"fast_dev_run": True}, [1]),
    ],
)
def test_validation_schedules(options, steps):
    watcher = monitor(estimator="fosm")
    fit(watcher, **options)
    assert [record.step for record in watcher.history] == [step for step in steps for _ in range(6)]


class Stream(IterableDataset):
    def __iter__(self):
        return iter(dataset())


def as_dicts(rows):
    x, y = torch.utils.data.default_collate(rows)
    return {"pixel_values": x, "labels": y, "names": ["a"] * len(x)}


OTHER = DataLoader(dataset(70, seed=9), 7)


@functools.cache
def fitted_on_a_plain_loader():
    watcher = monitor(estimator="fosm")
    fit(watcher)
    return watcher


@pytest.mark.filterwarnings("ignore:.*shuffling enabled", "ignore:There are 2 loaders")
@pytest.mark.parametrize(
    ("validation", "options", "indexed"),
    [
        (loader(batch_size=7), {}, True),
        (loader(shuffle=True), {}, False),
        (DataLoader(Stream(), 8), {}, False),
        (loader(collate_fn=as_dicts), {}, True),
        (loader(collate_fn=lambda rows: [as_dicts(rows)]), {"unpack": lambda b: b[0]}, True),
        ([loader(), OTHER], {}, True),
        ([OTHER, loader()], {"dataloader": 1}, True),
        ({"other": OTHER, "ours": loader()}, {"dataloader": "ours"}, True),
        (CombinedLoader({"a": loader(), "b": OTHER}, "max_size"), {}, True),
        (
            CombinedLoader({"a": loader(), "b": OTHER}, "max_size"),
            {"unpack": lambda b: b["a"]},
            True,
        ),
        (CombinedLoader([OTHER, loader()], "max_size_cycle"), {"dataloader": 1}, True),
    ],
)
def test_the_panel_is_the_same_however_the_data_come(validation, options, indexed):
    plain = fitted_on_a_plain_loader()
    watcher = monitor(estimator="fosm", **options)
    fit(watcher, validation=validation)
    assert panel(watcher) == panel(plain)
    assert len({record.label for record in plain.history}) > 1, "the set is sorted by class"
    assert all(int(record.label) == dataset()[record.index][1] for record in plain.history)
    assert [record.index for record in watcher.history] == [
        record.index if indexed else None for record in plain.history
    ]


def test_a_step_that_changes_its_batch_does_not_reach_the_panel():
    class Destructive(Module):
        def validation_step(self, batch, batch_idx):
            batch[0].zero_()

    watcher = monitor()
    run = fit(watcher, module=Destructive())
    assert run.callback_metrics[KEY] == pytest.approx(
        direct_mean(run.lightning_module, watcher), abs=0.1
    )


def test_the_prediction_as_reference_needs_no_labels():
    watcher = monitor(reference="prediction")
    unlabelled = DataLoader(dataset().tensors[0], 16)
    run = fit(watcher, validation=unlabelled)
    x = dataset()[[record.index for record in watcher.history][:6]][0]
    direct = lr.failure_probability(run.lightning_module, x, noise=lr.Uniform(0.3, (0, 1)))
    assert run.callback_metrics[KEY] == pytest.approx(direct.log10_p.mean().item(), abs=0.1)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("validation", [loader(), DataLoader(Stream(), 8)])
def test_averaged_weights_are_the_ones_measured(order, validation):
    measured = []
    validated = []

    class Watched(Module):
        def validation_step(self, batch, batch_idx):
            validated.append(self.network[1].weight.sum().item())

    def forward(module, x):
        measured.append(module.network[1].weight.sum().item())
        return module(x)

    callbacks = [monitor(forward=forward), WeightAveraging()][::order]
    fit(*callbacks, module=Watched(), validation=validation)
    assert set(measured) == set(validated)


@pytest.mark.parametrize(
    ("precision", "dtype"),
    [("bf16-mixed", torch.bfloat16), ("bf16-true", torch.bfloat16), ("64-true", torch.float64)],
)
def test_the_model_is_measured_at_the_trainers_precision(precision, dtype):
    dtypes = set()

    def forward(module, x):
        outputs = module(x)
        dtypes.add(outputs.dtype)
        return outputs

    watcher = monitor(forward=forward, p_min=1e-8)
    run = fit(watcher, precision=precision)
    assert dtypes == {dtype}
    full = direct_mean(run.lightning_module.float(), watcher, p_min=1e-8)
    assert run.callback_metrics[KEY].item() == pytest.approx(full, abs=0.3)


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true"])
def test_noise_that_rounding_erases_gets_a_warning(precision):
    with pytest.warns(lr.ReliabilityWarning, match="bfloat16 erases"):
        fit(monitor(lr.Uniform(0.001), estimator="fosm"), precision=precision, max_epochs=1)


def test_a_compiled_module_is_not_recompiled():
    counts = []
    for callbacks in ([], [monitor()]):
        graphs = []
        torch.compiler.reset()
        module = Module()
        module.network = torch.compile(
            module.network, backend=lambda g, _, graphs=graphs: (graphs.append(g), g)[1]
        )
        run = fit(*callbacks, module=module)
        counts.append(len(graphs))
    assert 0 < counts[0] == counts[1]
    assert run.callback_metrics["reliability/unreliable_fraction"] == 0
    whole = fit(monitor(), module=torch.compile(Module(), backend="eager"))
    assert whole.callback_metrics[KEY] < 0


@pytest.mark.parametrize("namespace", [pl, pytorch_lightning])
def test_both_namespaces_with_a_bare_callback(namespace):
    module = type("Either", (Steps, namespace.LightningModule), {})()
    run = namespace.Trainer(callbacks=monitor(), max_epochs=1, accelerator="cpu", devices=1)
    run.fit(module, loader(48), loader())
    assert len(lr.History.load(f"{run.log_dir}/reliability.csv")) == 6


CONFIG = """
trainer:
  max_epochs: 1
  accelerator: cpu
  logger: false
  callbacks:
    - class_path: lightning_reliability.ReliabilityMonitor
      init_args:
        num_inputs: 4
        p_min: 1.0e-10
        estimator:
          class_path: lightning_reliability.AnnealedTilt
          init_args: {tolerance: 0.2}
        noise:
%s
"""
ONE_NOISE = """
          class_path: lightning_reliability.Uniform
          init_args: {radius: 0.3, bounds: [0, 1]}
"""
TWO_NOISES = """
          faint: {class_path: lightning_reliability.Gaussian, init_args: {std: [0.1]}}
          loud: {class_path: lightning_reliability.Uniform, init_args: {radius: 0.3}}
"""


class WithData(Module):
    def __init__(self):
        super().__init__()

    def train_dataloader(self):
        return loader(48)

    def val_dataloader(self):
        return loader()


@pytest.mark.parametrize(
    ("noise", "key"), [(ONE_NOISE, KEY), (TWO_NOISES, "reliability/loud/mean_log10_p")]
)
def test_a_lightning_cli_file(tmp_path, monkeypatch, noise, key):
    (tmp_path / "run.yaml").write_text(CONFIG % noise)
    monkeypatch.setattr("sys.argv", ["train", "fit", "--config", "run.yaml"])
    assert (
        -10 <= LightningCLI(WithData, seed_everything_default=0).trainer.callback_metrics[key] < 0
    )
    assert "lightning_reliability.Uniform" in (tmp_path / "config.yaml").read_text()


def test_one_monitor_serves_two_runs_on_different_data():
    watcher = monitor(estimator="fosm")
    module = Module()
    trainer(watcher).validate(module, loader(), verbose=False)
    trainer(watcher).validate(module, OTHER, verbose=False)
    assert len(panel(watcher)) == 12
