"""Where an estimate is blank or contradicts a row's rounds of plain draws, their count stands."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from lightning_reliability.engine.table import Table
from lightning_reliability.estimate import Estimate, Status, has_status
from lightning_reliability.sampling.outcome import REASONS, Doubt
from lightning_reliability.tensors.binomial import clopper_pearson

# The rounds overrule a sound estimate in about this share of all measurements.
_FALSE_ALARMS = 0.01


def agreeing_with_the_counts(estimate: Estimate, table: Table, rows: np.ndarray) -> Estimate:
    """The estimate of these `rows`. One that is contradicted or blank gives way to their counts."""
    failures = table.failures[rows]
    draws = table.draws[rows]

    def log10_bounds(tail: float) -> torch.Tensor:
        return torch.from_numpy(np.array(clopper_pearson(failures, draws, tail))).log10()

    # A row may be estimated because a draw broke it by chance, as any of the table's could have.
    least, most = log10_bounds(_FALSE_ALARMS / max(len(table), 1))
    contradicted = (estimate.log10_upper < least) | (estimate.log10_lower > most)
    flagged = has_status(estimate, Status.UNRELIABLE)
    blank = flagged & (estimate.log10_upper == 0) & estimate.log10_lower.isinf()
    counted = (contradicted | blank) & torch.from_numpy((draws > 0) & ~table.faulty[rows])

    lower, upper = log10_bounds(0.025)
    rate = torch.from_numpy(table.plain_rate[rows]).log10()
    value = torch.where(rate.isinf(), upper, rate).clamp(min=np.log10(estimate.p_min))
    overruled = (counted & ~flagged).tolist()
    return replace(
        estimate,
        log10_p=value.where(counted, estimate.log10_p),
        log10_lower=lower.where(counted, estimate.log10_lower),
        log10_upper=upper.maximum(value).where(counted, estimate.log10_upper),
        status=[
            Status.UNRELIABLE if x else y for x, y in zip(overruled, estimate.status, strict=True)
        ],
        reasons=[
            REASONS[Doubt.CONTRADICTED] if x else y
            for x, y in zip(overruled, estimate.reasons, strict=True)
        ],
    )
