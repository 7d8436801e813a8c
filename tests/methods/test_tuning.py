"""Every tuned number of the chain and the tilts is switched off in turn, and must be missed.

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
    "STIFFEST": (NEVER, "wrong", "sudden rival", "chain", 500, 100),
    "PAST_FLOOR": (1, "width", "kinks near the floor", "chain", 500, 100),
    "CURVATURE_RANGE": (1, "bias", "cap", "chain", 400, 300),
    "ATTACK_SHARE": (0, "wrong", "steepening rival", "chain", 800, 100),
    "STRIDE": (0, "error", "steepening rival", "chain", 800, 400),
    "LONGEST_TRIP": (NEVER, "calls", "below the floor", "chain", 2000, 30),
    "SLACK_PAST_FLOOR": (NEVER, "calls", "far below the floor", "chain", 800, 30),
    "CONTENDER": (1, "wrong", "unlike rivals", "chain", 800, 100),
    "RACING_DISTANCE": (0, "error", "near rivals", "chain", 500, 300),
    "HANDICAP": (1, "wrong", "steepening rival", "chain", 1600, 300),
    "RACER_STEPS": (24, "error", "three rivals", "chain", 400, 100),
    "CLOSE_RACE": (0, "width", "three rivals", "chain", 800, 100),
    "LEVEL_WITH": (-NEVER, "bias", "one rival thrice", "chain", 800, 100),
    "HURRY": (0, "missed", "sphere", "chain", 400, 300),
    "END_VARIANCE": (0, "missed", "shallow plane", "chain", 1000, 200),
    "EXTRAPOLATION": (0, "error", "kinks", "chain", 130, 300),
    "EDGE_ERROR": (0, "missed", "cap", "chain", 500, 200),
    "HEAT_BIAS": (0, "bias", "pixels", "chain", 500, 100),
    "HEAT_ERROR": (0, "missed", "pixels", "chain", 1500, 100),
    "UNRACED_SHARE": (0, "wrong", "unlike rivals", "chain", 300, 300),
    "SMOOTHED_STRAIN": (1, "width", "pixels", "chain", 500, 100),
    "UPSET": (0, "missed", "curved rival", "chain", 800, 800),
    "MOST_DRIFT": (NEVER, "missed", "detached", "chain", 500, 100),
    "MOST_DRIFT_SHARE": (0, "flagged", "kinks", "chain", 500, 100),
    "MOST_SOFTENED": (NEVER, "missed", "saturated", "chain", 800, 300),
    "MOST_ERROR": (NEVER, "error", "kinks", "chain", 130, 300),
    "MOST_ERROR_SHARE": (0, "flagged", "deep plane", "chain", 200, 100),
}
TILT = {
    "SMOOTH_COSINE": (-2, "width", "saturating network", "auto", 500, 200),
    "GENTLE_COSINE": (2, "width", "saturating network", "auto", 500, 200),
    "MOST_GROWTH": (NEVER, "flagged", "rough and growing", "auto", 800, 100),
    "EARLY_CROSSING": (NEVER, "flagged", "cliff", "auto", 500, 100),
    "MOST_SPAN": (NEVER, "flagged", "cube", "auto", 500, 100),
    "ALIGNED_COSINE": (2, "flagged", "cliff", "auto", 500, 100),
    "UNRELATED_COSINE": (-2, "flagged", "ripples", "auto", 600, 30),
    "SPLITTING_REACH": (NEVER, "flagged", "far ripples", "auto", 600, 30),
    "EXTRA_STARTS": (0, "missed", "two regions among rivals", "tilts", 3000, 100),
    "STRAIGHT_COSINE": (2, "fit", "plane among far rivals", "auto", 7000, 100),
    "MODES_THAT_SHARE_STARTS": (0, "missed", "rp89", "tilts", 3000, 200),
    "FEWEST_STARTS": (4, "missed", "twenty regions", "tilts", 400, 200),
    "MOST_STARTS_IN_LOW_DIMENSION": (16, "missed", "rp89", "tilts", 3000, 200),
    "CALLS_A_START": (10**9, "error", "rp89", "tilts", 3000, 200),
    "SLACK": ((0,), "wrong", "sudden rival", "tilts", 3000, 100),
    "FEWEST_ROUNDS": (1, "wrong", "saturated", "tilts", 3000, 100),
    "REACH": ((99,), "wrong", "saturated", "tilts", 3000, 100),
    "FLOOR_NATS": (0, "wrong", "very convex near the floor", "tilts", 3000, 100),
    "NEGLIGIBLE": (NEVER, "calls", "two regions among rivals", "tilts", 3000, 100),
    "CURVATURE_GAIN": (0, "wrong", "very convex near the floor", "tilts", 3000, 100),
    "GRADIENT_EXCESS": (1, "calls", "saturated", "tilts", 3000, 100),
    "SETTLED_MOVE": (NEVER, "calls", "hidden region", "tilts", 7000, 100),
    "SETTLED_ERROR": (NEVER, "calls", "sudden rival", "tilts", 3000, 100),
    "FORGETTING": (0, "calls", "late rival", "tilts", 3000, 100),
    "LEAST_KEPT": (0, "flagged", "corner", "tilts", 3000, 100),
    "MOST_EXPLAINED": (0, "flagged", "convex", "tilts", 1200, 100),
    "HARMLESS": (0, "calls", "wide plane", "tilts", 1200, 30),
    "LEAST_EXPLAINED": (0, "wrong", "mostly detached", "tilts", 3000, 100),
    "SAME_REGION": (2, "flagged", "plane", "tilts", 1200, 100),
    "MOST_REGIONS": (NEVER, "missed", "twenty regions", "tilts", 3000, 100),
    "TOPPED_UP": (1.0, "calls", "unlike rivals", "tilts", 7000, 100),
    "MOST_MISMATCH": (NEVER, "flagged", "very convex", "tilts", 3000, 100),
    "SAMPLES_A_DISTANCE": (0, "flagged", "convex", "auto", 500, 200),
    "SAMPLING_GROWTH": (0, "flagged", "convex", "auto", 500, 200),
    "SCANT_SHARE": (1, "width", "saturating network", "auto", 500, 200),
    "WINDOW_DIMENSION": (0, "width", "near rivals", "tilts", 3000, 100),
    "WINDOW_MISMATCH": (NEVER, "missed", "wide and more convex", "tilts", 1000, 800),
    "LEAST_WIDTH": (0, "calls", "wide plane", "tilts", 1200, 30),
    "STEPS_A_MISMATCH": (0, "flagged", "convex near the floor", "tilts", 3000, 100),
    "LEAST_STEPS_A_MISMATCH": (0, "missed", "high cap", "tilts", 7000, 200),
    "LINEAGE_INFLATION": (1, "missed", "convex", "tilts", 1500, 600),
}
# Sizes and units, which have no value that switches them off, and two with tests of their own.
OTHER_CHAIN = """ANGLE FRICTION WIDTH STAGES STEPS_A_STAGE MOST_ATTACKED ATTACK_STEPS USUAL_DRAG
    GOAL MOST_ROUNDS MOST_CALLS MOST_GROUPS RACING_SHARE HEAT_POWER ATTACKED_WITHIN"""
OTHER_TILT = """USUAL_CALLS USUAL_TOLERANCE FEWEST_CALLS LATENTS_HELD MOST_STARTS PAIRS
    FIRST_BLOCKS FEWEST_BLOCKS MOST_BLOCKS FIRST_BLOCKS_IN_A_WINDOW
    MIRRORED_PARTS PARTICLES FEWEST_STEPS ANYWHERE"""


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


@pytest.mark.parametrize(
    ("module", "table", "others"), [(chain, CHAIN, OTHER_CHAIN), (tilt, TILT, OTHER_TILT)]
)
def test_no_number_is_left_out(module, table, others):
    assert {name for name in vars(module) if name.isupper()} == {*table, *others.split()}
