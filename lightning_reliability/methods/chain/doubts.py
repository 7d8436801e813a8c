"""Flag the results of chains that cannot be trusted."""

from __future__ import annotations

from torch import Tensor

from lightning_reliability.methods.chain import tuning
from lightning_reliability.methods.chain.passes import Signs
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.model.problem import Problem


def flag_doubts(outcome: Outcome, signs: Signs, error: Tensor, problem: Problem) -> None:
    log_floor, smoothed = problem.log_floor, problem.runner.smoothed
    most_unexplained = tuning.MOST_UNEXPLAINED_IF_SMOOTHED if smoothed else tuning.MOST_UNEXPLAINED
    total_p, upper, heat, drift = outcome.log_p, outcome.log_upper, signs.heat, signs.drift
    hidden = drift > (tuning.MOST_DRIFT_SHARE * heat).clamp(min=tuning.MOST_DRIFT)
    outcome.flag(hidden | ~(signs.unexplained <= most_unexplained), Doubt.NO_GRADIENT)
    outcome.flag(signs.softened > tuning.MOST_SOFTENED, Doubt.POOR_MIXING)
    vague = ~(error <= tuning.MOST_ERROR - tuning.MOST_ERROR_SHARE * total_p.clamp(min=log_floor))
    outcome.flag(vague & ~(upper < log_floor), Doubt.OUT_OF_CALLS)
    # A result far above p = 1 must not be cut to a narrow interval.
    wild = (outcome.log_lower > 0) & ~outcome.trusted
    outcome.flag(wild, Doubt.POOR_MIXING).log_upper.masked_fill_(wild, 0.0)
    outcome.log_lower = outcome.log_lower.where(~wild, outcome.log_lower.clamp(max=log_floor))
