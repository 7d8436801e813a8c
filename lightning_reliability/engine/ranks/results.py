"""Estimate one rank's inputs. An error becomes a flagged result, so that no rank waits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from lightning_reliability.critical import search_scale
from lightning_reliability.engine.inputs.budget import Terms
from lightning_reliability.engine.kinds.base import Boxes, stacked
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.worker import Worker, fault_text, isolating
from lightning_reliability.errors import warn
from lightning_reliability.estimate import Estimate, concatenate, unknown
from lightning_reliability.methods.sampling.allowance import FEWEST_CALLS
from lightning_reliability.methods.sampling.outcome import REASONS, Doubt
from lightning_reliability.model.context import KnownTilts, WarmStart
from lightning_reliability.model.observed import Observed
from lightning_reliability.scores.words import WordErrors
from lightning_reliability.simulation import Simulation, stream_seed

# By input id: the model's text without noise, and on the counterexample.
Transcripts = dict[str, tuple[str, str]]


@dataclass
class RankResults:
    """The results by group of inputs, on the CPU. `faults` are the errors, by key."""

    keys: list[int] = field(default_factory=list)
    estimates: list[Estimate] = field(default_factory=list)
    scales: list[float] = field(default_factory=list)
    faults: dict[int, str] = field(default_factory=dict)
    calls: int = 0
    boxes: Boxes = field(default_factory=dict)
    transcripts: Transcripts = field(default_factory=dict)


@dataclass
class WarmStarts:
    """The last tilts of each input, by its id, and the batch size that all share."""

    tilts: dict[str, KnownTilts] = field(default_factory=dict)
    common: WarmStart = field(default_factory=WarmStart)


def estimate_on_rank(
    worker: Worker,
    settings: Simulation,
    examples: Sequence[Example],
    *,
    seed: int,
    budget: int | None,
    memory: WarmStarts,
    scales_at: float | None,
) -> RankResults:
    """`scales_at` is the probability at which critical scales are sought, if they are."""
    counter, results = worker.counter(), RankResults()
    remembered, memory.tilts = memory.tilts, {}

    def nothing(group: list[Example], reason: str) -> tuple[Estimate, list[float]]:
        name = worker.kind(group, settings).noisy
        like = stacked(
            [each.parts[name] if name is not None else torch.zeros(1) for each in group]
        ).float()
        return unknown(like, settings.p_min, reason), [0.0] * len(group)

    def keep_transcripts(group: list[Example], seen: Observed) -> None:
        for row, clean, failing in zip(seen.rows, seen.clean, seen.noisy, strict=True):
            results.transcripts[group[row].input_id] = clean, failing

    def attempt(group: list[Example]) -> tuple[Estimate, list[float]]:
        simulation, kind = worker.simulation(settings, group), worker.kind(group, settings)
        allowed = calls = budget
        start = counter.calls
        if budget is not None:
            calls = (budget - counter.calls) * len(group) // (len(examples) - len(results.keys))
            allowed = (calls - kind.box_calls * len(group)) // (2 if scales_at else 1)
            if allowed < FEWEST_CALLS + 2 * len(group):
                return nothing(group, REASONS[Doubt.OUT_OF_CALLS])
        model, inputs, targets = worker.batch(group, simulation)
        known = KnownTilts.stacked([remembered.get(each.input_id) for each in group])
        warm_start = WarmStart(known, memory.common.batch_values)
        # The same stream at every validation, so that curves move with the model, not by chance.
        own_seed = stream_seed(seed, len(results.estimates))
        context = worker.context(group, warm_start, counter)
        if isinstance(simulation.score, WordErrors):
            context = replace(context, on_outputs=partial(keep_transcripts, group))
        estimate = simulation.run(model, inputs, targets, own_seed, context, budget=allowed)
        if isinstance(examples_found := estimate.counterexamples, Tensor):
            estimate = replace(
                estimate, counterexamples=model.stack.without_padding(examples_found)
            )
        perturbed = partial(simulation.perturbed, model, inputs, targets)
        results.boxes |= kind.boxes(group, perturbed, estimate, counter)
        memory.common.batch_values = warm_start.batch_values
        if (tilts := warm_start.tilts) is not None:
            memory.tilts |= {
                x.input_id: tilts.take(slice(at, at + 1)) for at, x in enumerate(group)
            }
        if scales_at is None:
            return estimate, [0.0] * len(group)
        left = calls and calls - (counter.calls - start)
        found = search_scale(simulation, model, inputs, targets, scales_at, own_seed, counter, left)
        return estimate, found.scale.tolist()

    with worker.running():
        for group, result in isolating(worker.groups(examples, settings), attempt):
            if isinstance(result, Exception):
                results.faults |= {each.key: fault_text(result) for each in group}
                result = nothing(group, f"failed with {type(result).__name__}")
            results.keys += [example.key for example in group]
            results.estimates.append(result[0])
            results.scales += result[1]
    return replace(results, calls=counter.calls)


def joined(
    parts: Sequence[RankResults],
    examples: Sequence[Example],
    p_min: float,
    terms: Terms,
    known: Collection[int],
) -> tuple[Estimate, Tensor]:
    """All ranks' estimates and critical scales, in the order of `examples`.

    The rows that are `known` to be at fault have a warning of their own.
    """
    faults = Counter(x for each in parts for key, x in each.faults.items() if key not in known)
    for fault, count in faults.most_common(3):
        going_on = " Training goes on." if terms.in_training else ""
        warn(
            f"The reliability estimate failed for {count} input(s) ({fault}), so they are marked "
            f"as unreliable.{going_on}"
        )
    places = {name: at for at, name in enumerate(name for each in parts for name in each.keys)}
    order = [places[example.key] for example in examples]
    nothing = unknown(torch.zeros(0, 1, device="cpu"), p_min, "")
    estimate = concatenate([nothing, *(part for each in parts for part in each.estimates)])
    scales = [scale for each in parts for scale in each.scales]
    return estimate[order], torch.tensor(
        [scales[at] for at in order], dtype=torch.float64, device="cpu"
    )
