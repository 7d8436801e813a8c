"""The weakest inputs of a set, by all that is known of them."""

from __future__ import annotations

import math

import numpy as np
import torch

from lightning_reliability.engine.choice import MOST_WEAKEST
from lightning_reliability.engine.counted import agreeing_with_the_counts
from lightning_reliability.engine.inputs.selection import fetched
from lightning_reliability.engine.kinds.example import Example, keys_of
from lightning_reliability.engine.stages import Findings
from lightning_reliability.estimate import Estimate, concatenate, unknown
from lightning_reliability.tensors.binomial import clopper_pearson

ONLY_COUNTED = "only its plain draws are known; raise budget"


def weakest_inputs(found: Findings) -> tuple[list[Example], Estimate]:
    """Those that are right without noise, the weakest first. Every rank must call it.

    A row that got no estimate is listed too if its draws show it to be weaker. It is then flagged,
    and has their count as its value.
    """
    subject = found.subject
    table = found.table
    estimated = table.holds(keys_of(found.examples))
    counted = (table.failures > 0) & table.holds(subject.keys_at_hand())
    counted &= ~np.isin(table.content, table.content[estimated])
    rows = np.flatnonzero((estimated | counted) & table.measured & ~table.clean_fails)

    # The highest of many counts is partly luck, so a row without a value ranks by its lower end.
    listed = table[rows]
    with np.errstate(divide="ignore"):
        shown = np.fmax(np.log10(clopper_pearson(listed.failures, listed.draws)[0]), listed.lower)
    strength = -np.where(listed.has_value, listed.log10_p, shown)
    rows = rows[np.lexsort((listed.guess, strength))]
    rows = table.distinct(rows)[:MOST_WEAKEST]

    only_counted = rows[~estimated[rows]]
    more = fetched(subject.run.runtime, subject.rows.by_key, table.key[only_counted].tolist())
    blank = unknown(torch.full((len(more), 1), math.nan), found.estimate.p_min, ONLY_COUNTED)
    estimate = concatenate([found.estimate, agreeing_with_the_counts(blank, table, only_counted)])
    examples = [*found.examples, *more]
    place_of = {each.key: place for place, each in enumerate(examples)}
    places = [place_of[key] for key in table.key[rows].tolist()]
    return [examples[place] for place in places], estimate[places]
