"""Every trip of each input, and the estimate that they add up to."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.chain import tuning
from lightning_reliability.chain.passes import Pull, Signs
from lightning_reliability.model.problem import Problem
from lightning_reliability.sampling.outcome import Doubt, Outcome
from lightning_reliability.tensors.rows import Rows


@dataclass
class Trips(Rows):
    """A pull and its way back, one a row.

    Attributes:
        slot: Its input times `MOST_TEAMS`, plus its team.
        steps: Of both ways.
        drag: The variance of ln p, times those steps.
        overlap: The number of teams that share its failures.
    """

    slot: Tensor
    steps: Tensor
    log_p: Tensor
    drag: Tensor
    overlap: Tensor
    signs: Signs

    @classmethod
    def of(
        cls, slot: Tensor, out: Pull, back: Tensor, back_steps: Tensor, overlap: Tensor
    ) -> Trips:
        """The two ways err to opposite sides, each by drag / 2·steps, so their steps cancel it."""
        steps = (out.steps + back_steps).double()
        lost = out.work + back
        # A stage's lost work is normal with mean v/2 and variance v; this is the likeliest v.
        variance = 2 * ((1 + lost.square().mean(1)).sqrt() - 1)
        return cls(
            slot=slot,
            steps=tuning.STAGES * steps,
            log_p=out.log_p
            + lost.sum(1) * back_steps / steps
            + tuning.HEAT_BIAS * out.signs.heat**tuning.HEAT_POWER,
            drag=tuning.STAGES**2 * variance * out.steps * back_steps / steps,
            overlap=overlap.double(),
            signs=out.signs,
        )


@dataclass
class Race:
    """Each team's first pull alone.

    Attributes:
        log_p: [inputs, teams]; -inf where there is no team.
        steps: [inputs].
        incomplete: Whether a close mode led no team, [inputs].
    """

    log_p: Tensor
    steps: Tensor
    incomplete: Tensor


@dataclass
class Standing:
    """Each team's ln p and its variance, [inputs, teams], and each input's `outcome`.

    Attributes:
        chance_variance: The part of an input's squared `error` that more trips would lower.
    """

    log_p: Tensor
    variance: Tensor
    outcome: Outcome
    chance_variance: Tensor
    error: Tensor


def standing(trips: Trips, race: Race, problem: Problem) -> Standing:
    """Average each team's trips, and add up the teams."""
    scouts = race.log_p

    def total(values: Tensor) -> Tensor:
        return scouts.new_zeros(scouts.numel()).index_add_(0, trips.slot, values).view_as(scouts)

    log_floor, smoothed = problem.log_floor, problem.runner.smoothed
    most_unexplained = tuning.MOST_UNEXPLAINED_IF_SMOOTHED if smoothed else tuning.MOST_UNEXPLAINED
    drag = _pooled_drag(trips, len(scouts))
    noise = drag[trips.slot // tuning.MOST_TEAMS] / trips.steps + tuning.END_VARIANCE
    noise = noise + trips.signs.end_error.square()
    log_p = trips.log_p.nan_to_num(-1e9, -1e9, -1e9)
    surely = scouts.new_full((scouts.numel(),), -math.inf)
    own_error = noise.maximum(trips.drag / trips.steps).sqrt()
    surely.scatter_reduce_(0, trips.slot, log_p - 2 * own_error, "amax")
    kept = log_p + tuning.OUTLIER * noise.sqrt() >= surely[trips.slot]
    weight = kept / noise
    precision, count = total(weight), total(kept.double())
    travelled = count > 0

    def mean(values: Tensor) -> Tensor:
        return (total((weight * values).masked_fill(~kept, 0)) / precision).masked_fill(
            ~travelled, 0
        )

    center = mean(log_p)
    scatter = total(weight * (log_p - center.flatten()[trips.slot]).square())
    # Trips that differ by more than their stages suggest have met something slower than a stage.
    variance = ((scatter + 2) / (count + 1)).clamp(min=1) / precision
    center = center - mean(trips.overlap).clamp(min=1).log()
    # A team that lost the race counts as no likelier than the usual one that went on.
    usual = (center * travelled).sum(1, keepdim=True) / travelled.sum(1, keepdim=True)
    scout_variance = (drag / race.steps)[:, None].expand_as(scouts)
    team_p = torch.where(travelled, center, (scouts + scout_variance / 2).minimum(usual))
    share = team_p.softmax(1)
    chance = (share.square() * variance.where(travelled, scout_variance.clamp(max=1))).sum(1)

    finished = center.masked_fill(~travelled, -math.inf)
    finished_share = finished.softmax(1)
    signs = Signs(*((finished_share * mean(each)).sum(1) for each in vars(trips.signs).values()))
    total_p, heat, drift = team_p.logsumexp(1), signs.heat, signs.drift
    strain = heat**tuning.HEAT_POWER * (tuning.SMOOTHED_STRAIN if smoothed else 1)
    flattening = (signs.flattening - tuning.HARMLESS_FLATTENING).clamp(min=0)
    rate = (-total_p).clamp(0, -log_floor)
    edge = tuning.EDGE_ERROR * flattening * rate.sqrt()
    error = (chance + edge.square() + (tuning.HEAT_ERROR * strain).square()).sqrt()
    # A team that lost a hurried race may yet be the likeliest.
    hopeful = scouts + scout_variance / 2 + tuning.UPSET * scout_variance.sqrt()
    high = torch.where(travelled, center, hopeful).logsumexp(1).maximum(total_p)
    high = high + _lesser_region(race, signs, strain, rate) / count.amax(1).square()
    high = high + tuning.DRIFT_ALLOWANCE * drift.clamp(min=0)
    upper = high + _half_width(error)
    # However far off the extrapolation is, p is below the tail at the place that was reached.
    reached = total_p - signs.shortfall
    known = (error.square() - signs.end_error.square()).clamp(min=0).sqrt()
    upper = upper.minimum(reached + (high - total_p) + _half_width(known)).maximum(total_p)
    outcome = Outcome.of(
        total_p,
        finished.logsumexp(1) - _half_width(error),
        upper,
        trips=count.sum(1),
        heat=heat,
        shared_error=tuning.HEAT_ERROR * strain,
        softened=signs.softened,
        drift=drift,
        unexplained=signs.unexplained,
        flattening=signs.flattening,
    )
    hidden = drift > (tuning.MOST_DRIFT_SHARE * heat).clamp(min=tuning.MOST_DRIFT)
    outcome.flag(hidden | ~(signs.unexplained <= most_unexplained), Doubt.NO_GRADIENT)
    outcome.flag(signs.softened > tuning.MOST_SOFTENED, Doubt.POOR_MIXING)
    vague = ~(error <= tuning.MOST_ERROR - tuning.MOST_ERROR_SHARE * total_p.clamp(min=log_floor))
    outcome.flag(vague & ~(upper < log_floor), Doubt.OUT_OF_CALLS)
    # Such a chain says nothing, and a result far above p = 1 must not be cut to a narrow interval.
    wild = ~(heat <= tuning.MOST_HEAT) | (outcome.log_lower > 0) & ~outcome.trusted
    outcome.flag(wild, Doubt.POOR_MIXING).log_upper.masked_fill_(wild, 0.0)
    outcome.log_lower = outcome.log_lower.where(~wild, outcome.log_lower.clamp(max=log_floor))
    return Standing(team_p, variance.where(travelled, scout_variance), outcome, chance, error)


def _lesser_region(race: Race, signs: Signs, strain: Tensor, rate: Tensor) -> Tensor:
    """The nats by which one trip may be low because it ended in the wrong place."""
    unraced = race.incomplete * (tuning.UNRACED_SHARE * rate).clamp(max=tuning.MOST_UNRACED)
    steepened = (-signs.flattening - tuning.HARMLESS_STEEPENING).clamp(min=0) * rate.sqrt()
    return unraced.maximum(tuning.LESSER_REGION * strain) + tuning.STEEPENING_ROOM * steepened


def _half_width(error: Tensor) -> Tensor:
    hurry = ((error - tuning.HURRIED_FROM) / (tuning.HURRIED_AT - tuning.HURRIED_FROM)).clamp(0, 1)
    return error * (tuning.QUANTILE + hurry * (tuning.HURRIED_QUANTILE - tuning.QUANTILE))


def _pooled_drag(trips: Trips, inputs: int) -> Tensor:
    """Each input's mean over its trips, with the typical drag at its depth as one trip more."""
    owner, zeros = trips.slot // tuning.MOST_TEAMS, trips.drag.new_zeros(inputs)
    drag = trips.drag.nan_to_num(1e9, 1e9)
    depth = 2 + (trips.signs.shortfall - trips.log_p).nan_to_num(0.0).clamp(0, 1e4)
    typical = (drag / depth).quantile(0.5) * depth
    count = zeros.index_add(0, owner, torch.ones_like(drag))
    own, usual = (zeros.index_add(0, owner, values) for values in (drag, typical))
    return (own + usual / count) / (count + 1)
