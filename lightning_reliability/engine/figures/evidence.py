"""What a gate goes by: one number for each row of a random sample, with no model of its law.

A gate bounds the mean of those numbers by betting, which needs them bounded and in a random order.
"""

from __future__ import annotations

import math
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
        measured: Whether each row could be measured. Releases before 0.5 kept no such mask.
    """

    least: np.ndarray
    most: np.ndarray
    rows: int
    unmeasured: int = 0
    cause: str = ""
    calls: float = math.nan
    measured: np.ndarray | None = None


# The evidence of each group by its name, and that of the whole set under None.
ByGroup = dict[Any, Evidence]


class Sample(NamedTuple):
    """The places of the `rows` that are a random sample of some part of a set, and its `size`."""

    rows: np.ndarray
    size: int


def samples_by_group(census: Census, keys: np.ndarray) -> dict[Any, Sample]:
    """Return the random samples among these sorted keys: each group's, and under None the set's."""
    coverage = census.coverage(keys)
    samples = {None: Sample(np.flatnonzero(coverage.in_set_sample), len(census))}
    for code, (name, size) in enumerate(zip(census.names, census.sizes.tolist(), strict=True)):
        if name is not None:
            in_sample = coverage.in_group_sample & (coverage.group == code)
            samples[name] = Sample(np.flatnonzero(in_sample), size)
    return samples


def samples_by_class(census: Census, keys: np.ndarray, labels: np.ndarray) -> dict[int, Sample]:
    """Split the set's random sample among these sorted keys by label. NaN is no label."""
    in_sample = census.coverage(keys).in_set_sample
    rows = np.flatnonzero(in_sample & ~np.isnan(labels))
    rows = rows[np.argsort(labels[rows], kind="stable")]
    classes, starts = np.unique(labels[rows], return_index=True)
    return {
        int(label): Sample(members, round(len(members) * len(census) / in_sample.sum()))
        for label, members in zip(classes, np.split(rows, starts)[1:], strict=True)
    }


class Bounds(NamedTuple):
    """The least and the most that a number can be, for each of some rows.

    Attributes:
        key: The key of each row, in rising order.
        measured: Whether a row could be measured.
        fault_texts: Why a row could not, by its key, in the loaders' order.
    """

    key: np.ndarray
    least: np.ndarray
    most: np.ndarray
    measured: np.ndarray
    fault_texts: dict[int, str]

    @classmethod
    def of_measured(
        cls, table: Table, least: np.ndarray, most: np.ndarray, fault_texts: dict[int, str]
    ) -> Bounds:
        """Bound a number between zero and one. A row that could not be measured may have any."""
        measured = table.measured
        least = np.where(measured, least, 0.0)
        most = np.where(measured, most, 1.0)
        return cls(table.key, least, most, measured, fault_texts)

    @property
    def middle(self) -> np.ndarray:
        return (self.least + self.most) / 2

    def minus(self, other: Bounds) -> Bounds:
        """Bound the difference from another number of the same rows."""
        return Bounds(
            key=self.key,
            least=self.least - other.most,
            most=self.most - other.least,
            measured=self.measured & other.measured,
            fault_texts=other.fault_texts | self.fault_texts,
        )

    def of(self, sample: Sample) -> Evidence:
        """Return the evidence of one random sample of these rows."""
        measured = self.measured[sample.rows]
        unmeasured_keys = set(self.key[sample.rows[~measured]].tolist())
        causes = (text for key, text in self.fault_texts.items() if key in unmeasured_keys)
        return Evidence(
            least=self.least[sample.rows].astype(np.float32),
            most=self.most[sample.rows].astype(np.float32),
            rows=sample.size,
            unmeasured=len(unmeasured_keys),
            cause=next(causes, "") if unmeasured_keys else "",
            measured=measured,
        )

    def by_group(self, census: Census) -> ByGroup:
        """Return the evidence of the random samples that these rows hold."""
        samples = samples_by_group(census, self.key)
        return {name: self.of(sample) for name, sample in samples.items()}


def failing_shares(table: Table, fault_texts: dict[int, str]) -> Bounds:
    """Return the share of each row's plain draws that failed, whose mean is the error rate.

    An estimator stops drawing by what it sees, so a row without rounds has its interval instead.
    """
    has_draws = table.draws > 0
    least = np.where(has_draws, table.plain_rate, 10**table.lower)
    most = np.where(has_draws, table.plain_rate, 10**table.upper)
    return Bounds.of_measured(table, least, most, fault_texts)


def unreliable_rows(table: Table, p_critical: float, fault_texts: dict[int, str]) -> Bounds:
    """Return whether each p is above `p_critical`, for the random sample that was estimated."""
    rows = table[table.sampled | ~table.measured]
    threshold = math.log10(p_critical)
    least, most = rows.known_range()
    return Bounds.of_measured(rows, least > threshold, ~(most <= threshold), fault_texts)
