"""Tell new inputs from copies.

A row's *origin* is a number that names the data set that holds it, and its place there. Rows of
one origin are one input, even if they were augmented. Equal rows at different places are an honest
sample, as in a table of a few categories. Where no origin is known, equal rows count as copies.
"""

from __future__ import annotations

import numpy as np

UNKNOWN_ORIGIN = -1
# An origin ends in so many bits for the place, which leaves room for millions of data sets.
_PLACE_BITS = 40


def origins_in(number: int, places: np.ndarray) -> np.ndarray:
    """Return the origins of the rows at these places of the data set with this number."""
    return places.astype(np.int64) + (number << _PLACE_BITS)


def are_firsts(origins: np.ndarray, hashes: np.ndarray) -> np.ndarray:
    """Return whether each row is the first of its input, given the hashes of the contents."""
    is_known = origins != UNKNOWN_ORIGIN
    is_first = _is_new(origins)
    is_first[~is_known] = ~np.isin(hashes[~is_known], hashes[is_known])
    # One data set may be a copy of another, and then has the same contents at the same places.
    # All unknown origins have one place, so among those rows the contents decide.
    places = (origins % 2**_PLACE_BITS).astype(np.uint64)
    return is_first & _is_new(hashes ^ places)


def _is_new(values: np.ndarray) -> np.ndarray:
    """Return whether each value differs from all before it."""
    is_new = np.zeros(len(values), dtype=bool)
    is_new[np.unique(values, return_index=True)[1]] = True
    return is_new
