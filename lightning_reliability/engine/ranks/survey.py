"""Give one rank's rows their plain draws or their sketches, a bounded number of rows at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.engine.kinds.example import Example, keys_of
from lightning_reliability.engine.ranks.worker import Worker, fault_text, isolating
from lightning_reliability.engine.tally import Counts, Fault, Tally, merged
from lightning_reliability.errors import SkippedRowError
from lightning_reliability.methods.sampling.rounds import SKETCH_CALLS, round_latents, sketch
from lightning_reliability.model.context import WarmStart
from lightning_reliability.model.observed import observed
from lightning_reliability.model.preparation import CleanCalls
from lightning_reliability.model.problem import Problem
from lightning_reliability.model.runner import Pass
from lightning_reliability.model.state.weights import sharing_weights
from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.noise.base import Noise, traits_of
from lightning_reliability.scores.classes import rival_class
from lightning_reliability.simulation import Simulation
from lightning_reliability.tensors.randomness import mixed
from lightning_reliability.tensors.rows import pick
from lightning_reliability.tensors.trees import leaves

# What goes to the device at once. Noise inside the network needs room for more than the inputs.
_MOST_ROWS = 2048
_MOST_ROWS_WITH_A_LAYER = 32
_MOST_BYTES = 2**24
# So few draws in all go in one batch, which saves the call that would size it.
_FEW_DRAWS = 8
# Where the first chunks are small, they end at these rows.
_FIRST_ENDS = (8, 64, 512)
# The calls with which a chunk sizes its batches.
_SETUP_CALLS = 2
# The most that is kept of the outputs without noise.
_MOST_CLEAN_BYTES = 2**26


class CleanOutputs:
    """Keeps the calls without noise that a chunk has made, for its later rounds and noises."""

    def __init__(self) -> None:
        self._kept: dict[tuple[object, ...], CleanCalls] = {}
        self._bytes = 0

    def of(self, noise: Noise, chunk: Sequence[Example]) -> CleanCalls:
        """The calls that were kept, or else an empty record for the caller to fill."""
        return self._kept.get(self._name(noise, chunk), CleanCalls())

    def keep(self, noise: Noise, chunk: Sequence[Example], calls: CleanCalls) -> None:
        name = self._name(noise, chunk)
        size = sum(each.nbytes for each in leaves(calls.passes).values())
        if name not in self._kept and self._bytes + size <= _MOST_CLEAN_BYTES:
            self._kept[name] = calls
            self._bytes += size

    @staticmethod
    def _name(noise: Noise, chunk: Sequence[Example]) -> tuple[object, ...]:
        """Noises with other traits may prepare the clean inputs in another way."""
        return traits_of(noise), keys_of(chunk).tobytes()


@dataclass(frozen=True)
class Surveyor:
    """One model under one noise. No method waits for another rank, unless the model is sharded.

    Attributes:
        tally: Where the draws are entered, and all calls are counted.
        starts_small: Whether the first chunks of draws are small, so that figures show soon.
    """

    worker: Worker
    simulation: Simulation
    traits: ModelTraits
    warm_start: WarmStart
    seed: int
    tally: Tally
    starts_small: bool

    def visit_cost(self, examples: Sequence[Example]) -> float:
        """A row's clean calls and its part of the set-up, where these rows go to the model."""
        setup = (
            _SETUP_CALLS * len(self._chunks(examples, self.starts_small)) / max(len(examples), 1)
        )
        # It is rounded up, so that the same plan results from a slightly different set.
        return self._clean_calls + math.ceil(20 * setup) / 20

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
        """
        limit = self.tally.counter.calls + most_calls
        # After an error, the pieces of a chunk go on from the round at which it stopped.
        next_round: dict[int, int] = {}
        made: list[Counts] = []

        def attempt(chunk: list[Example]) -> None:
            left = range(next_round.get(chunk[0].key, rounds.start), rounds.stop)
            if not self._affords(chunk, len(left), limit):
                return
            clean_calls = clean_outputs.of(self.simulation.noise, chunk)
            with self._problem(chunk, len(left), clean_calls) as (problem, targets):
                clean_outputs.keep(self.simulation.noise, chunk, clean_calls)
                keys = keys_of(chunk)
                wants_outputs = is_uniform and self.tally.metrics.are_given
                for drawn, scores, passes in self._passes(problem, chunk, left, wants_outputs):
                    if passes:
                        self.tally.metrics.update(
                            drawn.start, observed(problem.runner, passes, targets)
                        )
                    made.append(_counts(problem, keys, scores))
                    self.tally.add(made[-1], is_uniform)
                    next_round.update(dict.fromkeys(keys.tolist(), drawn.stop))

        with self.worker.running(), sharing_weights():
            for (example, *_), error in isolating(
                self._chunks(examples, self.starts_small), attempt
            ):
                if isinstance(error, SkippedRowError):
                    self.tally.skipped.add(example.key)
                elif error is not None:
                    self.tally.faults[example.key] = _fault(example, error)
        return merged(made)

    def has_missed(self, examples: Sequence[Example], counts: Counts) -> bool:
        """Whether the calls ran out before the `draw` that gave the `counts` reached all."""
        if len(counts.key) == len(examples):
            return False
        missing = np.setdiff1d(keys_of(examples), counts.key).tolist()
        return bool(set(missing) - self.tally.faults.keys() - self.tally.skipped)

    def sketch(self, examples: Sequence[Example], most_calls: float) -> dict[int, float]:
        """Each row's guess by key, as far as `most_calls` pay. A row that raises has none."""
        limit = self.tally.counter.calls + most_calls

        def attempt(chunk: list[Example]) -> list[float]:
            if not self._affords(chunk, SKETCH_CALLS, limit):
                return []
            with self._problem(chunk, SKETCH_CALLS, CleanCalls()) as (problem, _):
                problem = replace(problem, watch=False)
                seeds = self._seeds(chunk)
                return problem.runner.within_memory(lambda: sketch(problem, seeds)).tolist()

        guesses: dict[int, float] = {}
        with self.worker.running(), sharing_weights():
            for chunk, found in isolating(self._chunks(examples), attempt):
                if not isinstance(found, Exception):
                    guesses.update(zip((each.key for each in chunk), found, strict=False))
        return guesses

    @property
    def _clean_calls(self) -> int:
        """Noise on a layer takes one more, which reads that layer's output."""
        return 1 if self.simulation.perturb_at is None else 2

    def _affords(self, chunk: Sequence[Example], calls_a_row: int, limit: float) -> bool:
        cost = len(chunk) * (self._clean_calls + calls_a_row) + _SETUP_CALLS
        return self.tally.counter.calls + cost <= limit

    def _seeds(self, chunk: Sequence[Example]) -> np.ndarray:
        return mixed(self.seed, np.array([each.seed for each in chunk]))

    def _chunks(
        self, examples: Sequence[Example], start_small: bool = False
    ) -> list[list[Example]]:
        rows = _MOST_ROWS if self.simulation.perturb_at is None else _MOST_ROWS_WITH_A_LAYER
        chunks = []
        for group in self.worker.groups(examples, self.simulation):
            size = max(1, min(rows, _MOST_BYTES // max(group[-1].nbytes, 1)))
            chunks += [group[start : start + size] for start in range(0, len(group), size)]
        if chunks and start_small:
            ends = pairwise((0, *_FIRST_ENDS, None))
            chunks[:1] = filter(None, [chunks[0][start:end] for start, end in ends])
        return chunks

    @contextmanager
    def _problem(
        self, chunk: Sequence[Example], draws: int, clean_calls: CleanCalls
    ) -> Iterator[tuple[Problem, Tensor | None]]:
        """The problem of a chunk whose rows get so many `draws` each, and the chunk's targets."""
        simulation = self.worker.simulation(self.simulation, chunk)
        if len(chunk) * draws <= _FEW_DRAWS and simulation.batch_size is None:
            simulation = replace(simulation, batch_size=_FEW_DRAWS)
        context = self.worker.context(chunk, self.warm_start, self.tally.counter, self.traits)
        # A single draw that fails says next to nothing of its causes.
        on_causes = context.on_causes if draws > 1 else None
        context = replace(context, clean_calls=clean_calls, on_causes=on_causes)
        model, inputs, targets = self.worker.batch(chunk, simulation)
        perturbed = simulation.perturbed(model, inputs, targets)
        with simulation.prepared(perturbed, targets, 0, context) as problem:
            # Failing draws are looked at only where their causes are wanted.
            yield replace(problem, watch=problem.runner.failing is not None), targets

    def _passes(
        self, problem: Problem, chunk: Sequence[Example], rounds: range, wants_outputs: bool
    ) -> Iterator[tuple[range, Tensor, list[Pass]]]:
        """Runs of rounds that fill a batch, each with its scores [rows, rounds, modes].

        Where the outputs are wanted, each round comes by itself and with them.
        """
        runner = problem.runner
        seeds = self._seeds(chunk)

        def next_run() -> tuple[range, Tensor, list[Pass]]:
            count = 1 if wants_outputs else max(1, runner.batch_size // len(problem))
            run = rounds[:count]
            passes: list[Pass] = []
            with runner.recording(passes if wants_outputs else None):
                return run, problem.mode_scores(round_latents(problem, seeds, run)), passes

        while rounds:
            try:
                run, scores, passes = runner.within_memory(next_run)
            except SkippedRowError as error:
                raise ValueError("the step skips this row under noise, but not without") from error
            yield run, scores, passes
            rounds = rounds[len(run) :]


def _counts(problem: Problem, keys: np.ndarray, scores: Tensor) -> Counts:
    """Of the scores [rows, rounds, modes] of plain draws."""
    runner = problem.runner
    assert runner.clean_scores is not None
    classes = np.full((2, len(keys)), math.nan)
    if runner.clean_classes is not None and runner.targets is not None:
        labels = runner.targets.to(scores.device)
        fails = scores.amax(-1) >= 0
        first_failure = pick(scores, fails.byte().argmax(1, keepdim=True))[:, 0]
        telling = torch.where(fails.any(1, keepdim=True), first_failure, scores.mean(1))
        rivals = rival_class(telling.argmax(1), labels)
        classes = torch.stack([labels, rivals]).cpu().double().numpy()
    clean_score = runner.clean_scores.cpu().double().numpy()
    noisy_scores = scores.amax(-1).cpu().double().numpy()
    moves = noisy_scores - clean_score[:, None]
    return Counts(
        key=keys,
        clean_score=clean_score,
        label=classes[0],
        rival=classes[1],
        draws=np.full(len(keys), moves.shape[1]),
        failures=(noisy_scores >= 0).sum(1),
        move_sum=moves.sum(1),
        move_square_sum=np.square(moves).sum(1),
    )


def _fault(example: Example, error: Exception) -> Fault:
    place = math.inf if example.index is None else example.index
    return Fault(example.source, place, fault_text(error).replace("Input 0 ", "The input "))
