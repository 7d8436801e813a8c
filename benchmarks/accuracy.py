"""Error against calls and against time, for every estimator."""

import time
from pathlib import Path
from typing import NamedTuple

import torch
from matplotlib import pyplot
from torch import Tensor

import lightning_reliability as lr
from benchmarks.networks import Case

# Each method at one or more budgets, the cheapest first.
SETTINGS: dict[str, list[lr.Estimator]] = {
    "auto": [lr.Auto()],
    "annealed-tilt": [lr.AnnealedTilt(tolerance=0.4), lr.AnnealedTilt(tolerance=0.07)],
    "adv-is": [lr.AdversarialIS(num_samples=1000), lr.AdversarialIS()],
    "ams": [lr.AMS(num_particles=32), lr.AMS(num_particles=128, mcmc_steps=30)],
    "last-particle": [lr.LastParticle(num_particles=16), lr.LastParticle(num_particles=48)],
    "smc": [lr.TemperedSMC(num_particles=32), lr.TemperedSMC(num_particles=96)],
    "smc, mala": [lr.TemperedSMC(kernel="mala", num_particles=32)],
    "smc, random-walk": [lr.TemperedSMC(kernel="random-walk", num_particles=64)],
    "line-sampling": [lr.LineSampling(num_lines=100), lr.LineSampling()],
    "cross-entropy": [lr.CrossEntropyIS()],
    "pi-mais": [lr.PIMAIS(iterations=10)],
    "monte-carlo": [lr.MonteCarlo()],
    "form": [lr.FORM()],
    "sorm": [lr.SORM()],
    "fosm": [lr.FOSM()],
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
        len(results),
        2,
        figsize=(11, 3.8 * len(results)),
        sharey=True,
        squeeze=False,
        layout="constrained",
    )
    for (network, rows), pair in zip(results.items(), axes, strict=True):
        for cost, ax in zip(("calls", "seconds"), pair, strict=True):
            for number, method in enumerate(dict.fromkeys(row.method for row in rows)):
                points = [(getattr(row, cost), row.rmse) for row in rows if row.method == method]
                style = f"C{number % 10}{'os'[number // 10]}-"
                ax.loglog(*zip(*points, strict=True), style, label=method)
            ax.set(title=network, xlabel=f"{cost} an input")
            ax.grid(alpha=0.3)
        pair[0].set(ylabel="RMSE in decades")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path)
