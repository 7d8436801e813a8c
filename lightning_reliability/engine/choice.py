"""Which rows get a full estimate beside the panel."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, zip_longest
from typing import Any, NamedTuple

import numpy as np

from lightning_reliability.engine.table import Table
from lightning_reliability.tensors.normal import reliability_index

# So many of the weakest inputs are listed.
MOST_WEAKEST = 16
# Where failures are rare, the weakest rows carry the error rate, so more of them are estimated.
MOST_CHOSEN = 2 * MOST_WEAKEST
# Whatever the budget, one more input is estimated for so many of the panel. Weak inputs take few
# calls and hand on the rest, so the others lose little.
_PANEL_A_SPARE_ROW = 4


class Choice(NamedTuple):
    """Masks of a table's rows, as `Table` describes them."""

    sampled: np.ndarray
    chosen: np.ndarray


def weakest_rows(table: Table, among: np.ndarray, count: int) -> np.ndarray:
    """The places of the weakest distinct inputs that are right without noise, the weakest first."""
    # The panel has the first keys. If ties went to those, no random sample would be left of it.
    rows = np.flatnonzero(among & table.measured & ~table.clean_fails)[::-1]
    rows = rows[np.argsort(-table.weakness[rows], kind="stable")]
    return table.distinct(rows)[:count]


def wanted_keys(tables: Sequence[Table], at_hand: Sequence[np.ndarray], common: bool) -> list[int]:
    """The rows that are most worth an estimate, the most wanted first.

    Of two models, those that seem to have regressed take turns with the candidate's weakest.
    """
    count = MOST_WEAKEST if common else MOST_CHOSEN
    weakest = [
        table.key[weakest_rows(table, mask, count)].tolist()
        for table, mask in zip(tables, at_hand, strict=True)
    ]
    if len(tables) == 1:
        return weakest[0]
    suspects = _suspects(tables[0][at_hand[0]], tables[1][at_hand[1]])
    in_turn = chain.from_iterable(zip_longest(suspects, weakest[1]))
    return [key for key in dict.fromkeys([*in_turn, *weakest[0]]) if key is not None]


def _suspects(baseline: Table, candidate: Table) -> list[int]:
    """The keys of the rows on which the candidate seems to have lost the most."""
    baseline = baseline[baseline.measured]
    candidate = candidate[candidate.measured]
    keys, before, after = np.intersect1d(baseline.key, candidate.key, True, return_indices=True)
    loss = fall_of_the_index(baseline.weakness[before], candidate.weakness[after])
    order = np.argsort(-loss, kind="stable")[:MOST_WEAKEST]
    return keys[order[loss[order] > 0]].tolist()


def fall_of_the_index(before: Any, after: Any) -> Any:
    """From one log10 p to another, where 1e-3 to a half is a larger fall than 1e-30 to 1e-22."""
    # Beyond these ends the index runs away, though nothing of consequence changes.
    ends = -30, np.log10(0.999)
    return reliability_index(np.clip(before, *ends)) - reliability_index(np.clip(after, *ends))


def choose(table: Table, at_hand: np.ndarray, wanted: Sequence[int], affordable: float) -> Choice:
    """Choose for a table whose `sampled` rows are the panel.

    Args:
        wanted: Keys, the most wanted first.
        affordable: How many estimates the calls pay for, with the panel's.
    """
    panel = int(table.sampled.sum())
    spare = -(-panel // _PANEL_A_SPARE_ROW)
    contents = set(table.content[table.sampled].tolist())

    # All rows up to the panel's last key are a random sample. The panel holds each input once, so
    # copies among them are added, up to the first for which there is no estimate to spare.
    sampled = table.sampled.copy()
    last_of_the_panel = table.key[sampled].max(initial=-1)
    for row in np.flatnonzero((table.key < last_of_the_panel) & (table.weight > 0)):
        if (content := int(table.content[row])) not in contents:
            if len(contents) == panel + spare or not at_hand[row]:
                break
            contents.add(content)
        sampled[row] = True

    affordable = max(affordable, panel + panel // _PANEL_A_SPARE_ROW)
    chosen = np.zeros(len(table), dtype=bool)
    held = set(table.key[at_hand].tolist())
    for row in table.rows_of([key for key in wanted if key in held]):
        if (content := int(table.content[row])) not in contents:
            if len(contents) >= affordable:
                break
            contents.add(content)
        chosen[row] = True
    return Choice(sampled, chosen)
