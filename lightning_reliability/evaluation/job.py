"""One model's evaluation, as each process carries it out."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from lightning.pytorch.utilities import rank_zero_info
from tqdm.auto import tqdm

from lightning_reliability.engine.inputs.budget import (
    CALLS_AN_INPUT,
    SKETCH_SHARE,
    Occasion,
)
from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.notices import announce_rest
from lightning_reliability.engine.plain_pass import FirstAnswer
from lightning_reliability.engine.result import Result, Time, result_of
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.runtime import Runtime
from lightning_reliability.engine.settings import Settings
from lightning_reliability.evaluation import own_step, plain
from lightning_reliability.evaluation.data import as_loaders, column_names
from lightning_reliability.evaluation.hardware import Place
from lightning_reliability.evaluation.own_metrics import OwnMetrics, contradiction
from lightning_reliability.evaluation.partial import (
    INTERRUPTED,
    UNSCORED,
    PartialEvaluation,
    answer_text,
    show_figures,
)
from lightning_reliability.evaluation.result import Evaluation
from lightning_reliability.evaluation.untouched import left_as_found
from lightning_reliability.model.evaluation import module_of
from lightning_reliability.monitor.logs.progress import tqdm_line
from lightning_reliability.noise.base import Multiple, noise_text
from lightning_reliability.scores.words import WordErrors
from lightning_reliability.tensors.generators import generators_rewinder

T = TypeVar("T")
E = TypeVar("E", bound=Evaluation)
# The seconds from which the rest of the work is announced.
_WORTH_SAYING = 5.0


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

    def fed(self, place: Place, then: Callable[[Measurement], T], announces: bool = True) -> T:
        """What `then` makes of a measurement that has been offered all the data."""
        module, policy = module_of(self.model), self.settings.policy(Occasion.EVALUATION)
        measurement, found = Measurement(Run(self.settings, policy, place.runtime, self.model)), []
        self.measurements.append(measurement)
        given = self.model, self.data, measurement, place, self.progress_bar, announces
        surrogate, device = module_of(self.settings.surrogate), place.runtime.device
        rewind = generators_rewinder(self.data)
        with left_as_found(module, device), left_as_found(surrogate, device):
            plain.make_ready(surrogate, place)
            if own_step.loop_of(self.model):
                self.metrics.clean = own_step.feed(
                    *given, lambda: found.append(self._paying(measurement, then))
                )
            else:
                plain.feed(*given)
            # A trainer skips its loop, and so our hooks, if there is no batch.
            result = found[0] if found else then(measurement)
        for noise in (
            self.settings.simulations if self.metrics.clean and self._affords(measurement) else ()
        ):
            rewind()
            self._add_metrics(noise, measurement, place)
        return result

    def _affords(self, measurement: Measurement) -> bool:
        """The noisy validation may take as much of an explicit budget as the sketches."""
        run = measurement.run
        rows = max(run.runtime.gather(measurement.rows)) * run.runtime.world_size
        return not run.policy.is_explicit or rows <= SKETCH_SHARE * (run.budget(0, 0) or 0)

    def _paying(self, measurement: Measurement, then: Callable[[Measurement], T]) -> T:
        if measurement.run.policy.is_explicit and self._affords(measurement):
            measurement.run.unpaid_calls += measurement.rows * len(self.settings.simulations)
        return then(measurement)

    def _add_metrics(self, noise: str, measurement: Measurement, place: Place) -> None:
        run, metrics = measurement.run, self.metrics
        try:
            if isinstance(self.data, Iterator):
                raise ValueError("`data` can be read only once")
            with left_as_found(run.module, place.runtime.device):
                metrics.noisy[noise] = own_step.logged_under(
                    noise, self.model, self.data, run, place, self.progress_bar
                )
        except Exception as error:
            run.warn_once([f"The module's own metrics under noise could not be had: {error}"])
            return
        settled = all(each.check and each.check.settled for each in run.calls.values())
        own_rule = self.settings.score is not None or self.settings.reference != "label"
        # A word error rate is zero where the error rate is, but counts words and not rows.
        own_rule |= any(isinstance(each.score, WordErrors) for each in run.calls.values())
        if (
            not (settled or own_rule or run.contradiction)
            and noise in measurement.summaries
            and (text := contradiction(metrics.under(noise), measurement.summaries[noise]))
        ):
            metrics.contradictions[noise] = text
            run.warn_once([text])

    def evaluation(self, place: Place) -> Evaluation:
        with keeping(lambda: self.partial(INTERRUPTED), place):
            return self.fed(place, self._spent)

    def _spent(self, measurement: Measurement) -> Evaluation:
        self.first_draws(measurement, calls := measurement.plan())
        if measurement.run.unscored:
            return self.partial(None)
        self.spend(measurement, calls)
        return self.result(measurement)

    def _line(self, run: Run, calls: int | None) -> tqdm:
        total = calls and calls * len(self.settings.simulations) // run.runtime.world_size
        hidden = not self.progress_bar or bool(run.runtime.rank)
        return tqdm_line(self.settings.prefix, total, disable=hidden)

    def first_draws(self, measurement: Measurement, calls: int | None) -> None:
        rows = len(next(iter(measurement.noises.values())).selection.order)
        with self._line(measurement.run, min(2 * rows, calls or 2 * rows)) as line:
            show_figures(measurement.run, line)
            measurement.first_draws(calls, line.update)

    def spend(
        self, measurement: Measurement, calls: int | None, beside: Measurement | None = None
    ) -> None:
        run, models = measurement.run, 1 if beside is None else 2
        own = next(iter(measurement.noises.values()))
        left = calls and models * (calls if run.policy.reaches_every_row else own.left or 0)
        total, each = left and left * len(measurement.noises), run.first_seen.seconds_a_call
        each /= run.runtime.world_size
        answers = self._answers(run, run.runtime)
        texts = [f"{name}: {answer_text(x)}" for name, x in answers.items() if x.rows]
        if texts and (total or CALLS_AN_INPUT * len(own.selection.panel)) * each > _WORTH_SAYING:
            first = f"{self.settings.prefix}, from one draw a row. {'. '.join(texts)}."
            if not run.runtime.rank:
                rank_zero_info(f"{first} {announce_rest(total, each)}")
        with self._line(run, left) as line:
            line.set_postfix_str("".join(texts[-1:]), refresh=False)
            measurement.spend(calls, line.update, beside)

    def _answers(self, run: Run, runtime: Runtime | None) -> dict[str, FirstAnswer]:
        assert run.plain_pass is not None
        noises = self.settings.simulations
        return {name: run.plain_pass.answer(name, runtime, not run.unscored) for name in noises}

    @property
    def _time(self) -> Time:
        return own_step.loop_of(self.model) or "validate", 0, 0

    def result(self, measurement: Measurement) -> Evaluation:
        run = measurement.run
        return self._made(Evaluation, measurement.results(self._time), run, run.runtime)

    def _made(
        self, kind: type[E], results: dict[str, Result], run: Run, runtime: Runtime | None
    ) -> E:
        made = kind._of(results, run.description, self.columns, self.metrics)
        made._first = self._answers(run, runtime)
        made._multiples = {
            name: (noise_text(each.noise.noise), each.noise.factor)
            for name, each in self.settings.simulations.items()
            if isinstance(each.noise, Multiple)
        }
        return made

    def partial(self, reason: str | None) -> PartialEvaluation:
        """What there is so far. Without a `reason`, that is the plain pass with no score."""
        (measurement,) = self.measurements
        run, results = measurement.run, {}
        for name, own in measurement.noises.items() if reason else ():
            # The interruption may have come before the panel, or in the middle of its records.
            with suppress(Exception):
                results[name] = result_of(own, self._time, {})
        made = self._made(PartialEvaluation, results, run, None if reason else run.runtime)
        made.reason = reason or f"{UNSCORED} {run.unscored}"
        faults = {k: x for own in measurement.noises.values() for k, x in own.faults.items()}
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
