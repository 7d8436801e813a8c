"""Sketch rows, or draw from them plainly: each rank its own, a bounded number at a time."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lightning_reliability.engine.inputs.budget import SurveyCosts
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.plain_pass import PlainPass
from lightning_reliability.engine.ranks.worker import Worker, fault_text, isolating
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.model.preparation import Context
from lightning_reliability.model.state.weights import sharing_weights
from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.model.warm_start import WarmStart
from lightning_reliability.sampling.sketch import Sketch, sketch_calls
from lightning_reliability.simulation import Simulation
from lightning_reliability.tensors.randomness import mixed

# What goes to the device at once. Noise inside the network needs room for more than the inputs.
_MOST_ROWS, _MOST_BYTES, _MOST_ROWS_WITH_A_LAYER = 512, 2**24, 32
_FIRST_ROWS = 8
# The clean calls with which a run sizes its batches.
_SETUP_CALLS = 2


class Fault(NamedTuple):
    """Why a row could not be measured. The first in the loaders' order is the smallest."""

    source: int
    place: float
    cause: str


@dataclass
class Findings:
    """By key. A row that the calls did not reach is in neither."""

    sketches: dict[int, Sketch] = field(default_factory=dict)
    faults: dict[int, Fault] = field(default_factory=dict)
    calls: int = 0

    def of_all_ranks(self, runtime: Runtime) -> Findings:
        parts = runtime.gather(self)
        return Findings(
            {key: one for each in parts for key, one in each.sketches.items()},
            {key: one for each in parts for key, one in each.faults.items()},
            sum(each.calls for each in parts),
        )


@dataclass
class Surveyor:
    worker: Worker
    settings: Simulation
    traits: ModelTraits
    warm_start: WarmStart
    seed: int
    noise: str
    plain_pass: PlainPass | None

    def _chunks(self, examples: Sequence[Example]) -> list[list[Example]]:
        rows = _MOST_ROWS if self.settings.perturb_at is None else _MOST_ROWS_WITH_A_LAYER
        chunks = []
        for group in self.worker.groups(examples, self.settings):
            size = max(1, min(rows, _MOST_BYTES // max(group[-1].nbytes, 1)))
            chunks += [group[start : start + size] for start in range(0, len(group), size)]
        if self.plain_pass is not None and chunks:
            # So that a slow model's first figures, and a metric that does not fit, show soon.
            chunks[:1] = filter(None, (chunks[0][:_FIRST_ROWS], chunks[0][_FIRST_ROWS:]))
        return chunks

    def _calls(self, draws: int | None) -> int:
        """Of one input, without the set-up."""
        own = sketch_calls(self.traits.gradient_fault is None) if draws is None else 1 + draws
        return own + (self.settings.perturb_at is not None)

    def own_costs(self, examples: Sequence[Example]) -> SurveyCosts:
        """With each input's part of the set-up, and room for that of smaller chunks."""
        setup = 2 * _SETUP_CALLS * len(self._chunks(examples)) / max(len(examples), 1)
        setup = math.ceil(20 * setup) / 20
        return SurveyCosts(self._calls(None) + setup, self._calls(1) + setup)

    def costs(self, examples: Sequence[Example]) -> SurveyCosts:
        """The highest of all ranks, since one that has seen no batch cannot group the inputs."""
        return max(self.worker.runtime.gather(self.own_costs(examples)), key=lambda x: x.look)

    def run(
        self,
        examples: Sequence[Example],
        most_calls: float,
        draws: int | Mapping[int, int] | None = None,
        stream: int = 0,
    ) -> Findings:
        """This rank's sketches, or only so many plain `draws`. Each `stream` gives other draws."""
        worker, found, counter = self.worker, Findings(), self.worker.counter()

        first_pass = self.plain_pass if not stream else None

        def attempt(group: list[Example]) -> tuple[list[Sketch], Context]:
            context = worker.context(group, self.warm_start, counter, self.traits)
            if first_pass is not None:
                context = first_pass.context(self.noise, group, context, draws is not None)
            counts = None
            if draws is not None:
                counts = [draws if isinstance(draws, int) else draws[x.key] for x in group]
            cost = sum(map(self._calls, counts)) if counts else len(group) * self._calls(None)
            made = int(bool(context.clean_calls and context.clean_calls.passes))
            made += bool(context.first_draws and context.first_draws.scores is not None)
            if counter.calls + cost - made * len(group) + _SETUP_CALLS > most_calls:
                return [], context
            seeds = mixed(self.seed, np.array([each.seed for each in group]), stream)
            simulation = worker.simulation(self.settings, group)
            given = worker.batch(group, simulation)
            return simulation.sketch(*given, seeds, context, counts), context

        with worker.running(), sharing_weights():
            for group, result in isolating(self._chunks(examples), attempt):
                if isinstance(result, Exception):
                    first, cause = group[0], fault_text(result).replace("Input 0 ", "The input ")
                    place = math.inf if first.index is None else first.index
                    found.faults[first.key] = Fault(first.source, place, cause)
                    continue
                sketches, context = result
                found.sketches.update(zip((x.key for x in group), sketches, strict=False))
                if first_pass is not None and sketches and draws is not None:
                    first_pass.add(self.noise, group, context, sketches)
        found.calls = counter.calls
        return found
