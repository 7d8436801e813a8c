"""Run every check on the first batch, so that a mistake shows before any training."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.worker import Worker, isolating
from lightning_reliability.errors import SkippedRowError
from lightning_reliability.estimators.auto import METHODS, Method, method_for
from lightning_reliability.model.context import CallCounter, Context
from lightning_reliability.model.problem import Problem
from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.noise.base import flat
from lightning_reliability.scores.base import BuiltInScore
from lightning_reliability.simulation import Simulation

# At most so many examples are tried, whatever the size of the first batch.
_TRIED_ROWS = 8
# A fault in more than this share of them is a mistake in the set-up, and not a bad input.
_MISTAKE_SHARE = 0.3
# The model is timed on about so many rows, if they fit in one batch.
_TIMED_ROWS = 96


@dataclass(frozen=True)
class DryRun:
    """The model's traits and speed, from a few calls under one noise.

    Attributes:
        method_number: The row of the default's table that applies without a budget.
        seconds_a_call: How long one call takes, where that was timed.
        noise_size: The root mean square of the noise.
        spread: The standard deviation of the values that get it.
        rule: What counts as a failure, in words.
        has_usual_threshold: Whether each output is a yes from a probability of a half on.
        operations: The floating-point operations of one call, where they were counted.
        smooth: Whether the noise moves the input without jumps.
    """

    traits: ModelTraits = field(default_factory=ModelTraits)
    method_number: int = -1
    seconds_a_call: float = math.nan
    noise_size: float = math.nan
    spread: float = math.nan
    rule: str = ""
    has_usual_threshold: bool = False
    operations: float = 0.0
    smooth: bool = False

    @property
    def method(self) -> Method:
        return METHODS[self.method_number]


def worst_dry_run(dry_runs: Iterable[DryRun]) -> DryRun:
    """Return the costliest of the dry runs. Ranks and loaders all go by it, to plan alike."""

    def cost(run: DryRun) -> tuple[bool, float, bool]:
        # A blank one, which has no rule yet, loses a tie.
        return bool(run.traits.gradient_fault), run.operations, bool(run.rule)

    return max(dry_runs, key=cost)


def dry_run(
    worker: Worker,
    simulation: Simulation,
    examples: Sequence[Example],
    counter: CallCounter,
    timed: bool,
    counted: bool,
) -> DryRun:
    """Run every check, and the model a few times, without estimating.

    Args:
        timed: Whether to time the model.
        counted: Whether to count its operations.

    Returns:
        What the first group of examples that passes the checks has shown.
    """
    tried = examples[:_TRIED_ROWS]
    passed: list[DryRun] = []
    errors: list[Exception] = []

    def attempt(group: list[Example]) -> DryRun:
        nonlocal timed, counted  # Each is done only once.
        of_the_group = worker.simulation_for(simulation, group)
        model, inputs, targets = worker.batch(group, of_the_group)
        perturbed = of_the_group.perturbed(model, inputs, targets)
        with of_the_group.prepared(perturbed, targets, 0, Context(counter=counter)) as problem:
            description = _describe(problem)
            if counted:
                description = replace(description, operations=_operations(problem))
                counted = False
            if timed:
                description = replace(description, seconds_a_call=_seconds_a_call(problem))
                timed = False
        return description

    for _, result in isolating(worker.groups(tried, simulation), attempt):
        if isinstance(result, DryRun):
            passed.append(result)
        elif not isinstance(result, SkippedRowError):
            errors.append(result)
        if len(errors) > _MISTAKE_SHARE * len(tried):
            raise errors[0]
    return passed[0] if passed else DryRun()


def _describe(problem: Problem) -> DryRun:
    """Return all of a dry run that takes no model call."""
    clean = flat(problem.clean.inputs)
    score = problem.scorer.score
    blocks = problem.noise_map.blocks
    noise_map, draws = problem.noise_map.plain(problem.random, len(problem), 2)
    return DryRun(
        traits=problem.runner.traits,
        method_number=METHODS.index(method_for(problem)),
        noise_size=float((noise_map(draws) - clean).square().nanmean().sqrt()),
        spread=math.nan if blocks[0].sites else float(clean[~clean.isnan()].std(correction=0)),
        smooth=problem.noise_map.differentiable and not problem.noise_map.has_a_sparse_part,
        has_usual_threshold=problem.scorer.thresholded and not getattr(score, "threshold", 0),
        rule=score.rule() if isinstance(score, BuiltInScore) else "your `score` is zero or more",
    )


def _operations(problem: Problem) -> float:
    """Count the floating-point operations of one call. Unlike its time, they repeat exactly."""
    runner = problem.runner
    flop_counter = FlopCounterMode(display=False)
    with (
        _without_fused_kernels(),
        torch.set_grad_enabled(problem.gradient_fault is None),
        suppress(Exception),
        sdpa_kernel(SDPBackend.MATH),
        flop_counter,
    ):
        runner.outputs(problem.clean.inputs[:1].clone(), problem.index[:1])
    rows = 2 if runner.needs_company else 1
    return flop_counter.get_total_flops() / rows


@contextmanager
def _without_fused_kernels() -> Iterator[None]:
    """Run recurrent layers and attention as products of matrices, which the counter can see."""
    attention = torch.backends.mha
    with ExitStack() as stack:
        for backend in (torch.backends.mkldnn, torch.backends.cudnn):
            stack.callback(setattr, backend, "enabled", backend.enabled)
            backend.enabled = False  # type: ignore[attr-defined]
        stack.callback(attention.set_fastpath_enabled, attention.get_fastpath_enabled())
        attention.set_fastpath_enabled(False)
        yield


def _seconds_a_call(problem: Problem) -> float:
    """Time one batch, with its gradients if the model gives them."""
    counter = problem.ledger.counter
    u = problem.draw(math.ceil(min(_TIMED_ROWS, problem.batch_size) / len(problem)))
    calls_before = counter.calls
    start = time.perf_counter()
    result = problem.scores(u) if problem.gradient_fault else problem.gradients(u)[1]
    float(result.sum())  # This waits for the device.
    return (time.perf_counter() - start) / (counter.calls - calls_before)
