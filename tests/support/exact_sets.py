"""Sets whose every p is known exactly, and each way to measure one."""

import math
from typing import Any, NamedTuple

import lightning.pytorch as pl
import numpy as np
import torch
from scipy import stats
from torch.nn.functional import cross_entropy

import lightning_reliability as lr
from evaluating import UNIT, batches, opaque
from stepping import Net, rows_at
from training import trainer

FLOOR = -30
SIZE = 400


class ExactSet(NamedTuple):
    model: Any
    x: torch.Tensor
    noise: lr.Noise
    log10_p: np.ndarray


def logits(lead):
    return torch.stack([lead, 0 * lead], 1)


def on_a_plane(z, model=None, noise=UNIT):
    return ExactSet(model or Net(), rows_at(z)[0], noise, stats.norm.logsf(z) / math.log(10))


def common_failures():
    return on_a_plane(9 * torch.rand(SIZE) - 1)


def rare_failures():
    """A third of the rows are below the floor, and no plain draw fails."""
    return on_a_plane(4.2 + 11 * torch.rand(SIZE))


def misleading_guesses():
    """Each row's score is bent by a power of its own, so that its slope says little."""
    z = 8 * torch.rand(SIZE) + 0.5
    power = 1e4 * torch.randint(3, (SIZE, 1))

    def model(x):
        lead = Net()(x[:, :16])[:, 0]
        exponent = 0.6 + (x[:, 16].detach() / 1e4).round() / 2
        return logits(lead.sign() * (lead.abs() + 1e-9) ** exponent)

    plane = on_a_plane(z, model)
    return plane._replace(x=torch.cat([plane.x, power], 1))


def copies():
    """A quarter of the rows are one fragile input, and another quarter come in pairs."""
    plane = on_a_plane(torch.cat([torch.ones(1), 3 + 6 * torch.rand(SIZE - 1)]))
    rows = torch.arange(SIZE)
    rows[: SIZE // 4] = 0
    rows[SIZE // 4 : SIZE // 2] &= ~1
    return plane._replace(x=plane.x[rows], log10_p=plane.log10_p[rows])


def without_gradients():
    """The deep rows run out of calls, and are flagged."""
    return on_a_plane(14 * torch.rand(SIZE) - 1, opaque(Net()))


def labels_only():
    """Nothing leads toward failure, so every rare row is flagged."""
    return on_a_plane(7 * torch.rand(SIZE) - 1, opaque(lambda x: Net()(x).sign()))


def exposure():
    """An image is misread below a brightness of 0.4, which most can never be dimmed to."""
    level = 0.42 + 0.4 * torch.rand(SIZE)
    p = ((0.4 / level - 0.7) / 0.6).clamp(0, 1)
    return ExactSet(
        lambda x: logits(x.flatten(1).mean(1) - 0.4),
        level.view(-1, 1, 1, 1).repeat(1, 3, 4, 4),
        lr.ColorJitter(brightness=0.3),
        p.double().log10().numpy(),
    )


def missing_values():
    """A row fails once so many of its 16 values are gone."""
    needed = torch.randint(1, 13, (SIZE,))
    x = torch.cat([1 + torch.rand(SIZE, 16) / 1000, needed[:, None] - 16.5], 1)
    noise = lr.Missing([0.1] * 16 + [0.0])
    log10_p = stats.binom.logsf(needed - 1, 16, 0.1) / math.log(10)
    return ExactSet(lambda x: logits(x.sum(1)), x, noise, log10_p)


def augmentation():
    """Only plain draws can follow it, so a rare row has only a bound."""
    noise = lr.Augmentation(lambda x: x + torch.randn_like(x))
    return on_a_plane(1 + 5 * torch.rand(SIZE // 4), noise=noise)


SETS = [
    common_failures,
    rare_failures,
    misleading_guesses,
    copies,
    without_gradients,
    labels_only,
    exposure,
    missing_values,
    augmentation,
]


def true_figures(log10_p):
    floored = np.sort(np.maximum(log10_p, FLOOR))
    return {
        "error_rate": np.mean(10**log10_p),
        "reliable_fraction": np.mean(log10_p < -6),
        "median_log10_p": floored[(len(floored) - 1) // 2],
        "mean_log10_p": floored.mean(),
    }


def interval_of(figures, name):
    if name == "mean_log10_p":
        mean, reach = figures["population_mean_log10_p"], 2 * figures["population_mean_stderr"]
        return mean - reach, mean, mean + reach
    return tuple(figures[f"population_{name}{end}"] for end in ("_lower", "", "_upper"))


class Still(pl.LightningModule):
    """It validates a model, and trains nothing."""

    def __init__(self, model):
        super().__init__()
        self.model, self.unused = model, torch.nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return self.model(x)

    def training_step(self, batch):
        return 0 * self.unused

    def validation_step(self, batch):
        cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.1)


def _data(exact):
    return batches(exact.x, torch.zeros(len(exact.x)).long())


def by_evaluate(exact, **options):
    return lr.evaluate(
        exact.model, _data(exact), exact.noise, progress_bar=False, **options
    ).history


def by_compare(exact, **options):
    models = exact.model, exact.model
    both = lr.compare(*models, _data(exact), exact.noise, progress_bar=False, **options)
    return both.candidate.history


def by_validate(exact, **options):
    watcher = lr.ReliabilityMonitor(exact.noise, forward=lambda module, x: module(x), **options)
    trainer(watcher).validate(Still(exact.model), _data(exact), verbose=False)
    return watcher.history


def by_fit(exact, **options):
    """The survey is a sample here, so the figures must allow for the rows outside it."""
    options = {"survey": len(exact.x) // 2, "forward": lambda module, x: module(x), **options}
    watcher = lr.ReliabilityMonitor(exact.noise, **options)
    run = trainer(watcher, max_epochs=1, num_sanity_val_steps=0)
    run.fit(Still(exact.model), batches(torch.zeros(1)), _data(exact))
    return watcher.history


ENTRY_POINTS = [by_evaluate, by_compare, by_validate, by_fit]
