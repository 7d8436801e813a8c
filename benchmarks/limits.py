"""The default on problems that are built to mislead it, each with an exact answer."""

import math
import warnings
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from scipy import integrate, stats
from sklearn.datasets import load_breast_cancer
from sklearn.ensemble import GradientBoostingClassifier
from torch import Tensor

import lightning_reliability as lr

RUNS = 100
UNIT_NOISE = lr.Gaussian(1.0)
HEADER = (
    "| Problem | Calls | log10 p | Flagged | Mean error | Misses | Silent misses |\n"
    "|---|--:|--:|--:|--:|--:|--:|"
)


class Trial(NamedTuple):
    """The results of all runs on one problem, and the exact p of each run or of them all."""

    results: list[lr.Estimate]
    p: float | np.ndarray


def estimated(
    score: Callable[[Tensor], Tensor],
    values: int,
    calls: int,
    *,
    noise: lr.Noise = UNIT_NOISE,
    runs: int = RUNS,
    seed: int = 0,
) -> lr.Estimate:
    """Estimate copies of an input of zeros, each from draws of its own."""
    return lr.failure_probability(
        lambda x: x,
        torch.zeros(runs, values),
        noise=noise,
        score=lambda outputs, _: score(outputs),
        estimator=lr.Auto(max_calls=calls),
        seed=seed,
    )


def late_cliff(calls: int) -> Trial:
    """The nearest of four cliffs is also the steepest, so the score hardly leads to it."""
    distances = torch.tensor([4.0, 4.8, 4.8, 4.8])
    steepness = torch.tensor([2.5, 1.0, 1.0, 1.0])

    def score(x: Tensor) -> Tensor:
        return (steepness * (x[:, :4] - distances)).amax(1).expm1()

    return Trial([estimated(score, 50, calls)], 1 - stats.norm.cdf(distances).prod())


def island(calls: int) -> Trial:
    """A ball fails, under a score in the shape of a bell."""
    values, center, squared_radius, width = 8, 1.0, 1.0, 4.0

    def score(x: Tensor) -> Tensor:
        squared_distance = (x[:, :values] - center).square().sum(1)
        return (-squared_distance / width).exp() - math.exp(-squared_radius / width)

    p = stats.ncx2.cdf(squared_radius, values, values * center**2)
    return Trial([estimated(score, 20, calls)], p)


def many_ways_over_a_cliff(calls: int) -> Trial:
    """One value leads to the cliff, and any of 20 others brings it nearer."""
    distance, helpers, pull = 5.3, 20, 0.1

    def score(x: Tensor) -> Tensor:
        squares = x[:, 1 : helpers + 1].square().sum(1)
        return (x[:, 0] + pull * (squares - helpers) - distance).div(1.5).tanh()

    def density(squares: float) -> float:
        nearer = distance - pull * (squares - helpers)
        return float(stats.chi2.pdf(squares, helpers) * stats.norm.sf(nearer))

    p = integrate.quad(density, 0, 300, points=[20, 40, 80], epsabs=0)[0]
    return Trial([estimated(score, 210, calls)], p)


def deep_plane_without_gradients(calls: int) -> Trial:
    distance, values = 7.5, 100

    def score(x: Tensor) -> Tensor:
        return x.detach().sum(1) / math.sqrt(values) - distance

    return Trial([estimated(score, values, calls)], stats.norm.sf(distance))


def rare_impulses(calls: int) -> Trial:
    """The score adds up the weights of the values that are hit. A few weigh most."""
    values, rate, threshold = 400, 0.01, 150
    weights = (60 / torch.arange(1, values + 1) ** 0.7).round()
    law = np.ones(1)
    for weight in weights.long().tolist():
        law = np.pad(law * (1 - rate), (0, weight)) + np.pad(law * rate, (weight, 0))

    def score(x: Tensor) -> Tensor:
        return x @ weights - threshold + 0.5

    result = estimated(score, values, calls, noise=lr.Missing(rate, 1.0))
    return Trial([result], law[threshold:].sum())


def cuts_of(model: GradientBoostingClassifier, column: int) -> np.ndarray:
    """Return where the trees cut a column, in rising order."""
    trees = [estimator.tree_ for estimator in model.estimators_[:, 0]]
    return np.unique(np.concatenate([tree.threshold[tree.feature == column] for tree in trees]))


def chances_between(cuts: np.ndarray) -> np.ndarray:
    """Return the standard normal chance of each stretch that the `cuts` leave, far ones too."""
    edges = np.concatenate([[-np.inf], cuts, [np.inf]])
    return np.where(edges[1:] < 0, np.diff(stats.norm.cdf(edges)), -np.diff(stats.norm.sf(edges)))


