"""What one fit, validation or evaluation keeps from one measurement to the next."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from lightning_reliability.engine import notices
from lightning_reliability.engine.calls.measured import Guide, MeasuredCall, Ruling
from lightning_reliability.engine.description import as_text, description
from lightning_reliability.engine.dry_run import DryRun, dry_run, worst
from lightning_reliability.engine.inputs.batches import capped, groups_of, labelled
from lightning_reliability.engine.inputs.budget import CALLS_AN_INPUT, BudgetPolicy
from lightning_reliability.engine.inputs.selection import Selection
from lightning_reliability.engine.kinds.base import Indices
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.engine.metrics import takes_numbers
from lightning_reliability.engine.plan import Budget, Costs
from lightning_reliability.engine.ranks.lockstep import Lockstep, on_every_rank
from lightning_reliability.engine.ranks.results import WarmStarts
from lightning_reliability.engine.ranks.survey import Surveyor
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.engine.settings import Settings
from lightning_reliability.engine.tally import Tally
from lightning_reliability.errors import ReliabilityWarning, warn
from lightning_reliability.methods.sampling.rounds import SKETCH_CALLS
from lightning_reliability.model.context import CallCounter
from lightning_reliability.model.inputs import has_rows
from lightning_reliability.model.modules import module_of
from lightning_reliability.tensors.sampling_error import PanelMean
from lightning_reliability.tensors.trees import leaves

T = TypeVar("T")
# Under a smaller cap, the calls that timing the model takes would be missed.
_FEWEST_CALLS_TO_TIME = 5000


@dataclass
class Run:
    """One model, what is measured of it, and on which inputs.

    Attributes:
        panel_ids: Those that a checkpoint named, then those that were chosen.
        earlier: Each noise's last estimate of the population's mean.
        calls: What is measured of each loader, by its number.
        rulings: What other ranks or another model have settled for each, which this run follows.
        loader_names: The group of each, where several are measured.
        padded: Those of a plain model that have shown their padding.
        selection: The inputs, once they are chosen for good.
        seen: What each noise's dry run showed.
        warm_starts: What each noise's estimator keeps, such as its tilts.
        unpaid_calls: What proofs and dry runs have taken of the coming measurement's budget.
        told: What the user has been warned of.
        shows_first_figures: Whether the first round's figures are shown as they come. That round
            then times the model, and the dry run need not.
        unscored: Why no score fits the outputs, where only `metrics` are measured.
    """

    settings: Settings
    policy: BudgetPolicy
    runtime: Runtime
    model: Any
    panel_ids: list[str] = field(default_factory=list)
    earlier: dict[str, PanelMean] = field(default_factory=dict)
    calls: dict[int, MeasuredCall] = field(default_factory=dict)
    rulings: dict[int, Ruling] = field(default_factory=dict)
    loader_names: dict[int, Any] = field(default_factory=dict)
    padded: set[int] = field(default_factory=set)
    lockstep: Lockstep | None = None
    selection: Selection | None = None
    seen: dict[str, DryRun] = field(default_factory=lambda: defaultdict(DryRun))
    warm_starts: dict[str, WarmStarts] = field(default_factory=lambda: defaultdict(WarmStarts))
    unpaid_calls: int = 0
    told: set[str] = field(default_factory=set)
    groups: dict[Any, None] = field(default_factory=dict)
    unscored: str | None = None
    shows_first_figures: bool = False

    @property
    def measures_every_row(self) -> bool:
        """A fit keeps to the same rows each time, and sharded ranks can only work in step."""
        keeps_to_the_survey = self.policy.terms.in_training or self.lockstep is not None
        return self.settings.survey > 0 and not keeps_to_the_survey

    @property
    def module(self) -> nn.Module | None:
        """What holds the model's state, if anything does."""
        return module_of(self.model)

    @property
    def measured(self) -> MeasuredCall | None:
        """The first loader's call."""
        return next(iter(self.calls.values()), None)

    def settling(self, work: Callable[[], T]) -> T:
        """Do the `work` on a loader's first batch. If no score fits, `metrics` can do without."""
        is_first, settings = not self.calls, self.settings
        try:
            return work()
        except (ValueError, TypeError) as error:
            if not (is_first and settings.metrics and settings.score is None):
                raise
            self.settings, self.unscored = replace(settings, score=_never_fails), str(error)
            self.calls.clear()
            with suppress(ValueError, TypeError):
                return work()
            raise

    def adopt(self, source: int, measured: MeasuredCall) -> None:
        """Measure this call from now on, for the loader `source`."""
        if source in self.calls:
            kind = self.calls[source].kind.succeeded_by(measured.kind, self.selection is not None)
            measured = replace(measured, kind=kind)
            old = self.calls[source]
            is_the_same_step = old.description == measured.description
            if measured.check is None and old.check is not None and is_the_same_step:
                # It is tested once, and what that found stands while the step stays the same.
                measured = replace(
                    measured,
                    kind=kind.scored_by(old.score),
                    score=old.score,
                    check=old.check,
                    skipping_flags=old.skipping_flags,
                )
        if self.settings.metrics and measured.kind.left_out_key:
            raise NotImplementedError(
                "Images in which the detector finds nothing get no draws, so `metrics` would "
                "flatter it. Log them in a LightningModule's validation, which `metrics()` gives."
            )
        guessed = measured.score is None and not self.settings.options.needs_targets
        if guessed and (given := self.settings.metrics) and all(map(takes_numbers, given.values())):
            raise ValueError(
                "The metrics take the outputs for numbers, and no label shows that they are "
                "classes. Say what fails with `score=Tolerance(...)` or `score=TopK(1)`."
            )
        self.calls[source] = measured
        self.warn_once(measured.warnings)
        if (check := measured.check) is not None:
            self.warn_once([*check.warnings, *filter(None, [check.contradiction])])

    @property
    def contradiction(self) -> str | None:
        checks = (each.check for each in self.calls.values())
        return next(filter(None, (each and each.contradiction for each in checks)), None)

    def warn_once(self, messages: Sequence[str]) -> None:
        for message in messages:
            if message not in self.told:
                self.told.add(message)
                warn(message)

    def examples(self, source: int, batch: Any, part: Any, indices: Indices) -> list[Example]:
        """The rows of a batch. `part` is their own loader's part of it."""
        measured, options = self.calls[source], self.settings.options
        examples, loader = measured.kind.split(batch, indices), self.loader_names.get(source)
        groups: list[Any] = [loader] * len(examples)
        if examples and options.group_by is not None:
            groups = groups_of(part, options.group_by, len(examples))
            groups = capped(
                groups if loader is None else [f"{loader}/{x}" for x in groups], self.groups
            )
        present = [True] * len(examples)
        if options.needs_targets and not measured.kind.left_out_key:
            present = labelled(
                examples, measured.score, measured.raw_targets, measured.ignore_index
            )
        if measured.skipping_flags:
            present = [
                x and not measured.skips(row) for x, row in zip(present, examples, strict=True)
            ]
        for example, group, has_label in zip(examples, groups, present, strict=True):
            example.source, example.group, example.labelled = source, group, has_label
        return examples

    def try_out(self, examples: list[Example], counter: CallCounter, free: bool = False) -> None:
        """Run every check on a loader's first rows. No cap pays for that if it is `free`."""
        worker, budget = self.worker(), self.budget(self.settings.panel_size or 1, 0)
        affordable = free or budget is None or budget >= _FEWEST_CALLS_TO_TIME
        timed = affordable and not self.shows_first_figures
        examples = [each for each in examples if each.labelled]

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
                    for number, (name, simulation) in enumerate(self.settings.simulations.items())
                }

        for name, seen in on_every_rank(self.runtime, self.lockstep, each_noise).items():
            self.seen[name] = worst([self.seen[name], seen]) if len(self.calls) > 1 else seen

    def borrow(self, lender: Run, examples: list[Example]) -> None:
        """Let another model's gradients guide this one, if they do so on these examples."""
        own, seen, counter = dict(self.calls), dict(self.seen), CallCounter()
        for source, theirs in lender.calls.items():
            call = theirs.without_replay() if len({x.variant for x in examples}) == 1 else theirs
            self.calls[source] = replace(
                own[source], guide=Guide(call.caller, lender.module, call.scope)
            )
        self.seen.clear()
        with warnings.catch_warnings():
            warnings.simplefilter(
                "ignore", ReliabilityWarning
            )  # The first dry run has said it all.
            self.try_out(examples, counter)
        self.unpaid_calls += counter.calls
        if any(self.runtime.gather(bool(self.first_seen.traits.gradient_fault))):
            self.calls = own
            self.seen.update(seen)

    def announcement(self) -> str:
        """What will be measured, and at what cost. It warns of a method that costs far more."""
        settings, world = self.settings, self.runtime.world_size
        if self.unscored:
            return (
                f"{settings.prefix} measures only `metrics`, since no score fits. {self.unscored}"
            )
        cost = notices.announce_cost(self.policy, settings.panel_size, self.first_seen, world)
        return f"{settings.prefix} measures:\n{self.description}\n{settings.prefix}: {cost}"

    @property
    def first_seen(self) -> DryRun:
        """The first noise's dry run, in which the model was timed and its operations counted."""
        return self.seen[next(iter(self.settings.simulations))]

    def budget(self, panel: int, trained_rows: int) -> int | None:
        """Of each noise."""
        return self.policy.for_each_noise(panel, trained_rows, self.first_seen.operations)

    def planned_budget(self, panel: int, trained_rows: int) -> Budget:
        policy = self.policy
        calls = self.budget(panel, trained_rows)
        return Budget(
            calls, CALLS_AN_INPUT * panel, policy.terms.plain_share, policy.first_round_is_free
        )

    def costs(self, examples: Sequence[Example]) -> Costs:
        """What a row like these costs on this rank, under the noise that costs the most."""
        worker = self.worker()
        surveyors = [self.surveyor(x, worker, Tally({}, False)) for x in self.settings.simulations]
        visit = max(each.visit_cost(examples) for each in surveyors)
        sketches = any(each.traits.gradient_fault is None for each in surveyors)
        return Costs(
            visit=visit,
            sketch=visit + SKETCH_CALLS if sketches else 0.0,
            estimate=max(self.policy.calls_an_estimate(x.method) for x in self.seen.values()),
        )

    def worker(self) -> Worker:
        labels = self.settings.options.needs_targets
        return Worker(self.runtime, self.module, self.calls, labels, self.lockstep)

    def surveyor(self, noise: str, worker: Worker, tally: Tally) -> Surveyor:
        seen = self.seen[noise]
        traits = seen.traits
        if not seen.method.gradients:
            traits = replace(traits, gradient_fault="the method takes none")
        simulation = self.settings.simulations[noise]
        warm_start = replace(self.warm_starts[noise].common)
        worker = tally.listening_to(worker)
        seed = self.settings.seed
        return Surveyor(
            worker, simulation, traits, warm_start, seed, tally, self.shows_first_figures
        )

    def described(self, noise: str) -> dict[str, str] | None:
        """What is measured under one noise; None before the first batch."""
        own, layer = self.settings.simulations[noise].noise, self.settings.perturb_at
        return description(self.measured, own, layer, self.seen[noise]) if self.measured else None

    @property
    def description(self) -> str:
        return as_text([self.described(name) or {} for name in self.settings.simulations])


def _never_fails(outputs: Any, targets: Any) -> Tensor:
    first = next(filter(has_rows, leaves(outputs).values()), outputs)
    return torch.full((len(first),), -1.0)
