"""The rows beyond the survey. If too many wait, they get their rounds of draws as they pass."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch

from lightning_reliability.engine.inputs.census import KEYS
from lightning_reliability.engine.kinds.batch_rows import batch_of
from lightning_reliability.engine.kinds.example import Example, keys_of, move_out
from lightning_reliability.engine.plan import Costs, plan
from lightning_reliability.engine.ranks.survey import CleanOutputs
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.tally import Counts, Tally

# The memory of the rows that wait, and again that of the weakest of those that have passed.
MOST_BYTES = 2**25
# What a row's Python objects take beside its values.
_BYTES_A_ROW = 1024
# Fewer rows would pay too often for the set-up of a pass, and more for the garbage collector.
_PASSING_ROWS = 3500
# So many of the weakest are kept under each noise, to be sketched and perhaps estimated.
_MOST_KEPT = 256


class Stream:
    """This rank's rows that the survey does not hold.

    Attributes:
        waiting: Those that have had no draw yet.
        rounds: The draws that each passing row gets. None until the first have passed, unless
            another model's stream has set it.
        key_limit: Where a budget cannot reach every row, only those below this key are taken.
    """

    def __init__(self, run: Run, tallies: Mapping[str, Tally], rounds: int | None) -> None:
        self.waiting: list[Example] = []
        self.rounds = rounds
        self.key_limit = KEYS
        self._run = run
        self._tallies = tallies
        self._bytes = 0
        self._costs: Costs | None = None
        self._kept: dict[str, list[tuple[float, Example]]] = {name: [] for name in tallies}

    @property
    def kept(self) -> list[Example]:
        """The weakest of the rows that have had their draws."""
        return [example for each in self._kept.values() for _, example in each]

    @property
    def is_full(self) -> bool:
        """Once any row has passed, nothing is gained by letting many wait."""
        is_passing = self.rounds is not None
        return self._bytes >= MOST_BYTES or (is_passing and len(self.waiting) >= _PASSING_ROWS)

    def add(self, examples: Sequence[Example]) -> None:
        if not self._run.measures_every_row:
            return
        taken = [each for each in examples if each.key < self.key_limit]
        move_out(taken)
        self.waiting += taken
        self._bytes += sum(each.nbytes for each in taken) + _BYTES_A_ROW * len(taken)

    def flush(self, expected: int | None, held: int) -> None:
        """Draw from the waiting rows, and let go of all but the weakest.

        Args:
            expected: About how many rows this rank will be offered in all, if that is known.
            held: How many the survey holds. They will need the same draws.
        """
        run = self._run
        budget = run.planned_budget(run.settings.panel_size, 0)
        if self._costs is None:
            self._costs = run.costs(self.waiting)
        costs = self._costs
        rounds = 1
        if expected is not None:
            rows = expected * run.runtime.world_size
            planned = plan(budget, rows, 0, costs)
            rounds = max(planned.rounds, 1)
            if planned.rows < rows:
                # The number of rows below a key is a matter of chance, so some room is left.
                safe = max(planned.rows - 4 * math.sqrt(planned.rows), 0)
                self.key_limit = min(self.key_limit, int(KEYS * safe / rows))
        is_first = not any(each.counter.calls for each in self._tallies.values())
        self.rounds = self.rounds or rounds
        examples = [each for each in self.waiting if each.key < self.key_limit]
        self.waiting = []
        self._bytes = 0

        spent = max(each.counter.calls for each in self._tallies.values())
        left = budget.most_plain_calls / run.runtime.world_size - spent
        still_owed = held if self.key_limit == KEYS else 0
        if (len(examples) + still_owed) * (costs.visit + self.rounds) > left:
            self._give_up()
            return
        clean_outputs = CleanOutputs()
        for name, tally in self._tallies.items():
            surveyor = run.surveyor(name, run.worker(), tally)
            counts = replace(surveyor, starts_small=surveyor.starts_small and is_first).draw(
                examples,
                range(self.rounds),
                left,
                is_uniform=True,
                clean_outputs=clean_outputs,
            )
            self._keep_the_weakest(name, examples, counts)
            if surveyor.has_missed(examples, counts):
                self._give_up()
                return

    def _give_up(self) -> None:
        """The rows so far are the first, and no random sample. Only the survey still is one."""
        self.key_limit = 0
        for tally in self._tallies.values():
            tally.discard_the_sample()

    def _keep_the_weakest(self, noise: str, examples: list[Example], counts: Counts) -> None:
        """By the score midway between the clean one and the mean under noise."""
        keys = keys_of(examples)
        drawn = np.flatnonzero(np.isin(keys, counts.key))
        rows = np.searchsorted(counts.key, keys[drawn])
        clean_score = counts.clean_score[rows]
        score = clean_score + counts.move_sum[rows] / counts.draws[rows] / 2
        kept = self._kept[noise]
        bar = kept[-1][0] if len(kept) == _MOST_KEPT else -math.inf
        contenders = np.flatnonzero((clean_score < 0) & (score > bar))
        weakest_first = np.lexsort((keys[drawn[contenders]], -score[contenders]))
        contenders = contenders[weakest_first[:_MOST_KEPT]]
        ranked = kept + [(float(score[at]), examples[drawn[at]]) for at in contenders]
        ranked.sort(key=lambda pair: (-pair[0], pair[1].key))
        sizes = np.cumsum([example.nbytes for _, example in ranked[:_MOST_KEPT]])
        # A row that stayed inside its batch would keep all of that alive.
        self._kept[noise] = [
            (height, each.converted(torch.clone) if batch_of(each.parts) else each)
            for height, each in ranked[: np.searchsorted(sizes, MOST_BYTES / len(self._kept))]
        ]
