"""Checkpoints, resumed runs, and what earlier releases stored."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from fsspec.implementations.local import LocalFileSystem
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint, OnExceptionCheckpoint
from torch.utils.data import DataLoader

import lightning_reliability as lr
from lightning_reliability.report import latest
from processes import Died, in_a_process
from training import Module, dataset, fit, loader, monitor, panel, trainer

STORED = Path(__file__).parents[1] / "stored"


def saver():
    return ModelCheckpoint("saved", "{step}", save_top_k=-1, save_on_train_epoch_end=False)


@pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:You're resuming")
@pytest.mark.parametrize(("options", "step"), [({}, 3), ({"val_check_interval": 1}, 4)])
def test_a_resumed_run_has_the_same_panel_and_an_unbroken_history(options, step):
    first = monitor(estimator="fosm")
    second = monitor(estimator="fosm")
    fit(first, saver(), max_epochs=3, **options)
    fit(second, saver(), max_epochs=4, ckpt_path=f"saved/step={step}.ckpt", **options)
    assert panel(second) == panel(first)
    every = options.get("val_check_interval", 3)
    assert [record.step for record in second.history] == [
        logged for logged in range(every, 13, every) for _ in range(6)
    ]
    assert second.history.select(step=step) == first.history.select(step=step)
    assert lr.History.load("reliability.csv") == second.history
    assert lr.History.load("reliability.1.csv") == first.history, "the abandoned epochs are kept"


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_the_panel_survives_more_data_and_warns_on_other_data():
    first = monitor()
    grown = monitor()
    other = monitor()
    fit(first, saver(), max_epochs=1)
    more = DataLoader(dataset() + dataset(300, seed=5), 64)
    fit(grown, validation=more, ckpt_path="saved/step=3.ckpt")
    assert panel(grown) == panel(first)
    with pytest.warns(lr.ReliabilityWarning, match="6 of the checkpoint's 6"):
        fit(other, validation=DataLoader(dataset(seed=5), 16), ckpt_path="saved/step=3.ckpt")


def test_evaluating_an_early_checkpoint_on_other_data_keeps_the_history():
    watcher = monitor()
    run = fit(watcher, saver(), max_epochs=3)
    fitted = list(watcher.history)
    other = DataLoader(dataset(seed=5), 16)
    run.validate(Module(), other, ckpt_path="saved/step=3.ckpt", verbose=False)
    assert list(watcher.history.select(stage="fit")) == fitted
    assert len(panel(watcher)) == 12


@pytest.mark.filterwarnings("ignore:The estimator falls back on splitting")
def test_checkpoints_load_weights_only_without_this_package():
    second = monitor(prefix="second", critical_scale=True, budget=None)
    fit(monitor(), second, saver(), max_epochs=1)
    script = (
        "import sys, torch; sys.modules['lightning_reliability'] = None;"
        "state = torch.load('saved/step=3.ckpt', weights_only=True)['callbacks'];"
        "print(sum('Reliability' in key for key in state))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "2"
    Module.load_from_checkpoint("saved/step=3.ckpt", weights_only=True)


def test_version_1_of_the_state_and_of_the_file_opens():
    watcher = monitor()
    state = torch.load(STORED / "state_v1.pt", weights_only=True)
    watcher.load_state_dict(state)
    assert watcher.history == lr.History.load(STORED / "history_v1.csv")
    assert len(watcher.history) == 12
    assert watcher.state_dict()["panel"] == state["panel"]
    with pytest.raises(ValueError, match="version 99.*Upgrade"):
        watcher.load_state_dict({**state, "version": 99})


def fit_until_killed():
    write = LocalFileSystem.pipe_file

    def dies_in_the_second_write(system, path, data):
        if os.path.exists("reliability.csv"):
            write(system, path, data[:-30])
            os.kill(os.getpid(), signal.SIGKILL)
        write(system, path, data)

    LocalFileSystem.pipe_file = dies_in_the_second_write
    fit(monitor())


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGKILL")
def test_a_process_killed_in_mid_write_leaves_a_readable_history():
    with pytest.raises(Died) as caught:
        in_a_process(fit_until_killed)
    assert caught.value.exit_code == -signal.SIGKILL
    assert [record.epoch for record in lr.History.load("reliability.csv")] == [0] * 6


def test_a_new_run_in_the_same_folder_keeps_the_old_file():
    first = monitor()
    fit(first)
    trainer(monitor()).validate(Module(), loader(), verbose=False)
    assert lr.History.load("reliability.1.csv") == first.history


@pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:You're resuming")
@pytest.mark.parametrize("epoch", [0, 1])
def test_a_resume_inside_a_validation_keeps_the_panel(epoch):
    class Interrupted(Module):
        def validation_step(self, batch, batch_idx):
            if (self.current_epoch, batch_idx) == (epoch, 7) and not self.trainer.ckpt_path:
                raise ZeroDivisionError

    whole = monitor()
    resumed = monitor()
    data = loader(batch_size=5)
    fit(whole, validation=data, max_epochs=1)
    with pytest.raises(ZeroDivisionError):
        fit(
            monitor(),
            OnExceptionCheckpoint("saved"),
            module=Interrupted(),
            validation=data,
            enable_checkpointing=True,
        )
    stopper = EarlyStopping("reliability/population_mean_log10_p", patience=9)
    fit(
        resumed,
        stopper,
        module=Interrupted(),
        validation=data,
        max_epochs=4,
        ckpt_path="saved/on_exception.ckpt",
    )
    assert sorted(record.input_id for record in resumed.history.select(epoch=3)) == panel(whole)


@pytest.mark.filterwarnings("ignore:Checkpoint directory")
def test_the_change_goes_on_across_a_resume():
    first = monitor(num_inputs=12)
    second = monitor(num_inputs=12)
    whole = fit(first, saver()).callback_metrics
    resumed = fit(second, ckpt_path="saved/step=3.ckpt").callback_metrics
    before = first.history.summaries["fit", 0, 3, "uniform_0.3"].figures["population_mean_log10_p"]
    for logged in (whole, resumed):
        change = logged["reliability/population_mean_log10_p"].item() - before
        assert logged["reliability/population_change"] == pytest.approx(change, abs=1e-4)


@pytest.mark.parametrize("folder", ["hidden=[32,32]", "what?", "a*b"])
def test_a_folder_whose_name_reads_as_a_pattern(folder):
    for count in (2, 3):
        trainer(monitor(num_inputs=count), default_root_dir=folder).validate(Module(), loader())
    assert [len(lr.History.load(f"{folder}/reliability{end}.csv")) for end in ("", ".1")] == [3, 2]


def test_version_2_of_the_state_and_of_the_files_opens():
    watcher = monitor()
    watcher.load_state_dict(torch.load(STORED / "state_v2.pt", weights_only=True))
    stored = lr.History.load(STORED / "history_v2.csv")
    assert (watcher.history, watcher.history.summaries) == (stored, stored.summaries)
    assert (len(stored), len(stored.summaries), stored[0].clean_class is None) == (20, 2, False)
    (examples,) = latest.load(str(STORED / "counterexamples_v1.pt"), 1).values()
    assert examples.estimate.log10_p.tolist() == [
        record.log10_p for record in stored.select(epoch=1)
    ]


def test_version_3_of_the_state_and_of_the_files_opens():
    watcher = monitor()
    watcher.load_state_dict(torch.load(STORED / "state_v3.pt", weights_only=True))
    stored = lr.History.load(STORED / "history_v3.csv")
    assert (watcher.history, watcher.history.summaries) == (stored, stored.summaries)
    assert (len(stored), len(stored.summaries), len(watcher.groups("loud"))) == (16, 4, 3)
    examples = latest.load(str(STORED / "counterexamples_v2.pt"), 1)["loud"]
    assert examples.weakest.input_ids == [record.input_id for record in watcher.weakest("loud")]


def test_version_4_of_the_state_and_of_the_files_opens():
    watcher = monitor()
    training = lr.ReliabilityTraining(lr.Gaussian(0.1))
    watcher.load_state_dict(torch.load(STORED / "state_v4.pt", weights_only=True))
    stored = lr.History.load(STORED / "history_v4.csv")
    assert (watcher.history, watcher.history.summaries) == (stored, stored.summaries)
    assert (len(stored), len(stored.summaries), len(watcher.groups("loud"))) == (16, 4, 3)
    examples = latest.load(str(STORED / "counterexamples_v3.pt"), 1)["loud"]
    assert examples.weakest.input_ids == [record.input_id for record in watcher.weakest("loud")]
    training.load_state_dict(torch.load(STORED / "training_state_v1.pt", weights_only=True))
    assert training.state_dict()["batches"] == 6


def test_version_4_of_the_counterexample_file_opens():
    (examples,) = latest.load(str(STORED / "counterexamples_v4.pt"), 1).values()
    assert examples.estimate.counterexamples.shape == examples.inputs.shape == (2, 1, 4, 4)
    assert examples.sought is None