def slivers(calls: int) -> Trial:
    """Five models of boosted trees, each on four other columns of a table."""
    x, y = load_breast_cancer(return_X_y=True)
    # The noise is a tenth of each column's standard deviation.
    tables = np.split(10 * stats.zscore(x[:, :20]), 5, axis=1)
    results, p = zip(
        *(on_boosted_trees(table, y, calls, RUNS // 5) for table in tables), strict=True
    )
    return Trial(list(results), np.concatenate(p))


def on_boosted_trees(
    x: np.ndarray, y: np.ndarray, calls: int, runs: int
) -> tuple[lr.Estimate, np.ndarray]:
    """Estimate rows that rarely fail. The trees' cuts make a grid, whose cells give the exact p."""
    model = GradientBoostingClassifier(n_estimators=30, random_state=0).fit(x[::2], y[::2])
    cuts = [cuts_of(model, column) for column in range(x.shape[1])]
    edges = [np.concatenate([[cut[0] - 1], cut, [cut[-1] + 1]]) for cut in cuts]
    centers = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges), indexing="ij")
    labels = model.predict(np.stack(centers, -1).reshape(-1, x.shape[1]))

    def exact_p(row: int) -> float:
        by_column = [chances_between(cut - value) for cut, value in zip(cuts, x[row], strict=True)]
        return float(reduce(np.multiply.outer, by_column).ravel()[labels != y[row]].sum())

    p = {row: exact_p(row) for row in range(1, len(x), 2)}
    rows = np.resize([row for row in p if 1e-15 < p[row] < 1e-4], runs)
    result = lr.failure_probability(
        lambda noisy: model.predict(noisy.numpy()),
        torch.tensor(x[rows]),
        torch.tensor(y[rows]),
        noise=UNIT_NOISE,
        estimator=lr.Auto(max_calls=calls),
    )
    return result, np.array([p[row] for row in rows])


def several_gaps(calls: int) -> Trial:
    """A model gives only its label, and each of six gaps brings failure nearer."""
    distance, gaps, rate, effect = 9.0, 6, 0.02, 2.0

    def label(x: Tensor) -> Tensor:
        return (x[:, 0] + effect * x[:, 1:].sum(1) >= distance).long()

    noise = lr.Columns({0: UNIT_NOISE, tuple(range(1, gaps + 1)): lr.Missing(rate, 1.0)})
    result = lr.failure_probability(
        label, torch.zeros(RUNS, gaps + 1), noise=noise, estimator=lr.Auto(max_calls=calls)
    )
    counts = np.arange(gaps + 1)
    p = stats.binom.pmf(counts, gaps, rate) @ stats.norm.sf(distance - effect * counts)
    return Trial([result], p)


def rare_randomness(calls: int) -> Trial:
    """A model errs at random. A run has one input, since the check for that pools all of them."""
    p = 0.01
    random = np.random.default_rng(0)

    def score(x: Tensor) -> Tensor:
        errs = torch.from_numpy(random.random(len(x)) < p)
        return x.mean(1) - 2 + 4 * errs

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lr.ReliabilityWarning)
        return Trial([estimated(score, 16, calls, runs=1, seed=seed) for seed in range(RUNS)], p)


# Each problem has the calls that one run may take.
PROBLEMS = {
    "A late cliff": (late_cliff, 800),
    "An island": (island, 800),
    "Many ways over one cliff": (many_ways_over_a_cliff, 800),
    "A deep plane without gradients": (deep_plane_without_gradients, 2000),
    "Rare impulses": (rare_impulses, 800),
    "Slivers in boosted trees": (slivers, 2000),
    "Several gaps, by labels": (several_gaps, 2000),
    "Rare randomness": (rare_randomness, 800),
}


def table_row(name: str, calls: int, trial: Trial) -> str:
    """Count the unflagged results that miss their interval. A silent miss is over a decade off."""

    def column(field: str) -> np.ndarray:
        return np.concatenate([getattr(result, field) for result in trial.results])

    truth = np.log10(trial.p)
    error = column("log10_p") - truth
    is_unflagged = column("status") != "unreliable"
    misses = is_unflagged & ((truth < column("log10_lower")) | (truth > column("log10_upper")))
    depth = f"{truth.max():.1f} to {truth.min():.1f}" if truth.ndim else f"{truth:.1f}"
    mean_error = f"{error[is_unflagged].mean():.2f}" if is_unflagged.any() else ""
    return (
        f"| {name} | {calls:,} | {depth} | {(~is_unflagged).sum()} | {mean_error} "
        f"| {misses.sum()} | {(misses & (np.abs(error) > 1)).sum()} |"
    )


if __name__ == "__main__":
    print(HEADER)
    for name, (problem, calls) in PROBLEMS.items():
        print(table_row(name, calls, problem(calls)), flush=True)
