"""Widen the interval of a chain for the errors that more trips would not show."""

from __future__ import annotations

from torch import Tensor

from lightning_reliability.chain import tuning
from lightning_reliability.chain.estimate import ChainEstimate
from lightning_reliability.chain.passes import Signs
from lightning_reliability.chain.trips import Race
from lightning_reliability.model.problem import Problem
from lightning_reliability.sampling.outcome import Outcome


def interval(estimate: ChainEstimate, race: Race, problem: Problem) -> tuple[Outcome, Tensor]:
    """Each input's outcome, and its whole standard error."""
    signs, log_floor, smoothed = estimate.signs, problem.log_floor, problem.runner.smoothed
    total_p, heat, drift = estimate.log_p.logsumexp(1), signs.heat, signs.drift
    strain = heat**tuning.HEAT_POWER * (tuning.SMOOTHED_STRAIN if smoothed else 1)
    flattening = (signs.flattening - tuning.HARMLESS_FLATTENING).clamp(min=0)
    rate = (-total_p).clamp(0, -log_floor)
    edge = tuning.EDGE_ERROR * flattening * rate.sqrt()
    error = (
        estimate.chance_variance + edge.square() + (tuning.HEAT_ERROR * strain).square()
    ).sqrt()
    high = estimate.hopeful.maximum(total_p)
    high = high + _lesser_region(race, signs, strain, rate) / estimate.trips.amax(1).square()
    high = high + tuning.DRIFT_ALLOWANCE * drift.clamp(min=0)
    upper = high + _half_width(error)
    # However far off the extrapolation is, p is below the tail at the place that was reached.
    reached = total_p - signs.shortfall
    known = (error.square() - signs.end_error.square()).clamp(min=0).sqrt()
    upper = upper.minimum(reached + (high - total_p) + _half_width(known)).maximum(total_p)
    outcome = Outcome.of(
        total_p,
        estimate.finished - _half_width(error),
        upper,
        trips=estimate.trips.sum(1),
        heat=heat,
        shared_error=tuning.HEAT_ERROR * strain,
        softened=signs.softened,
        drift=drift,
        unexplained=signs.unexplained,
        flattening=signs.flattening,
    )
    return outcome, error


def _lesser_region(race: Race, signs: Signs, strain: Tensor, rate: Tensor) -> Tensor:
    """The nats by which one trip may be low because it ended in the wrong place."""
    unraced = race.incomplete * (tuning.UNRACED_SHARE * rate).clamp(max=tuning.MOST_UNRACED)
    steepened = (-signs.flattening - tuning.HARMLESS_STEEPENING).clamp(min=0) * rate.sqrt()
    return unraced.maximum(tuning.LESSER_REGION * strain) + tuning.STEEPENING_ROOM * steepened


def _half_width(error: Tensor) -> Tensor:
    hurry = ((error - tuning.HURRIED_FROM) / (tuning.HURRIED_AT - tuning.HURRIED_FROM)).clamp(0, 1)
    return error * (tuning.QUANTILE + hurry * (tuning.HURRIED_QUANTILE - tuning.QUANTILE))
