"""The method for flat scores, which asks only whether a draw fails.

A wider noise finds failures (`widening.py`). Each is walked toward the origin, to the corner of its
region (`corners.py`), and planes are fitted between the safe draws and the failing ones
(`planes.py`). Draws from beyond those corners and planes (`proposal.py`) then give p by importance
sampling, in rounds (`search.py`, `estimate.py`). An input without a trusted value may still get a
bound (`bounds.py`).
"""
