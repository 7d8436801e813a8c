"""What one fit, validation or evaluation keeps from one measurement to the next."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

from torch import nn

from lightning_reliability.engine import notices
from lightning_reliability.engine.calls.measured import MeasuredCall
from lightning_reliability.engine.description import as_text, description
from lightning_reliability.engine.dry_run import DryRun, dry_run
from lightning_reliability.engine.figures.population import PreviousMean
from lightning_reliability.engine.inputs.batches import labelled
from lightning_reliability.engine.inputs.budget import BudgetPolicy
from lightning_reliability.engine.inputs.groups import capped, groups_of
from lightning_reliability.engine.inputs.selection import Selection
from lightning_reliability.engine.kinds.base import Indices
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.ranks.lockstep import Lockstep, on_every_rank
from lightning_reliability.engine.ranks.results import WarmStarts
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.engine.settings import Settings
from lightning_reliability.errors import warn
from lightning_reliability.model.counter import CallCounter

# Under a smaller cap, the calls that timing the model takes would be missed.
_FEWEST_CALLS_TO_TIME = 5000


@dataclass
class Run:
    """One model, what is measured of it, and on which inputs.

    Attributes:
        module: What holds the model's state, if anything does.
        panel_ids: Those that a checkpoint named, then those that were chosen.
        earlier: Each noise's last estimate of the population's mean.
        selection: The inputs, once they are chosen for good.
        seen: What each noise's dry run showed.
        warm_starts: What each noise's estimator keeps, such as its tilts.
        unpaid_calls: What proofs and dry runs have taken of the coming measurement's budget.
        told: What the user has been warned of.
    """

    settings: Settings
    policy: BudgetPolicy
    runtime: Runtime
    module: nn.Module | None
    panel_ids: list[str] = field(default_factory=list)
    earlier: dict[str, PreviousMean] = field(default_factory=dict)
    measured: MeasuredCall | None = None
    lockstep: Lockstep | None = None
    selection: Selection | None = None
    seen: dict[str, DryRun] = field(default_factory=lambda: defaultdict(DryRun))
    warm_starts: dict[str, WarmStarts] = field(default_factory=lambda: defaultdict(WarmStarts))
    unpaid_calls: int = 0
    told: set[str] = field(default_factory=set)
    groups: dict[Any, None] = field(default_factory=dict)

    def adopt(self, measured: MeasuredCall) -> None:
        """Measure this call from now on."""
        if self.measured is not None:
            kind = self.measured.kind.succeeded_by(measured.kind, self.selection is not None)
            measured = replace(measured, kind=kind)
        self.measured = measured
        self.warn_once(measured.warnings)

    def warn_once(self, messages: list[str]) -> None:
        for message in messages:
            if message not in self.told:
                self.told.add(message)
                warn(message)

    def examples(self, batch: Any, part: Any, indices: Indices) -> list[Example]:
        """The rows of a batch that have a target. `part` is their own loader's part of it."""
        measured, options = self.measured, self.settings.options
        assert measured is not None
        examples = measured.kind.split(batch, indices)
        if examples and options.group_by is not None:
            groups = groups_of(part, options.group_by, len(examples))
            for example, group in zip(examples, capped(groups, self.groups), strict=True):
                example.group = group
        if not options.needs_targets or measured.kind.left_out_key:
            return examples
        return labelled(examples, measured.score, measured.raw_targets, measured.ignore_index)

    def try_out(self, examples: list[Example], counter: CallCounter, free: bool = False) -> str:
        """Run every check, and say what will be measured at what cost. No cap pays if `free`."""
        settings, worker = self.settings, self.worker()
        budget = self.budget(settings.num_inputs or 1, 0)
        timed = free or budget is None or budget >= _FEWEST_CALLS_TO_TIME

        def each_noise() -> dict[str, DryRun]:
            with worker.running():
                return {
                    name: dry_run(
                        worker,
                        simulation,
                        examples,
                        counter,
                        timed and not number,
                        self.policy.is_automatic and not number,
                    )
                    for number, (name, simulation) in enumerate(settings.simulations.items())
                }

        self.seen.update(on_every_rank(self.runtime, self.lockstep, each_noise))
        world = self.runtime.world_size
        cost = notices.announce_cost(self.policy, settings.num_inputs, self.first_seen, world)
        return f"{settings.prefix} measures:\n{self.description}\n{settings.prefix}: {cost}"

    @property
    def first_seen(self) -> DryRun:
        """The first noise's dry run, in which the model was timed and its operations counted."""
        return self.seen[next(iter(self.settings.simulations))]

    def budget(self, panel: int, trained_rows: int) -> int | None:
        """Of each noise."""
        return self.policy.for_each_noise(panel, trained_rows, self.first_seen.operations)

    def worker(self) -> Worker:
        labels = self.settings.options.needs_targets
        return Worker(self.runtime, self.module, self.measured, labels, self.lockstep)

    def described(self, noise: str) -> dict[str, str] | None:
        """What is measured under one noise; None before the first batch."""
        own, layer = self.settings.simulations[noise].noise, self.settings.perturb_at
        return description(self.measured, own, layer, self.seen[noise]) if self.measured else None

    @property
    def description(self) -> str:
        return as_text([self.described(name) or {} for name in self.settings.simulations])
