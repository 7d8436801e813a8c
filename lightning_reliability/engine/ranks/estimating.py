"""Estimate one rank's inputs. An error becomes a flagged result, so that no rank waits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_reliability.critical import search_scale
from lightning_reliability.engine.inputs.budget import MeasurementTerms
from lightning_reliability.engine.kinds.base import Boxes, stacked
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.worker import Worker, fault_text, isolating
from lightning_reliability.engine.tally import CausesByKey, causes_by_key
from lightning_reliability.errors import warn
from lightning_reliability.estimate import (
    Estimate,
    Status,
    concatenate,
    diagnostic,
    unknown_estimate,
)
from lightning_reliability.methods.sampling.allowance import FEWEST_CALLS
from lightning_reliability.methods.sampling.outcome import REASONS, Doubt
from lightning_reliability.model.context import CallCounter, Context
from lightning_reliability.model.memory import BatchLimit
from lightning_reliability.model.observed import Observed
from lightning_reliability.model.warm_start import KnownTilts, WarmStart
from lightning_reliability.scores.words import WordErrors
from lightning_reliability.simulation import Simulation, stream_seed
from lightning_reliability.tensors.rows import where_true

# It maps an input's id to the model's text without noise, and its text on the counterexample.
Transcripts = dict[str, tuple[str, str]]
# Each input takes about so many calls before its estimate can start.
_SETUP_CALLS_AN_INPUT = 2
# The user is warned of so many different errors at most.
_MOST_WARNINGS = 3


@dataclass(frozen=True)
class RankResults:
    """What one rank has found and sends to the others, on the CPU.

    Attributes:
        keys: The inputs' keys, in the order of `estimates` and `scales`.
        estimates: One for each group of inputs.
        scales: Each input's critical scale; 0 where none was sought.
        faults: The errors, by key.
    """

    keys: list[int]
    estimates: list[Estimate]
    scales: list[float]
    faults: dict[int, str]
    calls: int
    boxes: Boxes
    transcripts: Transcripts


@dataclass(frozen=True)
class WarmStarts:
    """The last tilts of each input, by its id, and the limit on batches that all inputs share."""

    tilts: dict[str, KnownTilts] = field(default_factory=dict)
    batch_values: int | None = None


class RankShare(NamedTuple):
    """All that estimating one rank's inputs gives. Only the `results` go to other ranks.

    Attributes:
        warm_starts: What the next estimates of these inputs can start from.
        causes: What the failing draws of each group have shown, if that was wanted.
    """

    results: RankResults
    warm_starts: WarmStarts
    causes: list[CausesByKey]


def estimate_share(
    worker: Worker,
    simulation: Simulation,
    examples: Sequence[Example],
    *,
    seed: int,
    budget: int | None,
    warm_starts: WarmStarts,
    scales_at: float | None,
    on_calls: Callable[[int], object] | None,
    wants_causes: bool,
) -> RankShare:
    """Estimate this rank's `examples`, with at most `budget` calls in all.

    Args:
        scales_at: The probability at which critical scales are sought, if they are.
        on_calls: Is told of the calls as they are made, to show the progress.
    """
    counter = CallCounter(on_calls, worker.on_fallback)
    estimation = _Estimation(
        worker,
        simulation,
        seed,
        budget,
        warm_starts,
        scales_at,
        wants_causes,
        counter,
        len(examples),
    )
    with worker.running():
        for group, result in isolating(worker.groups(examples, simulation), estimation.attempt):
            estimation.enter(group, result)
    return estimation.share()


class _GroupResult(NamedTuple):
    estimate: Estimate
    scales: list[float]


@dataclass
class _Estimation:
    """Estimates one rank's inputs group by group, and collects what that gives."""

    worker: Worker
    simulation: Simulation
    seed: int
    budget: int | None
    last_starts: WarmStarts
    scales_at: float | None
    wants_causes: bool
    counter: CallCounter
    inputs: int

    def __post_init__(self) -> None:
        self._keys: list[int] = []
        self._results: list[_GroupResult] = []
        self._faults: dict[int, str] = {}
        self._boxes: Boxes = {}
        self._transcripts: Transcripts = {}
        self._causes: list[CausesByKey] = []
        self._tilts: dict[str, KnownTilts] = {}
        self._batch_values = self.last_starts.batch_values

    def attempt(self, group: list[Example]) -> _GroupResult:
        """Estimate one group within its part of the calls that are left. It may raise."""
        simulation = self.worker.simulation_for(self.simulation, group)
        kind = self.worker.kind(group, self.simulation)
        calls_before = self.counter.calls
        group_budget = self._budget_of(group)
        estimate_budget = None
        if group_budget is not None:
            estimate_budget = group_budget - kind.box_calls * len(group)
            if self.scales_at is not None:
                estimate_budget //= 2  # The other half is for the search.
            if estimate_budget < FEWEST_CALLS + _SETUP_CALLS_AN_INPUT * len(group):
                return self._unknown(group, REASONS[Doubt.OUT_OF_CALLS])

        model, inputs, targets = self.worker.batch(group, simulation)
        # The same stream at every validation, so that curves move with the model, not by chance.
        seed = stream_seed(self.seed, len(self._results), self.worker.runtime.rank)
        context = self._context(group, simulation)
        result = simulation.run_with(context, model, inputs, targets, seed, budget=estimate_budget)
        self._causes.append(causes_by_key(group, result.causes))
        self._keep_transcripts(group, result.transcripts)
        estimate = result.estimate
        if isinstance(estimate.counterexamples, Tensor):
            unpadded = model.stack.without_padding(estimate.counterexamples)
            estimate = replace(estimate, counterexamples=unpadded)
        perturbed = partial(simulation.perturbed, model, inputs, targets)
        self._boxes |= kind.boxes(group, perturbed, estimate, self.counter)
        self._keep_warm_start(group, result.warm_start)
        if self.scales_at is None:
            return _GroupResult(estimate, scales=[0.0] * len(group))

        calls_left = None
        if group_budget is not None:
            calls_left = group_budget - (self.counter.calls - calls_before)
        critical = search_scale(
            simulation, model, inputs, targets, self.scales_at, seed, self.counter, calls_left
        )
        return _GroupResult(estimate, critical.scale.tolist())

    def enter(self, group: list[Example], result: _GroupResult | Exception) -> None:
        """Take a group's result, or the error of an input that is at fault."""
        if isinstance(result, Exception):
            self._faults |= {example.key: fault_text(result) for example in group}
            result = self._unknown(group, f"failed with {type(result).__name__}")
        self._keys += [example.key for example in group]
        self._results.append(result)

    def share(self) -> RankShare:
        """Return all that has been collected."""
        results = RankResults(
            keys=self._keys,
            estimates=[result.estimate for result in self._results],
            scales=[scale for result in self._results for scale in result.scales],
            faults=self._faults,
            calls=self.counter.calls,
            boxes=self._boxes,
            transcripts=self._transcripts,
        )
        warm_starts = WarmStarts(self._tilts, self._batch_values)
        return RankShare(results, warm_starts, self._causes)

    def _budget_of(self, group: list[Example]) -> int | None:
        """Return the group's even part of the calls that earlier groups have left."""
        if self.budget is None:
            return None
        inputs_left = self.inputs - len(self._keys)
        return (self.budget - self.counter.calls) * len(group) // inputs_left

    def _context(self, group: list[Example], simulation: Simulation) -> Context:
        last_tilts = [self.last_starts.tilts.get(example.input_id) for example in group]
        return Context(
            warm_start=WarmStart(KnownTilts.stacked(last_tilts), BatchLimit(self._batch_values)),
            counter=self.counter,
            wants_causes=self.wants_causes,
            wants_transcripts=isinstance(simulation.score, WordErrors),
        )

    def _keep_transcripts(self, group: list[Example], texts: Observed | None) -> None:
        if texts is not None:
            for row, clean, failing in zip(texts.rows, texts.clean, texts.noisy, strict=True):
                self._transcripts[group[row].input_id] = (clean, failing)

    def _keep_warm_start(self, group: list[Example], warm_start: WarmStart) -> None:
        # This limit lasts for the whole run, so only a group that has succeeded may lower it. One
        # that ran out of memory to the end has come down to a single row.
        self._batch_values = warm_start.batch_limit.values
        if warm_start.tilts is not None:
            for row, example in enumerate(group):
                self._tilts[example.input_id] = warm_start.tilts.take(slice(row, row + 1))

    def _unknown(self, group: list[Example], reason: str) -> _GroupResult:
        """Return the result of a group that has no estimate, flagged with this `reason`."""
        name = self.worker.kind(group, self.simulation).noisy
        rows = [torch.zeros(1) if name is None else example.parts[name] for example in group]
        estimate = unknown_estimate(stacked(rows).float(), self.simulation.p_min, reason)
        return _GroupResult(estimate, scales=[0.0] * len(group))


