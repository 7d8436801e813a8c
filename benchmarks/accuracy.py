"""Error against calls and time, for the main estimators."""

import time
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib import pyplot
from torch import Tensor

import lightning_reliability as lr
from benchmarks.networks import Case

METHODS: dict[str, lr.Estimator] = {
    "auto, 800 calls": lr.Auto(max_calls=800),
    "auto": lr.Auto(),
    "annealed-tilt": lr.AnnealedTilt(),
    "smc": lr.TemperedSMC(num_particles=32),
    "ams": lr.AMS(num_particles=32),
    "last-particle": lr.LastParticle(num_particles=16),
    "form": lr.FORM(),
}


class Result(NamedTuple):
    """Means over inputs and seeds. A silent miss is unflagged, uncovered and a decade off."""

    method: str
    calls: float
    seconds: float
    rmse: float
    flagged: float
    silent: float

    def __str__(self) -> str:
        return (
            f"| {self.method} | {self.calls:,.0f} | {1000 * self.seconds:,.0f} | {self.rmse:.2f} "
            f"| {self.flagged:.0%} | {self.silent:.0%} |"
        )


HEADER = "| Method | Calls | ms | RMSE | Flagged | Silent misses |\n|---|--:|--:|--:|--:|--:|"


def measure(case: Case, truth: Tensor, method: str, estimator: lr.Estimator, seeds: int) -> Result:
    start = time.perf_counter()
    runs = [case.estimate(estimator, seed) for seed in range(seeds)]
    seconds = (time.perf_counter() - start) / seeds / len(truth)
    error = torch.cat([run.log10_p - truth for run in runs])
    outside = torch.cat([(truth < run.log10_lower) | (truth > run.log10_upper) for run in runs])
    flagged = torch.tensor([status == "unreliable" for run in runs for status in run.status])
    calls, silent = torch.cat([run.calls for run in runs]), (error.abs() > 1) & outside & ~flagged
    means = (float(values.double().mean()) for values in (calls, error.square(), flagged, silent))
    calls_mean, square, flagged_share, silent_share = means
    return Result(method, calls_mean, seconds, square**0.5, flagged_share, silent_share)


def plot(results: dict[str, list[Result]], path: Path) -> None:
    figure, axes = pyplot.subplots(
        1, len(results), figsize=(11, 3.6), sharey=True, squeeze=False, layout="constrained"
    )
    names = list(dict.fromkeys(row.method for rows in results.values() for row in rows))
    for (network, rows), ax in zip(results.items(), axes[0], strict=True):
        for row in rows:
            number = names.index(row.method)
            marker = "o" if row.method.startswith("auto") else "s"
            ax.loglog(row.calls, row.rmse, f"C{number}{marker}", label=row.method)
        ax.set(title=network, xlabel="calls an input")
        ax.grid(alpha=0.3)
    axes[0, 0].set(ylabel="RMSE in decades")
    marks = {line.get_label(): line for ax in axes[0] for line in ax.lines}
    figure.legend(marks.values(), marks.keys(), loc="outside right center")
    figure.savefig(path)
