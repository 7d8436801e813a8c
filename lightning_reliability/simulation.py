"""Checked settings, run on a model: what the functions, the metric and the monitor share."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.errors import warn
from lightning_reliability.estimate import Estimate, unknown
from lightning_reliability.estimators import resolve
from lightning_reliability.estimators.base import Estimator, check, run
from lightning_reliability.model.checks import check_data, check_settings
from lightning_reliability.model.meter import Meter
from lightning_reliability.model.notes import Notes
from lightning_reliability.model.preparation import build_problem
from lightning_reliability.model.problem import Problem
from lightning_reliability.model.runner import Model
from lightning_reliability.model.state import autocast_dtype, evaluating
from lightning_reliability.noise.base import Noise, check_noise
from lightning_reliability.sampling.allowance import Budget, within
from lightning_reliability.sampling.outcome import to_estimate
from lightning_reliability.sampling.sketch import sketch
from lightning_reliability.scores import Score
from lightning_reliability.tensors.randomness import derive_seed


@dataclass(frozen=True)
class Simulation:
    """Checked settings, ready to be run on any model and inputs."""

    noise: Noise
    estimator: Estimator
    score: Score | None
    p_min: float
    batch_size: int | None

    @classmethod
    def of(
        cls,
        noise: Noise,
        estimator: str | Estimator,
        score: Score | None,
        p_min: float,
        batch_size: int | None,
        seed: int,
    ) -> Simulation:
        check_noise(noise)
        check_settings(score, p_min, batch_size, seed)
        return cls(noise, resolve(estimator), score, float(p_min), batch_size)

    @contextmanager
    def prepared(
        self,
        model: Model,
        inputs: Tensor,
        targets: Tensor | None,
        seed: int,
        factor: Tensor | None = None,
        meter: Meter | None = None,
        gradients: bool | None = None,
    ) -> Iterator[Problem]:
        """The problem of one or more inputs, once every check has passed.

        Where `gradients` says whether the model gives any, the trial run is left out.
        """
        check_data(model, inputs, targets)
        autocast = autocast_dtype(inputs.device)
        with evaluating(model, inputs.device):
            problem = build_problem(
                model,
                inputs,
                targets,
                noise=self.noise,
                score=self.score,
                p_min=self.p_min,
                batch_size=self.batch_size,
                seed=seed,
                autocast=autocast,
                meter=meter or Meter(),
                factor=factor,
                gradients=gradients,
            )
            check(self.estimator, problem)
            yield problem

    def run(
        self,
        model: Model,
        inputs: Tensor,
        targets: Tensor | None,
        seed: int,
        *,
        factor: Tensor | None = None,
        only: Tensor | None = None,
        notes: Notes | None = None,
        meter: Meter | None = None,
        budget: Budget | None = None,
    ) -> Estimate:
        """Estimate every input.

        Args:
            factor: Each input's multiple of the noise.
            only: The positions of the inputs to estimate, if not all.
            notes: Where an estimator keeps what speeds up its next run on the same inputs.
            meter: Counts the calls as they are made.
            budget: What the inputs may cost together.
        """
        if isinstance(inputs, Tensor) and inputs.shape[:1] == (0,):
            check_data(model, inputs, targets)
            return unknown(inputs, self.p_min, "")
        with self.prepared(model, inputs, targets, seed, factor, meter) as problem:
            problem.runner.notes = Notes() if notes is None else notes
            problem = problem if only is None else problem.take(only.to(problem.index.device))
            outcome = run(self.estimator, within(problem, budget))
            if problem.runner.saw_non_finite:
                warn(
                    "The model or the score gave NaN or infinite values. Each counts as a failure."
                )
            return to_estimate(outcome, problem, self.p_min)

    def sketch(
        self,
        model: Model,
        inputs: Tensor,
        targets: Tensor | None,
        seeds: Sequence[int],
        *,
        gradients: bool,
        meter: Meter,
    ) -> Tensor:
        """A rough log10 p for each input, on the CPU."""
        with self.prepared(model, inputs, targets, 0, None, meter, gradients) as problem:
            return sketch(problem, seeds)[0].cpu() / math.log(10)


def stream_seed(seed: int, batch: int = 0) -> int:
    """The seed of this rank's `batch`-th batch. The first of rank 0 is `seed` itself."""
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    rank = torch.distributed.get_rank() if distributed else 0
    return derive_seed(seed, rank, batch) if rank or batch else seed
