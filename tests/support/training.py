"""A small module, data and trainer for the monitor's tests."""

import lightning.pytorch as pl
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils._pytree import tree_leaves
from torch.utils.data import DataLoader, TensorDataset

import lightning_reliability as lr

KEY = "reliability/mean_log10_p"
FIGURES = {
    *(f"{name}_log10_p" for name in ("mean", "median", "q25", "q75")),
    *(f"{name}_fraction" for name in ("floor", "reliable", "unreliable")),
    *("error_rate", "calls", "seconds"),
}
POPULATION = {
    f"population_{name}"
    for name in (
        *("mean_log10_p", "mean_stderr"),
        *(
            figure + end
            for figure in ("reliable_fraction", "error_rate", "median_log10_p")
            for end in ("", "_lower", "_upper")
        ),
    )
} | {"clean_error_rate"}
CHANGES = {"population_change", "population_change_stderr"}


def dataset(count=45, seed=1):
    """Images [1, 4, 4] of three classes, sorted by class."""
    generator, labels = torch.Generator().manual_seed(seed), torch.arange(count) * 3 // count
    x = torch.rand(count, 16, generator=generator) + nn.functional.one_hot(labels, 16)
    return TensorDataset((x / 2).view(-1, 1, 4, 4), labels)


def loader(count=45, batch_size=16, **options):
    return DataLoader(dataset(count), batch_size, **options)


class Steps:
    """The module without a base class, so that either namespace can supply one."""

    def __init__(self):
        super().__init__()
        hidden = [nn.Linear(16, 24), nn.BatchNorm1d(24), nn.ReLU(), nn.Dropout(0.1)]
        self.network = nn.Sequential(nn.Flatten(), *hidden, nn.Linear(24, 3))

    def forward(self, x):
        return self.network(x)

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        # The first pair of images and labels, whatever loaders and collate functions made of them.
        x, *y = (each for each in tree_leaves(batch) if isinstance(each, torch.Tensor))
        logits = self(2 * x / 2)  # The step is then run again, and not its network alone.
        return (logits.argmax(1) == y[0]).float().mean() if y else None

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.03)


class Module(Steps, pl.LightningModule):
    pass


def monitor(noise=None, **options):
    return lr.ReliabilityMonitor(noise or lr.Uniform(0.3, (0, 1)), **{"num_inputs": 6, **options})


def trainer(*callbacks, namespace=pl, **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    usual = {"max_epochs": 2, "accelerator": "cpu", "devices": 1, **quiet}
    checkpoints = any(isinstance(each, pl.callbacks.ModelCheckpoint) for each in callbacks)
    options = {**usual, "enable_checkpointing": checkpoints, **options}
    return namespace.Trainer(callbacks=list(callbacks), **options)


def fit(*callbacks, module=None, validation=None, ckpt_path=None, **options):
    torch.manual_seed(0)
    run = trainer(*callbacks, **options)
    validation = loader() if validation is None else validation
    run.fit(
        Module() if module is None else module,
        loader(48, shuffle=True),
        validation,
        ckpt_path=ckpt_path,
    )
    return run


def board(name="board"):
    return TensorBoardLogger(".", name, version=0)


def events(logger):
    return EventAccumulator(logger.log_dir, {"histograms": 0}).Reload()


def panel(watcher):
    return sorted({record.input_id for record in watcher.history})


def direct_mean(module, watcher, noise=None, **options):
    """The last validation's mean, computed without the monitor."""
    last = watcher.history.select(step=watcher.history[-1].step)
    x, y = dataset()[[record.index for record in last]]
    noise = noise or lr.Uniform(0.3, (0, 1))
    return lr.failure_probability(module, x, y, noise=noise, **options).log10_p.mean().item()
