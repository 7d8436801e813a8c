"""Give one rank's rows their plain draws or their sketches, a bounded number of rows at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.engine.kinds.example import Example, keys_of
from lightning_reliability.engine.ranks.worker import Worker, fault_text, isolating, runs_of
from lightning_reliability.engine.tally import Counts, Fault, Tally, causes_by_key, merge_counts
from lightning_reliability.errors import SkippedRowError
from lightning_reliability.methods.sampling.rounds import SKETCH_CALLS, Sketch, round_latents
from lightning_reliability.model.answers import answers_of, right_answers_of
from lightning_reliability.model.context import CleanPasses, Context, Pass
from lightning_reliability.model.memory import BatchLimit
from lightning_reliability.model.observed import observed
from lightning_reliability.model.problem import Problem
from lightning_reliability.model.state.weights import sharing_weights
from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.model.warm_start import WarmStart
from lightning_reliability.noise.base import Noise, traits_of
from lightning_reliability.scores.classes import rival_class
from lightning_reliability.simulation import Simulation
from lightning_reliability.tensors.randomness import hash64
from lightning_reliability.tensors.rows import pick
from lightning_reliability.tensors.trees import leaves

# A chunk is the rows that go to the device at once. It has at most so many rows and bytes,
# though a larger `batch_size` lifts the first limit.
_MOST_ROWS = 2048
_MOST_BYTES = 2**24
# Noise inside the network needs room for more than the inputs, so its chunks are smaller.
_MOST_ROWS_WITH_A_LAYER = 32
# So few draws in all go in one batch, which saves the call that would size it.
_FEW_DRAWS = 8
# Where the first chunks are small, they end at these rows.
_FIRST_ENDS = (8, 64, 512)
# A chunk takes so many calls to size its batches.
_SETUP_CALLS = 2
# A row's part of those is rounded up to a twentieth, so that a slightly different set gets the
# same plan.
_STEPS_A_CALL = 20
# At most so many bytes are kept of the outputs without noise.
_MOST_CLEAN_BYTES = 2**26


class CleanOutputs:
    """Keeps the passes without noise that a chunk has made, for its later rounds and noises."""

    def __init__(self) -> None:
        self._kept: dict[tuple[object, ...], CleanPasses] = {}
        self._bytes = 0

    def of(self, noise: Noise, chunk: Sequence[Example]) -> CleanPasses | None:
        """Return the chunk's passes, if they were kept."""
        return self._kept.get(self._key(noise, chunk))

    def keep(self, noise: Noise, chunk: Sequence[Example], clean: CleanPasses) -> None:
        """Keep the chunk's passes, if there is room for them."""
        key = self._key(noise, chunk)
        size = sum(tensor.nbytes for tensor in leaves(clean.passes).values())
        if key not in self._kept and self._bytes + size <= _MOST_CLEAN_BYTES:
            self._kept[key] = clean
            self._bytes += size

    @staticmethod
    def _key(noise: Noise, chunk: Sequence[Example]) -> tuple[object, ...]:
        # Noises with other traits may prepare the clean inputs in another way.
        return traits_of(noise), keys_of(chunk).tobytes()


@dataclass(frozen=True)
class Surveyor:
    """Draws from rows, and sketches them, for one model under one noise.

    It draws from any rows that it is given, also those outside the survey, such as streamed ones.
    No method waits for another rank, unless the model is sharded.

    Attributes:
        sketcher: What guesses at a row from a few calls, or None if nothing can.
        batch_values: The most input values in one model call, if an estimate has run out of memory.
        tally: Where the draws are entered, and all calls are counted.
        starts_small: Whether the first chunks of draws are small, so that figures show soon.
    """

    worker: Worker
    simulation: Simulation
    traits: ModelTraits
    sketcher: Sketch | None
    batch_values: int | None
    seed: int
    tally: Tally
    starts_small: bool

    def draw(
        self,
        examples: Sequence[Example],
        rounds: range,
        most_calls: float,
        *,
        is_uniform: bool,
        clean_outputs: CleanOutputs,
    ) -> Counts:
        """Enter these `rounds` of each row in the tally, as far as `most_calls` pay for them.

        Args:
            is_uniform: Whether the rows are of a uniform sample of the set, as metrics need.

        Returns:
            The counts of the new draws alone.
        """
        drawing = _Drawing(_Visits(self, most_calls), rounds, is_uniform, clean_outputs)
        with self.worker.running(), sharing_weights():
            chunks = _chunks(self.worker, self.simulation, examples, self.starts_small)
            for chunk, error in isolating(chunks, drawing.attempt):
                if isinstance(error, SkippedRowError):
                    self.tally.add_skipped(chunk[0].key)
                elif error is not None:
                    self.tally.add_fault(chunk[0].key, _fault(chunk[0], error))
        return drawing.counts()

    def has_missed(self, examples: Sequence[Example], counts: Counts) -> bool:
        """Return whether the calls ran out before the `draw` that gave `counts` reached all."""
        if len(counts.key) == len(examples):
            return False
        missing = np.setdiff1d(keys_of(examples), counts.key).tolist()
        return bool(set(missing) - self.tally.faults.keys() - self.tally.skipped)

    def sketch(self, examples: Sequence[Example], most_calls: float) -> dict[int, float]:
        """Return each row's guess by key, as far as `most_calls` pay. One that raises has none."""
        sketch = self.sketcher
        assert sketch is not None
        visits = _Visits(self, most_calls)

        def attempt(chunk: list[Example]) -> dict[int, float]:
            if not visits.can_afford(chunk, SKETCH_CALLS):
                return {}
            with visits.visiting(chunk, SKETCH_CALLS, clean_passes=None) as visit:
                problem = replace(visit.problem, keeps_failures=False)
                guesses = problem.batching.within_memory(lambda: sketch(problem, visit.seeds))
                return dict(zip((example.key for example in chunk), guesses.tolist(), strict=True))

        guess_by_key: dict[int, float] = {}
        with self.worker.running(), sharing_weights():
            chunks = _chunks(self.worker, self.simulation, examples, starts_small=False)
            for _, result in isolating(chunks, attempt):
                if not isinstance(result, Exception):
                    guess_by_key |= result
        return guess_by_key


