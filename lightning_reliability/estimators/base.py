"""What every estimator is: frozen settings that turn a problem into an outcome."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

from lightning_reliability.errors import check_count
from lightning_reliability.estimators.outcome import Outcome
from lightning_reliability.problem import Problem

# The inputs that advance together hold about this many model batches of latents.
_BATCHES_HELD = 8


@dataclass(frozen=True, kw_only=True)
class Estimator(ABC):
    """The base class of the estimators.

    Args:
        max_calls: The most that one input may cost. Running out is never `below_floor`.
    """

    max_calls: int = 10_000

    def __post_init__(self) -> None:
        check_count("max_calls", self.max_calls, 10)

    def _check(self, problem: Problem) -> None:  # noqa: B027
        """Refuse a problem that the method cannot take, before any long work."""

    @abstractmethod
    def _latents_held(self, problem: Problem) -> int:
        """About how many latents one input keeps in memory, which sizes the groups of inputs."""

    @abstractmethod
    def _run(self, problem: Problem) -> Outcome: ...


def run(estimator: Estimator, problem: Problem) -> Outcome:
    """Run an estimator within its own budget and any that the problem already has.

    The inputs go in groups whose state fits in memory, however many there are.
    """
    problem = replace(problem, max_calls=min(problem.max_calls, estimator.max_calls))
    size = max(1, _BATCHES_HELD * problem.runner.batch_size // estimator._latents_held(problem))
    size = min(size, problem.runner.most_inputs or size)
    outcome = Outcome.unknown(problem)
    for start in range(0, len(problem), size):
        group = slice(start, start + size)
        outcome.put(group, estimator._run(problem.take(group)))
    return outcome


def calls_left(problem: Problem) -> int:
    """What every input can still afford."""
    return int(problem.calls_left.min())
