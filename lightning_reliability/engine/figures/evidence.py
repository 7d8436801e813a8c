"""What a gate goes by: one number for each row of a random sample, with no model of its law."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lightning_reliability.engine.inputs.census import Census
from lightning_reliability.engine.table import Table


class Evidence(NamedTuple):
    """Each row's value lies between `least` and `most`. The rows are in the order of their keys.

    Attributes:
        rows: All of the set or group, of which these are a part.
        unmeasured: How many of these could not be measured, and why the first could not.
        calls: About what one more of these would cost.
    """

    least: np.ndarray
    most: np.ndarray
    rows: int
    unmeasured: int = 0
    cause: str = ""
    calls: float = math.nan


# By group. None is the whole set.
ByGroup = dict[Any, Evidence]


class Bounds(NamedTuple):
    """Of some rows, each [rows]. `causes` are by key, in the loaders' order."""

    key: np.ndarray
    least: np.ndarray
    most: np.ndarray
    causes: dict[int, str]

    def by_group(self, census: Census, calls: float) -> ByGroup:
        found, order = {}, np.argsort(self.key)
        key, least, most = (
            self.key[order],
            *(x[order].astype(np.float32) for x in (self.least, self.most)),
        )
        faulty = np.array(list(self.causes), dtype=np.int64)
        for name, own, size in _samples(census, key):
            lost = faulty[np.isin(faulty, key[own])]
            cause = self.causes[int(lost[0])] if len(lost) else ""
            found[name] = Evidence(least[own], most[own], size, len(lost), cause, calls)
        return found


def _samples(census: Census, keys: np.ndarray) -> Iterator[tuple[Any, np.ndarray, int]]:
    group, counted, uniform = census.coverage(keys)
    yield None, uniform, len(census)
    for code, (name, size) in enumerate(zip(census.names, census.sizes.tolist(), strict=True)):
        if name is not None:
            yield name, counted & (group == code), size


def failing_shares(table: Table, causes: dict[int, str]) -> Bounds:
    """The share of each row's plain draws that failed.

    An estimator stops drawing by what it sees, so a row without rounds has its interval instead.
    """
    least = np.where(table.draws > 0, table.plain_rate, 10**table.lower)
    most = np.where(table.draws > 0, table.plain_rate, 10**table.upper)
    measured = table.measured
    return Bounds(table.key, np.where(measured, least, 0), np.where(measured, most, 1), causes)


def unreliable_rows(table: Table, p_critical: float, causes: dict[int, str]) -> Bounds:
    """Whether each p is above `p_critical`, for the random sample that was estimated."""
    rows = table[table.sampled | ~table.measured]
    level = math.log10(p_critical)
    least, most = rows.known_range()
    surely_above = rows.measured & (least > level)
    surely_below = rows.measured & (most <= level)
    return Bounds(rows.key, surely_above, ~surely_below, causes)
