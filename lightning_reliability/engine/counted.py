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
from lightning_reliability.methods.sampling.plain import CUTTING_TAIL
from lightning_reliability.tensors.bounds import clopper_pearson

# The rounds overrule a sound estimate in about this share of all measurements.
_FALSE_ALARMS = 0.01


def joined_with_the_counts(estimate: Estimate, table: Table, rows: np.ndarray) -> Estimate:
    """Return the estimate of these `rows` of the table, corrected by their counts.

    The counts replace an estimate that they contradict, or that says nothing. They narrow the rest.
    """
    counts = table[rows]
    flagged = has_status(estimate, Status.UNRELIABLE)
    # A row may be estimated because a draw broke it by chance, as any of the table's could have.
    # So it takes strong evidence to overrule a sound estimate, though not a flagged one.
    is_far_off = _lies_outside(estimate, counts, _FALSE_ALARMS / max(len(table), 1))
    contradicted = is_far_off | (flagged & _lies_outside(estimate, counts, CUTTING_TAIL))
    blank = flagged & (estimate.log10_upper == 0) & estimate.log10_lower.isinf()
    drawn = torch.from_numpy((counts.draws > 0) & ~counts.faulty)
    is_overruled = drawn & (contradicted | blank)
    estimate = _replaced(estimate, counts, is_overruled)
    has_interval = flagged | has_status(estimate, Status.OK)
    estimate = _narrowed(estimate, counts, drawn & has_interval & ~is_overruled)
    return _reaching_the_counts(estimate, counts, drawn & ~has_status(estimate, Status.APPROXIMATE))


def _lies_outside(estimate: Estimate, counts: Table, tail: float) -> Tensor:
    """Mark the estimates whose interval lies wholly outside that of their counts."""
    least, most = _log10_bounds(counts, tail)
    return (estimate.log10_upper < least) | (estimate.log10_lower > most)


def _reaching_the_counts(estimate: Estimate, counts: Table, where: Tensor) -> Estimate:
    """Raise each upper end that lies below what the counts allow, until the two intervals meet.

    Such a row must not pass for reliable. But among many rows some fail by chance, and the counts'
    own upper end would then multiply the error rate.
    """
    least, _ = _log10_bounds(counts, CUTTING_TAIL)
    upper = estimate.log10_upper.maximum(least).where(where, estimate.log10_upper)
    return replace(estimate, log10_upper=upper)


def _replaced(estimate: Estimate, counts: Table, where: Tensor) -> Estimate:
    """Put the counts in place of the estimates `where` the mask is set, and flag those."""
    lower, upper = _log10_bounds(counts, 0.025)
    # A single draw that failed does not make p one, so the guess has a say in the value.
    log10_p = torch.from_numpy(counts.weakness).clamp(lower, upper).where(lower.isfinite(), upper)
    log10_p = log10_p.clamp(min=math.log10(estimate.p_min))
    status = list(estimate.status)
    reasons = list(estimate.reasons)
    for row in where.nonzero()[:, 0].tolist():
        status[row] = Status.UNRELIABLE
        if not reasons[row]:
            reasons[row] = REASONS[Doubt.CONTRADICTED]
    return replace(
        estimate,
        log10_p=log10_p.where(where, estimate.log10_p),
        log10_lower=lower.where(where, estimate.log10_lower),
        log10_upper=upper.maximum(log10_p).where(where, estimate.log10_upper),
        status=status,
        reasons=reasons,
    )


def _narrowed(estimate: Estimate, counts: Table, where: Tensor) -> Estimate:
    """Keep what both intervals allow, and weigh the two values by their precision.

    Where failures are common, many rounds say more than a short run of a rare-event method.
    """
    least, most = _log10_bounds(counts, CUTTING_TAIL)
    lower = estimate.log10_lower.maximum(least)
    upper = estimate.log10_upper.minimum(most)
    where = where & (lower < upper) & (upper > math.log10(estimate.p_min))

    estimate_width = estimate.log10_upper - estimate.log10_lower
    variance_ratio = (most - least).square() / estimate_width.square()
    weight_of_the_counts = (1 / (1 + variance_ratio)).nan_to_num(0.0)
    counted = torch.from_numpy(counts.plain_rate).log10().where(least.isfinite(), estimate.log10_p)
    log10_p = estimate.log10_p.lerp(counted, weight_of_the_counts).clamp(lower, upper)
    return replace(
        estimate,
        log10_p=log10_p.clamp(min=math.log10(estimate.p_min)).where(where, estimate.log10_p),
        log10_lower=lower.where(where, estimate.log10_lower),
        log10_upper=upper.where(where, estimate.log10_upper),
    )


def _log10_bounds(counts: Table, tail: float) -> Tensor:
    """Return the lower and the upper bound on log10 p that the counts give, as [2, rows]."""
    return torch.from_numpy(np.array(clopper_pearson(counts.failures, counts.draws, tail))).log10()
