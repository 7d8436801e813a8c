"""The forms that `data` may take."""

import threading
from collections import UserDict

import lightning.pytorch as pl
import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

import graphs
import lightning_reliability as lr
from known import log10_tail
from stepping import Bare, Net, rows_at

UNIT = lr.Gaussian(1.0)


class Data(pl.LightningDataModule):
    def __init__(self, x, y):
        super().__init__()
        self.pair = x / 2, y

    def setup(self, stage):
        self.rows = TensorDataset(*self.pair)

    def val_dataloader(self):
        return DataLoader(self.rows, 32)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return 2 * batch[0], batch[1]


FORMS = {
    "data set": TensorDataset,
    "tensors": lambda x, y: (x, y),
    "a list of two tensors": lambda x, y: [x, y],
    "arrays": lambda x, y: (x.double().numpy(), y.int().numpy()),
    "data frame": lambda x, y: (pd.DataFrame(x.double().numpy()), pd.Series(y.numpy())),
    "batches": lambda x, y: list(zip(x.split(30), y.split(30), strict=True)),
    "items": lambda x, y: list(zip(x, y.tolist(), strict=True)),
    "data module": Data,
}


def evaluated(model, data, **options):
    return lr.evaluate(model, data, UNIT, **{"num_inputs": 4, "progress_bar": False, **options})


@pytest.mark.filterwarnings("ignore:.*changes the inputs")
@pytest.mark.parametrize("step", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_right_rows_at_their_places(form, step):
    z = torch.full((100,), 6.0)
    z[77] = 3
    model = nn.Sequential(nn.Linear(16, 16, bias=False), Net())
    nn.init.eye_(model[0].weight)
    model = Bare(lambda m, b: cross_entropy(m.net(b[0]), b[1].long())) if step else model
    weakest = evaluated(model, FORMS[form](*rows_at(z))).weakest()[0]
    assert (weakest.index, weakest.log10_p) == (77, pytest.approx(log10_tail(3), abs=0.2))


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (lambda x, y: {"x": x, "labels": y}, {}),
        (lambda x, y: iter(FORMS["batches"](x, y)), {}),
        (lambda x, y: x, {"reference": "prediction"}),
        (lambda x, y: list(x.split(50)), {"reference": "prediction"}),
    ],
)
def test_columns_generators_and_inputs_without_labels(form, options):
    figures = evaluated(Net(), form(*rows_at(torch.full((100,), 4.0))), **options).figures()
    assert figures["mean_log10_p"] == pytest.approx(log10_tail(4), abs=0.2)


def test_a_list_of_graphs():
    figures = evaluated(graphs.Net(), graphs.rings()).figures()
    assert figures["mean_log10_p"] == pytest.approx(log10_tail(3), abs=0.2)


def test_a_data_frames_columns_name_the_reports():
    x, y = rows_at(torch.full((20,), 3.0))
    frame = pd.DataFrame(x.numpy()).add_prefix("sensor ")
    assert "sensor " in evaluated(Net(), (frame, y)).report("report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ([], "empty"),
        (3, "must be a loader"),
        ("data.csv", "must be a loader"),
        ((np.zeros((5, 16)), np.zeros(4)), r"lengths are \[5, 4\]"),
        ((np.zeros((2, 16)), np.array(["cat", "dog"])), "no numbers.*cat"),
        ([(torch.zeros(16), 0), (torch.zeros(9), 0)], "collate_fn"),
        (DataLoader([]), "nothing to evaluate"),
        ((torch.zeros(4, 16), torch.full((4,), -100)), "nothing to evaluate"),
    ],
)
def test_bad_data_names_its_remedy(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evaluated(Net(), data)


def test_a_misspelt_option_and_what_cannot_pickle_are_named():
    data = rows_at(torch.ones(4))
    with pytest.raises(TypeError, match="no option 'budgett'"):
        evaluated(Net(), data, budgett=1000)
    locked = Net()
    locked.lock = threading.Lock()
    with pytest.raises(TypeError, match="must pickle"):
        evaluated(locked, data, devices=2, accelerator="cpu")


def test_a_mapping_of_columns_needs_no_truth_value_and_no_iteration_over_its_keys():
    class LikeATensorDict(UserDict):
        def __bool__(self):
            raise RuntimeError("It has no truth value.")

        def __iter__(self):
            return iter(self.data["x"])

        def keys(self):
            return self.data.keys()

    x, y = rows_at(torch.full((40,), 1.0))
    options = {"num_inputs": 2, "budget": 3000, "progress_bar": False}
    given = lr.evaluate(Net(), LikeATensorDict(x=x, y=y), UNIT, **options)
    plain = lr.evaluate(Net(), {"x": x, "y": y}, UNIT, **options)
    assert given.rows()["failures"].tolist() == plain.rows()["failures"].tolist()
