"""Sketch the survey: each rank the inputs that it holds, a bounded number at a time."""

from __future__ import annotations

import math
from collections.abc import Sequence

from lightning_reliability.model.notes import Notes
from lightning_reliability.model.preparation import Context
from lightning_reliability.monitor.panel import Member, by_shape
from lightning_reliability.monitor.stage import Stage, isolating
from lightning_reliability.monitor.trainer_access import gather
from lightning_reliability.sampling.sketch import Sketch, sketch_calls
from lightning_reliability.simulation import Simulation
from lightning_reliability.tensors.randomness import derive_seed

# What goes to the device at once. Noise inside the network needs room for more than the inputs.
_MOST_ROWS, _MOST_BYTES, _MOST_ROWS_WITH_A_LAYER = 512, 2**24, 32
# The clean calls with which a run sizes its batches.
_SETUP_CALLS = 2


def _chunks(members: Sequence[Member], simulation: Simulation) -> list[list[Member]]:
    rows, chunks = _MOST_ROWS if simulation.perturb_at is None else _MOST_ROWS_WITH_A_LAYER, []
    for group in by_shape(members):
        size = max(1, min(rows, _MOST_BYTES // group[0].nbytes))
        chunks += [group[start : start + size] for start in range(0, len(group), size)]
    return chunks


def calls_a_sketch(members: Sequence[Member], simulation: Simulation, gradients: bool) -> float:
    """With each input's part of the set-up, and room for that of smaller chunks."""
    setup = 2 * _SETUP_CALLS * len(_chunks(members, simulation)) / max(len(members), 1)
    return (
        sketch_calls(gradients) + (simulation.perturb_at is not None) + math.ceil(20 * setup) / 20
    )


def sketches(
    stage: Stage,
    settings: Simulation,
    held: Sequence[Member],
    *,
    seed: int,
    gradients: bool,
    notes: Notes,
    most_calls: float,
) -> tuple[dict[str, Sketch], int]:
    """The sketches of all ranks by id, and what they cost. An input at fault has none."""
    simulation, meter, own = stage.simulation(settings), stage.meter(), {}

    def attempt(members: list[Member]) -> list[Sketch]:
        if meter.calls + len(members) * calls_a_sketch(members, simulation, gradients) > most_calls:
            raise RuntimeError("The survey has run out of calls.")
        seeds = [derive_seed(seed, int(member.input_id[1:], 16)) for member in members]
        context = Context(notes, meter, gradients=gradients)
        return simulation.sketch(stage.model, *stage.batch(members), seeds, context)

    with stage.running():
        for members, result in isolating(_chunks(held, simulation), attempt):
            if not isinstance(result, Exception):
                own.update({each.input_id: one for each, one in zip(members, result, strict=True)})
    parts = gather(stage.trainer, (own, meter.calls))
    return {name: one for part, _ in parts for name, one in part.items()}, sum(c for _, c in parts)
