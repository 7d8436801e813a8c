"""Which rows get a full estimate beside the panel."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import chain, zip_longest
from typing import NamedTuple

import numpy as np

from lightning_reliability.engine.plan import PANEL_A_SPARE_ROW
from lightning_reliability.engine.table import Table
from lightning_reliability.tensors.normal import reliability_index

# So many of the weakest inputs are listed.
MOST_WEAKEST = 16
# Where failures are rare, the weakest rows carry the error rate, so more of them are estimated.
MOST_CHOSEN = 2 * MOST_WEAKEST
# Beyond these values of log10 p the reliability index runs away, though little of note changes.
_LOWEST_LOG10_P = -30
_HIGHEST_LOG10_P = np.log10(0.999)


class Choice(NamedTuple):
    """The rows of a table that get an estimate, as two masks.

    Attributes:
        sampled: The rows of the random sample, which are the panel and the copies among it.
        chosen: The rows that were picked because they seem weak.
    """

    sampled: np.ndarray
    chosen: np.ndarray


def weakest_rows(table: Table, among: np.ndarray, count: int) -> np.ndarray:
    """Return the places of the weakest distinct inputs, in order."""
    # The panel has the first keys. If ties went to those, no random sample would be left of it.
    rows = np.flatnonzero(among & table.can_be_weak)[::-1]
    rows = rows[np.argsort(-table.weakness[rows], kind="stable")]
    return table.distinct(rows)[:count]


def wanted_keys(
    tables: Sequence[Table],
    at_hand: Sequence[np.ndarray],
    regressed: Sequence[int],
    failures_are_common: bool,
) -> list[int]:
    """Return the keys of the rows that are most worth an estimate, the most wanted first.

    Of two models, the rows that seem to have `regressed` take turns with the candidate's weakest.

    Args:
        tables: One model's table, or the baseline's and the candidate's.
        at_hand: For each table, the mask of the rows whose values are still in memory.
    """
    count = MOST_WEAKEST if failures_are_common else MOST_CHOSEN
    weakest = [
        table.key[weakest_rows(table, is_at_hand, count)].tolist()
        for table, is_at_hand in zip(tables, at_hand, strict=True)
    ]
    if len(tables) == 1:
        return weakest[0]
    of_the_baseline, of_the_candidate = weakest
    in_turn = chain.from_iterable(zip_longest(regressed, of_the_candidate))
    return [key for key in dict.fromkeys([*in_turn, *of_the_baseline]) if key is not None]


def seemingly_regressed(baseline: Table, candidate: Table) -> list[int]:
    """Return the keys of the rows that seem to have lost the most, of two tables of the same rows.

    A loss is the fall of the reliability index. By that measure, going from 1e-3 to a half is more
    than going from 1e-30 to 1e-22.
    """
    before, after = (
        reliability_index(table.weakness.clip(_LOWEST_LOG10_P, _HIGHEST_LOG10_P))
        for table in (baseline, candidate)
    )
    loss = before - after
    order = np.argsort(-loss, kind="stable")[:MOST_WEAKEST]
    return baseline.key[order[loss[order] > 0]].tolist()


def choose(table: Table, at_hand: np.ndarray, wanted: Sequence[int], affordable: float) -> Choice:
    """Choose the rows to estimate, in a table whose `sampled` rows are the panel.

    Args:
        at_hand: The mask of the rows whose values are still in memory.
        wanted: The keys of the weak rows, the most wanted first.
        affordable: How many estimates the calls pay for, with the panel's.
    """
    panel_size = int(table.sampled.sum())
    sampled = _panel_with_its_copies(table, at_hand)
    most_estimates = max(affordable, panel_size + panel_size // PANEL_A_SPARE_ROW)

    # Rows with the same content share one estimate.
    estimated = set(table.content[sampled].tolist())
    chosen = np.zeros(len(table), dtype=bool)
    keys_at_hand = set(table.key[at_hand].tolist())
    for row in table.rows_of([key for key in wanted if key in keys_at_hand]):
        content = int(table.content[row])
        if content not in estimated and len(estimated) >= most_estimates:
            break
        estimated.add(content)
        chosen[row] = True
    return Choice(sampled, chosen)


def _panel_with_its_copies(table: Table, at_hand: np.ndarray) -> np.ndarray:
    """Return the mask of the random sample that gets estimates.

    All rows up to the panel's last key are a random sample. The panel holds each input once, so
    the copies among those rows are added, up to the first for which there is no estimate to spare.
    """
    sampled = table.sampled.copy()
    panel_size = int(sampled.sum())
    most_estimates = panel_size + math.ceil(panel_size / PANEL_A_SPARE_ROW)
    estimated = set(table.content[sampled].tolist())
    last_of_the_panel = table.key[sampled].max(initial=-1)
    for row in np.flatnonzero((table.key < last_of_the_panel) & (table.weight > 0)):
        content = int(table.content[row])
        if content not in estimated and (len(estimated) == most_estimates or not at_hand[row]):
            break
        estimated.add(content)
        sampled[row] = True
    return sampled
