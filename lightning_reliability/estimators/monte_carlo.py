"""Plain Monte Carlo."""

from __future__ import annotations

from dataclasses import dataclass

from lightning_reliability.errors import check_count
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.plain import plain_sampling
from lightning_reliability.model.problem import Problem

# The checks before a run never take this many calls of one input.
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
    _draws_plainly = True
    _takes_any_noise = True
    _only_counts = True

    def __post_init__(self) -> None:
        check_count("num_samples", self.num_samples, optional=True)
        if self.max_calls is None:
            max_calls = Estimator.max_calls
            if self.num_samples is not None:
                max_calls = self.num_samples + _SETUP_CALLS
            # The dataclass is frozen, so plain assignment would be refused.
            object.__setattr__(self, "max_calls", max_calls)
        super().__post_init__()

    def _latents_held(self, problem: Problem) -> int:
        return 1

    def _run(self, problem: Problem) -> Outcome:
        wanted = self.max_calls if self.num_samples is None else self.num_samples
        return plain_sampling(problem, min(wanted, problem.common_calls_left))
