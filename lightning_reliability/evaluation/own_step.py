"""Feed a measurement from a `LightningModule`'s own step, which a trainer runs with its hooks."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import lightning.pytorch
import pytorch_lightning
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning_fabric.plugins.environments import LightningEnvironment as OldEnvironment

from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.run import Run
from lightning_reliability.evaluation.hardware import Place, accelerator_of, without_info_logs
from lightning_reliability.evaluation.own_metrics import noisy_step
from lightning_reliability.evaluation.step_precision import StepPrecision
from lightning_reliability.model.state.guard import patched
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.monitor.following import LoopFollower
from lightning_reliability.monitor.loaders import is_sequential
from lightning_reliability.monitor.samplers import recording

T = TypeVar("T")
# These warnings concern a trainer that the user has not seen.
_IGNORED_WARNINGS = (
    ".*does not have many workers",
    ".*GPU available but not used",
    ".*LeafSpec",
    ".*has shuffling enabled",
)


@dataclass(frozen=True)
class OwnValidation(Generic[T]):
    """What came of a module's own validation, which fed a measurement.

    Attributes:
        result: What `measure` returned. It is None if there was no batch, since a trainer then
            skips its loop and so never calls it.
        logged: The values that the module logged, by key.
        logged_by_hooks: The keys that may hide another rule of failure, each with its hook.
    """

    result: T | None
    logged: dict[str, float]
    logged_by_hooks: dict[str, str]


def trainer_method_of(model: Any) -> str | None:
    """Return the name of the trainer's method that runs the model's own step, if it has one."""
    if access.is_a(model, "LightningModule"):
        for method, step in (("validate", "validation_step"), ("test", "test_step")):
            if not getattr(model, step).__qualname__.startswith("LightningModule."):
                return method
    return None


def feed_and_measure(
    data: Any,
    measurement: Measurement,
    place: Place,
    measure: Callable[[], T],
    *,
    progress_bar: bool,
    announces: bool,
) -> OwnValidation[T]:
    """Validate the module, and offer the rows of every batch to the measurement.

    Args:
        measure: It is called after the last batch, while the hooks still have the model set up.
        announces: Whether to say what will be measured, once that is known.
    """
    feeder = _Feeder(measurement, place, measure, announces=announces)
    logged = _validate(measurement.run, data, feeder, place, progress_bar=progress_bar)
    # The ranks decide by these values what to do next, and a hook may log on rank 0 alone.
    logged = place.runtime.gather(logged)[0]
    return OwnValidation(feeder.result, logged, feeder.logged_by_hooks)


def logged_under_noise(
    noise: str, data: Any, run: Run, place: Place, progress_bar: bool
) -> dict[str, float]:
    """Validate the module once more, on noisy batches, and return what it logs."""
    return _validate(run, data, _NoisyBatches(run, noise), place, progress_bar=progress_bar)


def _validate(
    run: Run, data: Any, callback: Any, place: Place, *, progress_bar: bool
) -> dict[str, float]:
    """Run the module's own loop in a trainer of ours, and return the single values that it logs."""
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        with without_info_logs():
            trainer = _new_trainer(run, callback, place, folder, progress_bar=progress_bar)
        trainer.strategy.process_dataloader = recording
        stack.enter_context(_without_signals(trainer))
        if access.is_a(data, "LightningDataModule"):
            # The data module gets the user's trainer back afterwards.
            stack.enter_context(patched(data, "trainer", data.trainer))
        stack.enter_context(warnings.catch_warnings())
        for message in _IGNORED_WARNINGS:
            warnings.filterwarnings("ignore", message)
        run_the_loop = getattr(trainer, str(trainer_method_of(run.model)))
        run_the_loop(run.model, data, verbose=False)
    logged = trainer.callback_metrics
    return {key: float(value) for key, value in logged.items() if value.numel() == 1}


