"""The estimate that the trips of each input add up to, with the error that is due to chance."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_reliability.methods.chain import tuning
from lightning_reliability.methods.chain.passes import Signs
from lightning_reliability.methods.chain.trips import Race, Trips


@dataclass
class ChainEstimate:
    """Each group's ln p and its variance, [inputs, groups], and the rest by input.

    Attributes:
        finished: The ln p of the groups that made a whole trip.
        hopeful: The ln p if those that lost a hurried race were unlucky in it.
        trips: Their number, [inputs, groups].
        chance_variance: The part of the squared error that more trips would lower.
    """

    log_p: Tensor
    variance: Tensor
    finished: Tensor
    hopeful: Tensor
    trips: Tensor
    chance_variance: Tensor
    signs: Signs


def estimate_from(trips: Trips, race: Race) -> ChainEstimate:
    """Average each group's trips, and add up the groups."""
    raced = race.log_p

    def total(values: Tensor) -> Tensor:
        return raced.new_zeros(raced.numel()).index_add_(0, trips.slot, values).view_as(raced)

    drag = _pooled_drag(trips, len(raced))
    noise = drag[trips.slot // tuning.MOST_GROUPS] / trips.steps + tuning.END_VARIANCE
    noise = noise + trips.signs.end_error.square()
    log_p = trips.log_p.nan_to_num(-1e9, -1e9, -1e9)
    weight = 1 / noise
    precision, count = total(weight), total(torch.ones_like(weight))
    travelled = count > 0

    def mean(values: Tensor) -> Tensor:
        return (total(weight * values) / precision).masked_fill(~travelled, 0)

    center = mean(log_p)
    scatter = total(weight * (log_p - center.flatten()[trips.slot]).square())
    # Trips that differ by more than their stages suggest have met something slower than a stage.
    variance = ((scatter + 2) / (count + 1)).clamp(min=1) / precision
    center = center - mean(trips.overlap).clamp(min=1).log()
    # A group that lost the race counts as no likelier than the usual one that went on.
    usual = (center * travelled).sum(1, keepdim=True) / travelled.sum(1, keepdim=True)
    raced_variance = (drag / race.steps)[:, None].expand_as(raced)
    group_p = torch.where(travelled, center, raced.minimum(usual))
    share = group_p.softmax(1)
    chance = (share.square() * variance.where(travelled, raced_variance.clamp(max=1))).sum(1)

    finished = center.masked_fill(~travelled, -math.inf)
    finished_share = finished.softmax(1)
    signs = Signs(*((finished_share * mean(each)).sum(1) for each in vars(trips.signs).values()))
    hopeful = raced + raced_variance / 2 + tuning.UPSET * raced_variance.sqrt()
    return ChainEstimate(
        group_p,
        variance.where(travelled, raced_variance),
        finished.logsumexp(1),
        torch.where(travelled, center, hopeful).logsumexp(1),
        count,
        chance,
        signs,
    )


def _pooled_drag(trips: Trips, inputs: int) -> Tensor:
    """Each input's mean over its trips, with the typical drag at its depth as one trip more."""
    owner, zeros = trips.slot // tuning.MOST_GROUPS, trips.drag.new_zeros(inputs)
    drag = trips.drag.nan_to_num(1e9, 1e9)
    depth = 2 + (trips.signs.shortfall - trips.log_p).nan_to_num(0.0).clamp(0, 1e4)
    typical = (drag / depth).quantile(0.5) * depth
    count = zeros.index_add(0, owner, torch.ones_like(drag))
    own, usual = (zeros.index_add(0, owner, values) for values in (drag, typical))
    return (own + usual / count) / (count + 1)
