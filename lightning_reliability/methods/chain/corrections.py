"""Widen the interval of a chain for the errors that more trips would not show."""

from __future__ import annotations

from torch import Tensor

from lightning_reliability.methods.chain import tuning
from lightning_reliability.methods.chain.estimate import ChainEstimate
from lightning_reliability.methods.chain.passes import Signs
from lightning_reliability.methods.chain.trips import Race
from lightning_reliability.methods.sampling.outcome import Outcome
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import Z_95


def interval(estimate: ChainEstimate, race: Race, problem: Problem) -> tuple[Outcome, Tensor]:
    """Each input's outcome, and its whole standard error."""
    signs, log_floor, smoothed = estimate.signs, problem.log_floor, problem.runner.smoothed
    total_p, heat = estimate.log_p.logsumexp(1), signs.heat
    strain = heat**tuning.HEAT_POWER * (tuning.SMOOTHED_STRAIN if smoothed else 1)
    rate = (-total_p).clamp(0, -log_floor)
    edge = tuning.EDGE_ERROR * signs.flattening.clamp(min=0) * rate.sqrt()
    error = (
        estimate.chance_variance + edge.square() + (tuning.HEAT_ERROR * strain).square()
    ).sqrt()
    high = estimate.hopeful.maximum(total_p)
    high = high + _lesser_region(race, signs, rate) / estimate.trips.amax(1).square()
    upper = high + half_width(error)
    # However far off the extrapolation is, p is below the tail at the place that was reached.
    reached = total_p - signs.shortfall
    known = (error.square() - signs.end_error.square()).clamp(min=0).sqrt()
    upper = upper.minimum(reached + (high - total_p) + half_width(known)).maximum(total_p)
    outcome = Outcome.of(
        total_p,
        estimate.finished - half_width(error),
        upper,
        trips=estimate.trips.sum(1),
        heat=heat,
        shared_error=tuning.HEAT_ERROR * strain,
        softened=signs.softened,
        drift=signs.drift,
        unexplained=signs.unexplained,
        flattening=signs.flattening,
    )
    return outcome, error


def _lesser_region(race: Race, signs: Signs, rate: Tensor) -> Tensor:
    """The nats by which one trip may be low because it ended in the wrong place."""
    steepened = (-signs.flattening - tuning.HARMLESS_STEEPENING).clamp(min=0) * rate.sqrt()
    return tuning.UNRACED_SHARE * race.incomplete * rate + tuning.STEEPENING_ROOM * steepened


def half_width(error: Tensor) -> Tensor:
    return error * (Z_95 + tuning.HURRY * error.clamp(max=1))
