"""Whatever a `LightningModule` logs in validation, without noise and under it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.engine.kinds.base import unknown_indices
from lightning_reliability.engine.kinds.example import assign_sources
from lightning_reliability.engine.run import Run
from lightning_reliability.noise.base import Noise, bind, working_dtype
from lightning_reliability.tensors.randomness import hash64, keyed_normal

# This goes into the seeds of the noisy batches, to set their draws apart from the measurement's.
_STREAM = 2**40


class _CleanAndNoisy(NamedTuple):
    clean: float
    noisy: float


class Metric(_CleanAndNoisy):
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
        """Build a metric with its interval."""
        metric = cls(clean, noisy)
        metric.lower = lower
        metric.upper = upper
        return metric

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, lower={self.lower!r}, upper={self.upper!r})"


@dataclass(frozen=True)
class LoggedMetrics:
    """What a module has logged so far, by key: `clean`, and `noisy` under each noise.

    Attributes:
        contradictions: By noise, how those values contradict the rule of failure.
    """

    clean: dict[str, float] = field(default_factory=dict)
    noisy: dict[str, dict[str, float]] = field(default_factory=dict)
    contradictions: dict[str, str] = field(default_factory=dict)

    def with_noisy(self, noise: str, logged: dict[str, float]) -> LoggedMetrics:
        """Return a copy that also has the values logged under this noise."""
        return replace(self, noisy={**self.noisy, noise: logged})

    def with_contradiction(self, noise: str, contradiction: str) -> LoggedMetrics:
        """Return a copy that also says how the values under this noise contradict the rule."""
        return replace(self, contradictions={**self.contradictions, noise: contradiction})

    def pairs_under(self, noise: str) -> dict[str, tuple[float, float]]:
        """Return each key's clean and noisy value. One that was not logged under noise is NaN."""
        noisy = self.noisy[noise]
        return {key: (clean, noisy.get(key, math.nan)) for key, clean in self.clean.items()}


def noisy_step(
    run: Run, noise: str, source: int, number: int, batch: Any, step: Callable[[Any, int], Any]
) -> Any:
    """Run `step` on a noisy copy of the batch, in as many parts as its rows can share one.

    Args:
        source: The number of the batch's loader.
        number: The number of the batch in that loader.

    Returns:
        What the step returned for the last part.
    """
    call = run.call_by_loader[source]
    if call.on_inputs:
        raise ValueError("noise goes on what `unpack` computes, which the step does not get")
    of_the_noise = run.settings.simulations[noise]
    worker = run.worker()
    step_call = replace(call, caller=step, shortcut=None, guide=None)
    step_worker = replace(worker, call_by_loader={source: step_call})
    examples = call.kind.split(batch, unknown_indices)
    groups = [example.group for example in examples]
    assign_sources(examples, source, groups, [example.labelled for example in examples])

    returned = None
    for part, group in enumerate(worker.groups(examples, of_the_noise)):
        # What the step returns is not scored.
        simulation = replace(worker.simulation_for(of_the_noise, group), score=None)
        perturbed_model = simulation.perturbed(*worker.batch(group, simulation)[:2], None)
        perturbed_step = simulation.perturbed(*step_worker.batch(group, simulation)[:2], None)
        seeds = hash64(run.settings.seed, _STREAM, source, number, part, np.arange(len(group)))
        noisy = _one_draw(
            perturbed_model.noise_for(simulation.noise), perturbed_model.clean(), seeds
        )
        returned = perturbed_step(noisy, torch.arange(len(group), device=noisy.device))
    return returned


def _one_draw(noise: Noise, clean: Tensor, seeds: np.ndarray) -> Tensor:
    """Return a noisy copy of each row, drawn from that row's own seed."""
    law = bind(noise, clean)
    latents = keyed_normal(seeds, law.dim, clean.device)
    noisy = law(latents.to(working_dtype(clean))[:, None])
    return noisy.reshape(clean.shape).to(clean.dtype)
