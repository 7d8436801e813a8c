"""What a gate goes by: one number for each row of a random sample, with no model of its law.

A gate bounds the mean of those numbers by betting, which needs them bounded and in a random order.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lightning_reliability.engine.inputs.census import Census
from lightning_reliability.engine.table import Table


class Evidence(NamedTuple):
    """A random sample of a set or a group, in the order of its keys. Released pickles name it.

    Attributes:
        least: The least that each row's number can be.
        most: The most that it can be.
        rows: The size of the whole set or group.
        unmeasured: How many rows of the sample could not be measured.
        cause: Why the first of those could not.
        calls: Nothing reads it. The pickles of release 0.4 hold a value in this place.
    """

    least: np.ndarray
    most: np.ndarray
    rows: int
    unmeasured: int = 0
    cause: str = ""
    calls: float = math.nan


# The evidence of each group by its name, and that of the whole set under None.
ByGroup = dict[Any, Evidence]


class Bounds(NamedTuple):
    """The least and the most that a number can be, for each of some rows.

    Attributes:
        key: The key of each row, in any order.
        fault_texts: Why a row could not be measured, by its key, in the loaders' order.
    """

    key: np.ndarray
    least: np.ndarray
    most: np.ndarray
    fault_texts: dict[int, str]

    def by_group(self, census: Census) -> ByGroup:
        """Return the random samples that these rows hold."""
        order = np.argsort(self.key)
        keys = self.key[order]
        least = self.least[order].astype(np.float32)
        most = self.most[order].astype(np.float32)
        faulty_keys = np.array(list(self.fault_texts), dtype=np.int64)
        evidence = {}
        for name, in_sample, size in _random_samples(census, keys):
            unmeasured_keys = faulty_keys[np.isin(faulty_keys, keys[in_sample])]
            evidence[name] = Evidence(
                least=least[in_sample],
                most=most[in_sample],
                rows=size,
                unmeasured=len(unmeasured_keys),
                cause=self.fault_texts[int(unmeasured_keys[0])] if len(unmeasured_keys) else "",
            )
        return evidence


def _random_samples(census: Census, keys: np.ndarray) -> Iterator[tuple[Any, np.ndarray, int]]:
    """Yield for the set and each group its name, its random sample among `keys`, and its size."""
    coverage = census.coverage(keys)
    yield None, coverage.in_set_sample, len(census)
    for code, (name, size) in enumerate(zip(census.names, census.sizes.tolist(), strict=True)):
        if name is not None:
            yield name, coverage.in_group_sample & (coverage.group == code), size


def failing_shares(table: Table, fault_texts: dict[int, str]) -> Bounds:
    """Return the share of each row's plain draws that failed, whose mean is the error rate.

    An estimator stops drawing by what it sees, so a row without rounds has its interval instead.
    A row that could not be measured may have any share.
    """
    has_draws = table.draws > 0
    least = np.where(has_draws, table.plain_rate, 10**table.lower)
    most = np.where(has_draws, table.plain_rate, 10**table.upper)
    is_measured = table.measured
    return Bounds(
        key=table.key,
        least=np.where(is_measured, least, 0),
        most=np.where(is_measured, most, 1),
        fault_texts=fault_texts,
    )


def unreliable_rows(table: Table, p_critical: float, fault_texts: dict[int, str]) -> Bounds:
    """Return whether each p is above `p_critical`, for the random sample that was estimated."""
    rows = table[table.sampled | ~table.measured]
    threshold = math.log10(p_critical)
    least, most = rows.known_range()
    is_surely_above = rows.measured & (least > threshold)
    is_surely_below = rows.measured & (most <= threshold)
    return Bounds(
        key=rows.key, least=is_surely_above, most=~is_surely_below, fault_texts=fault_texts
    )
