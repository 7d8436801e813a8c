"""Whatever a `LightningModule` logs in validation, without noise and under it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from lightning_reliability.engine.kinds.base import unknown_indices
from lightning_reliability.engine.run import Run
from lightning_reliability.noise.base import bind, working_dtype
from lightning_reliability.tensors.randomness import keyed_normal, mixed

# Its draws are apart from those of the measurement.
_STREAM = 2**40


class _Pair(NamedTuple):
    clean: float
    noisy: float


class Metric(_Pair):
    """One value over the whole set. It unpacks as `clean, noisy`.

    Attributes:
        noisy: The mean over the rounds of draws; NaN if it could not be had.
        lower: With `upper`, its 95% interval on these rows. Both are NaN after a single round.
    """

    # These are no fields of the tuple, which programs unpack.
    lower: float = math.nan
    upper: float = math.nan

    @classmethod
    def of(
        cls, clean: float, noisy: float, lower: float = math.nan, upper: float = math.nan
    ) -> Metric:
        metric = cls(clean, noisy)
        metric.lower = lower
        metric.upper = upper
        return metric

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, lower={self.lower!r}, upper={self.upper!r})"


@dataclass
class OwnMetrics:
    """The values by key: `clean`, and `noisy` under each noise.

    Attributes:
        contradictions: By noise, how those values contradict the rule of failure.
    """

    clean: dict[str, float] = field(default_factory=dict)
    noisy: dict[str, dict[str, float]] = field(default_factory=dict)
    contradictions: dict[str, str] = field(default_factory=dict)

    def under(self, noise: str) -> dict[str, Metric]:
        noisy = self.noisy.get(noise, {})
        return {key: Metric(value, noisy.get(key, math.nan)) for key, value in self.clean.items()}


def noisy_step(
    run: Run, noise: str, source: int, number: int, batch: Any, step: Callable[[Any, int], Any]
) -> Any:
    """Run `step` on a noisy copy of the batch, in as many parts as its rows can share one."""
    measured, settings, returned = run.calls[source], run.settings.simulations[noise], None
    if measured.on_inputs:
        raise ValueError("noise goes on what `unpack` computes, which the step does not get")
    worker = run.worker()
    stepping = replace(
        worker, calls={source: replace(measured, caller=step, shortcut=None, guide=None)}
    )
    examples = measured.kind.split(batch, unknown_indices)
    for example in examples:
        example.source = source
    for part, group in enumerate(worker.groups(examples, settings)):
        # What the step returns is not scored.
        simulation = replace(worker.simulation(settings, group), score=None)
        ours, theirs = (
            simulation.perturbed(*each.batch(group, simulation)[:2], None)
            for each in (worker, stepping)
        )
        clean = ours.clean()
        law = bind(simulation.noise, clean)
        seeds = mixed(run.settings.seed, _STREAM, source, number, part, np.arange(len(group)))
        latents = keyed_normal(seeds, law.dim, clean.device)
        noisy = law(latents.to(working_dtype(clean))[:, None])
        returned = theirs(
            noisy.reshape(clean.shape).to(clean.dtype),
            torch.arange(len(group), device=clean.device),
        )
    return returned
