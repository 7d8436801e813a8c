"""Plain Monte Carlo."""

from __future__ import annotations

from dataclasses import dataclass

from lightning_reliability.errors import check_count
from lightning_reliability.estimators.base import Estimator, calls_left
from lightning_reliability.estimators.outcome import Doubt, Outcome
from lightning_reliability.estimators.weights import binomial_outcome, shifted_normal_sums
from lightning_reliability.problem import Problem


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Estimator):
    """The share of noisy inputs that fail, with an exact binomial interval.

    Without a hit the result is the interval's upper end, marked `unreliable`.

    Args:
        num_samples: Draws an input. By default, as many as `max_calls` allows.
    """

    num_samples: int | None = None
    max_calls: int = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        check_count("num_samples", self.num_samples, optional=True)
        if self.max_calls is None:
            object.__setattr__(self, "max_calls", (self.num_samples or 9_990) + 10)
        super().__post_init__()

    def _latents_held(self, problem: Problem) -> int:
        return 1

    def _run(self, problem: Problem) -> Outcome:
        samples = min(self.num_samples or self.max_calls, calls_left(problem))
        sums = shifted_normal_sums(problem, problem.zeros(1, problem.dim), samples)
        return binomial_outcome(sums.log_sum.exp().round(), sums.count)


def plain_look(problem: Problem, doubt: Doubt) -> Outcome:
    """What a short plain run shows of inputs that a method cannot take.

    Unless failures are common enough for it to settle the matter, it is flagged with `doubt`.
    """
    outcome = MonteCarlo(num_samples=1000)._run(problem)
    outcome.doubt.masked_fill_(outcome.diagnostics["hits"] < 30, doubt)
    return outcome
