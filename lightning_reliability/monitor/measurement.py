"""Estimate one noise on the panel: each rank its share, and every rank the whole result."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.critical import search_scale
from lightning_reliability.errors import warn
from lightning_reliability.estimate import Estimate, concatenate, quartiles, summarize, unknown
from lightning_reliability.model.checks import check_data
from lightning_reliability.model.meter import Meter
from lightning_reliability.model.notes import Notes
from lightning_reliability.model.runner import Model
from lightning_reliability.monitor.panel import Member, stack
from lightning_reliability.monitor.population import Earlier, as_earlier, change, population
from lightning_reliability.monitor.selection import Selection
from lightning_reliability.monitor.survey import calls_a_sketch, chunks
from lightning_reliability.monitor.trainer_access import gather
from lightning_reliability.noise.base import bind
from lightning_reliability.sampling.allowance import Budget
from lightning_reliability.simulation import Simulation, stream_seed
from lightning_reliability.tensors.randomness import derive_seed

# Rows that the rehearsal runs, and times, whatever the size of the first batch.
_REHEARSED_ROWS = 8
_TIMED_ROWS = 32


@dataclass
class Measurement:
    """One noise at one validation, in the panel's order and on the CPU.

    Attributes:
        fallbacks: The calls that went to a far costlier method, by its cause.
    """

    estimate: Estimate
    scales: Tensor | None
    figures: dict[str, float]
    fallbacks: Counter[str]


@dataclass
class Rehearsal:
    """What a short run on the first batch showed."""

    gradient_fault: str | None
    dim: int
    seconds_a_call: float
    calls: int


@dataclass
class Stage:
    """The model and the trainer of one validation."""

    trainer: Any
    model: Model
    use_labels: bool
    on_calls: Callable[[int], object] | None

    def batch(self, members: Sequence[Member]) -> tuple[Tensor, Tensor | None]:
        x, y = stack(members) if members else (torch.zeros(0, 1, device="cpu"), None)
        return x.to(self.trainer.strategy.root_device), y if self.use_labels else None


@dataclass
class _Share:
    estimate: Estimate
    scales: Tensor
    meter: Meter
    seconds: float
    fault: str | None


@dataclass
class Track:
    """One noise that is followed through a run.

    Attributes:
        notes: What the estimator keeps between validations, such as its tilts.
        gradients: Whether the rehearsal got any.
        earlier: The last estimate of the population's mean.
    """

    simulation: Simulation
    p_critical: float
    seed: int
    with_scales: bool
    notes: Notes = field(default_factory=Notes)
    gradients: bool = True
    earlier: Earlier | None = None

    def rehearse(
        self, model: Model, inputs: Tensor, targets: Tensor | None, timed: bool
    ) -> Rehearsal:
        """Run every check, and the model a few times, without estimating."""
        rows, meter = slice(0, _REHEARSED_ROWS), Meter()
        targets = None if targets is None else targets[rows]
        with self.simulation.prepared(
            model, inputs[rows], targets, self.seed, None, meter
        ) as problem:
            fault, seconds = problem.runner.gradient_fault, math.nan
            if timed:
                u, before = problem.draw(-(-_TIMED_ROWS // len(problem))), meter.calls
                start = time.perf_counter()
                float((problem.scores(u) if fault else problem.gradients(u)[1]).sum())
                seconds = (time.perf_counter() - start) / (meter.calls - before)
        return Rehearsal(fault, problem.dim, seconds, meter.calls)

    def check_panel(self, model: Model, inputs: Tensor, targets: Tensor | None) -> None:
        """Refuse inputs that could never be estimated, such as ones outside the bounds."""
        check_data(model, inputs, targets)
        bind(self.simulation.noise, inputs)

    def measure(self, stage: Stage, selection: Selection, budget: Budget | None) -> Measurement:
        trainer, panel, start = stage.trainer, selection.panel, time.perf_counter()
        sketches, survey_calls = self._survey(stage, selection, budget)
        count, world = len(panel), trainer.world_size
        mine = panel[trainer.global_rank :: world]
        if budget is not None:
            calls = max(0, budget.calls - survey_calls) * len(mine) // max(count, 1)
            budget = replace(budget, calls=calls)
        shares = gather(trainer, self._share(stage, mine, budget, start))
        for fault in {each.fault for each in shares} - {None}:
            warn(
                f"The reliability estimate failed ({fault}). Training goes on; the inputs "
                "concerned are logged as unreliable, with p = 1."
            )
        rows = torch.arange(count, device="cpu")
        order = torch.cat([rows[rank::world] for rank in range(world)]).argsort()
        estimate = concatenate([each.estimate for each in shares])[order]
        summary = summarize(estimate, self.p_critical)
        figures = {name: float(value) for name, value in summary.items()}
        figures.update(self._population(estimate, sketches, selection))
        figures["calls"] = float(survey_calls + sum(each.meter.calls for each in shares))
        figures["seconds"] = max(each.seconds for each in shares)
        fallbacks = sum((each.meter.fallbacks for each in shares), Counter[str]())
        if not self.with_scales:
            return Measurement(estimate, None, figures, fallbacks)
        scales = torch.cat([each.scales for each in shares])[order]
        band = quartiles(scales if count else scales.new_zeros(1), "critical_scale")
        figures.update({name: float(value) for name, value in band.items()})
        return Measurement(estimate, scales, figures, fallbacks)

    def _population(
        self, estimate: Estimate, sketches: np.ndarray | None, selection: Selection
    ) -> dict[str, float]:
        now = population(estimate, sketches, selection.offered, self.p_critical)
        ids, figures = [member.input_id for member in selection.panel], dict(now.figures)
        if self.earlier is not None:
            figures.update(change(now, ids, self.earlier, math.log10(estimate.p_min)))
        self.earlier = as_earlier(now, ids)
        return figures

    def _survey(
        self, stage: Stage, selection: Selection, budget: Budget | None
    ) -> tuple[np.ndarray | None, int]:
        """Every surveyed input's sketch, and what they cost over all ranks."""
        surveyed = selection.surveyed(budget, calls_a_sketch(selection.survey, self.gradients))
        if not surveyed:
            return None, 0
        meter = Meter(stage.on_calls)
        own: dict[str, float] = {}
        held = [
            selection.held[each.input_id] for each in surveyed if each.input_id in selection.held
        ]
        for chunk in chunks(held):
            ids = [member.input_id for member in chunk]
            seeds = [derive_seed(self.seed, int(name[1:], 16)) for name in ids]
            try:
                values = self.simulation.sketch(
                    stage.model, *stage.batch(chunk), seeds, gradients=self.gradients, meter=meter
                )
            except Warning:
                raise
            except Exception:  # The panel meets the same fault, and reports it.
                continue
            own.update(zip(ids, values.tolist(), strict=True))
        parts = gather(stage.trainer, (own, meter.calls))
        known = {name: value for part, _ in parts for name, value in part.items()}
        sketches = np.array([known.get(member.input_id, np.nan) for member in surveyed])
        return sketches, sum(calls for _, calls in parts)

    def _share(
        self, stage: Stage, members: Sequence[Member], budget: Budget | None, start: float
    ) -> _Share:
        """Never raises, so that no rank is left waiting for another."""
        simulation, meter, fault = self.simulation, Meter(stage.on_calls), None
        inputs, targets = stage.batch(members)
        scales = torch.zeros(len(inputs), dtype=torch.float64, device="cpu")
        if budget is not None and budget.strict and self.with_scales:
            budget = Budget(budget.calls // 2)
        # The same stream at every validation, so that curves move with the model, not by chance.
        seed = stream_seed(self.seed)
        try:
            estimate = simulation.run(
                stage.model, inputs, targets, seed, notes=self.notes, meter=meter, budget=budget
            )
            if self.with_scales and len(inputs):
                scales = search_scale(
                    simulation, stage.model, inputs, targets, self.p_critical, seed, meter, budget
                ).scale
        except Warning:
            raise  # The user asked for warnings to be errors.
        except Exception as error:
            fault = f"{type(error).__name__}: {error}"
            estimate = unknown(inputs, simulation.p_min, f"failed with {type(error).__name__}")
            self.notes = Notes()
        estimate = replace(estimate, counterexamples=estimate.counterexamples.cpu())
        meter.on_calls = None
        return _Share(estimate, scales, meter, time.perf_counter() - start, fault)