def visit_cost(
    worker: Worker, simulation: Simulation, examples: Sequence[Example], starts_small: bool
) -> float:
    """Return a row's clean calls and its part of the set-up, if these rows go to the model."""
    chunks = _chunks(worker, simulation, examples, starts_small)
    setup_calls = _SETUP_CALLS * len(chunks) / max(len(examples), 1)
    return _clean_calls(simulation) + math.ceil(_STEPS_A_CALL * setup_calls) / _STEPS_A_CALL


def _clean_calls(simulation: Simulation) -> int:
    """Return what a row costs without noise. Noise on a layer takes a call to read its output."""
    return 1 if simulation.perturb_at is None else 2


def _chunks(
    worker: Worker, simulation: Simulation, examples: Sequence[Example], starts_small: bool
) -> list[list[Example]]:
    """Return the examples in runs that can share model calls and fit on the device."""
    most_rows = _MOST_ROWS_WITH_A_LAYER
    if simulation.perturb_at is None:
        most_rows = max(_MOST_ROWS, simulation.batch_size or 0)
    chunks = []
    for group in worker.groups(examples, simulation):
        rows_that_fit = _MOST_BYTES // max(group[-1].nbytes, 1)
        chunks += runs_of(group, max(1, min(most_rows, rows_that_fit)))
    if not chunks or not starts_small:
        return chunks
    pieces = [chunks[0][start:end] for start, end in pairwise((0, *_FIRST_ENDS, None))]
    return [piece for piece in pieces if piece] + chunks[1:]


class _Visit(NamedTuple):
    """A chunk on the device: its problem, its targets, and the seed of each row's draws."""

    problem: Problem
    targets: Tensor | None
    seeds: np.ndarray


class _Visits:
    """Takes chunks to the model, one after another, within `most_calls` in all."""

    def __init__(self, surveyor: Surveyor, most_calls: float) -> None:
        self.surveyor = surveyor
        self._call_limit = surveyor.tally.counter.calls + most_calls
        # If memory runs out for one chunk, it would do so for the next too, even after an error.
        self._batch_limit = BatchLimit(surveyor.batch_values)

    def can_afford(self, chunk: Sequence[Example], calls_a_row: int) -> bool:
        cost = len(chunk) * (_clean_calls(self.surveyor.simulation) + calls_a_row) + _SETUP_CALLS
        return self.surveyor.tally.counter.calls + cost <= self._call_limit

    @contextmanager
    def visiting(
        self, chunk: Sequence[Example], draws: int, clean_passes: CleanPasses | None
    ) -> Iterator[_Visit]:
        """Yield the problem of a chunk whose rows get so many `draws` each.

        Afterwards, the tally is told what the failing draws have shown.
        """
        surveyor = self.surveyor
        simulation = surveyor.worker.simulation_for(surveyor.simulation, chunk)
        if len(chunk) * draws <= _FEW_DRAWS and simulation.batch_size is None:
            simulation = replace(simulation, batch_size=_FEW_DRAWS)
        context = Context(
            warm_start=WarmStart(batch_limit=self._batch_limit),
            counter=surveyor.tally.counter,
            traits=surveyor.traits,
            clean_passes=clean_passes,
            wants_clean_passes=True,
            # A single draw that fails says next to nothing of its causes.
            wants_causes=surveyor.tally.keeps_causes and draws > 1,
        )
        model, inputs, targets = surveyor.worker.batch(chunk, simulation)
        perturbed = simulation.perturbed(model, inputs, targets)
        with simulation.prepared(perturbed, targets, 0, context) as problem:
            seeds = hash64(surveyor.seed, np.array([example.seed for example in chunk]))
            # Failing draws are looked at only where their causes are wanted.
            yield _Visit(replace(problem, keeps_failures=context.wants_causes), targets, seeds)
            surveyor.tally.add_causes([causes_by_key(chunk, problem.causes())])


class _Rounds(NamedTuple):
    """Some rounds of one chunk, their scores [rows, rounds, modes], and any outputs wanted."""

    numbers: range
    scores: Tensor
    passes: list[Pass]


