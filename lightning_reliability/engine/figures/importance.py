"""Each value's share in the failures of a whole set."""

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
_CLEAR = 2.5
# With fewer failing draws in effect, a share is off by more than a tenth.
_FEWEST_DRAWS = 40
# A row with about so many failing draws has half the weight of its p.
_HALF_CREDIBLE = 16


class Importance(NamedTuple):
    """`shares` is None if there are none, and `note` then says why. Otherwise it is any doubt."""

    shares: Tensor | None
    note: str


def importance(
    causes: CauseTable, table: Table, shapes: set[torch.Size], runtime: Runtime
) -> Importance:
    """Inputs weigh by their p. `shapes` are those of this rank's inputs."""
    shapes = set().union(*runtime.gather(shapes | {x.shift.shape for x in causes.rows.values()}))
    if len(shapes) > 1:
        return Importance(None, "The inputs differ in shape, so their values do not line up.")
    chances = table.best_p[table.rows_of(list(causes.rows))].tolist()
    own = [(p, x) for p, x in zip(chances, causes.rows.values(), strict=True) if p]
    weights = [p * _credibility(x) for p, x in own]
    weighted = list(zip(weights, own, strict=True))
    sums = (
        sum(weights),
        sum(w * _shift(x, p).double() for w, (p, x) in weighted),
        sum(w * x.spread.double() for w, (_, x) in weighted),
        sum(2 * w**2 / (x.draws - 1) for w, (_, x) in weighted if x.source == "draws"),
    )
    totals: list[Any] = [sum(each) for each in zip(*runtime.gather(sums), strict=True)]
    weight, shift, spread, variance = totals
    if not weight or not (shift > 0).any():
        return Importance(None, "Too few draws broke an input that is right without noise.")
    # A value that fails both ways shifts nowhere, but spreads. Among many, some do by chance.
    total = shift + spread * (spread > (2 + math.sqrt(2 * math.log(shift.numel()))) * variance**0.5)
    shares = total.clamp(min=0)
    rough = (shares - total).sum() > _MOSTLY_CHANCE * shares.sum()
    # Negative values show the size of chance. Many that are as far above zero would add up.
    clear = shares > _CLEAR * total[total < 0].square().mean().sqrt().nan_to_num(0.0)
    shares = shares * clear if clear.any() and not rough else shares
    rough |= variance > 2 * weight**2 / _FEWEST_DRAWS
    note = "Few draws failed for so many values, so much of this is chance. Raise `budget`."
    return Importance((shares / shares.sum()).float(), note if rough else "")


def _credibility(causes: Causes) -> float:
    """Rounds give many rows two or three failing draws, whose chance would drown the others."""
    if causes.source != "draws":
        return 1.0
    return (causes.draws - 1) / (causes.draws - 1 + _HALF_CREDIBLE)


def _shift(causes: Causes, p: float) -> Tensor:
    """The failures of a flat boundary lie about √(-2 ln p) away, and no others much further.

    What goes beyond that comes from draws that repeat each other, as those of a Markov chain do.
    """
    distance = math.sqrt(-2 * math.log(min(p, 1.0)))
    if causes.source == "gradients":
        return causes.shift * distance**2
    excess = max(float(causes.shift.sum()) - (distance + 1) ** 2, 0) * (causes.source == "draws")
    # A few plain draws pass that by chance, and are as often short of it.
    chance = 3 * math.sqrt(2 * causes.shift.numel()) * (1 + distance) / causes.draws
    return causes.shift - (excess / causes.shift.numel() if excess > chance else 0)
