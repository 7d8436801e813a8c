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
        calls: Nothing reads it. It stays because the pickles of release 0.4 fill fields by place.
        measured: Whether each row could be measured. Releases before 0.5 kept no such mask.
        is_first: Whether each row is the first of its input. It is None if no row is a copy.
        copies: How many of all the `rows` are copies of others.
        dropped: How many more rows `drop_last` has left out, which may all belong here.
        may_hide_a_group: Whether those could be a group of which no row was given.
    """

    least: np.ndarray
    most: np.ndarray
    rows: int
    unmeasured: int = 0
    cause: str = ""
    calls: float = math.nan
    measured: np.ndarray | None = None
    is_first: np.ndarray | None = None
    copies: int = 0
    dropped: int = 0
    may_hide_a_group: bool = False

    def state(self) -> dict[str, Any]:
        """Return the fields that a result pickles, by name."""
        return {name: value for name, value in self._asdict().items() if name != "calls"}

    def distinct(self) -> Evidence:
        """Return the evidence in which each input counts once."""
        if self.is_first is None:
            return self
        measured = None if self.measured is None else self.measured[self.is_first]
        return self._replace(
            least=self.least[self.is_first],
            most=self.most[self.is_first],
            rows=self.rows - self.copies,
            unmeasured=0 if measured is None else int((~measured).sum()),
            measured=measured,
            is_first=None,
            copies=0,
        )

    def readings(self, low: float = 0.0) -> list[Evidence]:
        """Return the samples for which a bound must hold, with numbers from `low` to 1.

        Copies make no sample larger, so in one each input counts once. Yet their number may be how
        common an input truly is, so in the other every row counts.
        """
        readings = [self] if self.is_first is None else [self.distinct(), self]
        return [reading._with_dropped_rows(low) for reading in readings]

    def _with_dropped_rows(self, low: float) -> Evidence:
        """Spread the sample's share of the dropped rows through it, as rows with any number."""
        if not self.dropped or not len(self.most):
            return self
        count = math.ceil(self.dropped * len(self.most) / self.rows)
        places = np.arange(count) * len(self.most) // count
        least = np.insert(self.least, places, low)
        most = np.insert(self.most, places, 1.0)
        return Evidence(least, most, self.rows + self.dropped)


# The evidence of each group by its name, and that of the whole set under None.
ByGroup = dict[Any, Evidence]


class Sample(NamedTuple):
    """The places of the `rows` that are a random sample of some part of a set, and its `size`.

    Its other fields are those of the `Evidence`.
    """

    rows: np.ndarray
    size: int
    is_first: np.ndarray | None = None
    copies: int = 0
    dropped: int = 0
    may_hide_a_group: bool = False

    def with_copies(self, is_first: np.ndarray, distinct: int) -> Sample:
        """Mark the first row of each input, if the whole part has fewer `distinct` ones than rows.

        Args:
            is_first: A mask of all the rows among which the sample's are places.
        """
        if distinct == self.size:
            return self
        return self._replace(is_first=is_first[self.rows], copies=self.size - distinct)


def samples_by_group(census: Census, keys: np.ndarray) -> dict[Any, Sample]:
    """Return the random samples among these sorted keys: each group's, and under None the set's."""
    coverage = census.coverage(keys)
    places = np.searchsorted(census.keys, keys)
    whole_set = Sample(
        rows=np.flatnonzero(coverage.in_set_sample),
        size=len(census),
        dropped=census.dropped,
        may_hide_a_group=any(loading.may_hide_a_group for loading in census.loadings),
    )
    samples = {None: whole_set.with_copies(census.is_first[places], int(census.is_first.sum()))}
    for code, (name, size) in enumerate(zip(census.names, census.sizes.tolist(), strict=True)):
        if name is not None:
            in_sample = coverage.in_group_sample & (coverage.group == code)
            sample = Sample(np.flatnonzero(in_sample), size, dropped=census.dropped_from(code))
            if not census.is_first.all():
                # An input that two groups share is no copy within either.
                is_first = census.firsts_among(np.flatnonzero(census.groups == code))
                sample = sample.with_copies(is_first[places], int(is_first.sum()))
            samples[name] = sample
    return samples


def samples_by_class(census: Census, keys: np.ndarray, labels: np.ndarray) -> dict[int, Sample]:
    """Split the set's random sample among these sorted keys by label. NaN is no label."""
    in_sample = census.coverage(keys).in_set_sample
    rows = np.flatnonzero(in_sample & ~np.isnan(labels))
    rows = rows[np.argsort(labels[rows], kind="stable")]
    classes, starts = np.unique(labels[rows], return_index=True)
    is_first = census.is_first[np.searchsorted(census.keys, keys)]
    samples = {}
    for label, members in zip(classes, np.split(rows, starts)[1:], strict=True):
        weight = len(census) / in_sample.sum()
        sample = Sample(members, round(weight * len(members)), dropped=census.dropped)
        samples[int(label)] = sample.with_copies(is_first, round(weight * is_first[members].sum()))
    return samples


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
            is_first=sample.is_first,
            copies=sample.copies,
            dropped=sample.dropped,
            may_hide_a_group=sample.may_hide_a_group,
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
