"""Importance sampling from exponential tilts q ∝ noise·exp(θ·t), for smooth networks.

`roughness.py` tells whether tilts suit an input. `fit.py` refines a `pool.py` of `candidates.py`
into a `mixture.py`, and `by_order.py` does so for a warped score. `precision.py` then estimates p,
by plain draws from the mixture, by those of `window.py`, or by `annealing.py`. A score that is
both warped and rough gets its tilts from `scouting.py`, and its estimate from `blurred.py`.
`overlooked.py` looks for regions that a fit has no tilt for, and flags the result if one matters.
"""
