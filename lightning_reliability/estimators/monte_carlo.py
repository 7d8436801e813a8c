"""Plain Monte Carlo."""

from __future__ import annotations

from dataclasses import dataclass

from lightning_reliability.errors import check_count
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.plain import plain_sampling
from lightning_reliability.model.problem import Problem

# More than the checks before a run ever take of one input.
_SETUP_CALLS = 50


@dataclass(frozen=True, kw_only=True)
class MonteCarlo(Estimator):
    """The share of noisy inputs that fail, with an exact binomial interval.

    Without a hit the result is the interval's upper end, marked `unreliable`.

    Args:
        num_samples: Draws an input. By default, as many as `max_calls` allows.
    """

    num_samples: int | None = None
    max_calls: int = None  # type: ignore[assignment]
    _draws_plainly = _takes_any_noise = True

    def __post_init__(self) -> None:
        check_count("num_samples", self.num_samples, optional=True)
        if self.max_calls is None:
            object.__setattr__(
                self,
                "max_calls",
                10_000 if self.num_samples is None else self.num_samples + _SETUP_CALLS,
            )
        super().__post_init__()

    def _latents_held(self, problem: Problem) -> int:
        return 1

    def _run(self, problem: Problem) -> Outcome:
        samples = min(self.num_samples or self.max_calls, problem.common_calls_left)
        return plain_sampling(problem, samples)
