"""Add up the trips of each input to an estimate, its interval, and any doubts about it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.chain import tuning
from lightning_reliability.methods.chain.passes import Pull, Signs
from lightning_reliability.methods.sampling.outcome import Doubt, Outcome
from lightning_reliability.model.problem import Problem
from lightning_reliability.tensors.normal import Z_95
from lightning_reliability.tensors.rows import Rows

# The ln p of a chain that diverged. It is finite, so that sums and means with it stay numbers.
_DIVERGED = -1e9


@dataclass
class Trips(Rows):
    """A pull and its way back, one a row.

    Attributes:
        slot: Its input times `MOST_GROUPS`, plus its group.
        steps: The steps of both ways together.
        drag: The variance of ln p, times those steps.
        overlap: The number of groups that share its failures.
    """

    slot: Tensor
    steps: Tensor
    log_p: Tensor
    drag: Tensor
    overlap: Tensor
    signs: Signs

    @classmethod
    def of(
        cls, slot: Tensor, pulled: Pull, back_work: Tensor, back_steps: Tensor, overlap: Tensor
    ) -> Trips:
        """Join each pull with its way back, which took `back_steps` a stage.

        The two ways err to opposite sides, each by drag / 2·steps, so weighing them by their steps
        cancels that error.
        """
        steps = (pulled.steps + back_steps).double()
        lost_work = pulled.work + back_work
        # A stage's lost work is normal with mean v/2 and variance v; this is the likeliest v.
        variance = 2 * ((1 + lost_work.square().mean(1)).sqrt() - 1)
        heat_bias = tuning.HEAT_BIAS * pulled.signs.heat**tuning.HEAT_POWER
        return cls(
            slot=slot,
            steps=tuning.STAGES * steps,
            log_p=pulled.log_p + lost_work.sum(1) * back_steps / steps + heat_bias,
            drag=tuning.STAGES**2 * variance * pulled.steps * back_steps / steps,
            overlap=overlap.double(),
            signs=pulled.signs,
        )

    @property
    def owner(self) -> Tensor:
        """The input of each trip."""
        return self.slot // tuning.MOST_GROUPS


@dataclass
class Race:
    """The first pull of each group, without a way back.

    Attributes:
        log_p: [inputs, groups]; -inf where there is no group.
        steps: The steps of one pull, [inputs].
        incomplete: Whether a close mode led no group, [inputs].
    """

    log_p: Tensor
    steps: Tensor
    incomplete: Tensor


@dataclass
class GroupEstimates:
    """What the trips show of each group, and of the groups of an input together.

    Attributes:
        log_p: [inputs, groups].
        variance: That of `log_p`, [inputs, groups].
        trips: The number of trips, [inputs, groups].
        finished_log_p: The ln p of the groups that made a whole trip; [inputs], as are the rest.
        hopeful_log_p: The ln p if the groups that lost a hurried race were unlucky in it.
        chance_variance: The part of the squared error that more trips would lower.
    """

    log_p: Tensor
    variance: Tensor
    trips: Tensor
    finished_log_p: Tensor
    hopeful_log_p: Tensor
    chance_variance: Tensor
    signs: Signs


@dataclass
class ChainEstimate:
    """The estimate from the trips so far. `error` is the whole standard error of ln p, [inputs]."""

    groups: GroupEstimates
    outcome: Outcome
    error: Tensor


def estimate_from(trips: Trips, race: Race, problem: Problem) -> ChainEstimate:
    """Return the estimate that the trips add up to, with its interval and its doubts."""
    groups = _average_by_group(trips, race)
    outcome, error = _interval(groups, race, problem)
    _flag_doubts(outcome, groups.signs, error, problem)
    return ChainEstimate(groups, outcome, error)


def finite_log_p(log_p: Tensor) -> Tensor:
    """Return `log_p`, with a value that counts for nothing where a chain has diverged."""
    return log_p.nan_to_num(_DIVERGED, _DIVERGED, _DIVERGED)


def half_width(error: Tensor) -> Tensor:
    """Return half the 95% interval of ln p, given its standard error."""
    return error * (Z_95 + tuning.HURRY * error.clamp(max=1))


def _average_by_group(trips: Trips, race: Race) -> GroupEstimates:
    """Average each group's trips by their precision. A group without any keeps its race's value."""

    def total(of_trips: Tensor) -> Tensor:
        sums = race.log_p.new_zeros(race.log_p.numel()).index_add_(0, trips.slot, of_trips)
        return sums.view_as(race.log_p)

    drag = _pooled_drag(trips, inputs=len(race.log_p))
    trip_variance = drag[trips.owner] / trips.steps + tuning.END_VARIANCE
    weight = 1 / (trip_variance + trips.signs.end_error.square())
    precision = total(weight)
    count = total(torch.ones_like(weight))
    travelled = count > 0

    def mean(of_trips: Tensor) -> Tensor:
        return (total(weight * of_trips) / precision).masked_fill(~travelled, 0)

    trip_log_p = finite_log_p(trips.log_p)
    center = mean(trip_log_p)
    scatter = total(weight * (trip_log_p - center.flatten()[trips.slot]).square())
    # Trips that differ by more than their stages suggest have met something slower than a stage.
    variance = ((scatter + 2) / (count + 1)).clamp(min=1) / precision
    center = center - mean(trips.overlap).clamp(min=1).log()

    # A group that lost the race counts as no likelier than the usual one that went on.
    usual = (center * travelled).sum(1, keepdim=True) / travelled.sum(1, keepdim=True)
    log_p = torch.where(travelled, center, race.log_p.minimum(usual))
    raced_variance = (drag / race.steps)[:, None].expand_as(race.log_p)
    capped_variance = variance.where(travelled, raced_variance.clamp(max=1))
    hopeful = race.log_p + raced_variance / 2 + tuning.UPSET * raced_variance.sqrt()

    finished = center.masked_fill(~travelled, -math.inf)
    share = finished.softmax(1)
    signs = {name: (share * mean(sign)).sum(1) for name, sign in vars(trips.signs).items()}
    return GroupEstimates(
        log_p=log_p,
        variance=variance.where(travelled, raced_variance),
        trips=count,
        finished_log_p=finished.logsumexp(1),
        hopeful_log_p=torch.where(travelled, center, hopeful).logsumexp(1),
        chance_variance=(log_p.softmax(1).square() * capped_variance).sum(1),
        signs=Signs(**signs),
    )


def _pooled_drag(trips: Trips, inputs: int) -> Tensor:
    """Return each input's mean drag, with the typical drag at its depth as one trip more."""
    owner = trips.owner
    drag = trips.drag.nan_to_num(1e9, 1e9)
    depth = 2 + (trips.signs.shortfall - trips.log_p).nan_to_num(0.0).clamp(0, 1e4)
    typical = (drag / depth).quantile(0.5) * depth

    zeros = drag.new_zeros(inputs)
    count = zeros.index_add(0, owner, torch.ones_like(drag))
    measured_sum = zeros.index_add(0, owner, drag)
    typical_sum = zeros.index_add(0, owner, typical)
    return (measured_sum + typical_sum / count) / (count + 1)


