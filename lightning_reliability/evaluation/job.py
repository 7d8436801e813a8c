"""One model's evaluation, as each process carries it out."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from lightning.pytorch.utilities import rank_zero_info
from tqdm.auto import tqdm

from lightning_reliability.engine.calls.measured import Standing
from lightning_reliability.engine.inputs.budget import CALLS_AN_INPUT, Terms
from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.notices import announce_rest
from lightning_reliability.engine.result import Result, Time, causes_of
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.settings import Settings
from lightning_reliability.engine.tally import PlainAnswer
from lightning_reliability.evaluation import own_step, plain
from lightning_reliability.evaluation.data import as_loaders, column_names
from lightning_reliability.evaluation.hardware import Place
from lightning_reliability.evaluation.own_metrics import OwnMetrics
from lightning_reliability.evaluation.partial import (
    INTERRUPTED,
    UNSCORED,
    PartialEvaluation,
    answer_text,
    show_figures,
)
from lightning_reliability.evaluation.result import Evaluation
from lightning_reliability.model.modules import module_of
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.safeguards import BORROWING
from lightning_reliability.monitor.progress import tqdm_line
from lightning_reliability.noise.base import Multiple, noise_text
from lightning_reliability.rule.confirming.hooks import hook_warnings
from lightning_reliability.rule.confirming.under_noise import Comparison, compared_under_noise
from lightning_reliability.rule.sharing import ruling_for_another_model
from lightning_reliability.scores.words import WordErrors
from lightning_reliability.tensors.generators import generators_rewinder

T = TypeVar("T")
E = TypeVar("E", bound=Evaluation)
# The seconds from which the rest of the work is announced.
_WORTH_SAYING = 5.0
# A gate goes by the plain draws, so they get more of the calls than in a monitor.
_TERMS = Terms("the evaluation", plain_share=0.4)
# The most of an explicit budget that a module's own validation under noise may take.
_SHARE_FOR_LOGGED_METRICS = 0.25


@dataclass(frozen=True)
class Job:
    """What each process needs to measure one model. The last two fields fill as it does so."""

    model: Any
    data: Any
    settings: Settings
    progress_bar: bool
    columns: list[str] | None
    metrics: OwnMetrics = field(default_factory=OwnMetrics)
    measurements: list[Measurement] = field(default_factory=list)

    @classmethod
    def of(cls, model: Any, data: Any, settings: Settings, progress_bar: bool) -> Job:
        if not callable(model):
            raise TypeError(
                f"`model` must be a module or a function, got a {type(model).__name__}."
            )
        weights = () if (module := module_of(model)) is None else module.parameters()
        floats = (each.dtype for each in weights if each.is_floating_point())
        loaders = as_loaders(data, next(floats, torch.get_default_dtype()))
        return cls(model, loaders, settings, progress_bar, column_names(data))

    def fed(
        self,
        place: Place,
        then: Callable[[Measurement], T],
        announces: bool = True,
        like: Measurement | None = None,
    ) -> T:
        """What `then` makes of a measurement that has been offered all the data.

        Args:
            like: Another model's measurement, whose rule and rounds this one follows.
        """
        measurement = self._new_measurement(place, like)
        found = []
        logged_by_hooks: dict[str, str] = {}
        given = self.data, measurement, place, self.progress_bar, announces
        surrogate = module_of(self.settings.surrogate)
        device = place.runtime.device
        rewind = generators_rewinder(self.data)
        with Guard(BORROWING, self.model, device), Guard(BORROWING, surrogate, device):
            plain.make_ready(surrogate, place)
            if own_step.loop_of(self.model):
                self.metrics.clean, logged_by_hooks = own_step.feed(
                    *given, lambda: found.append(self._paying(measurement, then))
                )
            else:
                plain.feed(*given)
            # A trainer skips its loop, and so our hooks, if there is no batch.
            result = found[0] if found else then(measurement)

        comparisons = []
        if self.metrics.clean and self._affords(measurement):
            for noise in self.settings.simulations:
                rewind()
                comparisons.append(self._add_metrics(noise, measurement, place))
        if not any(each.is_conclusive for each in comparisons):
            run = measurement.run
            run.warn_once(hook_warnings(logged_by_hooks, run.first_seen.rule))
        return result

    def _new_measurement(self, place: Place, like: Measurement | None) -> Measurement:
        policy = self.settings.policy(_TERMS)
        run = Run(self.settings, policy, place.runtime, self.model, shows_first_figures=True)
        if like is not None:
            run.rulings = {at: ruling_for_another_model(x) for at, x in like.run.calls.items()}
        rounds = None if like is None else like.stream.rounds
        self.measurements.append(Measurement(run, keeps_causes=True, streamed_rounds=rounds))
        return self.measurements[-1]

    def _affords(self, measurement: Measurement) -> bool:
        """Whether the budget pays for one more validation of the module, under noise."""
        run = measurement.run
        rows = max(run.runtime.gather(measurement.rows)) * run.runtime.world_size
        return not run.policy.is_explicit or rows <= _SHARE_FOR_LOGGED_METRICS * (
            run.budget(0, 0) or 0
        )

    def _paying(self, measurement: Measurement, then: Callable[[Measurement], T]) -> T:
        if measurement.run.policy.is_explicit and self._affords(measurement):
            measurement.run.unpaid_calls += measurement.rows * len(self.settings.simulations)
        return then(measurement)

    def _add_metrics(self, noise: str, measurement: Measurement, place: Place) -> Comparison:
        """Validate the module once more, under a noise, and compare its counts with ours."""
        run, metrics = measurement.run, self.metrics
        try:
            if isinstance(self.data, Iterator):
                raise ValueError("`data` can be read only once")
            with Guard(BORROWING, run.module, place.runtime.device):
                metrics.noisy[noise] = own_step.logged_under(
                    noise, self.model, self.data, run, place, self.progress_bar
                )
        except Exception as error:
            run.warn_once([f"The module's own metrics under noise could not be had: {error}"])
            return Comparison()
        if not self._is_assumed(run) or noise not in measurement.summaries:
            return Comparison()
        logged = {key: (x.clean, x.noisy) for key, x in metrics.under(noise).items()}
        summary = measurement.summaries[noise]
        comparison = compared_under_noise(logged, summary, measurement.selection.census.set_sizes)
        if comparison.contradiction:
            metrics.contradictions[noise] = comparison.contradiction
            run.warn_once([comparison.contradiction])
        return comparison

    def _is_assumed(self, run: Run) -> bool:
        """Whether the rule is meant to be the module's own, and nothing has tested it yet."""
        if self.settings.score is not None or self.settings.reference != "label":
            return False
        # A word error rate is zero where the error rate is, but counts words and not rows.
        if run.contradiction or any(isinstance(x.score, WordErrors) for x in run.calls.values()):
            return False
        checks = (each.check for each in run.calls.values())
        return any(each is None or each.standing is Standing.ASSUMED for each in checks)

    def evaluation(self, place: Place) -> Evaluation:
        with keeping(lambda: self.partial(INTERRUPTED), place):
            return self.fed(place, self._spent)

    def _spent(self, measurement: Measurement) -> Evaluation:
        measurement.plan()
        self.draw(measurement)
        self.estimate(measurement)
        if measurement.run.unscored:
            return self.partial(None)
        return self.result(measurement)

    def _line(self, run: Run, calls: float, figures: str = "") -> tqdm:
        """A progress bar for so many calls under each noise, over all ranks."""
        total = None
        if math.isfinite(calls):
            total = int(calls * len(self.settings.simulations) / run.runtime.world_size)
        hidden = not self.progress_bar or bool(run.runtime.rank)
        return tqdm_line(self.settings.prefix, total, disable=hidden, postfix=figures)

    def draw(self, measurement: Measurement) -> None:
        """The first round, whose figures show in the progress bar."""
        if lack := measurement.lack_of_inputs:
            raise ValueError(
                f"`data` gave {lack}, or none with a label, so there is nothing to evaluate."
            )
        subject = next(iter(measurement.subjects.values()))
        waiting = subject.rows.waiting * measurement.run.runtime.world_size
        with self._line(measurement.run, 2 * waiting) as line:
            show_figures(measurement, line)
            measurement.draw(line.update)

    def estimate(self, measurement: Measurement, beside: Measurement | None = None) -> None:
        """The rest of the work. If that will take long, the first figures are printed before."""
        run = measurement.run
        left = next(iter(measurement.subjects.values())).calls_left()
        left *= 1 if beside is None else 2
        total = int(left * len(measurement.subjects)) if math.isfinite(left) else None
        seconds_a_call = run.first_seen.seconds_a_call / run.runtime.world_size
        seconds = (total or CALLS_AN_INPUT * len(measurement.selection.panel)) * seconds_a_call
        answers = measurement.plain_answers()
        texts = [f"{name}: {answer_text(each)}" for name, each in answers.items() if each.rows]
        if texts and seconds > _WORTH_SAYING and not run.runtime.rank:
            first = f"{self.settings.prefix}, from one draw a row. {'. '.join(texts)}."
            rank_zero_info(f"{first} {announce_rest(total, seconds_a_call)}")
        with self._line(run, left, "".join(texts[-1:])) as line:
            measurement.estimate(line.update, beside)

    @property
    def _time(self) -> Time:
        return own_step.loop_of(self.model) or "validate", 0, 0

    def result(self, measurement: Measurement) -> Evaluation:
        for found in measurement.findings.values():
            measured = found.table.measured
            if measured.mean() < 0.5:
                raise ValueError(
                    f"{(~measured).sum():,} of {len(measured):,} rows could not be measured. "
                    f"The first: {next(iter(causes_of(found).values()))}"
                )
        results = measurement.results(self._time)
        return self._made(Evaluation, results, measurement.run, measurement.plain_answers())

    def _made(
        self, kind: type[E], results: dict[str, Result], run: Run, answers: dict[str, PlainAnswer]
    ) -> E:
        made = kind._of(results, run.description, self.columns, self.metrics)
        made._first = answers
        made._multiples = {
            name: (noise_text(each.noise.noise), each.noise.factor)
            for name, each in self.settings.simulations.items()
            if isinstance(each.noise, Multiple)
        }
        return made

    def partial(self, reason: str | None) -> PartialEvaluation:
        """What there is so far. Without a `reason`, that is the plain draws with no score."""
        (measurement,) = self.measurements
        run = measurement.run
        # After an interruption, the other ranks cannot be asked.
        answers = measurement.plain_answers(of_all_ranks=reason is None)
        made = self._made(PartialEvaluation, measurement.results(self._time), run, answers)
        made.reason = reason or f"{UNSCORED} {run.unscored}"
        faults = {k: x for each in measurement.tallies.values() for k, x in each.faults.items()}
        if lost := sorted(faults.values()):
            made.reason += f" {len(lost):,} rows could not be measured. The first: {lost[0].cause}"
        return made


@contextmanager
def keeping(result: Callable[[], Any], place: Place) -> Iterator[None]:
    """Ctrl-C stops the program as ever, and carries the `result` so far."""
    try:
        yield
    except KeyboardInterrupt as stop:
        if place.runtime.world_size == 1:
            with suppress(Exception):  # Perhaps nothing had begun.
                stop.result = result()  # type: ignore[attr-defined]
                rank_zero_info(
                    f"{stop.result}\nThis is the `result` of the KeyboardInterrupt. In a notebook, "  # type: ignore[attr-defined]
                    "that is `sys.last_value.result`."
                )
        raise
