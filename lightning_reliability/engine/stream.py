"""The rows beyond the survey. If too many wait, they get their rounds of draws as they pass."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from lightning_reliability.engine.inputs.census import LARGEST_KEY
from lightning_reliability.engine.kinds.batch_rows import batch_of
from lightning_reliability.engine.kinds.example import Example, keys_of, move_out
from lightning_reliability.engine.plan import Budget, Costs, plan
from lightning_reliability.engine.ranks.survey import CleanOutputs
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.table import fails_only_by_noise
from lightning_reliability.engine.tally import Counts, Tally

# The memory of the rows that wait, and again that of each shortlist of those that have passed.
MOST_BYTES = 2**25
# What a row's Python objects take beside its values.
_BYTES_A_ROW = 1024
# Fewer rows would pay too often for the set-up of a pass, and more for the garbage collector.
_PASSING_ROWS = 3500
# A shortlist keeps so many rows under each noise, to be sketched, estimated or shown.
_MOST_KEPT = 256
# The number of rows below a key is a matter of chance. So many standard deviations are left free.
_SPARE_DEVIATIONS = 4


class Stream:
    """This rank's rows that the survey does not hold.

    Args:
        tallies: Where the draws are entered, by noise.
        leader: The stream of another model, which has had the same rows. Its rounds hold here too,
            and the rows on which the two differ most are kept, so that they can be shown.
    """

    def __init__(self, run: Run, tallies: Mapping[str, Tally], leader: Stream | None) -> None:
        self._run = run
        self._tallies = tallies
        self._leader = leader
        self._rounds = None if leader is None else leader.rounds
        self._key_limit = LARGEST_KEY
        self._waiting: list[Example] = []
        self._waiting_bytes = 0
        self._costs: Costs | None = None
        self._weakest = {noise: _Shortlist(len(tallies)) for noise in tallies}
        self._most_changed = {noise: _Shortlist(len(tallies)) for noise in tallies}

    @property
    def waiting(self) -> Sequence[Example]:
        """The rows that have had no draw yet."""
        return self._waiting

    @property
    def kept(self) -> list[Example]:
        """Of the rows that have had their draws, the weakest and the most changed."""
        shortlists = [*self._weakest.values(), *self._most_changed.values()]
        return [row.example for shortlist in shortlists for row in shortlist.rows]

    @property
    def rounds(self) -> int | None:
        """The draws that each passing row gets, or None while that is not settled."""
        return self._rounds

    @property
    def key_limit(self) -> int:
        """Only rows below this key are taken. It falls if the budget cannot reach every row."""
        return self._key_limit

    @property
    def is_full(self) -> bool:
        """Whether it is time to `flush`."""
        if self._waiting_bytes >= MOST_BYTES:
            return True
        # Once any row has passed, nothing is gained by letting many wait.
        return self._rounds is not None and len(self._waiting) >= _PASSING_ROWS

    def add(self, examples: Sequence[Example]) -> None:
        """Let these rows wait for their draws, as far as the run measures them at all."""
        if not self._run.measures_every_row:
            return
        taken = self._below_the_limit(examples)
        move_out(taken)
        self._waiting += taken
        self._waiting_bytes += sum(example.nbytes for example in taken) + _BYTES_A_ROW * len(taken)

    def flush(self, expected_rows: int | None, held_rows: int) -> None:
        """Draw from the waiting rows, and let go of all but the weakest.

        Args:
            expected_rows: About how many rows this rank will be offered in all, if that is known.
            held_rows: How many rows the survey holds. They will need the same draws.
        """
        run = self._run
        budget = run.planned_budget(run.settings.panel_size, trained_rows=0)
        if self._costs is None:
            self._costs = run.costs(self._waiting)
        rounds = self._plan_for(expected_rows, budget, self._costs)
        examples = self._below_the_limit(self._waiting)
        self._waiting = []
        self._waiting_bytes = 0

        calls_made = max(tally.counter.calls for tally in self._tallies.values())
        calls_left = budget.most_plain_calls / run.runtime.world_size - calls_made
        rows_to_pay_for = len(examples)
        if self._key_limit == LARGEST_KEY:
            rows_to_pay_for += held_rows
        if rows_to_pay_for * (self._costs.visit + rounds) > calls_left:
            self._give_up()
        else:
            self._draw(examples, rounds, calls_left, is_first=calls_made == 0)

    def _below_the_limit(self, examples: Sequence[Example]) -> list[Example]:
        key_limit = self._key_limit
        return [example for example in examples if example.key < key_limit]

    def _plan_for(self, expected_rows: int | None, budget: Budget, costs: Costs) -> int:
        """Lower the key limit to what the budget pays for. Return the rounds, set only once."""
        rounds = 1
        if expected_rows is not None:
            rows = expected_rows * self._run.runtime.world_size
            planned = plan(budget, rows, surveyed=0, costs=costs)
            rounds = max(planned.rounds, 1)
            if planned.rows < rows:
                safe_rows = max(planned.rows - _SPARE_DEVIATIONS * math.sqrt(planned.rows), 0)
                self._key_limit = min(self._key_limit, int(LARGEST_KEY * safe_rows / rows))
        if not self._rounds:
            self._rounds = rounds
        return self._rounds

    def _draw(
        self, examples: list[Example], rounds: int, most_calls: float, *, is_first: bool
    ) -> None:
        """Give the rows all their rounds under each noise, which may take `most_calls` each."""
        clean_outputs = CleanOutputs()
        on_prompts = self._run.settings.options.on_prompts
        for noise, tally in self._tallies.items():
            surveyor = self._run.surveyor(noise, self._run.worker(), tally)
            if not is_first:
                surveyor = replace(surveyor, starts_small=False)
            counts = surveyor.draw(
                examples, range(rounds), most_calls, is_uniform=True, clean_outputs=clean_outputs
            )
            weakness = _weakness(counts, on_prompts=on_prompts)
            self._weakest[noise].offer(examples, counts.key, weakness)
            if self._leader is not None:
                change = _change(self._leader._tallies[noise].counts, counts)
                self._most_changed[noise].offer(examples, counts.key, change)
            if surveyor.has_missed(examples, counts):
                self._give_up()
                return

    def _give_up(self) -> None:
        """Take no more rows. Those so far are the loader's first, and so no random sample."""
        self._key_limit = 0
        for tally in self._tallies.values():
            tally.discard_the_sample()


