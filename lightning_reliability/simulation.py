"""Checked settings, run on a model: what the functions, the metric and the monitor share."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.errors import warn
from lightning_reliability.estimate import Estimate, unknown
from lightning_reliability.estimators import resolve
from lightning_reliability.estimators.base import Estimator, check, run_and_check
from lightning_reliability.methods.sampling.allowance import within
from lightning_reliability.methods.sampling.outcome import to_estimate
from lightning_reliability.model.checks import (
    check_pair,
    check_place,
    check_settings,
    check_targets,
)
from lightning_reliability.model.inputs import Arguments, Inputs, Key
from lightning_reliability.model.observed import observed
from lightning_reliability.model.perturbed import (
    CallScheduler,
    Model,
    PerturbedInput,
    PerturbedLayer,
    PerturbedModel,
)
from lightning_reliability.model.perturbed_text import perturbed_text
from lightning_reliability.model.precision import autocast_dtype
from lightning_reliability.model.preparation import Context, build_problem
from lightning_reliability.model.problem import Problem
from lightning_reliability.model.runner import Pass, Runner
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.safeguards import MEASURING
from lightning_reliability.noise.base import Noise, check_noise, unscaled
from lightning_reliability.noise.text import Typos
from lightning_reliability.scores.base import Score
from lightning_reliability.scores.words import WordErrors
from lightning_reliability.tensors.randomness import derive_seed
from lightning_reliability.tensors.strings import as_targets


@dataclass(frozen=True)
class Simulation:
    """Checked settings, ready to be run on any model and inputs.

    Attributes:
        scheduler: What runs each model call, if processes must make theirs together.
    """

    noise: Noise
    estimator: Estimator
    score: Score | None
    p_min: float
    batch_size: int | None
    perturb: Key | None = None
    perturb_at: str | None = None
    scheduler: CallScheduler | None = None

    @classmethod
    def of(
        cls,
        noise: Noise,
        estimator: str | Estimator,
        score: Score | None,
        p_min: float,
        batch_size: int | None,
        seed: int,
        perturb: Key | None = None,
        perturb_at: str | None = None,
    ) -> Simulation:
        check_noise(noise)
        check_settings(score, p_min, batch_size, seed)
        check_place(perturb, perturb_at)
        check_pair(noise, score)
        return cls(noise, resolve(estimator), score, float(p_min), batch_size, perturb, perturb_at)

    def perturbed(self, model: Model, inputs: Inputs, targets: Tensor | None) -> PerturbedModel:
        check_pair(self.noise, self.score)
        if not callable(model):
            raise TypeError(f"`model` must be callable on a batch, got a {type(model).__name__}.")
        perturbed = self._placed(model, Arguments.of(inputs), targets)
        check_targets(targets, len(perturbed.arguments), self.score)
        return perturbed

    def _placed(self, model: Model, arguments: Arguments, targets: Tensor | None) -> PerturbedModel:
        typos = unscaled(self.noise)
        if self.perturb_at is not None:
            if isinstance(typos, Typos):
                raise ValueError("Typos change the text itself. Leave `perturb_at` out.")
            return PerturbedLayer.of(model, arguments, self.perturb_at, self.scheduler)
        key = arguments.place_of(self.noise, self.perturb)
        if not isinstance(typos, Typos) or not len(arguments):
            return PerturbedInput(model, arguments, self.scheduler, key)
        return perturbed_text(model, arguments, self.scheduler, key, typos, self.score, targets)

    @contextmanager
    def prepared(
        self, perturbed: PerturbedModel, targets: Tensor | None, seed: int, context: Context
    ) -> Iterator[Problem]:
        """The problem of one or more inputs, once every check has passed."""
        device = perturbed.template.device
        autocast = autocast_dtype(device)
        with Guard(MEASURING, perturbed.model, device) as guard:
            problem = build_problem(
                perturbed,
                guard.contents,
                targets,
                context,
                noise=self.noise,
                score=self.score,
                p_min=self.p_min,
                batch_size=self.batch_size,
                seed=seed,
                autocast=autocast,
            )
            check(self.estimator, problem)
            yield problem
            runner = problem.runner
            if context.on_causes and runner.failing and runner.clean_scores is not None:
                right = runner.clean_scores < 0
                context.on_causes(runner.failing.causes(right, runner.example.shape[1:]))

    # Inside a compiled module, the compiler would otherwise trace the whole estimator.
    @torch.compiler.disable
    def run(
        self,
        model: Model,
        inputs: Inputs,
        targets: Any,
        seed: int,
        context: Context | None = None,
        *,
        only: Tensor | None = None,
        budget: int | None = None,
    ) -> Estimate:
        """Estimate every input, or those at the positions `only`, all together within `budget`."""
        targets = as_targets(targets)
        perturbed = self.perturbed(model, inputs, targets)
        if not len(perturbed.arguments):
            return unknown(perturbed.template, self.p_min, "")
        context = context or Context()
        with self.prepared(perturbed, targets, seed, context) as problem:
            transcribes = context.on_outputs and isinstance(problem.runner.score, WordErrors)
            budget = budget - len(problem) if budget and transcribes else budget
            problem = problem if only is None else problem.take(only.to(problem.index.device))
            outcome = run_and_check(self.estimator, within(problem, budget))
            if problem.runner.saw_non_finite:
                warn(
                    "The model or the score gave NaN or infinite values. Each counts as a failure."
                )
            if context.on_outputs and transcribes and (passes := _on_failures(problem.runner)):
                context.on_outputs(observed(problem.runner, passes, targets))
            return to_estimate(outcome, problem, self.p_min)


def _on_failures(runner: Runner) -> list[Pass]:
    """The model's outputs on the counterexamples."""
    kept = runner.counterexamples
    rows = kept.found[:-1].nonzero()[:, 0].split(runner.batch_size)
    return [(index, runner.outputs(kept.values[index], index)) for index in rows if len(index)]


def stream_seed(seed: int, batch: int = 0) -> int:
    """The seed of this rank's `batch`-th batch. The first of rank 0 is `seed` itself."""
    distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
    rank = torch.distributed.get_rank() if distributed else 0
    return derive_seed(seed, rank, batch) if rank or batch else seed
