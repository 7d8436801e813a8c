"""The stages under one noise: the survey, the panel, more draws and the weakest inputs."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.engine.figures import allocation
from lightning_reliability.engine.figures.classes import panel_sketches
from lightning_reliability.engine.figures.sample import Sample
from lightning_reliability.engine.figures.summaries import summarized
from lightning_reliability.engine.inputs.budget import WITH_SCALES, panel_calls
from lightning_reliability.engine.inputs.selection import Selection
from lightning_reliability.engine.kinds.base import Boxes
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.results import WarmStarts, estimate_on_rank, joined
from lightning_reliability.engine.ranks.survey import Surveyor
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.result import Result, Time, latest_of, records_of
from lightning_reliability.engine.run import Run
from lightning_reliability.estimate import Estimate, concatenate, quartiles
from lightning_reliability.noise.base import Multiple, noise_text
from lightning_reliability.report.record import plain_row
from lightning_reliability.report.summary import provenance
from lightning_reliability.sampling.sketch import Sketch
from lightning_reliability.tensors.binomial import clopper_pearson

# Finding the inputs at fault may take the survey past its share of a budget, by this factor.
_SURVEY_SLACK = 1.2
# Beyond the panel: the estimates for each input of it, and the fewest.
_MORE_ESTIMATES, _FEWEST_MORE = 0.45, 5
# Where failures are common, the share of the last calls that goes to plain draws, and without a
# budget the calls for each surveyed input.
_FOR_PLAIN_DRAWS, _CALLS_A_SURVEYED_INPUT = 0.75, 10
# The seeds of the weakest inputs' groups start here, clear of the panel's.
_WEAKEST_STREAM = 2**20


def surveyor_of(run: Run, noise: str, worker: Worker) -> Surveyor:
    seen, warm_start = run.seen[noise], replace(run.warm_starts[noise].common)
    traits = seen.traits
    if not seen.method.gradients:
        traits = replace(traits, gradient_fault="the method takes none")
    return Surveyor(worker, run.settings.simulations[noise], traits, warm_start, run.settings.seed)


class NoiseMeasurement:
    """All that is known of each input so far, and the calls that were `spent` over all ranks."""

    def __init__(
        self, run: Run, noise: str, worker: Worker, selection: Selection, spent: int
    ) -> None:
        self.run, self.noise, self.worker, self.selection = run, noise, worker, selection
        self.simulation, self.earlier = run.settings.simulations[noise], run.earlier.get(noise)
        self.each = run.policy.calls_an_estimate(run.seen[noise].method)
        self.budget: int | None = 0
        self.spent, self.seconds, self.rounds = spent, 0.0, 0
        self.boxes: Boxes = {}

    @property
    def left(self) -> int | None:
        return None if self.budget is None else max(0, self.budget - self.spent)

    def spend(self, calls: int | None, on_calls: Callable[[int], object] | None) -> None:
        """The first calls pay for the survey and the panel, and later ones only refine."""
        start, self.worker = time.perf_counter(), replace(self.worker, on_calls=on_calls)
        self.budget = None if calls is None else calls + self.spent * bool(self.rounds)
        if not self.rounds:
            self._begin()
        self.rounds += 1
        if self.sketches:
            self._refine()
        self.seconds += max(self.worker.runtime.gather(time.perf_counter() - start))

    def _begin(self) -> None:
        panel, self.sketches = self.selection.panel, self.survey()
        wanted = self.each * (WITH_SCALES if self.run.settings.critical_scale else 1)
        left = self.left and panel_calls(self.left, len(panel), wanted, bool(self.sketches))
        estimate, self.scales = self.estimate(panel, left, is_panel=True)
        self.panel = _bounded(estimate, self.sketches)
        self.examples = self.selection.in_order[: len(self.sketches)] or panel
        self.sample = Sample.of(self.sketches or panel_sketches(self.panel))
        self.sample.add(range(len(panel)), self.panel)
        self.estimated, self.estimates = list(panel), self.panel

    def _refine(self) -> None:
        if allocation.failures_are_common(self.sample):
            self.draw_more(self.sample, self.examples)
        rows = self.weakest(self.sample, self.examples, self.each)
        chosen = self.fetched([self.examples[at] for at in rows])
        more, _ = self.estimate(chosen, self.left, is_panel=False)
        self.sample.add(rows, more)
        self.estimated, self.estimates = (
            [*self.estimated, *chosen],
            concatenate([self.estimates, more]),
        )

    def result(self, time: Time, counts: dict[str, float]) -> Result:
        settings, measured, panel = self.run.settings, self.run.measured, self.selection.panel
        costs = {"calls": float(self.spent), "seconds": self.seconds, **counts}
        scales = self.scales if settings.critical_scale else None
        if scales is not None:
            band = quartiles(scales if panel else scales.new_zeros(1), "critical_scale")
            costs |= {name: float(value) for name, value in band.items()}
        summary, mean = summarized(
            self.panel,
            self.sample,
            self.sketches,
            self.examples,
            self.selection.offered,
            settings.p_critical,
            self.earlier,
        )
        noise, (examples, estimate) = (
            self.simulation.noise,
            _weakest(self.estimated, self.estimates),
        )
        summary = replace(
            summary,
            figures=summary.figures | costs,
            description=self.run.described(self.noise),
            provenance=provenance(),
            sweep=[noise_text(noise.noise), float(noise.factor)]
            if isinstance(noise, Multiple)
            else None,
            weakest=list(map(plain_row, records_of(time, examples, self.noise, estimate))),
        )
        kind = measured.kind.under(noise) if measured else None
        weakest = latest_of(examples, estimate, kind, time, self.boxes)
        return Result(
            tuple(records_of(time, panel, self.noise, self.panel, scales)),
            summary,
            latest_of(panel, self.panel, kind, time, self.boxes, weakest),
            mean,
        )

    def held(self, examples: Sequence[Example]) -> list[Example]:
        held = self.selection.held
        return [held[each.input_id] for each in examples if each.input_id in held]

    def fetched(self, outlines: Sequence[Example]) -> list[Example]:
        """With their values on every rank, from whichever holds them."""
        parts = self.worker.runtime.gather(self.held(outlines))
        whole = {each.input_id: each for part in parts for each in part}
        return [whole[each.input_id] for each in outlines]

    def survey(self) -> list[Sketch]:
        """For as many inputs as the budget pays for, the panel first."""
        examples, surveyor = self.selection.in_order, surveyor_of(self.run, self.noise, self.worker)
        costs = surveyor.costs(examples)
        sketched, count = costs.sizes(self.budget, len(examples))
        if count <= len(self.selection.panel):
            return []
        known: dict[str, Sketch] = {}
        for part, cost, draws in (
            (examples[:sketched], costs.sketch, None),
            (examples[sketched:count], costs.look, {each.input_id: 1 for each in examples}),
        ):
            held = self.held(part)
            most = math.inf if self.budget is None else _SURVEY_SLACK * cost * len(held) + 4
            found, calls = surveyor.run(held, most, draws)
            known, self.spent = known | found, self.spent + calls
        return [known.get(each.input_id, Sketch(math.nan)) for each in examples[:count]]

    def estimate(
        self, examples: list[Example], calls: int | None, is_panel: bool
    ) -> tuple[Estimate, Tensor]:
        settings, mine = self.run.settings, self.worker.own_part(examples)
        memory = self.run.warm_starts[self.noise]
        results = estimate_on_rank(
            self.worker,
            self.simulation,
            mine,
            seed=settings.seed,
            budget=calls and calls * len(mine) // max(len(examples), 1),
            memory=memory if is_panel else WarmStarts(common=memory.common),
            scales_at=settings.p_critical if settings.critical_scale and is_panel else None,
            stream=0 if is_panel else _WEAKEST_STREAM * self.rounds,
        )
        parts = self.worker.runtime.gather(results)
        self.spent += sum(each.calls for each in parts)
        self.boxes |= {name: boxes for each in parts for name, boxes in each.boxes.items()}
        return joined(parts, examples, self.simulation.p_min, self.run.policy.occasion)

    def draw_more(self, sample: Sample, examples: Sequence[Example]) -> None:
        surveyor, left = surveyor_of(self.run, self.noise, self.worker), self.left
        setup = surveyor.costs(examples).look - 1
        calls = _CALLS_A_SURVEYED_INPUT * len(sample) if left is None else _FOR_PLAIN_DRAWS * left
        counts = allocation.more_draws(sample, calls, setup)
        draws = {each.input_id: int(n) for each, n in zip(examples, counts, strict=True) if n}
        held = self.held([each for each in examples if each.input_id in draws])
        own = sum(draws[each.input_id] + setup for each in held) / _FOR_PLAIN_DRAWS
        found, calls = surveyor.run(
            held, math.inf if left is None else own, draws, stream=self.rounds
        )
        self.spent += calls
        for at, each in enumerate(examples):
            if (more := found.get(each.input_id)) is not None:
                sample.hits[at] += more.hits
                sample.draws[at] += more.draws

    def weakest(self, sample: Sample, examples: Sequence[Example], each: int) -> list[int]:
        count = max(_FEWEST_MORE, math.ceil(_MORE_ESTIMATES * len(self.selection.panel)))
        count = count if self.left is None else min(count, self.left // each)
        return allocation.more_estimates(sample, count, [x.group for x in examples])


def _bounded(estimate: Estimate, sketches: list[Sketch]) -> Estimate:
    """An input of which nothing else is known has the bound of its draws in the survey."""
    if not sketches:
        return estimate
    hits, draws = np.array([(x.hits, x.draws) for x in sketches[: len(estimate)]], dtype=float).T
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


def _weakest(examples: list[Example], estimate: Estimate) -> tuple[list[Example], Estimate]:
    """A flagged input counts by its plain draws."""
    sample = Sample.of(panel_sketches(estimate))
    sample.add(range(len(estimate)), estimate)
    right = np.flatnonzero(sample.clean_score < 0)
    rows = right[np.lexsort((-sample.log10_p[right], -sample.value[right]))]
    rows = rows[: allocation.MOST_WEAKEST].tolist()
    return [examples[at] for at in rows], estimate[rows]
