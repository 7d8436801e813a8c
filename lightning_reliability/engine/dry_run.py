"""Run every check on the first batch, so that a mistake shows before any training."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.worker import Worker, isolating
from lightning_reliability.errors import SkippedRowError
from lightning_reliability.estimators.auto import METHODS, Method, method_for
from lightning_reliability.model.context import CallCounter
from lightning_reliability.model.preparation import Context
from lightning_reliability.model.problem import Problem
from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.noise.base import flat
from lightning_reliability.scores.base import BuiltIn
from lightning_reliability.simulation import Simulation

# Rows that are tried, and timed, whatever the size of the first batch.
_TRIED_ROWS, _TIMED_ROWS = 8, 96
# A fault in more than this share of them is a mistake in the set-up, and not a bad input.
_MISTAKE = 0.3


@dataclass
class DryRun:
    """The model's traits and speed, from a few calls under one noise.

    Attributes:
        method_number: The row of the default's table that applies without a budget.
        noise_size: The root mean square of the noise.
        spread: The standard deviation of the values that get it.
        smooth: Whether the noise moves the input without jumps.
        rule: What counts as a failure, in words.
        operations: The floating-point operations of one call, where they were counted.
    """

    traits: ModelTraits = field(default_factory=ModelTraits)
    method_number: int = -1
    seconds_a_call: float = math.nan
    noise_size: float = math.nan
    spread: float = math.nan
    rule: str = ""
    operations: float = 0.0
    smooth: bool = False

    @property
    def method(self) -> Method:
        return METHODS[self.method_number]


def worst(seen: Iterable[DryRun]) -> DryRun:
    """Ranks and loaders must plan alike, so they go by the one that fared worst."""
    return max(seen, key=lambda each: (bool(each.traits.gradient_fault), each.operations))


def dry_run(
    worker: Worker,
    settings: Simulation,
    examples: Sequence[Example],
    counter: CallCounter,
    timed: bool,
    counted: bool,
) -> DryRun:
    """Run every check, and the model a few times, without estimating."""

    def attempt(group: list[Example]) -> DryRun:
        nonlocal timed, counted
        simulation = worker.simulation(settings, group)
        model, inputs, targets = worker.batch(group, simulation)
        perturbed = simulation.perturbed(model, inputs, targets)
        with simulation.prepared(perturbed, targets, 0, Context(counter=counter)) as problem:
            seen = _described(problem)
            if counted:
                seen.operations, counted = _operations(problem), False
            if timed:
                seen.seconds_a_call, timed = _timed(problem, counter), False
        return seen

    tried, passed, errors = examples[:_TRIED_ROWS], [], []
    for group, result in isolating(worker.groups(tried, settings), attempt):
        if isinstance(result, SkippedRowError):
            continue
        if isinstance(result, Exception):
            errors += [result] * len(group)
        else:
            passed.append(result)
        if len(errors) > _MISTAKE * len(tried):
            raise errors[0]
    return passed[0] if passed else DryRun()


def _described(problem: Problem) -> DryRun:
    runner = problem.runner
    clean, score = flat(runner.clean), runner.score
    noise, draws = problem.noise.plain(problem.random, len(problem), 2)
    return DryRun(
        runner.traits,
        METHODS.index(method_for(problem)),
        noise_size=float((noise(draws) - clean).square().nanmean().sqrt()),
        spread=math.nan if problem.noise.blocks[0].sites else float(clean.std(correction=0)),
        smooth=problem.noise.differentiable and not any(x.sites for x in problem.noise.blocks),
        rule=score.rule() if isinstance(score, BuiltIn) else "your `score` is zero or more",
    )


def _operations(problem: Problem) -> float:
    """Counted and not timed, so that runs repeat.

    The counter sees nothing inside the fused kernels of recurrent layers and attention, so they
    are switched off, and those layers run as products of matrices.
    """
    runner, counter, backends = problem.runner, FlopCounterMode(display=False), torch.backends
    with ExitStack() as stack:
        for backend in (backends.mkldnn, backends.cudnn):
            stack.callback(setattr, backend, "enabled", backend.enabled)
            backend.enabled = False  # type: ignore[attr-defined]
        stack.callback(backends.mha.set_fastpath_enabled, backends.mha.get_fastpath_enabled())
        backends.mha.set_fastpath_enabled(False)
        stack.enter_context(torch.set_grad_enabled(runner.gradient_fault is None))
        with suppress(Exception), sdpa_kernel(SDPBackend.MATH), counter:
            runner.outputs(runner.clean[:1].clone(), problem.index[:1])
    return counter.get_total_flops() / (1 + runner.needs_company)


def _timed(problem: Problem, counter: CallCounter) -> float:
    u = problem.draw(-(-min(_TIMED_ROWS, problem.runner.batch_size) // len(problem)))
    before, start = counter.calls, time.perf_counter()
    float((problem.scores(u) if problem.runner.gradient_fault else problem.gradients(u)[1]).sum())
    return (time.perf_counter() - start) / (counter.calls - before)
