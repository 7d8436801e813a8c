"""The default on models that give only a label, beside plain and directional sampling."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import openturns as ot
import torch
from scipy import special
from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier

import lightning_reliability as lr

CALLS = 2000
INPUTS = 8
REPEATS = 3
# The noise is this share of each column's standard deviation.
NOISE = 0.25
# A reference is a count of so many plain draws, made so many at a time.
REFERENCE_DRAWS = 1_000_000
CHUNK = 20_000
HEADER = (
    "| Model | log10 p | RMSE | Flagged | Unflagged misses | Plain sampling's RMSE "
    "| Directional sampling's RMSE |\n|---|--:|--:|--:|--:|--:|--:|"
)

Predict = Callable[[np.ndarray], np.ndarray]


class Case(NamedTuple):
    """A model under unit normal noise, with some inputs and the interval of each one's log10 p."""

    predict: Predict
    x: np.ndarray
    y: np.ndarray
    truth: np.ndarray
    margin: np.ndarray


def exact_case(predict: Predict, x: np.ndarray, truth: np.ndarray) -> Case:
    return Case(predict, x, np.zeros(len(x), int), truth, np.zeros(len(x)))


def plane(values: int) -> Case:
    distances = np.linspace(3.5, 7, INPUTS)
    x = -distances[:, None] * np.ones(values) / math.sqrt(values)
    return exact_case(lambda x: (x.sum(1) > 0).astype(int), x, np.log10(special.ndtr(-distances)))


def stumps() -> Case:
    distances = np.linspace(1.6, 2.6, INPUTS)
    truth = np.log10(special.bdtrc(4, 9, special.ndtr(-distances)))
    x = -distances[:, None] * np.ones(9)
    return exact_case(lambda x: ((x > 0).sum(1) >= 5).astype(int), x, truth)


def ensemble(model: RandomForestClassifier | GradientBoostingClassifier) -> Case:
    """Fit a model to the breast cancer table, and take rows that a long plain run can measure."""
    x, y = load_breast_cancer(return_X_y=True)
    x = (x - x.mean(0)) / x.std(0) / NOISE
    model.fit(x[::2], y[::2])
    random = np.random.default_rng(0)

    def hits(row: int, draws: int) -> int:
        chunks = (random.standard_normal((CHUNK, x.shape[1])) for _ in range(draws // CHUNK))
        return sum(int((model.predict(x[row] + chunk) != y[row]).sum()) for chunk in chunks)

    # The rows are chosen by draws of their own, so that the choice does not bias the reference.
    held_out = range(1, len(x), 2)
    rare_rows = (row for row in held_out if 1 <= hits(row, CHUNK) <= 8)
    rows = [row for row, _ in zip(rare_rows, range(INPUTS), strict=False)]
    counts = np.array([max(hits(row, REFERENCE_DRAWS), 1) for row in rows])
    margin = 2 / np.sqrt(counts) / math.log(10)
    return Case(model.predict, x[rows], y[rows], np.log10(counts / REFERENCE_DRAWS), margin)


def directional_sampling(predict: Predict, x: np.ndarray, y: int) -> float:
    """Return log10 p by OpenTURNS. Without a failure it is the bound of as many plain draws."""
    calls = 0

    def fails(latents: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += len(latents)
        return np.where(predict(x + np.asarray(latents)) != y, 1.0, -1.0)[:, None]

    function = ot.PythonFunction(len(x), 1, func_sample=fails)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(len(x))))
    # One bisection finds the root on each line, within a hundredth of a standard deviation.
    roots = ot.RiskyAndFast(ot.Bisection(0.01, 0.0, 0.0, 20), 12.0)
    algorithm = ot.DirectionalSampling(
        ot.ThresholdEvent(output, ot.Greater(), 0.0), roots, ot.RandomDirection()
    )
    algorithm.setMaximumOuterSampling(CALLS)
    algorithm.setMaximumCoefficientOfVariation(0.0)
    algorithm.setStopCallback(lambda: calls >= CALLS)
    algorithm.run()
    return math.log10(algorithm.getResult().getProbabilityEstimate() or 3.7 / CALLS)


def row(name: str, case: Case) -> str:
    def run(estimator: lr.Estimator) -> lr.Estimate:
        x = torch.tensor(case.x).repeat(REPEATS, 1)
        y = torch.tensor(case.y).repeat(REPEATS)
        return lr.failure_probability(
            lambda x: case.predict(x.numpy()), x, y, noise=lr.Gaussian(1.0), estimator=estimator
        )

    truth = np.tile(case.truth, REPEATS)
    margin = np.tile(case.margin, REPEATS)
    ours = run(lr.Auto(max_calls=CALLS))
    plain = run(lr.MonteCarlo(max_calls=CALLS))
    directional = [
        directional_sampling(case.predict, x, y) for x, y in zip(case.x, case.y, strict=True)
    ]
    errors = [ours.log10_p.numpy() - truth, plain.log10_p.numpy() - truth, directional - case.truth]
    our_rmse, plain_rmse, directional_rmse = (np.sqrt(np.mean(error**2)) for error in errors)

    flagged = np.array([status == "unreliable" for status in ours.status])
    too_low = ours.log10_upper.numpy() < truth - margin
    too_high = ours.log10_lower.numpy() > truth + margin
    misses = ((too_low | too_high) & ~flagged).sum()
    return (
        f"| {name} | {truth.max():.1f} to {truth.min():.1f} | {our_rmse:.2f} | {flagged.sum()} "
        f"| {misses} | {plain_rmse:.2f} | {directional_rmse:.2f} |"
    )


def rows() -> Iterator[str]:
    ot.RandomGenerator.SetSeed(0)
    for values in (4, 16, 64):
        yield row(f"A plane in {values} values", plane(values))
    yield row("Five of nine stumps", stumps())
    yield row("Boosted trees", ensemble(GradientBoostingClassifier(random_state=0)))
    yield row("A random forest", ensemble(RandomForestClassifier(25, random_state=0)))


if __name__ == "__main__":
    print(HEADER)
    for line in rows():
        print(line, flush=True)
