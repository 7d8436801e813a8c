"""The default: the best of the methods for the model and the noise."""

from __future__ import annotations

from dataclasses import dataclass

from lightning_reliability.estimators.adversarial_is import AdversarialIS
from lightning_reliability.estimators.ams import AMS
from lightning_reliability.estimators.base import Estimator, run
from lightning_reliability.estimators.outcome import Outcome
from lightning_reliability.problem import Problem
from lightning_reliability.rows import where_true


@dataclass(frozen=True, kw_only=True)
class Auto(Estimator):
    """ADV-IS, with AMS for the inputs where it is unreliable."""

    max_calls: int = 100_000_000

    def _latents_held(self, problem: Problem) -> int:
        return AMS()._latents_held(problem)

    def _run(self, problem: Problem) -> Outcome:
        if problem.runner.gradient_fault is not None:
            return run(AMS(), problem)
        outcome = run(AdversarialIS(), problem)
        doubtful = where_true(~outcome.trusted)
        if len(doubtful):
            outcome.put(doubtful, run(AMS(), problem.take(doubtful)))
        return outcome
