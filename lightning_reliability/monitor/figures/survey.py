"""Sketch the survey: each rank the inputs that it holds, a bounded number at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence

from lightning_reliability.model.preparation import Context
from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.model.warm_start import WarmStart
from lightning_reliability.monitor.batch.example import Example
from lightning_reliability.monitor.ranks.worker import Worker, isolating
from lightning_reliability.monitor.trainer_access import gather
from lightning_reliability.sampling.sketch import Sketch, sketch_calls
from lightning_reliability.simulation import Simulation
from lightning_reliability.tensors.randomness import derive_seed

# What goes to the device at once. Noise inside the network needs room for more than the inputs.
_MOST_ROWS, _MOST_BYTES, _MOST_ROWS_WITH_A_LAYER = 512, 2**24, 32
# The clean calls with which a run sizes its batches.
_SETUP_CALLS = 2


def _chunks(
    worker: Worker, examples: Sequence[Example], simulation: Simulation
) -> list[list[Example]]:
    rows, chunks = _MOST_ROWS if simulation.perturb_at is None else _MOST_ROWS_WITH_A_LAYER, []
    for group in worker.groups(examples, simulation):
        size = max(1, min(rows, _MOST_BYTES // group[-1].nbytes))
        chunks += [group[start : start + size] for start in range(0, len(group), size)]
    return chunks


def calls_a_sketch(
    worker: Worker, examples: Sequence[Example], simulation: Simulation, gradients: bool
) -> float:
    """With each input's part of the set-up, and room for that of smaller chunks."""
    setup = 2 * _SETUP_CALLS * len(_chunks(worker, examples, simulation)) / max(len(examples), 1)
    return (
        sketch_calls(gradients) + (simulation.perturb_at is not None) + math.ceil(20 * setup) / 20
    )


def sketches(
    worker: Worker,
    settings: Simulation,
    held: Sequence[Example],
    *,
    seed: int,
    traits: ModelTraits,
    warm_start: WarmStart,
    most_calls: float,
) -> tuple[dict[str, Sketch], int]:
    """The sketches of all ranks by id, and what they cost. An input at fault has none."""
    simulation, counter, own = worker.simulation(settings), worker.counter(), {}
    gradients = traits.gradient_fault is None

    def attempt(examples: list[Example]) -> list[Sketch]:
        if (
            counter.calls + len(examples) * calls_a_sketch(worker, examples, simulation, gradients)
            > most_calls
        ):
            raise RuntimeError("The survey has run out of calls.")
        seeds = [derive_seed(seed, int(example.input_id[1:], 16)) for example in examples]
        context = Context(warm_start, counter, traits=traits)
        return simulation.sketch(*worker.batch(examples), seeds, context)

    with worker.running():
        for examples, result in isolating(_chunks(worker, held, simulation), attempt):
            if not isinstance(result, Exception):
                own.update({each.input_id: one for each, one in zip(examples, result, strict=True)})
    parts = gather(worker.trainer, (own, counter.calls))
    return {name: one for part, _ in parts for name, one in part.items()}, sum(c for _, c in parts)
