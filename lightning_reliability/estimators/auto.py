"""The default: the best of the methods for the model and the noise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from lightning_reliability.estimators.ams import AMS
from lightning_reliability.estimators.annealed_tilt import AnnealedTilt
from lightning_reliability.estimators.base import Estimator, run
from lightning_reliability.model.problem import Problem
from lightning_reliability.sampling.levels import LOW_DIMENSION
from lightning_reliability.sampling.outcome import Doubt, Outcome
from lightning_reliability.tensors.rows import where_true

_LONG_TILT = AnnealedTilt(tolerance=0.4, max_calls=60_000)
_CROSS_CHECK = AMS(num_particles=512, quantile=0.1)


@dataclass(frozen=True, kw_only=True)
class Auto(Estimator):
    """`AnnealedTilt` wherever it applies, and `AMS` for the inputs where it does not.

    Up to 12 latent dimensions, where a gradient easily leads past a narrow region, a light run of
    `AMS` also checks each result.
    """

    max_calls: int = 100_000_000

    def _latents_held(self, problem: Problem) -> int:
        return 1  # Each method sizes its own groups.

    def _run(self, problem: Problem) -> Outcome:
        if problem.runner.gradient_fault is not None:
            return _split(problem)
        outcome = run(AnnealedTilt(), problem)
        if problem.dim <= LOW_DIMENSION:
            _cross_check(outcome, problem)
        else:
            starved = (outcome.doubt == Doubt.FEW_SAMPLES) | (outcome.doubt == Doubt.NO_FAILURE)
            _retry(outcome, problem, partial(run, _LONG_TILT), starved)
        _retry(outcome, problem, _split, ~outcome.trusted)
        return outcome


def _split(problem: Problem) -> Outcome:
    """AMS, again with longer chains where they mixed poorly."""
    outcome, patient = (
        run(AMS(), problem),
        AMS(mcmc_steps=50 if problem.dim <= LOW_DIMENSION else 200),
    )
    _retry(outcome, problem, partial(run, patient), outcome.doubt == Doubt.POOR_MIXING)
    return outcome


def _retry(
    outcome: Outcome, problem: Problem, method: Callable[[Problem], Outcome], wanted: Tensor
) -> None:
    rows = where_true(wanted)
    if not len(rows):
        return
    new, old = method(problem.take(rows)), outcome.take(rows)
    # Broken methods err low, so a second answer far below the first one's interval is no comfort.
    new.flag(new.log_upper < old.log_lower - 2, Doubt.CONTRADICTED)
    # Of two doubtful answers keep the higher, or the one that has seen a failure.
    keep_old = ~new.trusted & old.log_lower.isfinite()
    keep_old &= (old.log_p > new.log_p) | new.log_lower.isinf()
    better = where_true(~keep_old)
    outcome.put(rows[better], new.take(better))


def _cross_check(outcome: Outcome, problem: Problem) -> None:
    """Doubt a tilt's result where splitting finds clearly more."""
    rows = where_true(outcome.trusted)
    if len(rows):
        check, tilted = run(_CROSS_CHECK, problem.take(rows)), outcome.take(rows)
        tilted.flag(check.log_lower > tilted.log_upper, Doubt.CONTRADICTED)
        outcome.put(rows, tilted)
