"""Estimate one rank's share of the panel, whatever goes wrong, so that no rank is left waiting."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch

from lightning_reliability.critical import search_scale
from lightning_reliability.estimate import Estimate, unknown
from lightning_reliability.model.notes import Notes
from lightning_reliability.model.preparation import Context
from lightning_reliability.monitor.panel import Member, by_shape
from lightning_reliability.monitor.stage import Stage, isolating
from lightning_reliability.sampling.allowance import FEWEST_CALLS, Budget
from lightning_reliability.sampling.outcome import REASONS, Doubt
from lightning_reliability.simulation import Simulation, stream_seed


@dataclass
class Share:
    """The results by group of inputs, on the CPU. `faults` counts inputs by their error."""

    ids: list[str] = field(default_factory=list)
    estimates: list[Estimate] = field(default_factory=list)
    scales: list[float] = field(default_factory=list)
    faults: Counter[str] = field(default_factory=Counter)
    fallbacks: Counter[str] = field(default_factory=Counter)
    calls: int = 0


@dataclass
class Memory:
    """The notes of each group of inputs, and what they all have learnt of the batch size."""

    groups: dict[tuple[str, ...], Notes] = field(default_factory=dict)
    common: Notes = field(default_factory=Notes)


def estimate_share(
    stage: Stage,
    settings: Simulation,
    members: Sequence[Member],
    *,
    seed: int,
    budget: Budget | None,
    memory: Memory,
    scales_at: float | None,
) -> Share:
    """`scales_at` is the probability at which critical scales are sought, if they are."""
    simulation, meter, share = stage.simulation(settings), stage.meter(), Share()
    remembered, memory.groups = memory.groups, {}

    def nothing(group: list[Member], reason: str) -> tuple[Estimate, list[float]]:
        name = stage.model.route.noisy
        noisy = torch.zeros(1, device="cpu") if name is None else group[0].parts[name]
        like = noisy.float().expand(len(group), *noisy.shape)
        return unknown(like, simulation.p_min, reason), [0.0] * len(group)

    def attempt(group: list[Member]) -> tuple[Estimate, list[float]]:
        allowed = budget
        if budget is not None:
            calls = (budget.calls - meter.calls) * len(group) // (len(members) - len(share.ids))
            if not budget.strict:  # One group's excess is not the next one's debt.
                calls = max(calls, budget.calls * len(group) // len(members))
            allowed = replace(budget, calls=calls // (2 if budget.strict and scales_at else 1))
            if budget.strict and allowed.calls < FEWEST_CALLS + 2 * len(group):
                return nothing(group, REASONS[Doubt.OUT_OF_CALLS])
        key, (inputs, targets) = tuple(each.input_id for each in group), stage.batch(group)
        notes = replace(remembered.get(key, Notes()), batch_values=memory.common.batch_values)
        # The same stream at every validation, so that curves move with the model, not by chance.
        stream = stream_seed(seed, len(share.estimates))
        estimate = simulation.run(
            stage.model, inputs, targets, stream, Context(notes, meter), budget=allowed
        )
        memory.groups[key], memory.common.batch_values = notes, notes.batch_values
        if scales_at is None:
            return estimate, [0.0] * len(group)
        found = search_scale(
            simulation, stage.model, inputs, targets, scales_at, stream, meter, allowed
        )
        return estimate, found.scale.tolist()

    with stage.running():
        for group, result in isolating(by_shape(members), attempt):
            if isinstance(result, Exception):
                share.faults[f"{type(result).__name__}: {result}"] += len(group)
                result = nothing(group, f"failed with {type(result).__name__}")
            share.ids += [member.input_id for member in group]
            share.estimates.append(
                replace(result[0], counterexamples=result[0].counterexamples.cpu())
            )
            share.scales += result[1]
    return replace(share, calls=meter.calls, fallbacks=meter.fallbacks)
