"""The time of an evaluation of boosted trees on a data frame, beside a plain loop's."""

import logging
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import lightning_reliability as lr

TRAINING_ROWS = 5000
NUMBERS = [f"x{number}" for number in range(12)]
NOISY = NUMBERS[:6]
TOWNS = np.array(["north", "south", "east", "west"])
STD = 0.1
RATE = 0.02
# With this estimator every call is a plain draw, as in the loop.
DRAWS_ALONE = {"estimator": lr.MonteCarlo(num_samples=1000), "num_inputs": 1}
# Each job has a name, a number of rows and the options of `evaluate`.
JOBS = (
    ("Plain draws alone", 1000, {**DRAWS_ALONE, "budget": 500_000}),
    ("Plain draws alone", 20_000, {**DRAWS_ALONE, "budget": 2_000_000}),
    ("Plain draws alone", 200_000, {**DRAWS_ALONE, "budget": 2_000_000}),
    ("The default, with its estimates", 1000, {}),
    ("The default, with its estimates", 20_000, {}),
)
HEADER = "| Job | Rows | Calls | Our seconds | The loop's | Ratio |\n|---|--:|--:|--:|--:|--:|"


def table(rows: int, random: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    frame = pd.DataFrame(random.normal(size=(rows, len(NUMBERS))), columns=NUMBERS)
    frame["town"] = random.choice(TOWNS, rows)
    risk = frame[NUMBERS].sum(axis=1) + frame["x0"] * frame["x1"] + (frame["town"] == "north")
    return frame, np.where(risk + random.normal(size=rows) > 0, "yes", "no")


def plain_loop(model: Any, frame: pd.DataFrame, labels: np.ndarray, rounds: int) -> float:
    """Return the error rate of so many noisy copies of the frame, as a user would count it."""
    random = np.random.default_rng(1)
    codes = pd.Categorical(frame["town"], TOWNS).codes
    wrong = 0.0
    for _ in range(rounds):
        noisy = frame.copy()
        noisy[NOISY] += random.normal(0, STD, (len(frame), len(NOISY)))
        noisy["x6"] = noisy["x6"].mask(random.random(len(frame)) < RATE)
        steps = random.integers(1, len(TOWNS), len(frame)) * (random.random(len(frame)) < RATE)
        noisy["town"] = TOWNS[(codes + steps) % len(TOWNS)]
        wrong += (model.predict(noisy) != labels).mean()
    return wrong / rounds


def line(model: Any, job: str, rows: int, options: dict[str, Any]) -> str:
    frame, labels = table(rows, np.random.default_rng(2))
    noises = dict.fromkeys(NOISY, lr.Gaussian(STD))
    noise = lr.Columns({**noises, "x6": lr.Missing(RATE), "town": lr.CategorySwap(RATE)})
    start = time.process_time()
    result = lr.evaluate(model, (frame, labels), noise, progress_bar=False, **options)
    ours = time.process_time() - start

    calls = result.figures()["calls"]
    rounds = round(calls / rows)
    start = time.process_time()
    plain_loop(model, frame, labels, rounds)
    loop = (time.process_time() - start) * calls / (rounds * rows)
    return f"| {job} | {rows:,} | {calls:,.0f} | {ours:.1f} | {loop:.1f} | {ours / loop:.2f} |"


def main() -> None:
    logging.disable(logging.INFO)
    warnings.simplefilter("ignore")
    columns = make_column_transformer((OneHotEncoder(), ["town"]), remainder="passthrough")
    model = make_pipeline(columns, HistGradientBoostingClassifier(random_state=0))
    model.fit(*table(TRAINING_ROWS, np.random.default_rng(0)))
    print(HEADER)
    for job in JOBS:
        print(line(model, *job), flush=True)


if __name__ == "__main__":
    main()
