"""One model's evaluation, as each process carries it out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeVar

import torch
from lightning.pytorch.utilities import rank_zero_info

from lightning_reliability.engine.calls.measured import Standing
from lightning_reliability.engine.inputs.budget import SHARE_FOR_LOGGED_METRICS, MeasurementTerms
from lightning_reliability.engine.listing import fault_texts_of
from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.result import Result
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.runtime import Runtime, RuntimeWithoutHardware
from lightning_reliability.engine.settings import Settings
from lightning_reliability.engine.tally import PlainAnswer
from lightning_reliability.evaluation import own_step, plain, progress
from lightning_reliability.evaluation.buffers import safe_to_read_ahead
from lightning_reliability.evaluation.contents import EvaluationContents
from lightning_reliability.evaluation.data import BATCH_SIZE, TABLE_BATCH_SIZE, as_loaders
from lightning_reliability.evaluation.hardware import Place
from lightning_reliability.evaluation.own_metrics import LoggedMetrics
from lightning_reliability.evaluation.result import Evaluation
from lightning_reliability.evaluation.tabular import encoded_arguments
from lightning_reliability.model.forms import weight_dtypes
from lightning_reliability.model.language.language_model import LanguageModel
from lightning_reliability.model.modules import device_of, module_of
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.safeguards import BORROWING
from lightning_reliability.model.tables.encoding import TableEncoding
from lightning_reliability.model.tables.predictors import TableModel
from lightning_reliability.noise.base import Multiple, noise_text
from lightning_reliability.rule.confirming.hooks import hook_warnings
from lightning_reliability.rule.confirming.under_noise import compared_under_noise
from lightning_reliability.rule.sharing import ruling_for_another_model
from lightning_reliability.scores.words import TextScore
from lightning_reliability.tensors.generators import generators_rewinder

T = TypeVar("T")
INTERRUPTED = "The run was interrupted, so these figures are of the rows that had been measured."
UNSCORED = "No score fits the outputs, so only `metrics` were measured."
# A gate goes by the plain draws, so they get more of the calls than in a monitor.
_TERMS = MeasurementTerms("the evaluation", plain_share=0.4)
# An evaluation raises an error if a smaller share of its rows than this could be measured.
_LEAST_MEASURED = 0.5
_CONVERTING_PRECISIONS = ("16-true", "bf16-true", "64-true")


@dataclass(frozen=True)
class Job:
    """What each process needs to measure one model.

    Attributes:
        encoding: The columns and classes behind the numbers, if the user gave a table.
        least_dtype: What narrower data are widened to: the widest precision of any model's weights.
    """

    model: Any
    data: Any
    settings: Settings
    progress_bar: bool
    encoding: TableEncoding
    least_dtype: torch.dtype | None

    @classmethod
    def for_each_model(
        cls, models: Sequence[Any], data: Any, settings: Settings, progress_bar: bool
    ) -> list[Job]:
        """Check the models, and bring the data into the form of loaders that all of them share."""
        models, data, settings, encoding = encoded_arguments(models, data, settings)
        if settings.options.on_prompts:
            # A module's own step never sees a completion, and may not take bare prompts.
            models = [LanguageModel.inside(model, settings.forward).module for model in models]
            settings = replace(settings, forward=None)
        for model in models:
            if not callable(model):
                raise TypeError(
                    "`model` must be a module, a function or an object with `predict`, got a "
                    f"{type(model).__name__}."
                )
        first_dtypes = [next(iter(weight_dtypes(one)), None) for one in models]
        array_dtypes = [dtype or torch.get_default_dtype() for dtype in first_dtypes]
        are_all_tables = all(isinstance(model, TableModel) for model in models)
        batch_size = TABLE_BATCH_SIZE if are_all_tables else BATCH_SIZE
        loaders = as_loaders(data, _widest(array_dtypes, models), batch_size)
        known_dtypes = [dtype for dtype in first_dtypes if dtype is not None]
        least_dtype = _widest(known_dtypes, models) if known_dtypes else None
        jobs = []
        for model in models:
            reads_ahead = own_step.trainer_method_of(model) is not None
            its_loaders = safe_to_read_ahead(loaders) if reads_ahead else loaders
            jobs.append(cls(model, its_loaders, settings, progress_bar, encoding, least_dtype))
        return jobs

    def evaluation(self, place: Place) -> Evaluation:
        """Carry out the whole job in this process."""
        evaluator = Evaluator(self, place)
        with keeping_on_interrupt(evaluator.interrupted, place):
            contents = evaluator.feed(then=evaluator.measure)
            evaluator.validate_under_noise(contents)
        return evaluator.evaluation(contents)


def _widest(dtypes: Sequence[torch.dtype], models: Sequence[Any]) -> torch.dtype:
    """Return the precision that holds all these, as far as every model's device has it."""
    widest = reduce(torch.promote_types, dtypes)
    has_no_float64 = any(device_of(module_of(model)).type == "mps" for model in models)
    return torch.float32 if widest == torch.float64 and has_no_float64 else widest


