"""`Subject`: one model under one noise, with the rows that the stages work on."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from lightning_reliability.engine.inputs.selection import Selection
from lightning_reliability.engine.kinds.base import InputKind
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.plan import Plan
from lightning_reliability.engine.ranks.survey import CleanOutputs, Surveyor
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.table import Table
from lightning_reliability.engine.tally import Counts, Fault, Tally, merge_counts
from lightning_reliability.errors import warn


@dataclass(frozen=True)
class RowsAtHand:
    """The rows whose values this rank has.

    Attributes:
        by_key: All of these rows, by their keys.
        uniform: The rows that wait for their rounds as part of a random sample of the whole set.
        oversampled: The rows that wait only because their group is small, and so is sampled
            more densely. Metrics must not see them.
    """

    by_key: Mapping[int, Example]
    uniform: Sequence[Example]
    oversampled: Sequence[Example]

    def without(self, keys: Collection[int]) -> RowsAtHand:
        return RowsAtHand(
            by_key={key: row for key, row in self.by_key.items() if key not in keys},
            uniform=[row for row in self.uniform if row.key not in keys],
            oversampled=[row for row in self.oversampled if row.key not in keys],
        )

    @property
    def waiting(self) -> int:
        """How many rows wait for their rounds."""
        return len(self.uniform) + len(self.oversampled)


@dataclass(frozen=True)
class Subject:
    """One model under one noise, with its rows, its plan and its limit of calls.

    All ranks must call its public methods at the same time, since they gather from all ranks.
    Only `surveyor`, `kinds` and `after_leaving_out` do not.

    Attributes:
        limit: The most calls over all ranks, with those already made. It may be infinite.
        calls_elsewhere: What proofs and dry runs have taken of that limit.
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

    @property
    def kinds(self) -> dict[int, InputKind]:
        """The kind of input under this noise, for each loader that this rank has had a batch of."""
        noise = self.run.settings.simulations[self.noise].noise
        return {loader: call.kind.under(noise) for loader, call in self.run.call_by_loader.items()}

    def calls(self) -> int:
        """Return the calls that all ranks have made before the estimates."""
        return self.calls_elsewhere + sum(self.run.runtime.gather(self.tally.counter.calls))

    def calls_left(self) -> float:
        """Return the calls that all ranks together may still make."""
        return max(self.limit - self.calls(), 0)

    def calls_left_for(self, rows: int) -> float:
        """Return this rank's part of the calls that are left, if it has so many rows to work on."""
        calls_left = self.calls_left()
        rows_of_all_ranks = sum(self.run.runtime.gather(rows))
        if math.isinf(calls_left):
            return calls_left
        return calls_left * rows / max(rows_of_all_ranks, 1)

    def after_first_round(self) -> Subject:
        """Draw the first round. Return the subject, with a higher limit if that round is free."""
        first_round = range(min(self.plan.rounds, 1))
        if not self.run.policy.first_round_is_free:
            self.draw(first_round)
            return self
        replace(self, limit=math.inf).draw(first_round)
        return replace(self, limit=self.limit + self._calls_of_the_first_round())

    def _calls_of_the_first_round(self) -> int:
        """Return all ranks' calls so far, less the later draws that streamed rows have had."""
        counts = self.tally.counts
        later_draws = int(counts.draws.sum()) - len(counts.key)
        return sum(self.run.runtime.gather(self.tally.counter.calls - later_draws))

    def after_leaving_out(self, keys: Collection[int], selection: Selection) -> Subject:
        """Forget the draws of some rows. Return the subject on the `selection` that is left."""
        self.tally.leave_out(np.array(list(keys), dtype=np.int64))
        return replace(self, selection=selection, rows=self.rows.without(keys))

    def draw(self, rounds: range) -> None:
        """Give these rounds of plain draws to every waiting row that is not at fault."""
        if not rounds:
            return
        counter = self.tally.counter
        rows = self.rows
        limit = counter.calls + self.calls_left_for(rows.waiting)
        for examples, is_uniform in ((rows.uniform, True), (rows.oversampled, False)):
            sound = [example for example in examples if example.key not in self.tally.faults]
            counts = self.surveyor.draw(
                sound,
                rounds,
                limit - counter.calls,
                is_uniform=is_uniform,
                clean_outputs=self.clean_outputs,
            )
            if is_uniform and rounds.start == 0 and self._spoils_the_metrics(sound, counts):
                self.tally.discard_the_sample()
                warn(
                    "The search for rows at fault took so many calls that the budget ran out in "
                    "the first round of draws. `metrics` are not measured. Raise `budget`."
                )

    def _spoils_the_metrics(self, examples: Sequence[Example], counts: Counts) -> bool:
        """Say whether the calls ran out so that the rows with `counts` are no random sample."""
        surveyor = self.surveyor
        if not (self.tally.metrics.are_given and surveyor.has_missed(examples, counts)):
            return False
        # Rows go in the random order of their keys, but those of one shape go together.
        return len(self.worker.groups(examples, surveyor.simulation)) > 1

    def faults(self) -> dict[int, Fault]:
        """Return why each row of any rank could not be drawn from, by key."""
        of_each_rank = self.run.runtime.gather(self.tally.faults)
        return {key: fault for faults in of_each_rank for key, fault in faults.items()}

    def table(self) -> Table:
        """Return what the plain draws of all ranks have shown so far."""
        counts = merge_counts(self.run.runtime.gather(self.tally.counts))
        return Table.of(
            counts,
            self.faults(),
            self.selection.panel,
            self.selection.census,
            on_prompts=self.run.settings.options.on_prompts,
        )

    def keys_at_hand(self) -> list[int]:
        """Return the keys of the rows whose values any rank has."""
        of_each_rank = self.run.runtime.gather(list(self.rows.by_key))
        return [key for keys in of_each_rank for key in keys]


def sharing_rows(subjects: Sequence[Subject]) -> list[Subject]:
    """Give each model the streamed rows that the other has kept because it nearly fails on them."""
    every_row = {key: row for subject in subjects for key, row in subject.rows.by_key.items()}
    return [
        replace(subject, rows=replace(subject.rows, by_key=every_row | dict(subject.rows.by_key)))
        for subject in subjects
    ]
