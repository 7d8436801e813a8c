"""Run by `test_distributed.py` as a script: each rank writes what it saw to a file."""

import json
import sys
from pathlib import Path

import lightning.pytorch as pl
import torch

import lightning_reliability as lr
from training import Module, dataset, fit, loader, monitor


class Counting:
    """A `forward` that records how many rows this rank ran, and can fail on one rank."""

    def __init__(self, failing_rank=None):
        self.rows, self.failing_rank = 0, failing_rank

    def __call__(self, module, x):
        self.rows += len(x)
        if module.global_rank == self.failing_rank and module.current_epoch == 1:
            raise torch.OutOfMemoryError("out of memory")
        return module(x)


class Witness(pl.Callback):
    def __init__(self, monitors, counter):
        self.monitors, self.counter = monitors, counter

    def on_train_end(self, trainer, pl_module):
        metric = lr.FailureProbability(lr.Uniform(0.3), "fosm")
        if trainer.global_rank == 0:
            metric.update(pl_module, *dataset()[:3])
        lopsided = metric.compute()["mean_log10_p"].item()
        metric.update(pl_module, *dataset()[: 1 + trainer.global_rank])
        seen = {
            "logged": {
                name: value.item()
                for name, value in trainer.callback_metrics.items()
                if not name.startswith("reliability_training/")
            },
            "histories": [each.history.records for each in self.monitors],
            "rows": self.counter.rows,
            "lopsided": lopsided,
            "tilted": trainer.callbacks[5].state_dict()["batches"],
            "weights": pl_module.network[1].weight.tolist(),
            "gathered": len(metric.per_sample()),
        }
        Path(f"rank{trainer.global_rank}.json").write_text(json.dumps(seen))
        torch.save(pl_module.state_dict(), f"rank{trainer.global_rank}.pt")


if __name__ == "__main__":
    counter = Counting()
    monitors = [
        monitor(num_inputs=8, estimator="monte-carlo", forward=counter, survey=0),
        monitor(num_inputs=1, prefix="tiny"),
        monitor(num_inputs=None, prefix="all", estimator="fosm"),
        monitor(prefix="faulty", forward=Counting(failing_rank=1)),
    ]
    training = lr.ReliabilityTraining(lr.Gaussian(0.02))
    torch.manual_seed(0)
    fit(
        *monitors,
        Witness(monitors, counter),
        training,
        module=Module(),
        validation=loader(45),
        strategy=sys.argv[1],
        devices=2,
    )
