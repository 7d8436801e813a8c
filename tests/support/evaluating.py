"""Evaluations of rows whose every probability is known."""

import html
import re
from pathlib import Path

import torch
from torch.utils.data import DataLoader, TensorDataset

import lightning_reliability as lr
from stepping import Net

UNIT = lr.Gaussian(1.0)


def batches(*columns, size=500):
    return DataLoader(TensorDataset(*columns), size)


def evaluated(data, model=None, noise=UNIT, **options):
    return lr.evaluate(
        model or Net(), data, noise, **{"progress_bar": False, "num_inputs": 4, **options}
    )


def opaque(model):
    return lambda x: torch.from_numpy(model(x).detach().numpy())


def objection(result, **limits):
    try:
        result.require(**limits)
    except AssertionError as error:
        return str(error)
    return ""


def text_of(path):
    page = re.sub(r"<style>.*?</style>|<[^>]*>", " ", Path(path).read_text("utf-8"), flags=re.S)
    return html.unescape(re.sub(r"\s+", " ", page))
