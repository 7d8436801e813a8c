"""Seeded results of varied set-ups, so that a change that should move no number can show it.

After a change that is meant to move them, store them anew with `python tests/support/frozen.py`.
"""

import copy
import json
import os
import tempfile
import warnings
from functools import partial
from pathlib import Path

import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAccuracy

import detecting
import frozen_estimates
import graphs
import lightning_reliability as lr
import texts
from stepping import Bare, Net, rows_at
from training import Module, fit, loader, monitor, trainer

FILE = Path(__file__).parents[1] / "stored" / "frozen.json"
UNIT = lr.Gaussian(1.0)


def spread(count=300):
    return DataLoader(TensorDataset(*rows_at(1 + 6 * torch.rand(count))), 64)


def fitted(**options):
    fit(watcher := monitor(**options))
    return watcher.history


def validated(module, data, noise=UNIT, **options):
    watcher = lr.ReliabilityMonitor(noise, **{"num_inputs": 4, "budget": 4000, **options})
    trainer(watcher).validate(module, data, verbose=False)
    return watcher.history


def evaluated(model, data, noise=UNIT, **options):
    options = {"num_inputs": 4, "progress_bar": False, **options}
    return lr.evaluate(model, data, noise, **options).history


class Pooling(nn.Module):
    def forward(self, signal, mask):
        lead = 3 + (signal * mask).sum(1) / mask.sum(1).sqrt()
        return torch.stack([lead, 0 * lead], 1)


def padded():
    def collate(rows):
        mask = pad_sequence([torch.ones(len(row)).long() for row in rows], True)
        return {"signal": pad_sequence(rows, True), "mask": mask, "labels": 0 * mask[:, 0]}

    return DataLoader([torch.randn(14 + at % 5) / 4 for at in range(24)], 8, collate_fn=collate)


def misspelt():
    tokens = texts.tokenizer()
    batch = {
        **tokens(texts.TEXTS, padding=True, return_tensors="pt"),
        "labels": torch.ones(3).long(),
    }
    noise = lr.Typos(tokens, 0.1, texts.two)
    return evaluated(texts.Counting(tokens), DataLoader([batch], None), noise)


def halving(module, batch):
    cross_entropy(module.net(batch[0] / 2), batch[1])


def opaque(x):
    return torch.from_numpy(Net()(x).detach().numpy())


HISTORIES = {
    "fit": lambda: fitted(group_by=1),
    "fit with two noises": lambda: fitted(noise=[lr.Gaussian(0.2), lr.Shot(9.0)], budget=7000),
    "critical scales": lambda: fitted(critical_scale=True, num_inputs=2, survey=0),
    "a replayed step": lambda: validated(Bare(halving), spread()),
    "ams": lambda: validated(Bare(halving), spread(), lr.Gaussian(4.0), estimator="ams"),
    "a detector's step": lambda: validated(detecting.Task(), detecting.batches()),
    "a step on graphs": lambda: validated(graphs.Task(), graphs.GraphLoader(graphs.rings(), 4)),
    "a plain module": lambda: evaluated(Net(), spread(), num_inputs=16),
    "no gradients": lambda: evaluated(opaque, spread(), budget=6000),
    "a module's own step": lambda: evaluated(Module(), loader(), lr.Gaussian(0.3)),
    "a layer's output": lambda: evaluated(Module().network, loader(), perturb_at="1"),
    "bfloat16": lambda: evaluated(Module().network, loader(), precision="bf16-mixed"),
    "padded sequences": lambda: evaluated(Pooling(), padded()),
    "typos": misspelt,
    "a plain detector": lambda: evaluated(detecting.Detector(), detecting.batches()),
    "plain graphs": lambda: evaluated(
        graphs.Net(), graphs.GraphLoader(graphs.rings(), 4), lr.EdgeDrop(0.1)
    ),
}


def numbers_of(make_history):
    history = make_history()
    found = {}
    for at, record in enumerate(history):
        found[f"{at} {record.input_id} {record.index} {record.status}"] = record.log10_p
    for (_, epoch, _, noise), summary in history.summaries.items():
        found |= {f"{epoch} {noise} {k}": v for k, v in summary.figures.items() if k != "seconds"}
    return found


def compared():
    network = Module().network
    pruned = copy.deepcopy(network)
    pruned[1].weight.data[:, :2] = 0
    metrics = {"accuracy": MulticlassAccuracy(3)}
    options = {"num_inputs": 4, "progress_bar": False, "metrics": metrics}
    both = lr.compare(network, pruned, loader(), lr.Gaussian(0.1), **options)
    (accuracy,) = both.candidate.metrics().values()
    return {
        **both.figures(),
        "accuracy": accuracy.noisy,
        "its lower end": accuracy.lower,
        "failures": both.candidate.rows()["failures"].sum(),
        "largest importance": both.candidate.importance().max(),
        "regressions": len(both.regressions()),
    }


def trained():
    module = Module()
    fit(lr.ReliabilityTraining(lr.Gaussian(0.1)), module=module)
    return {name: weights.abs().sum().item() for name, weights in module.named_parameters()}


SETUPS = {
    **{name: partial(numbers_of, make_history) for name, make_history in HISTORIES.items()},
    "a comparison": compared,
    "training": trained,
    **frozen_estimates.SETUPS,
}


def numbers(name):
    torch.manual_seed(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = SETUPS[name]()
    return {str(key): float(f"{value:.7g}") for key, value in found.items()}


def arithmetic():
    """Tells machines apart whose rounding differs, since a chain magnifies the last bit."""
    torch.manual_seed(0)
    x = torch.randn(64, 64)
    return (x @ x).tanh().erfinv().clamp(-9, 9).logsumexp(1).double().sum().item()


if __name__ == "__main__":
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        frozen = {"arithmetic": arithmetic(), **{name: numbers(name) for name in SETUPS}}
    FILE.write_text(json.dumps(frozen, indent=0) + "\n")
