"""Measure one noise at one validation: the survey, the panel, and the figures of both."""

from __future__ import annotations

import math
import time
from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.errors import warn
from lightning_reliability.estimate import Estimate, concatenate, quartiles, summarize, unknown
from lightning_reliability.monitor.dry_run import DryRun
from lightning_reliability.monitor.figures.classes import (
    class_rows,
    clean_error_rate,
    panel_sketches,
)
from lightning_reliability.monitor.figures.population import (
    PreviousMean,
    as_earlier,
    change,
    population,
)
from lightning_reliability.monitor.figures.survey import calls_a_sketch, sketches
from lightning_reliability.monitor.inputs.selection import Selection
from lightning_reliability.monitor.ranks.results import RankResults, WarmStarts, estimate_on_rank
from lightning_reliability.monitor.ranks.worker import Worker
from lightning_reliability.monitor.trainer_access import gather
from lightning_reliability.report.summary import Summary
from lightning_reliability.sampling.allowance import Budget
from lightning_reliability.sampling.sketch import Sketch
from lightning_reliability.simulation import Simulation

# Finding the inputs at fault may take the survey past its share of a budget, up to this one.
_MOST_FOR_THE_SURVEY = 0.5


@dataclass
class Measurement:
    """One noise at one validation, in the panel's order and on the CPU.

    Attributes:
        fallbacks: The calls that went to a far costlier method, by its cause.
    """

    estimate: Estimate
    scales: Tensor | None
    summary: Summary
    fallbacks: Counter[str]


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
    def gradients(self) -> bool:
        return self.seen.traits.gradient_fault is None

    def calls_a_sketch(self, worker: Worker, selection: Selection) -> float:
        """The same on every rank, though one that has seen no batch cannot group the inputs."""
        each = calls_a_sketch(worker, selection.survey, self.simulation, self.gradients)
        return max(gather(worker.trainer, each))

    def measure(
        self, worker: Worker, selection: Selection, budget: Budget | None, spent: int
    ) -> Measurement:
        """`spent` calls of the budget are gone already."""
        trainer, panel, start = worker.trainer, selection.panel, time.perf_counter()
        surveyed, survey_calls = self._survey(worker, selection, budget)
        mine = worker.own_part(panel)
        if budget is not None:
            left = max(0, budget.calls - survey_calls - spent)
            budget = replace(budget, calls=left * len(mine) // max(len(panel), 1))
        share = estimate_on_rank(
            worker,
            self.simulation,
            mine,
            seed=self.seed,
            budget=budget,
            memory=self.memory,
            scales_at=self.p_critical if self.with_scales else None,
        )
        shares, seconds = zip(*gather(trainer, (share, time.perf_counter() - start)), strict=True)
        estimate, scales = self._joined(shares, selection)
        summary = self._summary(estimate, surveyed, selection)
        summary.figures["calls"] = float(spent + survey_calls + sum(each.calls for each in shares))
        summary.figures["seconds"] = max(seconds)
        if self.with_scales:
            band = quartiles(scales if panel else scales.new_zeros(1), "critical_scale")
            summary.figures.update({name: float(value) for name, value in band.items()})
        fallbacks = sum((each.fallbacks for each in shares), Counter[str]())
        return Measurement(estimate, scales if self.with_scales else None, summary, fallbacks)

    def _survey(
        self, worker: Worker, selection: Selection, budget: Budget | None
    ) -> tuple[list[Sketch], int]:
        """Every surveyed input's sketch, the panel first, and what they cost over all ranks."""
        surveyed = [
            each.input_id
            for each in selection.surveyed(budget, self.calls_a_sketch(worker, selection))
        ]
        if not surveyed:
            return [], 0
        held = [selection.held[name] for name in surveyed if name in selection.held]
        strict = budget is not None and budget.strict
        most = (
            _MOST_FOR_THE_SURVEY * budget.calls * len(held) / len(surveyed)
            if budget and strict
            else math.inf
        )
        known, calls = sketches(
            worker,
            self.simulation,
            held,
            seed=self.seed,
            traits=self.seen.traits,
            warm_start=replace(self.memory.common),
            most_calls=most,
        )
        return [known.get(name, Sketch(math.nan)) for name in surveyed], calls

    def _joined(
        self, shares: tuple[RankResults, ...], selection: Selection
    ) -> tuple[Estimate, Tensor]:
        for fault, count in sum((each.faults for each in shares), Counter[str]()).most_common(3):
            warn(
                f"The reliability estimate failed for {count} input(s) ({fault}). Training goes "
                "on; they are logged as unreliable, with p = 1."
            )
        places = {name: at for at, name in enumerate(name for each in shares for name in each.ids)}
        order = [places[example.input_id] for example in selection.panel]
        nothing = unknown(torch.zeros(0, 1, device="cpu"), self.simulation.p_min, "")
        estimate = concatenate([nothing, *(part for each in shares for part in each.estimates)])
        scales = [scale for each in shares for scale in each.scales]
        return estimate[order], torch.tensor(
            [scales[at] for at in order], dtype=torch.float64, device="cpu"
        )

    def _summary(self, estimate: Estimate, surveyed: list[Sketch], selection: Selection) -> Summary:
        figures = {
            name: float(value) for name, value in summarize(estimate, self.p_critical).items()
        }
        guesses = np.array([each.log10_p for each in surveyed]) if surveyed else None
        now = population(estimate, guesses, selection.offered, self.p_critical)
        ids = [example.input_id for example in selection.panel]
        figures.update(now.figures)
        if self.earlier is not None:
            figures.update(change(now, ids, self.earlier, math.log10(estimate.p_min)))
        self.earlier = as_earlier(now, ids)
        seen = surveyed or panel_sketches(estimate)
        figures.update(clean_error_rate(seen))
        classes = class_rows(
            now, estimate, seen if len(seen) == len(now.guesses) else panel_sketches(estimate)
        )
        return Summary(figures, estimate.p_min, float(self.p_critical), len(now.guesses), classes)
