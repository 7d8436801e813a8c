"""`failure_probability` and `certify`: validate, build the problem, run."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from lightning_reliability.errors import check_between, warn
from lightning_reliability.estimate import Certificate, Estimate, unknown
from lightning_reliability.estimators import resolve
from lightning_reliability.estimators.base import Estimator, run
from lightning_reliability.estimators.last_particle import LastParticleTest
from lightning_reliability.estimators.outcome import to_estimate
from lightning_reliability.model_state import autocast_dtype, evaluating
from lightning_reliability.noise.base import Noise, check_noise
from lightning_reliability.preparation import build_problem, check_data, check_settings
from lightning_reliability.problem import Problem
from lightning_reliability.scores import Score

Model = Callable[[Tensor], Any]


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
    ) -> Iterator[Problem]:
        """The problem of one or more inputs, once every check has passed."""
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
                factor=factor,
            )
            self.estimator._check(problem)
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
        notes: dict[str, Any] | None = None,
        on_calls: Callable[[int], None] | None = None,
    ) -> Estimate:
        """Estimate every input.

        Args:
            factor: Each input's multiple of the noise.
            only: The positions of the inputs to estimate, if not all.
            notes: Where an estimator keeps what speeds up its next run on the same inputs.
            on_calls: Told of the rows in each model call.
        """
        if isinstance(inputs, Tensor) and inputs.shape[:1] == (0,):
            check_data(model, inputs, targets)
            return unknown(inputs, self.p_min, "")
        with self.prepared(model, inputs, targets, seed, factor) as problem:
            problem.runner.notes = {} if notes is None else notes
            problem.runner.on_calls = on_calls
            problem = problem if only is None else problem.take(only.to(problem.index.device))
            outcome = run(self.estimator, problem)
            if problem.runner.saw_non_finite:
                warn(
                    "The model or the score gave NaN or infinite values. Each counts as a failure."
                )
            return to_estimate(outcome, problem, self.p_min)


def failure_probability(
    model: Model,
    inputs: Tensor,
    targets: Tensor | None = None,
    *,
    noise: Noise,
    estimator: str | Estimator = "auto",
    score: Score | None = None,
    p_min: float = 1e-30,
    batch_size: int | None = None,
    seed: int = 0,
) -> Estimate:
    """Estimate, for each input, the probability that noise makes the model fail.

    Args:
        model: Any callable on a batch. A module runs in eval mode and is left as found.
        inputs: [inputs, ...], floating point, on the model's device.
        targets: One row an input. None means the clean prediction with the default score, and
            reaches a custom score as None.
        noise: The noise model.
        estimator: A name or an instance.
        score: `score(outputs, targets)` gives [rows] or [rows, modes]; zero or more in any column
            is a failure. The default is misclassification.
        p_min: The floor: smaller probabilities are not resolved.
        batch_size: The most rows in one model call. It halves when memory runs out.
        seed: Of the private generator.

    >>> import torch
    >>> from lightning_reliability import Gaussian
    >>> logit = lambda x: 6 - x.sum(1) / 10
    >>> estimate = failure_probability(logit, torch.zeros(1, 100), noise=Gaussian(1.0))
    >>> round(estimate.log10_p.item()), estimate.status
    (-9, ['ok'])
    """
    simulation = Simulation.of(noise, estimator, score, p_min, batch_size, seed)
    return simulation.run(model, inputs, targets, seed)


def certify(
    model: Model,
    inputs: Tensor,
    targets: Tensor | None = None,
    *,
    noise: Noise,
    p_critical: float,
    alpha: float = 0.01,
    num_particles: int = 32,
    mcmc_steps: int = 40,
    max_calls: int = 100_000_000,
    score: Score | None = None,
    batch_size: int | None = None,
    seed: int = 0,
) -> Certificate:
    """Test, for each input, whether the failure probability is below `p_critical`.

    If the Markov chains mix, an input with p >= `p_critical` is certified with probability at most
    `alpha`. Where they are seen not to, it is not certified. `num_particles`, `mcmc_steps` and
    `max_calls` are those of `LastParticle`; the rest is as in `failure_probability`.
    """
    check_between("p_critical", p_critical, 0, 1)
    check_between("alpha", alpha, 0, 1)
    test = LastParticleTest(
        num_particles=num_particles, mcmc_steps=mcmc_steps, max_calls=max_calls, alpha=alpha
    )
    simulation = Simulation.of(noise, test, score, p_critical, batch_size, seed)
    estimate = simulation.run(model, inputs, targets, seed)
    certified = estimate.diagnostics.get("certified", estimate.found) == 1
    log10_p = estimate.log10_p.masked_fill(certified, math.log10(p_critical))
    return Certificate(certified, log10_p, estimate.calls, estimate.reasons)
