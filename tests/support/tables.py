"""A data frame with every kind of column, and a pipeline whose every probability is known."""

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import lightning_reliability as lr

TOWNS = ["east", "north", "south"]


def people(count=300):
    """Return a frame with gaps in most kinds of column."""
    every = np.arange(count)
    return pd.DataFrame(
        {
            "visited": pd.date_range("2020-01-01", periods=count, tz="UTC"),
            "fever": 37.0 + every * 1e-9,
            "weight": np.where(every % 7, 50 + every / 10, np.nan).astype("float32"),
            "age": (20 + every % 60).astype("uint8"),
            "children": pd.array(np.where(every % 5, every % 4, None), dtype="Int64"),
            "town": np.where(every == 0, "east", np.where(every == 1, "north", "south")),
            "note": pd.Series(np.where(every % 3, "seen", None), dtype=object),
            "plan": pd.Categorical(np.where(every % 2, "b", "a"), ["b", "a", "c"], ordered=True),
            "smokes": every % 2 == 0,
            "passport": 2**60 + every,
            "tags": [[number] for number in every],
        }
    ).set_axis(1000 - every)


def clinic(frame, imputes=True):
    """Return a pipeline that says "ill" above 38 degrees, or above 37.5 in the north."""
    numbers = SimpleImputer() if imputes else "passthrough"
    columns = make_column_transformer((numbers, ["fever"]), (OneHotEncoder(), ["town"]))
    labels = np.where(np.arange(len(frame)) % 2, "well", "ill")
    pipeline = make_pipeline(columns, LogisticRegression()).fit(frame, labels)
    pipeline[-1].coef_[:] = [-2, 0, -1, 0]
    pipeline[-1].intercept_[:] = 76
    return pipeline


def all_well(frame):
    return frame, pd.Series("well", frame.index)


def measured(model, data, noise, **options):
    defaults = {"progress_bar": False, "num_inputs": 4, "budget": 60_000}
    return lr.evaluate(model, data, noise, **defaults | options)


def assert_rate(result, truth):
    """Assert that the error rate is within twice its interval's half width of the truth."""
    figures = result.figures()
    width = figures["population_error_rate_upper"] - figures["population_error_rate_lower"]
    assert width < truth / 2
    assert abs(figures["population_error_rate"] - truth) <= width
    assert not figures.get("unmeasured_rows")
