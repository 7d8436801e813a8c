"""Find a row that passes without noise, and lines from it to failure."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.errors import SkippedRowError
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.base import traits_of
from lightning_reliability.rule.confirming.boundary import Line, lines_to_failure
from lightning_reliability.rule.confirming.trial import Trial, with_target
from lightning_reliability.scores.classes import class_outputs

# The rows that are tried until one is right without noise, and the directions taken from it.
_ROWS = 8
_DIRECTIONS = 3
# Failure may be out of the reach of a bounded noise, but not of this multiple of it.
_STRONGER = 16.0


class Crossing(NamedTuple):
    """Lines from one row across the boundary of failure, under one noise."""

    noise: str
    example: Example
    lines: list[Line]


@contextmanager
def crossing(trial: Trial, measured: MeasuredCall) -> Iterator[Crossing | None]:
    """Under the first noise that has a gradient. The lines can be followed only inside."""
    run = trial.run
    for noise, simulation in run.settings.simulations.items():
        if not run.seen[noise].smooth:
            continue
        if (example := _passing_row(trial, measured, noise)) is None:
            continue
        for factor in (1.0, _STRONGER) if traits_of(simulation.noise).scalable else (1.0,):
            with trial.problem(measured, noise, [example], factor) as problem:
                if lines := list(lines_to_failure(problem, _DIRECTIONS)):
                    yield Crossing(noise, example, lines)
                    return
    yield None


def _passing_row(trial: Trial, measured: MeasuredCall, noise: str) -> Example | None:
    """If a classifier has none of the rows right, the first gets the label that it predicts.

    The outcome then does not depend on the batch, nor on how far the model is trained.
    """
    as_predicted = None
    for example in trial.examples[:_ROWS]:
        with suppress(SkippedRowError), trial.problem(measured, noise, [example]) as problem:
            if _passes(problem):
                return example
            as_predicted = as_predicted or relabelled(example, problem, as_the_winner=True)
    if as_predicted is None:
        return None
    with trial.problem(measured, noise, [as_predicted]) as problem:
        return as_predicted if _passes(problem) else None


def _passes(problem: Problem) -> bool:
    clean_scores = problem.runner.clean_scores
    return clean_scores is not None and bool(clean_scores[0] < 0)


def relabelled(example: Example, problem: Problem, as_the_winner: bool) -> Example | None:
    """A classifier's row with the label of the class that wins, or else of that which is last."""
    runner = problem.runner
    y = example.y
    if y is None or y.numel() != 1 or runner.clean_classes is None or runner.targets is None:
        return None
    winner = int(runner.clean_classes[0])
    if as_the_winner:
        label = winner
    else:
        outputs = class_outputs(runner.outputs(runner.clean, problem.index))[0]
        label = 1 - winner if len(outputs) == 1 else int(outputs.argmin())
    # The step may number its classes from another start.
    return with_target(example, (y.long() + label - int(runner.targets[0])).to(y.dtype))
