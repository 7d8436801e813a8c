"""Join each estimate with its row's rounds of plain draws, so that the two never disagree."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.engine.table import Table
from lightning_reliability.estimate import Estimate, Status, has_status
from lightning_reliability.methods.sampling.outcome import REASONS, Doubt
from lightning_reliability.tensors.bounds import clopper_pearson

# The rounds overrule a sound estimate in about this share of all measurements.
_FALSE_ALARMS = 0.01
# The tails of the counts' interval where it cuts an estimate's. Either may miss, so they are small.
_CUTTING_TAIL = 0.01


def joined_with_the_counts(estimate: Estimate, table: Table, rows: np.ndarray) -> Estimate:
    """The estimate of these `rows` of the table, by their counts as well."""
    counts = table[rows]
    # A row may be estimated because a draw broke it by chance, as any of the table's could have.
    least, most = _log10_bounds(counts, _FALSE_ALARMS / max(len(table), 1))
    contradicted = (estimate.log10_upper < least) | (estimate.log10_lower > most)
    flagged = has_status(estimate, Status.UNRELIABLE)
    blank = flagged & (estimate.log10_upper == 0) & estimate.log10_lower.isinf()
    drawn = torch.from_numpy((counts.draws > 0) & ~counts.faulty)
    gives_way = drawn & (contradicted | blank)
    estimate = _replaced(estimate, counts, gives_way)
    has_interval = flagged | has_status(estimate, Status.OK)
    return _narrowed(estimate, counts, drawn & has_interval & ~gives_way)


def _replaced(estimate: Estimate, counts: Table, where: Tensor) -> Estimate:
    """The counts stand in for these estimates, which are flagged."""
    lower, upper = _log10_bounds(counts, 0.025)
    # A single draw that failed does not make p one, so the guess has a say in the value.
    value = torch.from_numpy(counts.weakness).clamp(lower, upper).where(lower.isfinite(), upper)
    value = value.clamp(min=math.log10(estimate.p_min))
    status = list(estimate.status)
    reasons = list(estimate.reasons)
    for row in where.nonzero()[:, 0].tolist():
        status[row] = Status.UNRELIABLE
        reasons[row] = reasons[row] or REASONS[Doubt.CONTRADICTED]
    return replace(
        estimate,
        log10_p=value.where(where, estimate.log10_p),
        log10_lower=lower.where(where, estimate.log10_lower),
        log10_upper=upper.maximum(value).where(where, estimate.log10_upper),
        status=status,
        reasons=reasons,
    )


def _narrowed(estimate: Estimate, counts: Table, where: Tensor) -> Estimate:
    """Keep what both intervals allow, and weigh the two values by their precision.

    Where failures are common, many rounds say more than a short run of a rare-event method.
    """
    least, most = _log10_bounds(counts, _CUTTING_TAIL)
    lower = estimate.log10_lower.maximum(least)
    upper = estimate.log10_upper.minimum(most)
    where = where & (lower < upper) & (upper > math.log10(estimate.p_min))

    own_variance = (estimate.log10_upper - estimate.log10_lower).square()
    say_of_the_counts = (1 / (1 + (most - least).square() / own_variance)).nan_to_num(0.0)
    counted = torch.from_numpy(counts.plain_rate).log10().where(least.isfinite(), estimate.log10_p)
    value = estimate.log10_p.lerp(counted, say_of_the_counts).clamp(lower, upper)
    return replace(
        estimate,
        log10_p=value.clamp(min=math.log10(estimate.p_min)).where(where, estimate.log10_p),
        log10_lower=lower.where(where, estimate.log10_lower),
        log10_upper=upper.where(where, estimate.log10_upper),
    )


def _log10_bounds(counts: Table, tail: float) -> Tensor:
    """The lower and the upper ends, [2, rows]."""
    return torch.from_numpy(np.array(clopper_pearson(counts.failures, counts.draws, tail))).log10()