def _runtime_for(model: Any, place: Place) -> Runtime:
    """Return the place's runtime, unless no hardware was named for a model without a step."""
    if place.plugin is not None or own_step.trainer_method_of(model):
        return place.runtime
    return RuntimeWithoutHardware(place.runtime.device)


class Evaluator:
    """It carries out one job in one process, and can tell at any time what it has so far.

    Args:
        is_compared: Whether it is one of the two of a comparison.
        like: Another model's measurement, whose rule and rounds this one follows.
    """

    def __init__(
        self, job: Job, place: Place, *, is_compared: bool = False, like: Measurement | None = None
    ) -> None:
        self._job = job
        # A true precision converts the weights and the data alike.
        if place.plugin is None or place.plugin.precision not in _CONVERTING_PRECISIONS:
            place = replace(place, runtime=replace(place.runtime, least_dtype=job.least_dtype))
        self._place = place
        self._logged = LoggedMetrics()
        # These are the logged keys that may hide another rule of failure, each with its hook.
        self._logged_by_hooks: dict[str, str] = {}
        # A loader that shuffles or augments must do so alike in each validation.
        self._rewind_generators = generators_rewinder(job.data)
        rulings = {}
        if like is not None:
            for loader, call in like.run.call_by_loader.items():
                rulings[loader] = ruling_for_another_model(call)
        policy = job.settings.policy(_TERMS._replace(on_a_table=job.encoding.has_table_model))
        self.run = Run(
            job.settings,
            policy,
            _runtime_for(job.model, place),
            job.model,
            shows_first_figures=True,
            rulings=rulings,
        )
        self.measurement = Measurement(
            self.run, keeps_causes=True, is_compared=is_compared, like=like
        )

    def feed(self, then: Callable[[], T], *, announces: bool = True) -> T:
        """Offer all the data to the measurement, call `then`, and return what that gives.

        The measuring is passed in as `then`, because the model must still be as its step saw it.
        For a module with a step, `then` runs inside the trainer, in the callback's hook after the
        last batch. Later, the module's closing hooks may undo its set-up, such as by swapping
        averaged weights out, and the trainer moves it to the CPU and restores its mode.

        Args:
            announces: Whether to say what will be measured, once that is known.
        """
        job = self._job
        device = self._place.runtime.device
        surrogate = module_of(job.settings.surrogate)
        with Guard(BORROWING, job.model, device), Guard(BORROWING, surrogate, device):
            plain.make_ready(surrogate, self._place)
            if own_step.trainer_method_of(job.model):
                return self._feed_through_the_step(then, announces)
            plain.feed(job.data, self.measurement, self._place, job.progress_bar, announces)
            return then()

    def _feed_through_the_step(self, then: Callable[[], T], announces: bool) -> T:
        """Have a trainer validate the module, keep what it logs, and return what `then` gives."""
        job = self._job

        def pay_and_go_on() -> T:
            if self.run.policy.is_explicit and self._affords_logged_metrics():
                self.run.unpaid.add(self.measurement.intake.rows * len(job.settings.simulations))
            return then()

        validation = own_step.feed_and_measure(
            job.data,
            self.measurement,
            self._place,
            pay_and_go_on,
            progress_bar=job.progress_bar,
            announces=announces,
        )
        self._logged = LoggedMetrics(clean=validation.logged)
        self._logged_by_hooks = validation.logged_by_hooks
        # A trainer skips its loop, and so our hooks, if there is no batch.
        return then() if validation.result is None else validation.result

    def validate_under_noise(self, contents: EvaluationContents) -> None:
        """Validate a module that logs values once more under each noise. Call it after `feed`.

        The values are held against the measured `contents`, which tests the rule of failure. If
        that settles nothing, the user is warned of logged keys that may hide another rule.
        """
        is_rule_tested = False
        if self._logged.clean and self._affords_logged_metrics():
            for noise in self._job.settings.simulations:
                self._rewind_generators()
                if self._log_under(noise) and self._test_the_rule(noise, contents):
                    is_rule_tested = True
        if not is_rule_tested:
            self.run.warn_once(hook_warnings(self._logged_by_hooks, self.run.dry_runs.first.rule))

    def _affords_logged_metrics(self) -> bool:
        """Return whether the budget pays for one more validation. Every rank must call it."""
        run = self.run
        if not run.policy.is_explicit:
            return True
        rows = max(run.runtime.gather(self.measurement.intake.rows)) * run.runtime.world_size
        budget = run.budget_before_training
        assert budget is not None
        return rows <= SHARE_FOR_LOGGED_METRICS * budget

    def _log_under(self, noise: str) -> bool:
        """Validate the module once more, on noisy batches. Return whether that worked."""
        job = self._job
        try:
            if isinstance(job.data, Iterator):
                raise ValueError("`data` can be read only once")
            with Guard(BORROWING, self.run.module, self._place.runtime.device):
                logged = own_step.logged_under_noise(
                    noise, job.data, self.run, self._place, job.progress_bar
                )
        except Exception as error:
            self.run.warn_once([f"The module's own metrics under noise could not be had: {error}"])
            return False
        self._logged = self._logged.with_noisy(noise, logged)
        return True

    def _test_the_rule(self, noise: str, contents: EvaluationContents) -> bool:
        """Hold an assumed rule against the logged values. Return whether they settle it."""
        if noise not in contents.estimates or not self._is_rule_assumed():
            return False
        comparison = compared_under_noise(
            self._logged.pairs_under(noise),
            contents.estimates[noise].summary,
            self.measurement.selection.census.set_sizes,
        )
        if comparison.contradiction:
            self._logged = self._logged.with_contradiction(noise, comparison.contradiction)
            self.run.warn_once([comparison.contradiction])
        return comparison.is_conclusive

    def _is_rule_assumed(self) -> bool:
        """Return whether the rule is meant to be the module's own, and nothing has tested it."""
        settings = self._job.settings
        if settings.score is not None or settings.reference != "label":
            return False
        if self.run.call_by_loader.contradiction:
            return False
        calls = self.run.call_by_loader.values()
        # A word error rate is zero where the error rate is, but counts words and not rows.
        if any(isinstance(call.score, TextScore) for call in calls):
            return False
        return any(call.check is None or call.check.standing is Standing.ASSUMED for call in calls)

    def measure(self) -> EvaluationContents:
        """Spend the budget on the data that has been offered, and return what that shows."""
        self.measurement.plan()
        self.draw()
        self.estimate()
        return self.contents()

    def draw(self) -> None:
        """Make the first round of draws, whose figures show in the progress bar."""
        measurement = self.measurement
        if lack := measurement.lack_of_inputs:
            raise ValueError(
                f"`data` gave {lack}, or none with a label, so there is nothing to evaluate."
            )
        rows = measurement.first_subject.rows.waiting * self.run.runtime.world_size
        # Each row takes a clean call and one draw.
        with progress.bar_of_calls(self.run, 2 * rows, is_wanted=self._job.progress_bar) as bar:
            progress.show_figures(measurement, bar)
            measurement.draw(bar.update)

    def estimate(self, beside: Measurement | None = None) -> None:
        """Do the rest of the work, also for another model's measurement `beside` this one."""
        measurement = self.measurement
        calls = measurement.first_subject.calls_left()
        if beside is not None:
            calls *= 2
        figures = [
            progress.answer_text(noise, answer)
            for noise, answer in measurement.plain_answers().items()
            if answer.rows
        ]
        progress.announce_first_figures(measurement, figures, calls)
        postfix = figures[-1] if figures else ""
        is_wanted = self._job.progress_bar
        with progress.bar_of_calls(self.run, calls, is_wanted=is_wanted, postfix=postfix) as bar:
            measurement.estimate(bar.update, beside)

    def contents(self) -> EvaluationContents:
        """Return what the finished measurement has found. Every rank must call it."""
        if self.run.unscored:
            answers = self.measurement.plain_answers()
            return self._incomplete(answers, f"{UNSCORED} {self.run.unscored}")
        self._check_that_most_rows_were_measured()
        results = self._results()
        return self._contents_of(results, self.measurement.plain_answers())

    def evaluation(self, contents: EvaluationContents) -> Evaluation:
        """Return the result, with all that the module has logged by now."""
        return Evaluation._of(contents.with_logged(self._logged))

    def interrupted(self) -> Evaluation:
        """Return what there is so far. The other ranks cannot be asked after a Ctrl-C."""
        answers = self.measurement.plain_answers(of_all_ranks=False)
        return self.evaluation(self._incomplete(answers, INTERRUPTED))

    def _check_that_most_rows_were_measured(self) -> None:
        for estimated in self.measurement.estimated.values():
            measured = estimated.table.measured
            if measured.mean() < _LEAST_MEASURED:
                raise ValueError(
                    f"{(~measured).sum():,} of {len(measured):,} rows could not be measured. "
                    f"The first: {next(iter(fault_texts_of(estimated).values()))}"
                )

    def _results(self) -> dict[str, Result]:
        """Return the result of each noise that has been estimated."""
        stage = own_step.trainer_method_of(self._job.model)
        if stage is None:
            stage = "validate"
        return self.measurement.results((stage, 0, 0))

    def _incomplete(self, answers: dict[str, PlainAnswer], reason: str) -> EvaluationContents:
        contents = self._contents_of(self._results(), answers)
        faults = {}
        for tally in self.measurement.tallies.values():
            faults.update(tally.faults)
        if faults:
            first = min(faults.values())
            reason += f" {len(faults):,} rows could not be measured. The first: {first.cause}"
        return replace(contents, reason=reason)

    def _contents_of(
        self, results: dict[str, Result], answers: dict[str, PlainAnswer]
    ) -> EvaluationContents:
        multiples = {
            name: (noise_text(simulation.noise.noise), simulation.noise.factor)
            for name, simulation in self._job.settings.simulations.items()
            if isinstance(simulation.noise, Multiple)
        }
        contents = EvaluationContents.of(results, answers, multiples, self.run.description)
        return replace(contents, encoding=self._job.encoding, prices=self.measurement.prices)


@contextmanager
def keeping_on_interrupt(result_so_far: Callable[[], Any], place: Place) -> Iterator[None]:
    """Let Ctrl-C stop the program as ever, but print the result so far and attach it."""
    try:
        yield
    except KeyboardInterrupt as stop:
        if place.runtime.world_size == 1:
            with suppress(Exception):  # Perhaps nothing had begun.
                result = result_so_far()
                stop.result = result  # type: ignore[attr-defined]
                rank_zero_info(
                    f"{result}\nThis is the `result` of the KeyboardInterrupt. In a notebook, "
                    "that is `sys.last_value.result`."
                )
        raise