class _Drawing:
    """Gives chunks their rounds of plain draws, and enters those in the tally as they come."""

    def __init__(
        self, visits: _Visits, rounds: range, is_uniform: bool, clean_outputs: CleanOutputs
    ) -> None:
        self._visits = visits
        self._tally = visits.surveyor.tally
        self._noise = visits.surveyor.simulation.noise
        self._rounds = rounds
        self._is_uniform = is_uniform
        self._clean_outputs = clean_outputs
        # After an error, the pieces of a chunk go on from the round at which it stopped.
        self._next_round: dict[int, int] = {}
        self._counts: list[Counts] = []

    def attempt(self, chunk: list[Example]) -> None:
        """Give the chunk the rounds that it lacks, if the calls pay for all of them."""
        rounds = range(self._next_round.get(chunk[0].key, self._rounds.start), self._rounds.stop)
        if not self._visits.can_afford(chunk, len(rounds)):
            return
        known_passes = self._clean_outputs.of(self._noise, chunk)
        with self._visits.visiting(chunk, len(rounds), known_passes) as visit:
            assert visit.problem.clean.passes is not None
            self._clean_outputs.keep(self._noise, chunk, visit.problem.clean.passes)
            keys = keys_of(chunk)
            wants_outputs = self._is_uniform and self._tally.metrics.are_given
            while rounds:
                drawn = _draw_next(visit, rounds, wants_outputs)
                self._enter(visit, keys, drawn)
                rounds = rounds[len(drawn.numbers) :]

    def counts(self) -> Counts:
        """Return the counts of all draws that this has made."""
        return merge_counts(self._counts)

    def _enter(self, visit: _Visit, keys: np.ndarray, drawn: _Rounds) -> None:
        if drawn.passes:
            outputs = observed(visit.problem, drawn.passes, visit.targets)
            self._tally.metrics.update(drawn.numbers.start, outputs)
        largest_scores = drawn.scores.amax(-1).cpu().double().numpy()
        draw_log = self._tally.draw_log
        if draw_log is not None:
            draw_log.add_scores(keys, drawn.numbers, largest_scores)
            if drawn.numbers.start == 0:
                draw_log.add_answers(
                    keys, answers_of(visit.problem), right_answers_of(visit.problem)
                )
        counts = _counts(visit.problem, keys, drawn.scores, largest_scores)
        self._counts.append(counts)
        self._tally.add(counts, self._is_uniform)
        self._next_round.update(dict.fromkeys(keys.tolist(), drawn.numbers.stop))


def _draw_next(visit: _Visit, rounds: range, wants_outputs: bool) -> _Rounds:
    """Draw as many of the `rounds` as fill a batch, or only one if its outputs are wanted."""
    problem = visit.problem

    def draw() -> _Rounds:
        count = 1 if wants_outputs else max(1, problem.batch_size // len(problem))
        numbers = rounds[:count]
        latents = round_latents(problem, visit.seeds, numbers)
        if wants_outputs:
            return _Rounds(numbers, *problem.scores_and_passes(latents))
        return _Rounds(numbers, problem.mode_scores(latents), passes=[])

    try:
        return problem.batching.within_memory(draw)
    except SkippedRowError as error:
        raise ValueError("the step skips this row under noise, but not without") from error


def _counts(problem: Problem, keys: np.ndarray, scores: Tensor, noisy_scores: np.ndarray) -> Counts:
    """Count the draws whose `scores` [rows, rounds, modes] have the maxima `noisy_scores`."""
    labels, clean_classes, rivals = _classes(problem, scores)
    clean_score = problem.clean.scores.cpu().double().numpy()
    moves = noisy_scores - clean_score[:, None]
    return Counts(
        key=keys,
        clean_score=clean_score,
        label=labels,
        clean_class=clean_classes,
        rival=rivals,
        draws=np.full(len(keys), moves.shape[1]),
        failures=(noisy_scores >= 0).sum(1),
        move_sum=moves.sum(1),
        move_square_sum=np.square(moves).sum(1),
    )


def _classes(problem: Problem, scores: Tensor) -> np.ndarray:
    """Return a classifier's labels, clean classes and rivals, or else NaN, as [3, rows]."""
    targets = problem.scorer.targets
    if problem.clean.classes is None or targets is None:
        return np.full((3, len(scores)), math.nan)
    labels = targets.to(scores.device)
    fails = scores.amax(-1) >= 0
    first_failure = pick(scores, fails.byte().argmax(1, keepdim=True))[:, 0]
    telling_scores = torch.where(fails.any(1, keepdim=True), first_failure, scores.mean(1))
    rivals = rival_class(telling_scores.argmax(1), labels)
    clean_classes = problem.clean.classes.to(scores.device)
    return torch.stack([labels, clean_classes, rivals]).cpu().double().numpy()


def _fault(example: Example, error: Exception) -> Fault:
    place = math.inf if example.index is None else example.index
    # The input was alone in its batch, so the number in the message would mislead.
    return Fault(example.source, place, fault_text(error).replace("Input 0 ", "The input "))
