"""Measure one noise at one validation: the survey, the panel, more draws, the weakest inputs."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.engine.dry_run import DryRun
from lightning_reliability.engine.figures import allocation
from lightning_reliability.engine.figures.classes import panel_sketches
from lightning_reliability.engine.figures.population import PreviousMean
from lightning_reliability.engine.figures.sample import Sample
from lightning_reliability.engine.figures.summaries import summarized
from lightning_reliability.engine.inputs.budget import WITH_SCALES, panel_calls
from lightning_reliability.engine.inputs.selection import Selection
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.results import WarmStarts, estimate_on_rank, joined
from lightning_reliability.engine.ranks.survey import Surveyor
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.estimate import Estimate, concatenate, quartiles
from lightning_reliability.estimators.auto import METHODS, Method
from lightning_reliability.monitor.trainer_access import gather
from lightning_reliability.report.summary import Summary
from lightning_reliability.sampling.sketch import Sketch
from lightning_reliability.simulation import Simulation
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


@dataclass
class Measurement:
    """One noise at one validation, on the CPU.

    Attributes:
        estimate: In the panel's order.
        weakest: The weakest surveyed inputs that are right without noise, and their estimate.
        boxes: A detector's, by input id.
    """

    estimate: Estimate
    scales: Tensor | None
    summary: Summary
    weakest: tuple[list[Example], Estimate]
    boxes: dict[str, dict[str, Tensor]]


@dataclass
class NoiseTracker:
    """Measures one noise at each validation of a run.

    Attributes:
        memory: What the estimator keeps between validations, such as its tilts.
        seen: What the dry run showed.
        earlier: The last estimate of the population's mean.
    """

    simulation: Simulation
    p_critical: float
    seed: int
    with_scales: bool
    memory: WarmStarts = field(default_factory=WarmStarts)
    seen: DryRun = field(default_factory=DryRun)
    earlier: PreviousMean | None = None

    @property
    def method(self) -> Method:
        return METHODS[self.seen.method]

    def surveyor(self, worker: Worker) -> Surveyor:
        warm_start = replace(self.memory.common)
        traits = self.seen.traits
        if not self.method.gradients:
            traits = replace(traits, gradient_fault="the method takes none")
        return Surveyor(worker, self.simulation, traits, warm_start, self.seed)

    def measure(
        self, worker: Worker, selection: Selection, budget: int | None, spent: int, each: int
    ) -> Measurement:
        """`spent` calls of the budget are gone already, and a sound estimate takes about `each`."""
        start, panel = time.perf_counter(), selection.panel
        work = _Validation(self, worker, selection, budget, spent)
        sketches = work.survey()
        wanted = each * (WITH_SCALES if self.with_scales else 1)
        left = work.left and panel_calls(work.left, len(panel), wanted, bool(sketches))
        estimate, scales = work.estimate(panel, left, is_panel=True)
        estimate = _bounded(estimate, sketches)
        examples = selection.in_order[: len(sketches)] or panel
        sample = Sample.of(sketches or panel_sketches(estimate))
        sample.add(range(len(panel)), estimate)
        estimated, whole = list(panel), estimate
        if sketches:
            if allocation.failures_are_common(sample):
                work.draw_more(sample, examples)
            rows = work.weakest(sample, examples, each)
            chosen = work.fetched([examples[at] for at in rows])
            more, _ = work.estimate(chosen, work.left, is_panel=False)
            sample.add(rows, more)
            estimated, whole = [*panel, *chosen], concatenate([estimate, more])

        summary, self.earlier = summarized(
            estimate, sample, sketches, examples, selection.offered, self.p_critical, self.earlier
        )
        summary.figures["calls"] = float(work.spent)
        summary.figures["seconds"] = max(gather(worker.trainer, time.perf_counter() - start))
        if self.with_scales:
            band = quartiles(scales if panel else scales.new_zeros(1), "critical_scale")
            summary.figures.update({name: float(value) for name, value in band.items()})
        weakest = _weakest(estimated, whole)
        return Measurement(
            estimate, scales if self.with_scales else None, summary, weakest, work.boxes
        )


@dataclass
class _Validation:
    """The steps of one measurement, with the calls that they have `spent` over all ranks."""

    tracker: NoiseTracker
    worker: Worker
    selection: Selection
    budget: int | None
    spent: int
    boxes: dict[str, dict[str, Tensor]] = field(default_factory=dict)

    @property
    def left(self) -> int | None:
        return None if self.budget is None else max(0, self.budget - self.spent)

    def held(self, examples: Sequence[Example]) -> list[Example]:
        held = self.selection.held
        return [held[each.input_id] for each in examples if each.input_id in held]

    def fetched(self, outlines: Sequence[Example]) -> list[Example]:
        """With their values on every rank, from whichever holds them."""
        parts = gather(self.worker.trainer, self.held(outlines))
        whole = {each.input_id: each for part in parts for each in part}
        return [whole[each.input_id] for each in outlines]

    def survey(self) -> list[Sketch]:
        """For as many inputs as the budget pays for, the panel first."""
        examples, surveyor = self.selection.in_order, self.tracker.surveyor(self.worker)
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
        tracker, mine = self.tracker, self.worker.own_part(examples)
        results = estimate_on_rank(
            self.worker,
            tracker.simulation,
            mine,
            seed=tracker.seed,
            budget=calls and calls * len(mine) // max(len(examples), 1),
            memory=tracker.memory if is_panel else WarmStarts(common=tracker.memory.common),
            scales_at=tracker.p_critical if tracker.with_scales and is_panel else None,
            stream=0 if is_panel else _WEAKEST_STREAM,
        )
        parts = gather(self.worker.trainer, results)
        self.spent += sum(each.calls for each in parts)
        self.boxes |= {name: boxes for each in parts for name, boxes in each.boxes.items()}
        return joined(parts, examples, tracker.simulation.p_min)

    def draw_more(self, sample: Sample, examples: Sequence[Example]) -> None:
        surveyor, left = self.tracker.surveyor(self.worker), self.left
        setup = surveyor.costs(examples).look - 1
        calls = _CALLS_A_SURVEYED_INPUT * len(sample) if left is None else _FOR_PLAIN_DRAWS * left
        counts = allocation.more_draws(sample, calls, setup)
        draws = {each.input_id: int(n) for each, n in zip(examples, counts, strict=True) if n}
        held = self.held([each for each in examples if each.input_id in draws])
        own = sum(draws[each.input_id] + setup for each in held) / _FOR_PLAIN_DRAWS
        found, calls = surveyor.run(held, math.inf if left is None else own, draws, stream=1)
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
