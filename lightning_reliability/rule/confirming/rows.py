"""Find a row that passes without noise, and lines from it to failure."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.errors import SkippedRowError
from lightning_reliability.model.problem import Problem
from lightning_reliability.noise.base import traits_of
from lightning_reliability.rule.confirming.boundary import Line, lines_to_failure
from lightning_reliability.rule.confirming.labels import Ranking
from lightning_reliability.rule.confirming.trial import Trial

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
def crossing(trial: Trial) -> Iterator[Crossing | None]:
    """Under the first noise that has a gradient. The lines can be followed only inside."""
    run = trial.run
    for noise, simulation in run.settings.simulations.items():
        if not run.seen[noise].smooth:
            continue
        if (example := _passing_row(trial, noise)) is None:
            continue
        for factor in (1.0, _STRONGER) if traits_of(simulation.noise).scalable else (1.0,):
            with trial.problem(noise, [example], factor) as problem:
                if lines := list(lines_to_failure(problem, _DIRECTIONS)):
                    yield Crossing(noise, example, lines)
                    return
    yield None


def _passing_row(trial: Trial, noise: str) -> Example | None:
    """If a classifier has none of the rows right, the first gets the label that it predicts.

    The outcome then does not depend on the batch, nor on how far the model is trained.
    """
    ranking = None
    for example in trial.examples[:_ROWS]:
        with suppress(SkippedRowError), trial.problem(noise, [example]) as problem:
            if _passes(problem):
                return example
            ranking = ranking or Ranking.of(example, problem)
    if ranking is None:
        return None
    with trial.problem(noise, [ranking.right]) as problem:
        return ranking.right if _passes(problem) else None


def _passes(problem: Problem) -> bool:
    clean_scores = problem.runner.clean_scores
    return clean_scores is not None and bool(clean_scores[0] < 0)


def rankings(trial: Trial) -> Iterator[Ranking]:
    """Those of the first few rows that the step does not skip, if the model is a classifier."""
    noise = next(iter(trial.run.settings.simulations))
    for example in trial.examples[:_ROWS]:
        try:
            with trial.problem(noise, [example]) as problem:
                ranking = Ranking.of(example, problem)
        except SkippedRowError:
            continue
        if ranking is None:
            return
        yield ranking
