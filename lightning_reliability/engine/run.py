"""`Run`: what one fit, validation or evaluation keeps from one measurement to the next."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Final

from torch import nn

from lightning_reliability.engine import notices
from lightning_reliability.engine.calls.measured import Ruling
from lightning_reliability.engine.description import as_text, description
from lightning_reliability.engine.inputs.batches import rows_have_labels
from lightning_reliability.engine.inputs.budget import BudgetPolicy
from lightning_reliability.engine.inputs.selection import Selection
from lightning_reliability.engine.kinds.base import Indices
from lightning_reliability.engine.kinds.example import Example, assign_sources
from lightning_reliability.engine.plan import Budget, Costs
from lightning_reliability.engine.ranks.estimating import WarmStarts
from lightning_reliability.engine.ranks.lockstep import Lockstep
from lightning_reliability.engine.ranks.survey import Surveyor, visit_cost
from lightning_reliability.engine.ranks.worker import Worker
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.engine.settings import Settings
from lightning_reliability.engine.settled import DryRuns, Grouping, LoaderCalls, Scoring, StepCast
from lightning_reliability.engine.tally import Tally
from lightning_reliability.methods.sampling.rounds import SKETCH_CALLS, Sketch, sketch_by_gradients
from lightning_reliability.model.modules import module_of
from lightning_reliability.model.traits import ModelTraits
from lightning_reliability.tensors.sampling_error import PanelMean


class Memory:
    """What one measurement leaves for the next: its inputs, its means and its warm starts.

    Args:
        panel_ids: The ids of the panel's inputs that a checkpoint has kept.
        means: Each noise's last mean of log10 p that a checkpoint has kept.
    """

    def __init__(
        self, panel_ids: Sequence[str] = (), means: Mapping[str, PanelMean] | None = None
    ) -> None:
        self._panel_ids = list(panel_ids)
        self._means = dict(means or {})
        self._selection: Selection | None = None
        self._warm_starts: dict[str, WarmStarts] = {}

    @property
    def selection(self) -> Selection | None:
        """The inputs of every measurement, or None until they are chosen for good."""
        return self._selection

    @property
    def panel_ids(self) -> list[str]:
        """The ids of the panel's inputs. Until the inputs are chosen, they are a checkpoint's."""
        return self._panel_ids

    def keep_selection(self, selection: Selection) -> None:
        """Measure these inputs for the rest of the run."""
        self._selection = selection
        self._panel_ids = [example.input_id for example in selection.panel]

    def last_mean(self, noise: str) -> PanelMean | None:
        """Return the last mean of log10 p under a noise, from which the next change is taken."""
        return self._means.get(noise)

    def keep_mean(self, noise: str, mean: PanelMean) -> None:
        self._means[noise] = mean

    def warm_starts(self, noise: str) -> WarmStarts:
        """Return what the estimator has kept under a noise, such as its tilts."""
        return self._warm_starts.get(noise, WarmStarts())

    def keep_warm_starts(self, noise: str, warm_starts: WarmStarts) -> None:
        self._warm_starts[noise] = warm_starts


class UnpaidCalls:
    """Model calls outside the stages, such as dry runs. The next measurement pays for them."""

    def __init__(self) -> None:
        self._calls = 0

    def add(self, calls: int) -> None:
        self._calls += calls

    def pay(self) -> int:
        """Return the number of calls so far, and begin again at zero."""
        calls = self._calls
        self._calls = 0
        return calls


class Run:
    """One model, what is measured of it, and on which inputs.

    No attribute is assigned twice. What changes in a run is held by its parts, from `scoring` to
    `told`, and only a part's own methods change it.

    Args:
        lockstep: Keeps the ranks of a sharded model in step. Other models have none.
        memory: What a checkpoint has kept of earlier measurements.
        rulings: What another model has settled for each loader, which this one must follow.
        shows_first_figures: Whether the first round's figures are shown as they come. That round
            then times the model, and the dry run need not.
    """

    def __init__(
        self,
        settings: Settings,
        policy: BudgetPolicy,
        runtime: Runtime,
        model: Any,
        *,
        lockstep: Lockstep | None = None,
        memory: Memory | None = None,
        rulings: Mapping[int, Ruling] | None = None,
        shows_first_figures: bool = False,
    ) -> None:
        self.policy: Final = policy
        self.runtime: Final = runtime
        self.model: Final = model
        self.lockstep: Final = lockstep
        self.shows_first_figures: Final = shows_first_figures

        self.scoring: Final = Scoring(settings)
        self.call_by_loader: Final = LoaderCalls(rulings or {})
        self.dry_runs: Final = DryRuns(settings.simulations)
        self.step_cast: Final = StepCast()
        self.grouping: Final = Grouping(settings.group_by)
        self.unpaid: Final = UnpaidCalls()
        self.memory: Final = memory or Memory()
        self.told: Final = notices.Told()

    @property
    def settings(self) -> Settings:
        return self.scoring.settings

    @property
    def unscored(self) -> str | None:
        """Why no score fits the outputs, if only `metrics` are measured."""
        return self.scoring.why_unscored

    @property
    def module(self) -> nn.Module | None:
        """The module that holds the model's state, or None for a plain function."""
        return module_of(self.model)

    @property
    def measures_every_row(self) -> bool:
        """Whether the rows beyond the survey get plain draws too."""
        # A fit keeps to the same rows each time, and sharded ranks can only work in step.
        keeps_to_the_survey = self.policy.terms.in_training or self.lockstep is not None
        return self.settings.survey > 0 and not keeps_to_the_survey

    def warn_once(self, messages: Iterable[str]) -> None:
        """Give each of these warnings, unless the user has had it in this run."""
        for message in messages:
            self.told.warn_once(message)

    def examples(self, loader: int, batch: Any, part: Any, indices: Indices) -> list[Example]:
        """Split a batch into its rows. Of a combined batch, `part` is this loader's own."""
        examples = self.call_by_loader[loader].kind.split(batch, indices)
        groups = self.grouping.of_rows(loader, part, len(examples))
        have_labels = self._have_labels(loader, examples)
        assign_sources(examples, loader, groups, have_labels)
        return examples

    def _have_labels(self, loader: int, examples: list[Example]) -> list[bool]:
        """Say of each row whether it has a label. A row that the step skips has none."""
        call = self.call_by_loader[loader]
        have_labels = [True] * len(examples)
        if self.settings.options.needs_targets and not call.kind.left_out_key:
            have_labels = rows_have_labels(
                examples, call.score, call.raw_targets, call.ignore_index
            )
        if not call.skipping_flags:
            return have_labels
        return [
            has_label and not call.skips(example)
            for has_label, example in zip(have_labels, examples, strict=True)
        ]

    def worker(self) -> Worker:
        """Return this rank's access to the model."""
        use_labels = self.settings.options.needs_targets
        return Worker(self.runtime, self.module, self.call_by_loader, use_labels, self.lockstep)

    def surveyor(self, noise: str, worker: Worker, tally: Tally) -> Surveyor:
        """Return what makes the plain draws and the sketches under a noise."""
        return Surveyor(
            worker=worker,
            simulation=self.settings.simulations[noise],
            traits=self._traits(noise),
            sketcher=self._sketcher(noise),
            batch_values=self.memory.warm_starts(noise).batch_values,
            seed=self.settings.seed,
            tally=tally,
            starts_small=self.shows_first_figures,
        )

    def _traits(self, noise: str) -> ModelTraits:
        """Return the model's traits under a noise, with no gradients if the method takes none."""
        dry_run = self.dry_runs[noise]
        if dry_run.method.gradients:
            return dry_run.traits
        return replace(dry_run.traits, gradient_fault="the method takes none")

    def _sketcher(self, noise: str) -> Sketch | None:
        """Return what guesses at a row under a noise: its gradients, or else the method's own."""
        if self._traits(noise).gradient_fault is None:
            return sketch_by_gradients
        return self.dry_runs[noise].method.sketch

    @property
    def calls_an_input(self) -> int:
        """What the default budget allows for each input of the panel, under each noise."""
        return self.policy.calls_an_input(dry_run.method for dry_run in self.dry_runs.values())

    def budget(self, panel: int, trained_rows: int) -> int | None:
        """Return the calls that each noise may take, or None if there is no limit."""
        operations = self.dry_runs.first.operations
        return self.policy.calls_of_each_noise(panel, self.calls_an_input, trained_rows, operations)

    @property
    def budget_before_training(self) -> int | None:
        """The calls that each noise may take, as far as that is known on the first batch."""
        return self.budget(self.settings.panel_size or 1, trained_rows=0)

    def planned_budget(self, panel: int, trained_rows: int) -> Budget:
        """Return one noise's budget in the form that `plan` divides."""
        return Budget(
            calls=self.budget(panel, trained_rows),
            default_calls=self.calls_an_input * panel,
            plain_share=self.policy.terms.plain_share,
            first_round_is_free=self.policy.first_round_is_free,
            counts_failures=not self.unscored,
        )

    def costs(self, examples: Sequence[Example]) -> Costs:
        """Return what a row like these costs on this rank, under the noise that costs the most."""
        worker = self.worker()
        simulations = self.settings.simulations
        visit = max(
            visit_cost(worker, simulation, examples, starts_small=self.shows_first_figures)
            for simulation in simulations.values()
        )
        can_sketch = any(self._sketcher(noise) is not None for noise in simulations)
        methods = [dry_run.method for dry_run in self.dry_runs.values()]
        return Costs(
            visit=visit,
            sketch=visit + SKETCH_CALLS if can_sketch else 0.0,
            estimate=max(map(self.policy.calls_an_estimate, methods)),
        )

    def described(self, noise: str) -> dict[str, str] | None:
        """Return what is measured under one noise, by heading, or None before the first batch."""
        call = self.call_by_loader.first
        if call is None:
            return None
        simulation = self.settings.simulations[noise]
        return description(call, simulation.noise, self.settings.perturb_at, self.dry_runs[noise])

    @property
    def description(self) -> str:
        """What is measured under all noises, as `describe()` gives it."""
        return as_text([self.described(noise) or {} for noise in self.settings.simulations])

    def announcement(self, *, is_compared: bool = False) -> str:
        """Say what will be measured, and at what cost. Warn of a method that costs far more."""
        prefix = self.settings.prefix
        if self.unscored:
            return f"{prefix} measures only `metrics`, since no score fits. {self.unscored}"
        cost = notices.announce_cost(
            self.policy,
            self.settings.panel_size,
            self.calls_an_input,
            self.dry_runs.first,
            self.runtime.world_size,
        )
        if is_compared:
            cost = f"for each model, {cost}"
        return f"{prefix} measures:\n{self.description}\n{prefix}: {cost}"
