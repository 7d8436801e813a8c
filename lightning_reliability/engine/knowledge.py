"""All that is known of each row under one noise, and the ways to learn more."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.engine.figures.classes import panel_sketches
from lightning_reliability.engine.figures.importance import CauseTable
from lightning_reliability.engine.figures.sample import Sample, columns_of
from lightning_reliability.engine.figures.set_figures import Part
from lightning_reliability.engine.inputs.budget import Occasion
from lightning_reliability.engine.inputs.selection import Selection, fetched
from lightning_reliability.engine.kinds.base import Boxes
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.results import (
    Transcripts,
    WarmStarts,
    estimate_on_rank,
    joined,
)
from lightning_reliability.engine.ranks.survey import Fault, Findings
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.stream import Streamed
from lightning_reliability.estimate import Estimate, Status, concatenate, has_status
from lightning_reliability.estimators.auto import Auto, BelowTheFloor
from lightning_reliability.sampling.sketch import Sketch
from lightning_reliability.tensors.binomial import clopper_pearson

# The seeds of each batch of estimates start this far apart, clear of those of its groups.
_STREAMS_APART = 2**20


class Knowledge:
    """Every rank must call each method at the same time.

    Attributes:
        causes: What an evaluation's failing draws have shown.
        first: An evaluation's plain pass over the rows that it holds.
        held: The rows whose values this rank has, by key.
        spent: The calls so far, over all ranks, of the `budget`.
        examples: The surveyed rows, the panel first. The `sample` begins with them.
        estimated: The inputs with full `estimates`.
        settled: Rows with estimates that only tell on which side of `p_critical` p is.
    """

    def __init__(
        self,
        run: Run,
        noise: str,
        worker: Worker,
        selection: Selection,
        streamed: Streamed,
        spent: int,
    ) -> None:
        self.run, self.noise, self.worker, self.selection = run, noise, worker, selection
        self.causes = CauseTable() if run.policy.occasion is Occasion.EVALUATION else None
        if self.causes is not None:
            self.worker = replace(worker, on_causes=self.causes.add)
        self.simulation, self.earlier = run.settings.simulations[noise], run.earlier.get(noise)
        self.each = run.policy.calls_an_estimate(run.seen[noise].method)
        self.costs = run.surveyor(noise, worker).costs(selection.order)
        nearest = [each for _, each in streamed.nearest]
        kept = {each.key: each for each in (*nearest, *streamed.broken)}
        self.held = selection.held | kept
        contents, near = {key: x.content for key, x in kept.items()}, [x.key for x in nearest]
        parts = run.runtime.gather((replace(streamed, nearest=[], broken=[]), contents, near))
        self._streamed: list[Streamed] = [each for each, _, _ in parts]
        self._contents = {key: one for _, each, _ in parts for key, one in each.items()}
        self._nearest = [key for _, _, each in parts for key in each]
        self.faults: dict[int, Fault] = {k: v for x in self._streamed for k, v in x.faults.items()}
        self.budget: int | None = 0
        self.streamed, self.seconds, self.rounds = (
            sum(each.calls for each in self._streamed),
            0.0,
            0,
        )
        self.spent, self._streams = spent + self.streamed, 0
        self.boxes: Boxes = {}
        self.transcripts: Transcripts = {}
        self.first = Findings()
        self.examples: list[Example] = []
        self.sketches: list[Sketch] = []
        self.settled: list[tuple[np.ndarray, Estimate]] = []

    @property
    def left(self) -> int | None:
        return None if self.budget is None else max(0, self.budget - self.spent)

    @property
    def failed(self) -> np.ndarray:
        """Which rows could not be measured."""
        unknown = (self.sample.draws == 0) & ~self.sample.estimated
        return unknown | np.isin(self.sample.key, np.array(list(self.faults), dtype=np.int64))

    def part(self) -> Part:
        settled, level = self.sample.copy(), math.log10(self.run.settings.p_critical)
        # A flagged estimate gives way to those that were made to settle this.
        settled.estimated &= settled.sound | (not self.settled)
        for rows, estimate in self.settled:
            better = np.flatnonzero(~settled.sound[rows])
            own = estimate[better.tolist()]
            settled.add(rows[better], own)
            below = rows[better][has_status(own, Status.BELOW_FLOOR).numpy()]
            settled.upper[below] = np.minimum(settled.upper[below], math.log10(own.p_min))
        settled.add_hits(level)
        return Part(self.sample, settled, self.failed, len(self.selection.census))

    def look(
        self,
        keys: Sequence[int],
        most: float,
        draws: int | dict[int, int] | None,
        fresh: bool = True,
    ) -> Findings:
        """Sketches, or plain draws. Each rank takes its part of the `most` calls."""
        own = [self.held[key] for key in keys if key in self.held]
        weight = draws if isinstance(draws, dict) else dict.fromkeys(keys, 0)
        share = sum(weight[x.key] + 1 for x in own) / max(sum(weight.values()) + len(weight), 1)
        self._streams += fresh
        surveyor = self.run.surveyor(self.noise, self.worker)
        found = surveyor.run(own, most * share if share else 0, draws, self._streams * fresh)
        found = found.of_all_ranks(self.run.runtime)
        self.spent += found.calls
        self.faults |= found.faults
        return found

    def _first_look(self, examples: Sequence[Example], draws: int | None) -> Findings:
        most = math.inf if self.run.policy.reaches_every_row or self.left is None else self.left
        return self.look([x.key for x in examples if x.key not in self.faults], most, draws, False)

    def first_draws(self, sketched: int, count: int) -> None:
        """Look at the rows of a `survey` to come, whose sketches then begin from these calls."""
        examples, plain_pass = self.selection.in_order[:count], self.run.plain_pass
        assert plain_pass is not None
        plain_pass.to_be_sketched = {each.key for each in examples[:sketched]}
        for part in (examples[:sketched], examples[sketched:]):
            found = self._first_look(part, 1)
            self.first.sketches |= found.sketches
            self.first.calls += found.calls

    def survey(self, sketched: int, count: int) -> None:
        """Sketch the first rows in the order of choice, and look at the others up to `count`."""
        examples = self.selection.in_order[:count]
        known = self.first.sketches | self._first_look(examples[:sketched], None).sketches
        if self.run.plain_pass is None:
            known |= self._first_look([x for x in examples if x.key not in known], 1).sketches
        panel = len(self.selection.panel)
        self.examples = [
            x
            for at, x in enumerate(examples)
            if at < panel or x.key in known or x.key in self.faults
        ]
        self.sketches = [known.get(each.key, Sketch(math.nan)) for each in self.examples]
        self._begin_sample(self.sketches)

    def _begin_sample(self, sketches: Sequence[Sketch]) -> None:
        """With the `examples`, and after them the rows that were streamed."""
        contents = self._contents | {each.key: each.content for each in self.examples}
        keys = [np.array([each.key for each in self.examples], dtype=np.int64)]
        keys += [part for each in self._streamed for part in each.keys]
        columns = [
            columns_of(sketches),
            *(part for each in self._streamed for part in each.columns),
        ]
        self.sample = sample = Sample.of(np.concatenate(columns), np.concatenate(keys))
        sample.content[rows := sample.rows_of(list(contents))] = list(contents.values())
        streamed = slice(len(self.examples), None)
        sample.in_memory[streamed] = sample.redrawable[streamed] = False
        sample.in_memory[rows] = sample.redrawable[sample.rows_of(self._nearest)] = True

    def draw(self, counts: dict[int, int]) -> None:
        """So many more plain draws of each row, by key."""
        found = self.look(
            list(counts), math.inf if self.left is None else self.left, counts
        ).sketches
        rows, columns = self.sample.rows_of(list(found)), columns_of(list(found.values()))
        self.sample.hits[rows] += columns[:, 2]
        self.sample.draws[rows] += columns[:, 3]

    def estimate_panel(self, calls: int | None, beside: Sequence[int] = ()) -> None:
        """The rows `beside` it share its passes and its calls."""
        panel, settings = self.selection.panel, self.run.settings
        scales_at = settings.p_critical if settings.critical_scale else None
        contents = {each.content for each in panel}
        more = [each for each in self._distinct(beside) if each.content not in contents]
        memory = self.run.warm_starts[self.noise]
        both, self.scales = self._estimate([*panel, *more], calls, memory, scales_at)
        estimate = both[list(range(len(panel)))] if more else both
        if self.sketches:
            estimate = _bounded(estimate, self.sample[np.arange(len(panel))])
        else:
            self.examples = panel
            self._begin_sample(panel_sketches(estimate))
        self.panel, self.estimated, self.estimates = estimate, list(panel), estimate
        self.sample.add(*self._with_copies(panel, estimate))
        if more:
            self._add(more, both[list(range(len(panel), len(both)))])

    def estimate(self, rows: Sequence[int], calls: int | None, floor: float | None = None) -> None:
        """More rows in full, or only down to a `floor`. Copies of one input share its estimate."""
        if not (examples := self._distinct(rows)):
            return
        self._streams += 1
        memory = WarmStarts(common=self.run.warm_starts[self.noise].common)
        estimate = self._estimate(
            examples, calls, memory, None, floor, self._streams * _STREAMS_APART
        )[0]
        if floor is None:
            self._add(examples, estimate)
        else:
            self.settled.append(self._with_copies(examples, estimate))

    def _distinct(self, rows: Sequence[int]) -> list[Example]:
        if not len(rows):
            return []
        found = fetched(self.run.runtime, self.held, self.sample.key[list(rows)].tolist())
        return list({each.content: each for each in found}.values())

    def _add(self, examples: list[Example], estimate: Estimate) -> None:
        self.sample.add(*self._with_copies(examples, estimate))
        self.estimated += examples
        self.estimates = concatenate([self.estimates, estimate])

    def _with_copies(
        self, examples: Sequence[Example], estimate: Estimate
    ) -> tuple[np.ndarray, Estimate]:
        """The rows that hold these inputs, and each one's estimate."""
        places = {each.content: at for at, each in enumerate(examples)}
        rows = np.flatnonzero(np.isin(self.sample.content, np.array(list(places), dtype=np.int64)))
        light = replace(estimate, counterexamples=None)
        return rows, light[[places[each] for each in self.sample.content[rows].tolist()]]

    def _estimate(
        self,
        examples: list[Example],
        calls: int | None,
        memory: WarmStarts,
        scales_at: float | None,
        floor: float | None = None,
        stream: int = 0,
    ) -> tuple[Estimate, Tensor]:
        simulation, mine = self.simulation, self.worker.own_part(examples)
        if floor is not None:
            method = simulation.estimator
            method = BelowTheFloor(max_calls=method.max_calls) if type(method) is Auto else method
            simulation = replace(simulation, p_min=floor, estimator=method)
        results = estimate_on_rank(
            self.worker,
            simulation,
            mine,
            seed=self.run.settings.seed,
            budget=calls and calls * len(mine) // max(len(examples), 1),
            memory=memory,
            scales_at=scales_at,
            stream=stream,
        )
        parts = self.run.runtime.gather(results)
        self.spent += sum(each.calls for each in parts)
        self.boxes |= {name: boxes for each in parts for name, boxes in each.boxes.items()}
        self.transcripts |= {name: x for each in parts for name, x in each.transcripts.items()}
        return joined(parts, examples, simulation.p_min, self.run.policy.occasion, self.faults)


def _bounded(estimate: Estimate, sample: Sample) -> Estimate:
    """An input of which nothing else is known has the bound of its draws in the survey."""
    hits, draws = sample.hits, sample.draws
    lower, upper = (torch.from_numpy(end).log10() for end in clopper_pearson(hits, draws))
    flagged = torch.tensor([each == "unreliable" for each in estimate.status])
    blank = flagged & (estimate.log10_upper == 0) & estimate.log10_lower.isinf()
    rate = torch.where(lower.isinf(), upper, torch.from_numpy(hits / np.maximum(draws, 1)).log10())
    return replace(
        estimate,
        log10_p=rate.where(blank, estimate.log10_p),
        log10_lower=lower.where(blank, estimate.log10_lower),
        log10_upper=upper.where(blank, estimate.log10_upper),
    )
