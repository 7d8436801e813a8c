"""What the plain draws have shown on one rank, under one noise."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torchmetrics import Metric

from lightning_reliability.engine.draw_log import DrawLog
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.metrics import MetricsByRound
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.model.context import CallCounter
from lightning_reliability.model.failures import Causes
from lightning_reliability.tensors.bounds import clopper_pearson

CausesByKey = dict[int, Causes]
# One rank keeps so many bytes of causes. Beyond it, the row with the fewest failing draws goes.
_MOST_BYTES = 2**26


def causes_by_key(group: Sequence[Example], by_place: dict[int, Causes]) -> CausesByKey:
    """Return the causes of a group's rows under their keys, and not their places in the group."""
    by_key: CausesByKey = {}
    for place, causes in by_place.items():
        key = group[place].key
        if key not in by_key or causes.draws > by_key[key].draws:
            by_key[key] = causes
    return by_key


@dataclass
class CauseTable:
    """What the failing draws have shown of each row on this rank, by key."""

    rows: CausesByKey = field(default_factory=dict)

    def add(self, group: CausesByKey) -> None:
        """Take the causes of one group's rows, where they rest on more draws than the old ones."""
        if not group:
            return
        for key, new in group.items():
            if key not in self.rows or new.draws > self.rows[key].draws:
                # A view would keep the whole group's tensor alive.
                self.rows[key] = new._replace(shift=new.shift.clone(), spread=new.spread.clone())
        room = max(1, _MOST_BYTES // (new.shift.nbytes + new.spread.nbytes))
        most_draws_first = sorted(self.rows, key=lambda key: -self.rows[key].draws)
        self.rows = {key: self.rows[key] for key in most_draws_first[:room]}


class Fault(NamedTuple):
    """Why a row could not be measured. Faults sort in the order in which the loaders give rows.

    Attributes:
        source: The number of the row's loader.
        place: The row's index in that loader's data; inf if it is unknown.
        cause: The error, as text.
    """

    source: int
    place: float
    cause: str


class Counts(NamedTuple):
    """Some draws of some rows, as columns.

    Attributes:
        label: A classifier's target; NaN for other models.
        clean_class: The class that it gives without noise.
        rival: The class that won the first draw that failed, or else came nearest to winning.
        move_sum: The sum, over the draws, of the score minus the clean score.
        move_square_sum: The sum of the squares of those moves.
    """

    key: np.ndarray
    clean_score: np.ndarray
    label: np.ndarray
    clean_class: np.ndarray
    rival: np.ndarray
    draws: np.ndarray
    failures: np.ndarray
    move_sum: np.ndarray
    move_square_sum: np.ndarray

    def take(self, rows: np.ndarray) -> Counts:
        """Return the rows that a mask or their places select."""
        return Counts(*(column[rows] for column in self))


_SUMMED = ("draws", "failures", "move_sum", "move_square_sum")
_NO_COUNTS = Counts(np.zeros(0, np.int64), *(np.zeros(0) for _ in Counts._fields[1:]))


def merge_counts(parts: Sequence[Counts]) -> Counts:
    """Sum up the parts into one row for each key, in the order of the keys."""
    counts = Counts(*(np.concatenate(column) for column in zip(_NO_COUNTS, *parts, strict=True)))
    # Those with failures come first, so that a row keeps the rival that has won.
    counts = counts.take(np.argsort(counts.failures == 0, kind="stable"))
    keys, first_rows, places = np.unique(counts.key, return_index=True, return_inverse=True)
    sums = {name: np.bincount(places, getattr(counts, name), len(keys)) for name in _SUMMED}
    return counts.take(first_rows)._replace(**sums)


class PlainAnswer(NamedTuple):
    """What a plain loop that adds noise and counts would give.

    Attributes:
        rows: How many of the rows that were drawn from are a random sample of the whole set.
        figures: The error rates of those rows, without noise and with it.
        metrics: Each one's value without noise and with it, and then the ends of its interval.
        rounds: Each metric's value in each round. Releases before 0.5 kept none.
        digest: A hash of the rows that the metrics are of.
    """

    rows: int
    figures: dict[str, float]
    metrics: dict[str, tuple[float, ...]]
    rounds: dict[str, list[float]] | None = None
    digest: int = 0


class Tally:
    """Collects one rank's plain draws under one noise.

    It grows with every pass of the model, and is not returned at the end, so that an interrupted
    run keeps what it has seen and a long one can show its figures as they come.

    Attributes:
        metrics: The user's metrics, for each round.
        counter: Counts the calls of these draws, and of any sketches.
        causes: What the failing draws say of each value, if that is wanted.
        draw_log: The single draws and the answers, if another model is compared with this one.
        faults: Why rows could not be measured, by key.
        skipped: The keys of the rows that the step leaves out on purpose.
    """

    def __init__(
        self, metrics: Mapping[str, Metric], keeps_causes: bool, is_compared: bool
    ) -> None:
        self.metrics = MetricsByRound(metrics)
        self.counter = CallCounter()
        self.causes = CauseTable() if keeps_causes else None
        self.draw_log = DrawLog() if is_compared else None
        self.faults: dict[int, Fault] = {}
        self.skipped: set[int] = set()
        self._on_counts: Callable[[], object] = lambda: None
        self._merged = merge_counts([])
        self._parts: list[Counts] = []
        self._outside_the_sample: set[int] = set()

    @property
    def keeps_causes(self) -> bool:
        return self.causes is not None

    @property
    def counts(self) -> Counts:
        """All draws so far, with one row for each key."""
        if self._parts:
            self._merged = merge_counts([self._merged, *self._parts])
            self._parts = []
        return self._merged

    def report_counts_to(self, on_counts: Callable[[], object]) -> None:
        """Call `on_counts` whenever more draws have been entered, to show them as they come."""
        self._on_counts = on_counts

    def add(self, counts: Counts, is_uniform: bool) -> None:
        """Enter more draws. Only the rows of a uniform sample count in the `answer`."""
        self._parts.append(counts)
        if not is_uniform:
            self._outside_the_sample.update(counts.key.tolist())
        self._on_counts()

    def add_causes(self, groups: Iterable[CausesByKey]) -> None:
        """Enter what the failing draws of some groups of rows have shown, if that is wanted."""
        if self.causes is not None:
            for group in groups:
                self.causes.add(group)

    def add_fault(self, key: int, fault: Fault) -> None:
        self.faults[key] = fault

    def add_skipped(self, key: int) -> None:
        self.skipped.add(key)

    def leave_out(self, keys: np.ndarray) -> None:
        """Forget the draws and faults of rows that turn out to have no label."""
        counts = self.counts
        self._merged = counts.take(~np.isin(counts.key, keys))
        for key in keys.tolist():
            self.faults.pop(key, None)

    def discard_the_sample(self) -> None:
        """Take the rows so far out of the `answer`, since they turn out to be no random sample."""
        self._outside_the_sample.update(self.counts.key.tolist())
        self.metrics.restart()

    def answer(self, runtime: Runtime | None, scored: bool) -> PlainAnswer:
        """Return the answer over all ranks, or without a `runtime` that of this one so far.

        Args:
            scored: Whether a score says what fails. If none does, there are only the metrics.
        """
        sums = self._sample_sums()
        sums_by_rank = runtime.gather(sums) if runtime else [sums]
        rows, clean_failures, failures, digest = map(sum, zip(*sums_by_rank, strict=True))
        figures = {}
        if rows and scored:
            lower, upper = clopper_pearson(failures, rows)
            figures = {
                "clean_error_rate": clean_failures / rows,
                "population_error_rate": failures / rows,
                "population_error_rate_lower": float(lower),
                "population_error_rate_upper": float(upper),
            }
        summaries, rounds = self.metrics.values(runtime, len(self.faults))
        return PlainAnswer(rows, figures, summaries, rounds, digest)

    def _sample_sums(self) -> tuple[int, int, float, int]:
        """Return the sums over the sample: its rows, clean failures, failure rates and keys."""
        counts = self.counts
        outside = np.array(list(self._outside_the_sample), dtype=np.int64)
        in_sample = ~np.isin(counts.key, outside)
        return (
            int(in_sample.sum()),
            int((counts.clean_score >= 0)[in_sample].sum()),
            float((counts.failures / counts.draws)[in_sample].sum()),
            int(counts.key[in_sample & ~np.isin(counts.key, list(self.faults))].sum()),
        )
