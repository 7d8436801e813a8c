"""What each rank of `test_sharded.py` runs: `fully_shard` on two CPU processes."""

import lightning.pytorch as pl
import torch
from lightning.pytorch.strategies import ModelParallelStrategy
from torch import nn
from torch.distributed.fsdp import fully_shard

import lightning_reliability as lr
from training import fit, loader, monitor


class Sharded(pl.LightningModule):
    def __init__(self, shard=True):
        super().__init__()
        torch.manual_seed(0)
        self.network = nn.Sequential(
            nn.Linear(16, 24), nn.ReLU(), nn.Linear(24, 24), nn.ReLU(), nn.Linear(24, 3)
        )
        self.shard = shard

    def configure_model(self):
        for unit in (*self.network[::2], self.network) if self.shard else ():
            fully_shard(unit, mesh=self.device_mesh["data_parallel"])
        self.shard = False

    def training_step(self, batch):
        return nn.functional.cross_entropy(self.network(batch[0].flatten(1)), batch[1])

    def validation_step(self, batch):
        self.training_step(batch)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.03)


def failing(when, always):
    """Rank 1 raises between two sharded layers, in epoch 1: always, or on large batches."""

    def forward(module, x):
        def refuse(*_):
            if module.global_rank == 1 and module.current_epoch == 1 and (always or len(x) > 40):
                raise when

        with module.network[1].register_forward_hook(refuse):
            return module.network(x.flatten(1))

    return forward


def sound_monitors():
    return [
        # These take hundreds of sharded passes, so they measure only the first and last epoch.
        monitor(num_inputs=9, every_n_epochs=3),
        monitor(num_inputs=1, prefix="tiny", survey=0, every_n_epochs=3),
        monitor(num_inputs=9, prefix="exact", estimator="fosm"),
        monitor(
            num_inputs=3, prefix="inner", estimator="fosm", noise=NOISE, perturb_at="network.2"
        ),
    ]


NOISE = lr.Gaussian(0.3)


def fit_twice():
    """Return what was logged, and the weights of a fit without monitors and of one with them."""
    faulty = [
        monitor(prefix="broken", estimator="fosm", forward=failing(ZeroDivisionError, always=True)),
        monitor(prefix="cramped", forward=failing(torch.OutOfMemoryError, always=False)),
    ]
    weights = []
    for callbacks in ([], [*sound_monitors(), *faulty]):
        strategy = ModelParallelStrategy(data_parallel_size=2, tensor_parallel_size=1)
        run = fit(
            *callbacks,
            module=Sharded(),
            validation=loader(45),
            strategy=strategy,
            devices=2,
            max_epochs=3,
        )
        weights.append({k: v.full_tensor() for k, v in run.lightning_module.state_dict().items()})
    seen = {name: value.item() for name, value in run.callback_metrics.items()}
    return seen, weights