def _interval(groups: GroupEstimates, race: Race, problem: Problem) -> tuple[Outcome, Tensor]:
    """Return each input's outcome, and its whole standard error.

    Both allow for the errors that more trips would not show.
    """
    signs = groups.signs
    log_p = groups.log_p.logsumexp(1)
    rate = (-log_p).clamp(0, -problem.log_floor)
    strain = signs.heat**tuning.HEAT_POWER
    if problem.scorer.smoothed:
        strain = strain * tuning.SMOOTHED_STRAIN
    heat_error = tuning.HEAT_ERROR * strain
    edge_error = tuning.EDGE_ERROR * signs.flattening.clamp(min=0) * rate.sqrt()
    error = (groups.chance_variance + edge_error.square() + heat_error.square()).sqrt()

    # A trip is low if it ends at the wrong mode, which further trips make less likely.
    room = tuning.UNRACED_SHARE * race.incomplete * rate / groups.trips.amax(1).square()
    highest = groups.hopeful_log_p.maximum(log_p) + room
    # However far off the extrapolation is, p is below the tail at the place that was reached.
    reached = log_p - signs.shortfall
    error_of_reached = (error.square() - signs.end_error.square()).clamp(min=0).sqrt()
    ceiling = reached + (highest - log_p) + half_width(error_of_reached)
    upper = (highest + half_width(error)).minimum(ceiling).maximum(log_p)
    outcome = Outcome.of(
        log_p,
        groups.finished_log_p - half_width(error),
        upper,
        trips=groups.trips.sum(1),
        flat=signs.flat,
        heat=signs.heat,
        shared_error=heat_error,
        softened=signs.softened,
        drift=signs.drift,
        flattening=signs.flattening,
    )
    return outcome, error


def _flag_doubts(outcome: Outcome, signs: Signs, error: Tensor, problem: Problem) -> None:
    """Flag the results that cannot be trusted. An error that is NaN counts as too large."""
    log_floor = problem.log_floor
    most_drift = (tuning.MOST_DRIFT_SHARE * signs.heat).clamp(min=tuning.MOST_DRIFT)
    mostly_flat = signs.flat >= 1 / 2
    outcome.flag(mostly_flat | (signs.drift > most_drift), Doubt.NO_GRADIENT)
    outcome.flag(signs.softened > tuning.MOST_SOFTENED, Doubt.POOR_MIXING)

    if problem.modes > 1:
        outcome.flag(-signs.flattening > tuning.MOST_STEEPENING, Doubt.SCATTERED)
    most_error = tuning.MOST_ERROR - tuning.MOST_ERROR_SHARE * outcome.log_p.clamp(min=log_floor)
    below_floor = outcome.log_upper < log_floor
    outcome.flag(~(error <= most_error) & ~below_floor, Doubt.OUT_OF_CALLS)

    # A flagged result far above p = 1 must not be cut to a narrow interval.
    wild = (outcome.log_lower > 0) & ~outcome.trusted
    outcome.revise(wild, log_lower=outcome.log_lower.clamp(max=log_floor), log_upper=0.0)
