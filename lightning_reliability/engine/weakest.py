"""The weakest inputs of a set, by all that is known of them."""

from __future__ import annotations

import math

import numpy as np
import torch

from lightning_reliability.engine.choice import MOST_WEAKEST
from lightning_reliability.engine.counted import joined_with_the_counts
from lightning_reliability.engine.inputs.selection import fetched
from lightning_reliability.engine.kinds.example import Example, keys_of
from lightning_reliability.engine.stages import Findings
from lightning_reliability.estimate import Estimate, concatenate, unknown

ONLY_COUNTED = "only its plain draws are known; raise budget"


def weakest_inputs(found: Findings) -> tuple[list[Example], Estimate]:
    """Those that are right without noise, the weakest first. Every rank must call it.

    A row that got no estimate is listed too if its draws show it to be weaker. It is then flagged,
    and has the interval of their count.
    """
    subject = found.subject
    table = found.table
    estimated = table.holds(keys_of(found.examples))
    counted = (table.failures > 0) & table.holds(subject.keys_at_hand())
    counted &= ~np.isin(table.content, table.content[estimated])
    rows = np.flatnonzero((estimated | counted) & table.measured & ~table.clean_fails)

    # A flagged estimate may be far off, so only a value or a failing draw shows a row to be weak.
    listed = table[rows]
    shown = np.where(listed.failures > 0, listed.weakness, listed.lower)
    log10_p = np.where(listed.has_value, listed.log10_p, np.fmin(shown, listed.upper))
    rows = rows[np.lexsort((listed.guess, -log10_p))]
    rows = table.distinct(rows)[:MOST_WEAKEST]

    only_counted = rows[~estimated[rows]]
    more = fetched(subject.run.runtime, subject.rows.by_key, table.key[only_counted].tolist())
    blank = unknown(torch.full((len(more), 1), math.nan), found.estimate.p_min, ONLY_COUNTED)
    estimate = concatenate([found.estimate, joined_with_the_counts(blank, table, only_counted)])
    examples = [*found.examples, *more]
    place_of = {each.key: place for place, each in enumerate(examples)}
    places = [place_of[key] for key in table.key[rows].tolist()]
    return [examples[place] for place in places], estimate[places]
