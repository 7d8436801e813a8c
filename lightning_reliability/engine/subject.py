"""`Subject`: one model under one noise, with the rows that the stages work on."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from lightning_reliability.engine.inputs.selection import Selection
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.plan import Plan
from lightning_reliability.engine.ranks.survey import CleanOutputs, Surveyor
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.table import Table
from lightning_reliability.engine.tally import Counts, Fault, Tally, merged
from lightning_reliability.errors import warn


@dataclass(frozen=True)
class RowsAtHand:
    """The rows whose values this rank has.

    Attributes:
        by_key: All of them.
        uniform: Those that wait for their rounds as part of a random sample of the whole set.
        dense: Those that wait only because their group is small. Metrics must not see them.
    """

    by_key: Mapping[int, Example]
    uniform: Sequence[Example]
    dense: Sequence[Example]

    def without(self, keys: Collection[int]) -> RowsAtHand:
        return RowsAtHand(
            {key: each for key, each in self.by_key.items() if key not in keys},
            [each for each in self.uniform if each.key not in keys],
            [each for each in self.dense if each.key not in keys],
        )

    @property
    def waiting(self) -> int:
        return len(self.uniform) + len(self.dense)


@dataclass(frozen=True)
class Subject:
    """Its methods gather from all ranks, so all must call them at the same time.

    Attributes:
        limit: The most calls over all ranks, with those already made. It may be infinite.
        calls_elsewhere: What proofs and dry runs have taken of that.
    """

    run: Run
    noise: str
    worker: Worker
    selection: Selection
    rows: RowsAtHand
    plan: Plan
    tally: Tally
    clean_outputs: CleanOutputs
    limit: float
    calls_elsewhere: int

    @property
    def surveyor(self) -> Surveyor:
        return self.run.surveyor(self.noise, self.worker, self.tally)

    def calls(self) -> int:
        return self.calls_elsewhere + sum(self.run.runtime.gather(self.tally.counter.calls))

    def free_calls(self) -> int:
        """The calls of the first round, without the later draws that streamed rows have had."""
        counts = self.tally.counts
        later_draws = int(counts.draws.sum()) - len(counts.key)
        return sum(self.run.runtime.gather(self.tally.counter.calls - later_draws))

    def calls_left(self) -> float:
        return max(self.limit - self.calls(), 0)

    def own_part_of_the_calls(self, rows: int) -> float:
        """Of the calls that are left, the part of a rank that has so many of the rows at issue."""
        left = self.calls_left()
        every_row = sum(self.run.runtime.gather(rows))
        return left if math.isinf(left) else left * rows / max(every_row, 1)

    def draw(self, rounds: range) -> None:
        """Give these rounds of plain draws to every waiting row that is not at fault."""
        if not rounds:
            return
        counter = self.tally.counter
        limit = counter.calls + self.own_part_of_the_calls(self.rows.waiting)
        for examples, is_uniform in ((self.rows.uniform, True), (self.rows.dense, False)):
            sound = [each for each in examples if each.key not in self.tally.faults]
            counts = self.surveyor.draw(
                sound,
                rounds,
                limit - counter.calls,
                is_uniform=is_uniform,
                clean_outputs=self.clean_outputs,
            )
            if is_uniform and rounds.start == 0 and self._is_cut_unevenly(sound, counts):
                self.tally.discard_the_sample()
                warn(
                    "The search for rows at fault took so many calls that the budget ran out in "
                    "the first round of draws. `metrics` are not measured. Raise `budget`."
                )

    def _is_cut_unevenly(self, examples: Sequence[Example], counts: Counts) -> bool:
        """Rows go in the random order of their keys, but those of one shape go together."""
        surveyor = self.surveyor
        if not (self.tally.metrics.are_given and surveyor.has_missed(examples, counts)):
            return False
        return len(self.worker.groups(examples, surveyor.simulation)) > 1

    def faults(self) -> dict[int, Fault]:
        of_each_rank = self.run.runtime.gather(self.tally.faults)
        return {key: fault for each in of_each_rank for key, fault in each.items()}

    def table(self) -> Table:
        """What the plain draws of all ranks have shown so far."""
        counts = merged(self.run.runtime.gather(self.tally.counts))
        return Table.of(counts, self.faults(), self.selection.panel, self.selection.census)

    def keys_at_hand(self) -> list[int]:
        """Those of the rows whose values any rank has."""
        return [key for each in self.run.runtime.gather(list(self.rows.by_key)) for key in each]
