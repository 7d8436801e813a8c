"""`evaluate`: one measurement of a trained model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

from torchmetrics import Metric

from lightning_reliability.engine.inputs.budget import is_share
from lightning_reliability.engine.settings import Settings
from lightning_reliability.evaluation.hardware import Hardware
from lightning_reliability.evaluation.job import Job
from lightning_reliability.evaluation.result import Evaluation
from lightning_reliability.model.modules import device_of, module_of
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.state.safeguards import BORROWING
from lightning_reliability.monitor.callback import MONITOR_ONLY_ARGUMENTS
from lightning_reliability.noise.base import Noise


def evaluate(
    model: Any,
    data: Any,
    noise: Noise | list[Noise] | dict[str, Noise],
    *,
    devices: int | list[int] | str | None = None,
    accelerator: str | None = None,
    precision: Any = None,
    progress_bar: bool = True,
    surrogate: Callable[..., Any] | None = None,
    metrics: Mapping[str, Metric] | None = None,
    **options: Any,
) -> Evaluation:
    """Measure how often noise makes a trained model fail on a data set.

    The model and the process are left as they were found, also after an error or Ctrl-C. On one
    device, the `KeyboardInterrupt` has what was measured so far as its `result`.

    Args:
        model: Any module, method or function of a batch, or a fitted estimator or pipeline of
            scikit-learn. A `LightningModule` is measured through its own validation or test
            step, if it has one.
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
        metrics: Torchmetrics by name. Copies of them get the outputs and the targets, without
            noise and under it. If no score fits the outputs, the result has these alone.
        options: Those of `ReliabilityMonitor`, of which `every_n_epochs` and
            `save_counterexamples` are ignored. By default every row gets a plain draw, and the
            rest of the work has the cap that it has in `fit`.

    Returns:
        The figures, the weakest inputs, the report and the gate. It holds no part of the model.
    """
    settings = settings_of(noise, {**options, "surrogate": surrogate, "metrics": metrics})
    hardware = Hardware(device_of(module_of(model)), devices, accelerator, precision)
    with Guard(BORROWING, None, hardware.home):
        (job,) = Job.for_each_model([model], data, settings, progress_bar)
        return hardware.run(job.evaluation)


def settings_of(noise: Any, options: dict[str, Any]) -> Settings:
    """Check the options of an evaluation. Those that only a monitor uses are left out."""
    known = [field.name for field in fields(Settings) if field.init]
    if unknown := options.keys() - {*known, *MONITOR_ONLY_ARGUMENTS}:
        raise TypeError(f"There is no option {min(unknown)!r}. The options are {known[1:]}.")
    if is_share(options.get("budget")) and options["budget"] < 1:
        raise ValueError(
            "An evaluation has no training to take a share of. Give `budget` in calls."
        )
    return Settings(noise, **{name: option for name, option in options.items() if name in known})
