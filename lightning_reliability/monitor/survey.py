"""Sketch this rank's part of the survey, a bounded number of inputs at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence

from lightning_reliability.monitor.panel import Member
from lightning_reliability.sampling.sketch import sketch_calls

# What goes to the device at once.
_MOST_ROWS, _MOST_BYTES = 512, 2**24
# The clean calls with which a run sizes its batches.
_SETUP_CALLS = 2


def chunks(members: Sequence[Member]) -> list[list[Member]]:
    if not members:
        return []
    size = max(1, min(_MOST_ROWS, _MOST_BYTES // members[0].nbytes))
    return [list(members[start : start + size]) for start in range(0, len(members), size)]


def calls_a_sketch(members: Sequence[Member], gradients: bool) -> float:
    """With each input's part of the set-up, and room for that of a last small chunk."""
    setup = 2 * _SETUP_CALLS * len(chunks(members)) / max(len(members), 1)
    return sketch_calls(gradients) + math.ceil(20 * setup) / 20
