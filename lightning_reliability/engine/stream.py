"""The rows that do not stay in memory. Each gets its clean call and plain draws as it passes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import torch

from lightning_reliability.engine.figures.sample import columns_of
from lightning_reliability.engine.inputs import panel
from lightning_reliability.engine.inputs.budget import SKETCH_SHARE, streaming_calls
from lightning_reliability.engine.inputs.census import KEYS
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.survey import Fault, Findings
from lightning_reliability.engine.run import Run
from lightning_reliability.sampling.sketch import Sketch

# Rows wait until so many, or so many bytes, can share their calls.
_WAITING_ROWS, _WAITING_BYTES = 4096, 2**25
# The most that are kept after all: of those nearest to failing, and of others that a draw broke.
_NEAREST, _BROKEN = 16_384, 256


@dataclass
class Streamed:
    """What one rank's stream found under one noise.

    Attributes:
        nearest: The rows whose clean scores are nearest to zero, each with that distance.
        broken: Some that a draw broke, since a score that says little may hide them.
    """

    keys: list[np.ndarray] = field(default_factory=list)
    columns: list[np.ndarray] = field(default_factory=list)
    faults: dict[int, Fault] = field(default_factory=dict)
    calls: int = 0
    nearest: list[tuple[float, Example]] = field(default_factory=list)
    broken: list[Example] = field(default_factory=list)

    def add(self, examples: Sequence[Example], found: Findings, room: int) -> None:
        done = [(x, found.sketches[x.key]) for x in examples if x.key in found.sketches]
        self.keys.append(np.array([*(x.key for x, _ in done), *found.faults], dtype=np.int64))
        self.columns.append(
            columns_of([*(x for _, x in done), *[Sketch(math.nan)] * len(found.faults)])
        )
        self.faults |= found.faults
        self.calls += found.calls
        near = [*self.nearest, *((abs(sketch.clean_score), x) for x, sketch in done)]
        near.sort(key=lambda pair: (pair[0], pair[1].key))
        self.nearest = near[: _fitting([x for _, x in near], _NEAREST, room)]
        broken = [
            *self.broken,
            *(x for x, sketch in done if sketch.hits and sketch.clean_score < 0),
        ]
        broken.sort(key=lambda each: each.key)
        self.broken = broken[: _fitting(broken, _BROKEN, room // 8)]


def _fitting(examples: Sequence[Example], most: int, room: int) -> int:
    return int(np.searchsorted(np.cumsum([each.nbytes for each in examples[:most]]), room))


class Stream:
    """Where a budget cannot reach every row, it takes those below a key, as the survey does.

    Attributes:
        expected: About how many rows this rank will be offered, if that is known.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._share, self._waiting, self._bytes = run, 1.0, list[Example](), 0
        self.found = {name: Streamed() for name in run.settings.simulations}
        self.expected: int | None = None

    def add(self, examples: Sequence[Example]) -> None:
        run = self._run
        # A fit measures the same rows each time, and sharded ranks can only work in step.
        if not (run.policy.fitting or run.lockstep or not run.settings.survey):
            own = [x.converted(torch.clone) for x in examples if x.key < self._share * KEYS]
            self._waiting += own
            self._bytes += sum(each.nbytes for each in own)

    @property
    def is_due(self) -> bool:
        return len(self._waiting) >= _WAITING_ROWS or self._bytes >= _WAITING_BYTES

    def measure(self, offered: int, held: int) -> None:
        """The waiting rows. Of those `offered` so far, the `held` are still owed their draw."""
        run, examples, self._waiting, self._bytes = self._run, self._waiting, [], 0
        for name, found in self.found.items() if examples else ():
            surveyor, left, draws = run.surveyor(name, run.worker()), math.inf, 1
            if run.policy.is_explicit:
                budget, look = run.budget(0, 0) or 0, surveyor.own_costs(examples).look
                calls = streaming_calls(budget) / run.runtime.world_size
                left = calls - found.calls - look * held
                if self.expected is not None and offered <= self.expected:
                    rows = calls / look
                    # The number of rows below a key is a matter of chance.
                    share = (
                        1.0
                        if rows >= self.expected
                        else (rows - 4 * math.sqrt(rows)) / self.expected
                    )
                    spare = SKETCH_SHARE * budget / run.runtime.world_size / self.expected
                    draws = max(1, int(spare - look) + 1)
                else:
                    share = left / look / offered
                self._share = min(self._share, share)
            own = [each for each in examples if each.key < self._share * KEYS]
            found.add(own, surveyor.run(own, left, draws), panel.SURVEY_BYTES // len(self.found))
