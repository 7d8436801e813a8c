"""Histories of every version are upgraded as they load, and no stand-in is ever saved."""

import pickle
import shutil
from pathlib import Path

import pytest
import torch

import lightning_reliability as lr
from lightning_reliability.report.history import validations_of
from training import fit, monitor

STORED = Path(__file__).parents[1] / "stored"
FORMER_REASON = "ran out of calls; raise max_calls"
TODAYS_REASON = "ran out of calls; raise budget"
each_release = pytest.mark.parametrize("version", [1, 2, 3, 4])


def from_the_file(version):
    return lr.History.load(STORED / f"history_v{version}.csv")


def from_the_checkpoint(version):
    watcher = monitor()
    watcher.load_state_dict(torch.load(STORED / f"state_v{version}.pt", weights_only=True))
    return watcher.history


def from_the_pickle(version):
    return pickle.loads((STORED / f"objects_v{version}.pickle").read_bytes())["monitor"].history


def through_a_file(history):
    history.save("again.csv")
    return lr.History.load("again.csv")


def through_a_checkpoint(history):
    saving = monitor()
    saving.history = history
    loading = monitor()
    loading.load_state_dict(saving.state_dict())
    return loading.history


def through_a_pickle(history):
    return pickle.loads(pickle.dumps(history))


@each_release
@pytest.mark.parametrize("load", [from_the_file, from_the_checkpoint, from_the_pickle])
def test_an_old_history_is_upgraded_and_saving_it_invents_nothing(load, version):
    history = load(version)
    for save_and_load in (through_a_file, through_a_checkpoint, through_a_pickle):
        again = save_and_load(history)
        assert again.records == history.records
        assert again.summaries == history.summaries
        assert bool(again.summaries) == (version > 1)
        for summary in again.summaries.values():
            assert ("population_median_log10_p" in summary.figures) == (version > 2)
            assert bool(summary.stand_ins) == (version == 2)
            assert "stand_ins" not in summary.plain()
        for validation in validations_of(again, again[0].noise):
            assert validation.is_derived == (version == 1)
            assert validation.has_rate_interval == (version > 2)
            assert validation.summary.figures_with_stand_ins["population_median_log10_p"] <= 0


@pytest.mark.parametrize("load", [from_the_file, from_the_checkpoint, from_the_pickle])
def test_version_2_loads_with_the_panels_median_and_a_band_from_zero(load):
    history = load(2)
    for validation in validations_of(history, history[0].noise):
        figures = validation.summary.figures
        rate = figures["population_error_rate"]
        assert validation.rate == (rate, 0, rate)
        median = validation.summary.stand_ins["population_median_log10_p"]
        assert median == figures["median_log10_p"]


def test_a_pickle_holds_only_what_the_history_was_given():
    assert set(from_the_file(1).__getstate__()) == {"records", "summaries"}
    assert b"stand_ins" not in pickle.dumps(from_the_file(2))


@each_release
def test_a_fit_resumes_from_an_old_state_and_leaves_its_validations_as_they_were(version):
    old = from_the_checkpoint(version)
    noises = {record.noise: lr.Gaussian(0.5) for record in old}
    state = torch.load(STORED / f"state_v{version}.pt", weights_only=True)
    first = monitor(noises, num_inputs=len(state["panel"]))
    fit(first, max_epochs=2).save_checkpoint("old.ckpt")
    checkpoint = torch.load("old.ckpt", weights_only=True)
    checkpoint["callbacks"][first.state_key] = state
    torch.save(checkpoint, "old.ckpt")

    shutil.copy(STORED / f"history_v{version}.csv", "reliability.csv")
    resumed = monitor(noises, num_inputs=len(state["panel"]))
    fit(resumed, max_epochs=3, ckpt_path="old.ckpt")
    assert not Path("reliability.1.csv").exists(), "the old file was its own"
    saved = lr.History.load("reliability.csv")
    assert saved.records[: len(old)] == old.records
    assert saved.select(epoch=0).summaries | saved.select(epoch=1).summaries == old.summaries
    derived = [one.is_derived for one in validations_of(resumed.history, old[0].noise)]
    assert derived == [version == 1, version == 1, False]
    assert "Is it getting better or worse?" in resumed.report("resumed.html").read_text("utf-8")


def test_a_derived_summary_follows_the_records_that_are_selected_or_edited():
    history = lr.History(from_the_file(1).select(epoch=0, noise="faint"))
    record = history[0]
    (selected,) = validations_of(history.select(input_id=record.input_id), "faint")
    assert selected.level.mean == record.log10_p
    history.records[:] = [record._replace(log10_p=-7.0)]
    (edited,) = validations_of(history, "faint")
    assert edited.level.mean == -7
    assert history.summaries == {}


@pytest.mark.parametrize("save_and_load", [through_a_file, through_a_checkpoint, through_a_pickle])
def test_an_old_reason_is_reworded_as_it_loads(save_and_load):
    history = lr.History([from_the_file(1)[0]._replace(reason=FORMER_REASON)])
    assert save_and_load(history)[0].reason == TODAYS_REASON
    assert history[0].reason == FORMER_REASON


@pytest.mark.parametrize("holder", ["monitor", "evaluation"])
def test_an_old_reason_is_reworded_in_a_pickle_that_holds_a_history(holder):
    old = pickle.loads((STORED / "objects_v4.pickle").read_bytes())[holder]
    old.history.records[0] = old.history[0]._replace(reason=FORMER_REASON)
    assert through_a_pickle(old).history[0].reason == TODAYS_REASON


def test_a_file_is_not_foreign_because_its_rows_were_upgraded():
    old = (STORED / "history_v4.csv").read_text()
    Path("own.csv").write_text(old.replace(",1,,,4,", f",1,{FORMER_REASON},,4,"))
    history = lr.History.load("own.csv")
    assert TODAYS_REASON in {record.reason for record in history}
    history.save("own.csv")
    assert not Path("own.1.csv").exists()


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace(",summary\n", ",summary,notes\n"),
        lambda text: text.replace('""surveyed"":', '""surveyed"":1'),
        lambda text: text + text.splitlines()[-1],
        lambda text: text + "a remark",
    ],
)
def test_an_old_file_that_holds_more_than_the_history_is_kept(edit):
    edited = edit((STORED / "history_v4.csv").read_text())
    Path("other.csv").write_text(edited)
    from_the_file(4).save("other.csv")
    assert Path("other.1.csv").read_text() == edited


def test_a_validation_that_was_repeated_compares_as_it_does_once():
    history = from_the_file(4).select(noise="loud")
    repeated = lr.History([*history, *history], history.summaries)
    assert repeated.compare(0, 1) == history.compare(0, 1)


@pytest.mark.parametrize("label", ["3", 3, None])
def test_records_made_by_hand_may_hold_whole_numbers_and_any_label(label):
    record = from_the_file(1)[0]._replace(log10_p=-4, label=label)
    (validation,) = validations_of(lr.History([record]), record.noise)
    assert validation.level.mean == -4