def join_ranks(
    parts: Sequence[RankResults],
    examples: Sequence[Example],
    p_min: float,
    terms: MeasurementTerms,
    known: Collection[int],
) -> tuple[Estimate, Tensor]:
    """Return all ranks' estimates and critical scales in the order of `examples`; warn of errors.

    Args:
        known: The keys of the rows that were known to be at fault. They have their own warning.
    """
    _warn_of_faults(parts, known, terms)
    keys = [key for part in parts for key in part.keys]
    place_of_key = {key: place for place, key in enumerate(keys)}
    places = [place_of_key[example.key] for example in examples]
    no_estimate = unknown_estimate(torch.zeros(0, 1, device="cpu"), p_min, "")
    estimates = [estimate for part in parts for estimate in part.estimates]
    scales = [scale for part in parts for scale in part.scales]
    return (
        _doubted_if_any_was_random(concatenate([no_estimate, *estimates])[places]),
        torch.tensor([scales[place] for place in places], dtype=torch.float64, device="cpu"),
    )


def _doubted_if_any_was_random(estimate: Estimate) -> Estimate:
    """Flag what took the model for steady, if another group or rank has found it to be random.

    Those inputs lose their intervals, so that their rounds of plain draws take over.
    """
    is_unaware = diagnostic(estimate, "random_model").isnan()
    if is_unaware.all():
        return estimate
    doubted = is_unaware & diagnostic(estimate, "hits").isnan()
    status = list(estimate.status)
    reasons = list(estimate.reasons)
    for row in where_true(doubted).tolist():
        status[row] = Status.UNRELIABLE
        if not reasons[row]:
            reasons[row] = REASONS[Doubt.RANDOM_MODEL]
    return replace(
        estimate,
        log10_lower=estimate.log10_lower.masked_fill(doubted, -torch.inf),
        log10_upper=estimate.log10_upper.masked_fill(doubted, 0.0),
        status=status,
        reasons=reasons,
    )


def _warn_of_faults(
    parts: Sequence[RankResults], known: Collection[int], terms: MeasurementTerms
) -> None:
    faults = [fault for part in parts for key, fault in part.faults.items() if key not in known]
    going_on = " Training goes on." if terms.in_training else ""
    for fault, count in Counter(faults).most_common(_MOST_WARNINGS):
        warn(
            f"The reliability estimate failed for {count} input(s) ({fault}), so they are marked "
            f"as unreliable.{going_on}"
        )
