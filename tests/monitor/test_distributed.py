"""Two real gloo processes, on a data set of odd size."""

import json
from pathlib import Path

import pytest
import torch

import lightning_reliability as lr
from processes import run_script
from training import Module, dataset, fit, monitor


@pytest.mark.parametrize("strategy", ["ddp", pytest.param("ddp_spawn", marks=pytest.mark.slow)])
def test_two_processes(strategy):
    """Lightning itself launches the other processes here."""
    run_script(Path(__file__).parents[1] / "support" / "distributed_run.py", strategy)
    first, second = (json.loads(Path(f"rank{rank}.json").read_text()) for rank in (0, 1))
    for name in ("logged", "histories", "lopsided", "weights"):
        assert first[name] == second[name]
    assert first["gathered"] == second["gathered"] == 6
    assert first["tilted"] == second["tilted"] == 4
    assert first["rows"] == pytest.approx(second["rows"], rel=0.01)
    assert first["logged"]["faulty/unreliable_fraction"] == 0.5

    shared, tiny, everything = (lr.History.load(f"{n}.csv") for n in ("reliability", "tiny", "all"))
    assert len(tiny) == 2
    assert sorted(record.index for record in everything.select(epoch=1)) == list(range(45))

    # Each result belongs to its own input and to rank 0's model, whichever rank computed it.
    module = Module()
    last = everything.select(epoch=1)
    module.load_state_dict(torch.load("rank0.pt"))
    x, y = dataset()[[record.index for record in last]]
    direct = lr.failure_probability(module, x, y, noise=lr.Uniform(0.3, (0, 1)), estimator="fosm")
    assert [record.log10_p for record in last] == pytest.approx(direct.log10_p.tolist(), abs=1e-3)

    alone = monitor(num_inputs=8, estimator="fosm")
    fit(alone)
    assert [(record.input_id, record.index) for record in shared] == [
        (record.input_id, record.index) for record in alone.history
    ]
