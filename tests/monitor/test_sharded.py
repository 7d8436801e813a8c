"""`fully_shard` on two real processes."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import lightning_reliability as lr
import sharded_run
from training import loader, trainer


def test_same_figures_untouched_training_and_no_hang():
    subprocess.run([sys.executable, sharded_run.__file__], check=True, timeout=300)
    first, second = (json.loads(Path(f"rank{rank}.json").read_text()) for rank in (0, 1))
    assert first == second
    unwatched, watched = torch.load("rank0.pt")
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
