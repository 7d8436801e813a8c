"""Settle what is measured on the first batch, so that a mistake shows before any training."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from lightning_reliability.errors import warn
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.model.perturbed import PerturbedModel
from lightning_reliability.model.preparation import Context
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.monitor.inputs.panel import Example, by_shape
from lightning_reliability.monitor.ranks.lockstep import Lockstep
from lightning_reliability.monitor.ranks.worker import Worker, isolating
from lightning_reliability.monitor.step.inference import StepOptions, choose
from lightning_reliability.monitor.step.proof import proven
from lightning_reliability.monitor.step.route import Route, ValidatedModel
from lightning_reliability.monitor.step.trace import Trace
from lightning_reliability.scores.base import UNLABELLED, BuiltIn, has_target
from lightning_reliability.scores.classes import Misclassification
from lightning_reliability.simulation import Simulation

T = TypeVar("T")
# Rows that are tried, and timed, whatever the size of the first batch.
_TRIED_ROWS, _TIMED_ROWS = 8, 96
# A fault in more than this share of them is a mistake in the set-up, and not a bad input.
_MISTAKE = 0.3


@dataclass
class DryRun:
    """The model's traits and speed, from a few calls under one noise."""

    gradient_fault: str | None = None
    dim: float = math.inf
    seconds_a_call: float = math.nan


def settle_route(
    trainer: Any,
    module: Any,
    trace: Trace,
    select: Callable[[Any], Any],
    options: StepOptions,
    counter: CallCounter,
    lockstep: Lockstep | None,
) -> Route:
    choice = on_every_rank(
        trainer, lockstep, lambda: choose(module, access.step_name(trainer), trace, select, options)
    )

    def stand_in(route: Route) -> Any:
        parts, targets = route.read(trace.batch) or ({}, None)
        route.on_host = frozenset(name for name, part in parts.items() if part.is_cpu)
        if lockstep is not None:
            model, first = (
                ValidatedModel(trainer, module, route),
                {k: v[:2] for k, v in parts.items()},
            )
            with torch.inference_mode(False), torch.no_grad():
                lockstep.stand_in(
                    PerturbedModel.of(model, first, route.noisy, options.perturb_at, None)
                )
        return targets

    def prove() -> Route:
        with lockstep.together() if lockstep else nullcontext():
            return proven(trainer, module, choice, trace.batch, counter, lockstep)

    if (
        stand_in(choice.routes[0]) is None
        and options.needs_targets
        and (options.score is None or isinstance(options.score, BuiltIn))
    ):
        raise ValueError(
            "The batch holds no labels. Pass `unpack=` to say where they are, or "
            "reference='prediction' to compare with the clean prediction."
        )
    route = on_every_rank(trainer, lockstep, prove)
    stand_in(route)
    return route


def on_every_rank(trainer: Any, lockstep: Lockstep | None, work: Callable[[], T]) -> T:
    """Under sharding, a mistake that one rank finds stops them all, so that none waits."""
    if lockstep is None:
        return work()
    try:
        result = work()
    except Exception as error:
        access.gather(trainer, f"{type(error).__name__}: {error}")
        raise
    if fault := next(filter(None, access.gather(trainer, "")), None):
        raise RuntimeError(f"ReliabilityMonitor failed on another rank. {fault}")
    return result


def labelled(examples: Sequence[Example], targets: Tensor | None, score: Any) -> list[Example]:
    """The examples that have a target."""
    if targets is None:
        return list(examples)
    score = Misclassification() if score is None else score
    targets = targets.cpu()
    kept = score.labelled(targets) if isinstance(score, BuiltIn) else has_target(targets)
    odd = targets[~kept & has_target(targets)]
    if getattr(score, "classifies", False) and (odd != UNLABELLED).any():
        warn("Rows with a negative label are taken to be unlabelled, and are left out.")
    return [example for example, keep in zip(examples, kept.tolist(), strict=True) if keep]


def dry_run(
    worker: Worker,
    settings: Simulation,
    examples: Sequence[Example],
    counter: CallCounter,
    timed: bool,
) -> DryRun:
    """Run every check, and the model a few times, without estimating."""
    simulation = worker.simulation(settings)

    def attempt(group: list[Example]) -> DryRun:
        nonlocal timed
        inputs, targets = worker.batch(group)
        perturbed = simulation.perturbed(worker.model, inputs, targets)
        with simulation.prepared(perturbed, targets, 0, Context(counter=counter)) as problem:
            seen = DryRun(problem.runner.gradient_fault, problem.dim)
            if timed:
                u, before = (
                    problem.draw(-(-min(_TIMED_ROWS, problem.runner.batch_size) // len(problem))),
                    counter.calls,
                )
                start, timed = time.perf_counter(), False
                float((problem.scores(u) if seen.gradient_fault else problem.gradients(u)[1]).sum())
                seen.seconds_a_call = (time.perf_counter() - start) / (counter.calls - before)
        return seen

    tried, passed, errors = examples[:_TRIED_ROWS], [], []
    for group, result in isolating(by_shape(tried), attempt):
        if isinstance(result, Exception):
            errors += [result] * len(group)
        else:
            passed.append(result)
        if len(errors) > _MISTAKE * len(tried):
            raise errors[0]
    return passed[0] if passed else DryRun()
