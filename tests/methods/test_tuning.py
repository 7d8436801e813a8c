"""The tuned numbers that no frozen result pins are switched off in turn, and must be missed.

Each row has the value that switches it off, the figure that then gets worse, and where: a problem,
a method, its calls, and the number of runs.
"""

import functools

import pytest

import tuning_problems as problems
from lightning_reliability.methods.chain import tuning as chain
from lightning_reliability.methods.tilt import tuning as tilt

NEVER = 1e9
CHAIN = {
    "SLACK_PAST_FLOOR": (NEVER, "calls", "far below the floor", "chain", 800, 30),
    "CLOSE_RACE": (0, "width", "three rivals", "chain", 800, 100),
    "LEVEL_WITH": (-NEVER, "bias", "one rival thrice", "chain", 800, 100),
    "MOST_DRIFT_SHARE": (0, "flagged", "kinks", "chain", 500, 100),
    "MOST_SOFTENED": (NEVER, "missed", "saturated", "chain", 800, 300),
    "MOST_ERROR": (NEVER, "error", "kinks", "chain", 130, 300),
}
TILT = {
    "GENTLE_COSINE": (2, "width", "saturating network", "auto", 500, 200),
    "MOST_GROWTH": (NEVER, "flagged", "rough and growing", "auto", 800, 100),
    "SPLITTING_REACH": (NEVER, "flagged", "far ripples", "auto", 600, 30),
    "EXTRA_STARTS": (0, "missed", "two regions among rivals", "tilts", 3000, 100),
    "LEAST_EXPLAINED": (0, "wrong", "mostly detached", "tilts", 3000, 100),
    "MOST_REGIONS": (NEVER, "missed", "twenty regions", "tilts", 3000, 100),
    "LEAST_STEPS_A_MISMATCH": (0, "missed", "high cap", "tilts", 7000, 200),
}


@functools.cache
def as_tuned(*case):
    return problems.figures(*problems.run(*case))


@pytest.mark.parametrize(
    ("module", "name", "row"),
    [
        pytest.param(module, name, row, id=name)
        for module, table in ((chain, CHAIN), (tilt, TILT))
        for name, row in table.items()
    ],
)
def test_it_is_worse_without(module, name, row, monkeypatch):
    off, figure, *case = row
    usual = as_tuned(*case)[figure]
    monkeypatch.setattr(module, name, off)
    assert problems.figures(*problems.run(*case))[figure] > 1.1 * usual + 0.01