def _level(counts: Counts) -> np.ndarray:
    """Return for each row the score midway between its clean one and the mean of its draws."""
    return counts.clean_score + counts.move_sum / counts.draws / 2


def _weakness(counts: Counts, *, on_prompts: bool) -> np.ndarray:
    """Return how weak each row is, or -inf if it is wrong without noise and is no prompt."""
    return np.where(fails_only_by_noise(counts.clean_score, on_prompts), _level(counts), -math.inf)


def _change(other: Counts, counts: Counts) -> np.ndarray:
    """Return how far each row's score is from another model's, or -inf if the two fail alike."""
    change = np.full(len(counts.key), -math.inf)
    # The other model has all its rows by now, so only these few are looked up.
    places = np.searchsorted(other.key, counts.key)
    rows = np.flatnonzero(places < len(other.key))
    rows = rows[other.key[places[rows]] == counts.key[rows]]
    counts = counts.take(rows)
    other = other.take(places[rows])
    differs = (counts.failures != other.failures) | (
        (counts.clean_score < 0) != (other.clean_score < 0)
    )
    change[rows[differs]] = np.abs(_level(counts) - _level(other))[differs]
    return change


class _RankedRow(NamedTuple):
    priority: float
    example: Example


class _Shortlist:
    """Keeps the rows of the highest priority so far, in one noise's part of the memory."""

    def __init__(self, noises: int) -> None:
        self.rows: list[_RankedRow] = []
        self._noises = noises

    def offer(self, examples: list[Example], keys: np.ndarray, priority: np.ndarray) -> None:
        """Let those examples compete that have one of the sorted `keys`, each with its priority."""
        to_beat = self.rows[-1].priority if len(self.rows) == _MOST_KEPT else -math.inf
        example_keys = keys_of(examples)
        drawn = np.flatnonzero(np.isin(example_keys, keys))
        priority = priority[np.searchsorted(keys, example_keys[drawn])]
        contenders = np.flatnonzero(priority > to_beat)
        best_first = np.lexsort((example_keys[drawn[contenders]], -priority[contenders]))
        newcomers = [
            _RankedRow(float(priority[place]), examples[drawn[place]])
            for place in contenders[best_first[:_MOST_KEPT]]
        ]

        ranked = sorted(self.rows + newcomers, key=lambda row: (-row.priority, row.example.key))
        total_bytes = np.cumsum([row.example.nbytes for row in ranked[:_MOST_KEPT]])
        fitting = np.searchsorted(total_bytes, MOST_BYTES / self._noises)
        self.rows = [_out_of_its_batch(row) for row in ranked[:fitting]]


def _out_of_its_batch(row: _RankedRow) -> _RankedRow:
    """Give a row values of its own. One that stayed inside its batch would keep all that alive."""
    if batch_of(row.example.parts):
        return _RankedRow(row.priority, row.example.converted(torch.clone))
    return row
