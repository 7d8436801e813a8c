"""What the plain draws have shown on one rank, under one noise."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from torchmetrics import Metric

from lightning_reliability.engine.causes import CauseTable
from lightning_reliability.engine.metrics import MetricsByRound
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.model.counter import CallCounter
from lightning_reliability.tensors.binomial import clopper_pearson


class Fault(NamedTuple):
    """Why a row could not be measured. The first in the loaders' order is the smallest."""

    source: int
    place: float
    cause: str


class Counts(NamedTuple):
    """Some draws of some rows, as columns.

    Attributes:
        label: A classifier's target; NaN for other models.
        rival: The class that comes nearest to that target under noise.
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
    keys, first, places = np.unique(every.key, return_index=True, return_inverse=True)
    sums = {name: np.bincount(places, getattr(every, name), len(keys)) for name in _SUMMED}
    return Counts(*(column[first] for column in every))._replace(**sums)


class PlainAnswer(NamedTuple):
    """What a plain loop would give.

    Attributes:
        rows: How many were drawn from.
        metrics: Each one's value without noise and with it, and then the ends of its interval.
        metric_rows: How many rows the metrics are of.
    """

    rows: int
    figures: dict[str, float]
    metrics: dict[str, tuple[float, ...]]
    metric_rows: int | None = None


class Tally:
    """It grows with every pass of the model, so that an interrupted run keeps what it has seen.

    Attributes:
        counter: Of the calls for these draws, and for any sketches.
        faults: By key.
        causes: What the failing draws say of each value, if that is wanted.
        on_counts: Is called whenever more draws have been entered.
    """

    def __init__(self, metrics: Mapping[str, Metric], keeps_causes: bool) -> None:
        self.metrics = MetricsByRound(metrics)
        self.counter = CallCounter()
        self.causes = CauseTable() if keeps_causes else None
        self.faults: dict[int, Fault] = {}
        self.on_counts: Callable[[], object] = lambda: None
        self._parts: list[Counts] = []

    def listening_to(self, worker: Worker) -> Worker:
        """A worker whose failing draws and progress reach this tally."""
        on_causes = None if self.causes is None else self.causes.add
        return replace(worker, on_causes=on_causes, on_calls=self.counter.on_calls)

    def add(self, counts: Counts) -> None:
        self._parts.append(counts)
        self.on_counts()

    @property
    def counts(self) -> Counts:
        self._parts = [merged(self._parts)]
        return self._parts[0]

    def answer(self, runtime: Runtime | None, scored: bool) -> PlainAnswer:
        """The answer over all ranks, or without a `runtime` that of this one so far."""
        counts = self.counts
        own = (
            len(counts.key),
            int((counts.clean_score >= 0).sum()),
            float((counts.failures / counts.draws).sum()),
            self.metrics.rows,
        )
        of_each_rank = runtime.gather(own) if runtime else [own]
        rows, clean_failures, failures, metric_rows = map(sum, zip(*of_each_rank, strict=True))
        figures = {}
        if rows and scored:
            lower, upper = clopper_pearson(failures, rows)
            figures = {
                "clean_error_rate": clean_failures / rows,
                "population_error_rate": failures / rows,
                "population_error_rate_lower": float(lower),
                "population_error_rate_upper": float(upper),
            }
        return PlainAnswer(rows, figures, self.metrics.values(runtime), metric_rows)
