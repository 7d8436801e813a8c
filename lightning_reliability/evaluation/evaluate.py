"""`evaluate`: one measurement of a trained model."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, fields
from typing import Any, TypeVar

import torch

from lightning_reliability.engine.inputs.budget import SKETCH_SHARE, Occasion, is_share
from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.run import Run
from lightning_reliability.engine.settings import Settings
from lightning_reliability.evaluation import own_step, plain
from lightning_reliability.evaluation.data import as_loaders, column_names
from lightning_reliability.evaluation.hardware import Hardware, Place
from lightning_reliability.evaluation.own_metrics import OwnMetrics, contradiction
from lightning_reliability.evaluation.result import Evaluation
from lightning_reliability.evaluation.untouched import home_of, left_as_found
from lightning_reliability.model.evaluation import module_of
from lightning_reliability.monitor.callback import OWN_ARGUMENTS, ReliabilityMonitor
from lightning_reliability.monitor.logs.progress import tqdm_line
from lightning_reliability.noise.base import Noise
from lightning_reliability.tensors.generators import generators_rewinder

T = TypeVar("T")
# An `Evaluation` that release 0.3 pickled names this class.
_CappedMonitor = ReliabilityMonitor


def evaluate(
    model: Callable[..., Any],
    data: Any,
    noise: Noise | list[Noise] | dict[str, Noise],
    *,
    devices: int | list[int] | str | None = None,
    accelerator: str | None = None,
    precision: Any = None,
    progress_bar: bool = True,
    surrogate: Callable[..., Any] | None = None,
    **options: Any,
) -> Evaluation:
    """Measure how often noise makes a trained model fail on a data set.

    The model and the process are left as they were found, also after an error or Ctrl-C.

    Args:
        model: Any module, method or function of a batch. A `LightningModule` is measured through
            its own validation or test step, if it has one.
        data: A loader, a `Dataset`, a list of batches, a `LightningDataModule`, or a tuple `(x, y)`
            of tensors, arrays or a data frame. A list or dict of loaders gives a group for each.
        noise: One noise model, or a list or a mapping of names to several.
        devices: As in `Trainer`. By default the model stays where it is. Several devices get a
            process each, so the model, the data and the options must pickle.
        accelerator: As in `Trainer`. By default that of the model, or with `devices` the best.
        precision: As in `Trainer`.
        progress_bar: Whether long work shows one.
        surrogate: A similar model whose gradients guide the search, such as the original of an
            export. It is called as a plain model is, and only `model` says what fails.
        options: Those of `ReliabilityMonitor`. By default every row gets a plain draw, and the
            rest of the work has the cap that it has in `fit`.

    Returns:
        The figures, the weakest inputs, the report and the gate. It holds no part of the model.
    """
    job = Job.of(model, data, settings_of(noise, {**options, "surrogate": surrogate}), progress_bar)
    module = module_of(model)
    hardware = Hardware(home_of(module), devices, accelerator, precision)
    with left_as_found(None, hardware.home):
        return hardware.run(job.evaluation)


def settings_of(noise: Any, options: dict[str, Any]) -> Settings:
    known = [each.name for each in fields(Settings) if each.init]
    if unknown := options.keys() - {*known, *OWN_ARGUMENTS}:
        raise TypeError(f"There is no option {min(unknown)!r}. The options are {known[1:]}.")
    if is_share(options.get("budget")):
        raise ValueError(
            "An evaluation has no training to take a share of. Give `budget` in calls."
        )
    return Settings(noise, **{name: each for name, each in options.items() if name in known})


@dataclass(frozen=True)
class Job:
    """What each process needs to measure one model."""

    model: Any
    data: Any
    settings: Settings
    progress_bar: bool
    columns: list[str] | None
    metrics: OwnMetrics = field(default_factory=OwnMetrics)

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
        if not (settled or own_rule or run.contradiction) and (
            text := contradiction(metrics.under(noise), measurement.summaries[noise])
        ):
            metrics.contradictions[noise] = text
            run.warn_once([text])

    def evaluation(self, place: Place) -> Evaluation:
        return self.fed(place, self._spent)

    def _spent(self, measurement: Measurement) -> Evaluation:
        self.spend(measurement, measurement.plan())
        return self.result(measurement)

    def spend(
        self, measurement: Measurement, calls: int | None, beside: Measurement | None = None
    ) -> None:
        runtime, models = measurement.run.runtime, 1 if beside is None else 2
        total = calls and calls * models * len(self.settings.simulations) // runtime.world_size
        hidden = not self.progress_bar or bool(runtime.rank)
        with tqdm_line(self.settings.prefix, total, disable=hidden) as line:
            measurement.spend(calls, line.update, beside)

    def result(self, measurement: Measurement) -> Evaluation:
        results = measurement.results((own_step.loop_of(self.model) or "validate", 0, 0))
        return Evaluation._of(results, measurement.run.description, self.columns, self.metrics)
