"""Survey the set: each rank the inputs that it holds, a bounded number at a time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from lightning_reliability.engine.inputs.budget import SurveyCosts
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.worker import Worker, isolating
from lightning_reliability.model.preparation import Context
from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.model.warm_start import WarmStart
from lightning_reliability.sampling.sketch import Sketch, sketch_calls
from lightning_reliability.simulation import Simulation
from lightning_reliability.tensors.randomness import derive_seed

# What goes to the device at once. Noise inside the network needs room for more than the inputs.
_MOST_ROWS, _MOST_BYTES, _MOST_ROWS_WITH_A_LAYER = 512, 2**24, 32
# The clean calls with which a run sizes its batches.
_SETUP_CALLS = 2


@dataclass
class Surveyor:
    """Every rank must call each method at the same time."""

    worker: Worker
    settings: Simulation
    traits: ModelTraits
    warm_start: WarmStart
    seed: int

    def _chunks(self, examples: Sequence[Example]) -> list[list[Example]]:
        rows = _MOST_ROWS if self.settings.perturb_at is None else _MOST_ROWS_WITH_A_LAYER
        chunks = []
        for group in self.worker.groups(examples, self.settings):
            size = max(1, min(rows, _MOST_BYTES // max(group[-1].nbytes, 1)))
            chunks += [group[start : start + size] for start in range(0, len(group), size)]
        return chunks

    def _calls(self, draws: int | None) -> int:
        """Of one input, without the set-up."""
        own = sketch_calls(self.traits.gradient_fault is None) if draws is None else 1 + draws
        return own + (self.settings.perturb_at is not None)

    def costs(self, examples: Sequence[Example]) -> SurveyCosts:
        """With each input's part of the set-up, and room for that of smaller chunks."""
        setup = 2 * _SETUP_CALLS * len(self._chunks(examples)) / max(len(examples), 1)
        # A rank that has seen no batch cannot group the inputs.
        setup = max(self.worker.runtime.gather(math.ceil(20 * setup) / 20))
        return SurveyCosts(self._calls(None) + setup, self._calls(1) + setup)

    def run(
        self,
        held: Sequence[Example],
        most_calls: float,
        draws: Mapping[str, int] | None = None,
        stream: int = 0,
    ) -> tuple[dict[str, Sketch], int]:
        """All ranks' sketches by id, or only so many plain `draws`, and what they cost.

        An input at fault has none. Each `stream` gives other draws.
        """
        worker, own = self.worker, dict[str, Sketch]()
        simulation, counter = worker.simulation(self.settings), worker.counter()

        def attempt(examples: list[Example]) -> list[Sketch]:
            counts = draws and [draws[x.input_id] for x in examples]
            each = map(self._calls, counts) if counts else [self._calls(None)] * len(examples)
            cost = sum(each) + _SETUP_CALLS
            if counter.calls + cost > most_calls:
                raise RuntimeError("The survey has run out of calls.")
            keys = (int(x.input_id[1:], 16) for x in examples)
            seeds = [derive_seed(self.seed, key, *[stream] * bool(stream)) for key in keys]
            context = Context(self.warm_start, counter, traits=self.traits)
            return simulation.sketch(
                *worker.batch(examples, simulation), seeds, context, counts or None
            )

        with worker.running():
            for examples, result in isolating(self._chunks(held), attempt):
                if not isinstance(result, Exception):
                    own.update(zip((each.input_id for each in examples), result, strict=True))
        parts, calls = zip(*worker.runtime.gather((own, counter.calls)), strict=True)
        return {name: one for part in parts for name, one in part.items()}, sum(calls)
