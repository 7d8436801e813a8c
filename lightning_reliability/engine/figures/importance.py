"""Each input value's share in the failures of a whole set.

The failing draws of row i show two things of each of its d values, in units of the noise: the
`shift`, which is the square of its mean move, and the `spread`, by which the variance of that move
exceeds the noise's own. Both are summed over the rows with weights w_i, each of which is the row's
p, lowered where it has few failing draws. A value's importance is its share of those sums, once
what chance explains has been taken out.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.engine.table import Table
from lightning_reliability.engine.tally import CauseTable
from lightning_reliability.model.failures import Causes

# Chance makes as much of the sum negative as positive. From this ratio on it hides the causes.
_MOSTLY_CHANCE = 0.4
# A value counts as no cause below this multiple of the negative values' root mean square.
# Without it, the values that cause nothing get up to a fifth of the shares.
_CLEAR = 2.5
# With fewer failing draws in effect, a share is off by more than a tenth.
_FEWEST_DRAWS = 40
# A row with about so many failing draws has half the weight of its p.
_HALF_CREDIBLE = 16
# A spread counts from this many standard errors beyond the largest that chance gives among d.
_SPREAD_MARGIN = 2
# A row's shifts are too large from this many standard errors beyond what its p allows.
_EXCESS_MARGIN = 3


class Importance(NamedTuple):
    """Each value's share in the failures. Released pickles name this class.

    Attributes:
        shares: They have the shape of one input and add up to one. It is None if there are none.
        note: Why there are none, or else any doubt about them.
    """

    shares: Tensor | None
    note: str


class _Sums(NamedTuple):
    """Sums over rows with the weights w_i. Over no rows, each is the number zero.

    Attributes:
        weight: Σ w_i.
        shift: Σ w_i shift_i, in the shape of one input.
        spread: Σ w_i spread_i, in that shape too.
        spread_variance: Σ 2 w_i² / (n_i - 1), the variance that chance gives each entry of `spread`
            where row i has n_i failing draws.
    """

    weight: float
    shift: Any
    spread: Any
    spread_variance: float


def importance(
    causes: CauseTable, table: Table, shapes: set[torch.Size], runtime: Runtime
) -> Importance:
    """Return each value's share in the failures of all ranks.

    Args:
        shapes: The shapes of this rank's inputs.
    """
    local_shapes = shapes | {row.shift.shape for row in causes.rows.values()}
    if len(set().union(*runtime.gather(local_shapes))) > 1:
        return Importance(None, "The inputs differ in shape, so their values do not line up.")
    sums_by_rank = runtime.gather(_weighted_sums(causes, table))
    sums = _Sums._make(map(sum, zip(*sums_by_rank, strict=True)))
    if not sums.weight or not (sums.shift > 0).any():
        return Importance(None, "Too few draws broke an input that is right without noise.")

    total = sums.shift + _spread_beyond_chance(sums)
    positive = total.clamp(min=0)
    is_mostly_chance = bool((positive - total).sum() > _MOSTLY_CHANCE * positive.sum())
    if not is_mostly_chance:
        positive = _without_unclear_values(positive, negative=total[total < 0])
    shares = (positive / positive.sum()).float()

    # One row with n failing draws would have the variance 2 w² / (n - 1).
    has_few_draws = sums.spread_variance > 2 * sums.weight**2 / _FEWEST_DRAWS
    if is_mostly_chance or has_few_draws:
        note = "Few draws failed for so many values, so much of this is chance. Raise `budget`."
        return Importance(shares, note)
    return Importance(shares, "")


def _weighted_sums(causes: CauseTable, table: Table) -> _Sums:
    """Sum what the failing draws have shown of this rank's rows."""
    chances = table.best_p[table.rows_of(list(causes.rows))].tolist()
    sums = _Sums(weight=0, shift=0, spread=0, spread_variance=0)
    for p, row in zip(chances, causes.rows.values(), strict=True):
        if not p:
            continue
        weight = p * _credibility(row)
        variance = 2 * weight**2 / (row.draws - 1) if row.source == "draws" else 0
        sums = _Sums(
            weight=sums.weight + weight,
            shift=sums.shift + weight * _plausible_shift(row, p).double(),
            spread=sums.spread + weight * row.spread.double(),
            spread_variance=sums.spread_variance + variance,
        )
    return sums


def _credibility(row: Causes) -> float:
    """Return the share of its p that a row weighs with, which grows with its failing draws.

    Rounds give many rows two or three failing draws, whose chance would drown the others.
    """
    if row.source != "draws":
        return 1.0
    return (row.draws - 1) / (row.draws - 1 + _HALF_CREDIBLE)


def _plausible_shift(row: Causes, p: float) -> Tensor:
    """Return a row's shifts, scaled or lowered so that their sum suits its p.

    The failures of a flat boundary lie about √(-2 ln p) away, and no others much further. What goes
    beyond that comes from draws that repeat each other, as those of a Markov chain do.
    """
    distance = math.sqrt(-2 * math.log(min(p, 1.0)))
    if row.source == "gradients":
        return row.shift * distance**2
    if row.source != "draws":
        return row.shift
    size = row.shift.numel()
    excess = float(row.shift.sum()) - (distance + 1) ** 2
    # A few plain draws pass that distance by chance, and are as often short of it.
    by_chance = _EXCESS_MARGIN * math.sqrt(2 * size) * (1 + distance) / row.draws
    return row.shift - excess / size if excess > by_chance else row.shift


def _spread_beyond_chance(sums: _Sums) -> Tensor:
    """Return the spread of the values where chance cannot explain it, and zero elsewhere.

    A value that fails both ways shifts nowhere, but spreads. Among d values the largest spread by
    chance is about √(2 ln d) standard errors, which is the universal threshold.
    """
    standard_errors = _SPREAD_MARGIN + math.sqrt(2 * math.log(sums.spread.numel()))
    return sums.spread * (sums.spread > standard_errors * sums.spread_variance**0.5)


def _without_unclear_values(positive: Tensor, negative: Tensor) -> Tensor:
    """Set to zero the totals that chance could have made, unless that leaves none.

    The `negative` totals show the size of chance. Many that are as far above zero would add up.
    """
    size_of_chance = negative.square().mean().sqrt().nan_to_num(0.0)
    is_clear = positive > _CLEAR * size_of_chance
    return positive * is_clear if is_clear.any() else positive
