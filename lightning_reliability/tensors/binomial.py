"""Exact bounds on a probability from counts."""

from typing import Any

import numpy as np
from scipy import special


def clopper_pearson(hits: Any, trials: Any, tail: float = 0.025) -> tuple[Any, Any]:
    """Each is wrong with the chance `tail` at most. `hits` may be a sum of values in [0, 1]."""
    misses = np.maximum(trials - hits, 0)
    lower = np.where(hits > 0, special.betaincinv(np.maximum(hits, 1e-9), misses + 1, tail), 0.0)
    upper = special.betaincinv(hits + 1, np.maximum(misses, 1e-9), 1 - tail)
    return lower, np.where(misses > 0, upper, 1.0)
