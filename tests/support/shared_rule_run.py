"""What each rank of `test_sharing.py` runs. Their first batches differ."""

from datetime import timedelta
from pathlib import Path

import lightning.pytorch as pl
import torch
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies import DDPStrategy
from torch.distributed import broadcast_object_list
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, IterableDataset

import lightning_reliability as lr
from stepping import Ladder, rows


class TopTwo(pl.LightningModule):
    """It counts only the rows that are marked, so a rank without any cannot confirm a rule."""

    def __init__(self, talks=False):
        super().__init__()
        self.net, self.talks = Ladder(), talks
        self.weight = torch.nn.Parameter(torch.ones(()))

    def validation_step(self, batch):
        if batch is None:
            return
        x, y, is_marked = batch
        if self.talks:
            Path(self.trainer.log_dir).is_dir()
            broadcast_object_list([self.global_rank])
        z = self.net(x * self.weight)
        cross_entropy(z, y)
        hits = (z > z.gather(1, y[:, None])).sum(1) < 2
        self.log("hits", (hits & is_marked).float().mean(), batch_size=1)


class Batches(IterableDataset):
    """`marks` has for each rank whether each of its batches is marked; None is no batch."""

    def __init__(self, *marks):
        self.marks = marks

    def __iter__(self):
        rank = torch.distributed.get_rank()
        torch.manual_seed(rank)
        for mark in self.marks[rank]:
            yield None if mark is None else (*rows(20), torch.full((20,), mark))


class Doubling(pl.LightningModule):
    """Only replays have more than 20 rows, and they must leave at the loss."""

    ends = []  # noqa: RUF012

    def __init__(self):
        super().__init__()
        self.net, self.weight = Ladder(), torch.nn.Parameter(torch.ones(()))

    def validation_step(self, batch):
        cross_entropy(self.net(2 * batch[0]), batch[1])
        if len(batch[0]) > 20:
            self.ends.append(len(batch[0]))


SETUPS = {
    "one rank can confirm": (TopTwo(talks=True), Batches([False, True], [True, True])),
    "one rank has no batch": (TopTwo(), Batches([], [True, True])),
    "one rank is late": (TopTwo(), Batches([None, False, True], [True])),
}


def validate_each():
    monitors = [
        lr.ReliabilityMonitor(lr.Gaussian(1.0), num_inputs=4, budget=8000, prefix=x) for x in "ab"
    ]
    trainer = pl.Trainer(
        callbacks=monitors,
        accelerator="cpu",
        devices=2,
        strategy=DDPStrategy(timeout=timedelta(seconds=60)),
        logger=CSVLogger("logs"),
        enable_progress_bar=False,
    )
    seen = {}
    for name, (module, data) in SETUPS.items():
        trainer.validate(module, DataLoader(data, None, collate_fn=lambda x: x), verbose=False)
        seen[name] = {"mean": trainer.callback_metrics["b/mean_log10_p"].item()}
        if name == "one rank can confirm":
            seen[name]["rule"] = monitors[1].describe().partition("Failure:")[2]
    trainer.validate(Doubling(), DataLoader(Batches([True], [True]), None), verbose=False)
    seen["steps that ran to their end"] = len(Doubling.ends)
    return seen
