"""Importance sampling from exponential tilts of the noise, annealed where that is not enough."""

from __future__ import annotations

from dataclasses import dataclass

from lightning_reliability.errors import check_between
from lightning_reliability.estimators.base import Estimator
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.methods.sampling.screening import screen
from lightning_reliability.methods.tilt import tuning
from lightning_reliability.methods.tilt.fit import fit_tilts
from lightning_reliability.methods.tilt.precision import estimate_from_fit
from lightning_reliability.model.problem import Problem

# The plain draws that rank the modes take at most this share of the calls.
_PILOT_SHARE = 1 / 4


@dataclass(frozen=True, kw_only=True)
class AnnealedTilt(Estimator):
    """Fit a tilt q ∝ noise·exp(θ·x) to each failure mode, then sample or anneal from the tilts.

    Args:
        tolerance: The half-width of the 95% interval that is sought, in decades.
        max_calls: By default 7,000, and more in proportion to a finer tolerance. An input that
            reaches it keeps the interval that it has, and is flagged only if that means little.
    """

    tolerance: float = tuning.USUAL_TOLERANCE
    max_calls: int = None  # type: ignore[assignment]
    _usual_calls = 1500
    _draws_plainly = True

    def __post_init__(self) -> None:
        check_between("tolerance", self.tolerance)
        if self.max_calls is None:
            refinement = max(1, tuning.USUAL_TOLERANCE / self.tolerance)
            object.__setattr__(self, "max_calls", round(tuning.USUAL_CALLS * refinement**2))
        super().__post_init__()

    def _check(self, problem: Problem) -> None:
        problem.require_gradients("AnnealedTilt")

    def _latents_held(self, problem: Problem) -> int:
        return tuning.LATENTS_HELD

    def _run(self, problem: Problem) -> Outcome:
        if problem.common_calls_left < tuning.FEWEST_CALLS:
            return Outcome.unknown(problem)
        pilot = screen(problem, int(_PILOT_SHARE * problem.common_calls_left))
        return estimate_from_fit(problem, fit_tilts(problem, pilot), self.tolerance)