def _new_trainer(run: Run, callback: Any, place: Place, folder: str, *, progress_bar: bool) -> Any:
    """Return a trainer of the model's own namespace, for one device, that leaves no files."""
    namespace: Any = lightning.pytorch
    environment: Any = LightningEnvironment
    if isinstance(run.model, pytorch_lightning.LightningModule):
        namespace = pytorch_lightning
        environment = OldEnvironment

    callbacks = [callback, StepPrecision(place.runtime, run.step_cast)]
    shows_a_bar = progress_bar and place.runtime.rank == 0
    if shows_a_bar:
        # Rich's bar, the default where it is installed, breaks that of a trainer which is running.
        callbacks.append(namespace.callbacks.TQDMProgressBar())
    accelerator, devices = accelerator_of(place.runtime.device)
    return namespace.Trainer(
        callbacks=callbacks,
        accelerator=accelerator,
        devices=devices,
        precision=None if place.plugin is None else place.plugin.precision,
        plugins=[environment()],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=bool(shows_a_bar),
        default_root_dir=folder,
    )


class _InterruptedError(Exception):
    """Carries a Ctrl-C past the trainer, which tears down as after any other error."""


@contextmanager
def _without_signals(trainer: Any) -> Iterator[None]:
    """Keep the trainer from taking over SIGTERM, and from seeing a Ctrl-C.

    On Ctrl-C it would ignore the next one, and exit. Its versions do that in different ways, and
    one calls the builtin `exit`, which a notebook lacks or redefines.
    """
    trainer._signal_connector.register_signal_handlers = lambda: None
    run = trainer._run

    def interruptible(*args: Any, **kwargs: Any) -> Any:
        try:
            return run(*args, **kwargs)
        except KeyboardInterrupt as stop:
            raise _InterruptedError(stop) from None

    try:
        with patched(trainer, "_run", interruptible):
            yield
    except _InterruptedError as error:
        raise error.args[0] from None


class _Feeder(lightning.pytorch.Callback, pytorch_lightning.Callback, Generic[T]):  # type: ignore[misc]
    """The callback that follows the loop, and calls `measure` once after its last batch."""

    def __init__(
        self, measurement: Measurement, place: Place, measure: Callable[[], T], *, announces: bool
    ) -> None:
        self.result: T | None = None
        self.logged_by_hooks: dict[str, str] = {}
        self._measurement = measurement
        self._place = place
        self._measure = measure
        self._announces = announces
        self._follower: LoopFollower | None = None
        self._has_measured = False

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._follower = LoopFollower(
            trainer,
            self._measurement,
            owns=self._place.owns,
            announces=self._announces,
            every_loader=True,
        )

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        assert self._follower is not None
        self._follower.before_step(batch, batch_idx, dataloader_idx)

    def on_validation_batch_end(
        self,
        trainer: Any,
        pl_module: Any,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        assert self._follower is not None
        self._follower.after_step(batch_idx)
        if access.is_last_batch(trainer):
            self.on_validation_epoch_end(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        assert self._follower is not None
        self._follower.after_the_last_step()
        if not self._has_measured:
            self._has_measured = True
            self.result = self._measure()

    def on_validation_end(self, trainer: Any, pl_module: Any) -> None:
        assert self._follower is not None
        self.logged_by_hooks = self._follower.logged_by_hooks()

    def on_exception(self, trainer: Any, pl_module: Any, exception: BaseException) -> None:
        if self._follower is not None:
            self._follower.close()

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_start = on_validation_batch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end
    on_test_end = on_validation_end


class _NoisyBatches(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """The callback that gives the step a noisy copy of each batch.

    A loader that is not measured passes as it is, since the step may need it clean.
    """

    def __init__(self, run: Run, noise: str) -> None:
        self._run = run
        self._noise = noise

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        call_by_loader = self._run.call_by_loader
        loader = dataloader_idx
        if not is_sequential(access.evaluation_loop(trainer)._combined_loader):
            # These loaders give one batch for all, and only one of them is measured.
            loader = next(iter(call_by_loader))
        if loader not in call_by_loader or not call_by_loader[loader].kind.holds(batch):
            return

        def under_noise(step: Callable[..., Any], batch: Any, *others: Any) -> Any:
            def step_on_part(part: Any, rows: int) -> Any:
                trainer._results.batch_size = rows
                return step(part, *others)

            return noisy_step(self._run, self._noise, loader, batch_idx, batch, step_on_part)

        access.replace_next_step(trainer, under_noise)

    on_test_batch_start = on_validation_batch_start
