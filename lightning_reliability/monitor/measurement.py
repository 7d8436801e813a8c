"""Estimate one noise on the panel: each rank its share, and every rank the whole result."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from lightning_reliability.critical import search_scale
from lightning_reliability.errors import warn
from lightning_reliability.estimate import Estimate, concatenate, quartiles, summarize, unknown
from lightning_reliability.estimators.auto import Auto
from lightning_reliability.model.checks import check_data
from lightning_reliability.model.notes import Notes
from lightning_reliability.model.runner import Model
from lightning_reliability.monitor.trainer_access import gather
from lightning_reliability.noise.base import bind
from lightning_reliability.simulation import Simulation, stream_seed


@dataclass
class Measurement:
    """One noise at one validation, in the panel's order and on the CPU."""

    estimate: Estimate
    scales: Tensor | None
    figures: dict[str, float]


@dataclass
class _Share:
    estimate: Estimate
    scales: Tensor
    calls: int
    seconds: float
    fault: str | None


@dataclass
class Track:
    """One noise that is followed through a run.

    Attributes:
        notes: What the estimator keeps between validations, such as its tilts.
    """

    simulation: Simulation
    p_critical: float
    seed: int
    with_scales: bool
    notes: Notes = field(default_factory=Notes)

    def rehearse(self, model: Model, inputs: Tensor, targets: Tensor | None) -> None:
        """Run every check, and the model once, without estimating."""
        with self.simulation.prepared(model, inputs, targets, self.seed) as problem:
            fault = problem.runner.gradient_fault
        if fault is not None and isinstance(self.simulation.estimator, Auto):
            warn(
                f"The module gives no input gradient: {fault}. The monitor falls back on "
                "splitting, which takes about a hundred times the calls. Remove `no_grad`, "
                "`detach` and reentrant checkpointing from `forward`, or pass estimator='ams'."
            )

    def check_panel(self, model: Model, inputs: Tensor, targets: Tensor | None) -> None:
        """Refuse inputs that could never be estimated, such as ones outside the bounds."""
        check_data(model, inputs, targets)
        bind(self.simulation.noise, inputs)

    def measure(
        self,
        trainer: Any,
        model: Model,
        inputs: Tensor,
        targets: Tensor | None,
        on_calls: Callable[[int], None] | None,
    ) -> Measurement:
        count, world = len(inputs), trainer.world_size
        mine = slice(trainer.global_rank, None, world)
        own_targets = None if targets is None else targets[mine]
        share = self._share(
            model, inputs[mine].to(trainer.strategy.root_device), own_targets, on_calls
        )
        shares = gather(trainer, share)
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
        figures["calls"] = float(sum(each.calls for each in shares))
        figures["seconds"] = max(each.seconds for each in shares)
        if not self.with_scales:
            return Measurement(estimate, None, figures)
        scales = torch.cat([each.scales for each in shares])[order]
        band = quartiles(scales if count else scales.new_zeros(1), "critical_scale")
        figures.update({name: float(value) for name, value in band.items()})
        return Measurement(estimate, scales, figures)

    def _share(
        self,
        model: Model,
        inputs: Tensor,
        targets: Tensor | None,
        on_calls: Callable[[int], None] | None,
    ) -> _Share:
        """Never raises, so that no rank is left waiting for another."""
        start, fault = time.perf_counter(), None
        simulation = self.simulation
        scales = torch.zeros(len(inputs), dtype=torch.float64, device="cpu")
        # The same stream at every validation, so that curves move with the model, not by chance.
        seed = stream_seed(self.seed)
        try:
            estimate = simulation.run(
                model, inputs, targets, seed, notes=self.notes, on_calls=on_calls
            )
            calls = int(estimate.calls.sum())
            if self.with_scales and len(inputs):
                found = search_scale(
                    simulation, model, inputs, targets, self.p_critical, seed, on_calls
                )
                scales, calls = found.scale, calls + int(found.calls.sum())
        except Warning:
            raise  # The user asked for warnings to be errors.
        except Exception as error:
            fault, calls = f"{type(error).__name__}: {error}", 0
            estimate = unknown(inputs, simulation.p_min, f"failed with {type(error).__name__}")
            self.notes = Notes()
        estimate = replace(estimate, counterexamples=estimate.counterexamples.cpu())
        return _Share(estimate, scales, calls, time.perf_counter() - start, fault)
