"""Checked settings, run on a model: what the functions, the metric and the monitor share."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.errors import warn
from lightning_reliability.estimate import Estimate, unknown_estimate
from lightning_reliability.estimators import resolve_estimator
from lightning_reliability.estimators.base import (
    Estimator,
    check_problem,
    check_takes_prompts,
    run_and_check,
)
from lightning_reliability.methods.sampling.allowance import within_budget
from lightning_reliability.methods.sampling.outcome import to_estimate
from lightning_reliability.model.checks import (
    check_noise_suits_score,
    check_place,
    check_settings,
    check_targets,
)
from lightning_reliability.model.context import Context, Pass
from lightning_reliability.model.failures import Causes
from lightning_reliability.model.inputs import Arguments, Inputs, Key
from lightning_reliability.model.language.perturbed import PerturbedChoices
from lightning_reliability.model.observed import Observed, observed
from lightning_reliability.model.perturbed import (
    CallScheduler,
    Model,
    PerturbedInput,
    PerturbedLayer,
    PerturbedModel,
    PerturbedTensors,
)
from lightning_reliability.model.perturbed_text import perturbed_text
from lightning_reliability.model.precision import autocast_dtype
from lightning_reliability.model.preparation import build_problem
from lightning_reliability.model.problem import Problem
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.safeguards import MEASURING
from lightning_reliability.model.tables.arguments import EncodedCall, encode_call
from lightning_reliability.model.tables.predictors import rows_a_call
from lightning_reliability.model.warm_start import WarmStart
from lightning_reliability.noise.base import Noise, check_noise, unscaled
from lightning_reliability.noise.columns import has_keys_of_a_batch
from lightning_reliability.noise.decoding import Sampling
from lightning_reliability.noise.text import Typos
from lightning_reliability.scores.base import Score
from lightning_reliability.scores.words import WordErrors
from lightning_reliability.tensors.randomness import derive_seed
from lightning_reliability.tensors.rows import where_true
from lightning_reliability.tensors.strings import as_targets


class SimulationResult(NamedTuple):
    """All that one run returns.

    Attributes:
        warm_start: What the next run on the same inputs can start from.
        causes: What the failing draws say of each input, by its place, if that was wanted.
        transcripts: The model's text without noise and on each counterexample, if that was wanted.
    """

    estimate: Estimate
    warm_start: WarmStart
    causes: dict[int, Causes]
    transcripts: Observed | None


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
        """Check the user's arguments and return their simulation. The `seed` is only checked."""
        check_noise(noise)
        check_settings(score, p_min, batch_size, seed)
        check_place(perturb, perturb_at)
        if perturb_at is not None and has_keys_of_a_batch(noise):
            raise ValueError("`Columns` says where its noises go. Leave `perturb_at` out.")
        if isinstance(noise, Sampling) and (perturb, perturb_at) != (None, None):
            raise ValueError("`Sampling` changes no input. Leave `perturb` and `perturb_at` out.")
        check_noise_suits_score(noise, score)
        estimator = resolve_estimator(estimator)
        check_takes_prompts(estimator, noise)
        return cls(
            noise,
            estimator,
            score,
            float(p_min),
            batch_size,
            perturb,
            perturb_at,
        )

    def perturbed(self, model: Model, inputs: Inputs, targets: Tensor | None) -> PerturbedModel:
        """Check the data, and return the model as a function of the tensor that gets the noise."""
        check_noise_suits_score(self.noise, self.score)
        if not callable(model):
            raise TypeError(f"`model` must be callable on a batch, got a {type(model).__name__}.")
        perturbed = self._place_the_noise(model, Arguments.of(inputs), targets)
        check_targets(targets, len(perturbed.arguments), self.score)
        return perturbed

    def _place_the_noise(
        self, model: Model, arguments: Arguments, targets: Tensor | None
    ) -> PerturbedModel:
        noise = unscaled(self.noise)
        if isinstance(noise, Sampling):
            choices = PerturbedChoices.of(model, arguments, noise)
            choices.warn_of_long_targets(targets, self.score)
            return choices
        if self.perturb_at is not None:
            if isinstance(noise, Typos):
                raise ValueError("Typos change the text itself. Leave `perturb_at` out.")
            return PerturbedLayer.of(
                model, arguments, self.perturb_at, self.scheduler, self.batch_size
            )
        if has_keys_of_a_batch(noise):
            return PerturbedTensors.of(model, arguments, self.noise, self.scheduler)
        key = arguments.place_of(self.noise, self.perturb)
        if isinstance(noise, Typos) and len(arguments):
            return perturbed_text(model, arguments, self.scheduler, key, noise, self.score, targets)
        return PerturbedInput(model, arguments, self.scheduler, key)

    @contextmanager
    def prepared(
        self, perturbed: PerturbedModel, targets: Tensor | None, seed: int, context: Context
    ) -> Iterator[Problem]:
        """Yield the checked problem of one or more inputs, and then leave the model as found."""
        device = perturbed.template.device
        autocast = autocast_dtype(device)
        with Guard(MEASURING, perturbed.model, device) as guard:
            problem = build_problem(
                perturbed,
                guard.contents,
                targets,
                context,
                noise=perturbed.noise_for(self.noise),
                score=perturbed.score_for(self.score),
                p_min=self.p_min,
                batch_size=self.batch_size,
                seed=seed,
                autocast=autocast,
            )
            check_problem(self.estimator, problem)
            yield problem

    def with_tables_encoded(
        self, model: Any, inputs: Any, targets: Any
    ) -> tuple[Simulation, EncodedCall]:
        """Return the simulation and its arguments, with a data frame or an estimator converted."""
        call = encode_call(model, inputs, targets, self.noise, self.score)
        batch_size = self.batch_size
        if batch_size is None and call.encoding.has_table_model:
            batch_size = rows_a_call(call.inputs)
        return replace(self, noise=call.noise, batch_size=batch_size), call

    def run(self, model: Model, inputs: Inputs, targets: Any, seed: int) -> Estimate:
        """Estimate every input, with nothing known beforehand."""
        return self.run_with(Context(), model, inputs, targets, seed).estimate

    # Inside a compiled module, the compiler would otherwise trace the whole estimator.
    @torch.compiler.disable
    def run_with(
        self,
        context: Context,
        model: Model,
        inputs: Inputs,
        targets: Any,
        seed: int,
        *,
        only: Tensor | None = None,
        budget: int | None = None,
    ) -> SimulationResult:
        """Estimate every input, or those at the positions `only`, all together within `budget`."""
        targets = as_targets(targets)
        perturbed = self.perturbed(model, inputs, targets)
        if not len(perturbed.arguments):
            no_estimate = unknown_estimate(perturbed.template, self.p_min, "")
            return SimulationResult(no_estimate, context.warm_start, causes={}, transcripts=None)
        with self.prepared(perturbed, targets, seed, context) as problem:
            transcribes = context.wants_transcripts and isinstance(problem.scorer.score, WordErrors)
            if budget and transcribes:
                budget -= len(problem)  # Each counterexample goes through the model once more.
            if only is not None:
                problem = problem.take(only.to(problem.index.device))
            outcome = run_and_check(self.estimator, within_budget(problem, budget))
            if problem.ledger.saw_non_finite:
                warn(
                    "The model or the score gave NaN or infinite values. Each counts as a failure."
                )
            transcripts = _on_counterexamples(problem, targets) if transcribes else None
            estimate = to_estimate(outcome, problem, self.p_min)
            return SimulationResult(estimate, problem.warm_start(), problem.causes(), transcripts)


def _on_counterexamples(problem: Problem, targets: Tensor | None) -> Observed | None:
    """Run the model on the counterexamples, and return those outputs beside the clean ones."""
    counterexamples = problem.ledger.counterexamples
    failed = where_true(counterexamples.found[:-1])
    if not len(failed):
        return None
    passes = [
        Pass(rows, problem.runner.outputs(counterexamples.values[rows], rows))
        for rows in failed.split(problem.batch_size)
    ]
    return observed(problem, passes, targets)


def stream_seed(seed: int, batch: int = 0, rank: int | None = None) -> int:
    """Return the seed of a rank's `batch`-th batch. The first of rank 0 is `seed` itself.

    By default the rank is that of this process in torch's default group.
    """
    if rank is None:
        is_distributed = torch.distributed.is_available() and torch.distributed.is_initialized()
        rank = torch.distributed.get_rank() if is_distributed else 0
    if rank == 0 and batch == 0:
        return seed
    return derive_seed(seed, rank, batch)
