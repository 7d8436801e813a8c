"""`fully_shard` on two real processes."""

import pytest
import torch

import lightning_reliability as lr
import sharded_run
from processes import on_two_ranks
from training import loader, trainer


def test_same_figures_untouched_training_and_no_hang():
    (first, (unwatched, watched)), (second, _) = on_two_ranks(sharded_run.fit_twice)
    assert first == second
    torch.testing.assert_close(watched, unwatched, rtol=0, atol=0)

    broken, cramped = (lr.History.load(f"{name}.csv") for name in ("broken", "cramped"))
    assert {record.epoch for record in broken if record.status == "unreliable"} == {1}
    assert all(record.status != "unreliable" for record in cramped)

    module = sharded_run.Sharded(shard=False)
    module.load_state_dict(watched)
    (alone,) = trainer(*sharded_run.sound_monitors()).validate(module, loader(), verbose=False)
    # The sampling estimators draw from a stream for each rank.
    for prefix, error in (("exact", 1e-3), ("inner", 1e-3), ("reliability", 0.15), ("tiny", 0.4)):
        for figure in ("mean_log10_p", "population_mean_log10_p", "clean_error_rate"):
            assert first[f"{prefix}/{figure}"] == pytest.approx(
                alone[f"{prefix}/{figure}"], abs=error
            )
