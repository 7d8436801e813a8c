"""What the plain draws have shown on one rank, under one noise."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from torchmetrics import Metric

from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.metrics import MetricsByRound
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.model.context import CallCounter
from lightning_reliability.model.failures import Causes
from lightning_reliability.tensors.bounds import clopper_pearson

# What is kept on one rank. Beyond it, the input with the fewest failing draws gives way.
_MOST_BYTES = 2**26


@dataclass
class CauseTable:
    """What the failing draws have shown of each row on this rank, by key."""

    rows: dict[int, Causes] = field(default_factory=dict)

    def add(self, group: Sequence[Example], found: dict[int, Causes]) -> None:
        for place, new in found.items():
            if (old := self.rows.get(group[place].key)) is None or new.draws > old.draws:
                self.rows[group[place].key] = new._replace(
                    shift=new.shift.clone(), spread=new.spread.clone()
                )
        if found:
            room = max(1, _MOST_BYTES // (2 * new.shift.nbytes))
            self.rows = dict(sorted(self.rows.items(), key=lambda pair: -pair[1].draws)[:room])


class Fault(NamedTuple):
    """Why a row could not be measured. The first in the loaders' order is the smallest."""

    source: int
    place: float
    cause: str


class Counts(NamedTuple):
    """Some draws of some rows, as columns.

    Attributes:
        label: A classifier's target; NaN for other models.
        rival: The class that won the first draw that failed, or else came nearest to winning.
        move_sum: The sum, over the draws, of the score minus the clean score.
        move_square_sum: The sum of the squares of those moves.
    """

    key: np.ndarray
    clean_score: np.ndarray
    label: np.ndarray
    rival: np.ndarray
    draws: np.ndarray
    failures: np.ndarray
    move_sum: np.ndarray
    move_square_sum: np.ndarray


_SUMMED = ("draws", "failures", "move_sum", "move_square_sum")
_NO_COUNTS = Counts(np.zeros(0, np.int64), *[np.zeros(0)] * 7)


def merged(parts: Sequence[Counts]) -> Counts:
    """One row for each key, in the order of the keys."""
    every = Counts(*map(np.concatenate, zip(_NO_COUNTS, *parts, strict=True)))
    # Those with failures come first, so that a row keeps the rival that has won.
    order = np.argsort(every.failures == 0, kind="stable")
    every = Counts(*(column[order] for column in every))
    keys, first, places = np.unique(every.key, return_index=True, return_inverse=True)
    sums = {name: np.bincount(places, getattr(every, name), len(keys)) for name in _SUMMED}
    return Counts(*(column[first] for column in every))._replace(**sums)


class PlainAnswer(NamedTuple):
    """What a plain loop would give.

    Attributes:
        rows: How many of those that were drawn from are a random sample of the whole set.
        metrics: Each one's value without noise and with it, and then the ends of its interval.
    """

    rows: int
    figures: dict[str, float]
    metrics: dict[str, tuple[float, ...]]


class Tally:
    """It grows with every pass of the model, so that an interrupted run keeps what it has seen.

    Attributes:
        counter: Of the calls for these draws, and for any sketches.
        faults: By key.
        skipped: The keys of the rows that the step leaves out on purpose.
        causes: What the failing draws say of each value, if that is wanted.
        on_counts: Is called whenever more draws have been entered.
    """

    def __init__(self, metrics: Mapping[str, Metric], keeps_causes: bool) -> None:
        self.metrics = MetricsByRound(metrics)
        self.counter = CallCounter()
        self.causes = CauseTable() if keeps_causes else None
        self.faults: dict[int, Fault] = {}
        self.skipped: set[int] = set()
        self.on_counts: Callable[[], object] = lambda: None
        self._parts: list[Counts] = []
        self._outside_the_sample: set[int] = set()

    def listening_to(self, worker: Worker) -> Worker:
        """A worker whose failing draws and progress reach this tally."""
        on_causes = None if self.causes is None else self.causes.add
        return replace(worker, on_causes=on_causes, on_calls=self.counter.on_calls)

    def add(self, counts: Counts, is_uniform: bool) -> None:
        """Enter more draws. Only the rows of a uniform sample count in the `answer`."""
        self._parts.append(counts)
        if not is_uniform:
            self._outside_the_sample.update(counts.key.tolist())
        self.on_counts()

    def leave_out(self, keys: np.ndarray) -> None:
        """Forget the draws of rows that turn out to have no label."""
        counts = self.counts
        stays = ~np.isin(counts.key, keys)
        self._parts = [Counts(*(column[stays] for column in counts))]
        for key in keys.tolist():
            self.faults.pop(key, None)

    def discard_the_sample(self) -> None:
        """The rows so far turn out to be no random sample, so they leave the `answer`."""
        self._outside_the_sample.update(self.counts.key.tolist())
        self.metrics.restart()

    @property
    def counts(self) -> Counts:
        self._parts = [merged(self._parts)]
        return self._parts[0]

    def answer(self, runtime: Runtime | None, scored: bool) -> PlainAnswer:
        """The answer over all ranks, or without a `runtime` that of this one so far."""
        counts = self.counts
        sample = ~np.isin(counts.key, np.array(list(self._outside_the_sample), dtype=np.int64))
        own = (
            int(sample.sum()),
            int((counts.clean_score >= 0)[sample].sum()),
            float((counts.failures / counts.draws)[sample].sum()),
        )
        of_each_rank = runtime.gather(own) if runtime else [own]
        rows, clean_failures, failures = map(sum, zip(*of_each_rank, strict=True))
        figures = {}
        if rows and scored:
            lower, upper = clopper_pearson(failures, rows)
            figures = {
                "clean_error_rate": clean_failures / rows,
                "population_error_rate": failures / rows,
                "population_error_rate_lower": float(lower),
                "population_error_rate_upper": float(upper),
            }
        return PlainAnswer(rows, figures, self.metrics.values(runtime, len(self.faults)))
