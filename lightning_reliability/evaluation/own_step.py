"""Feed a measurement from a `LightningModule`'s own step, which a trainer runs with its hooks."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import lightning.pytorch
import pytorch_lightning
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning_fabric.plugins.environments import LightningEnvironment as OldEnvironment

from lightning_reliability.engine.measurement import Measurement
from lightning_reliability.engine.run import Run
from lightning_reliability.evaluation.hardware import Place, accelerator_of, quietly
from lightning_reliability.evaluation.own_metrics import noisy_step
from lightning_reliability.model.state.guard import patched
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.monitor.following import Followers

# They concern a trainer that the user has not seen.
_IGNORED = (
    ".*does not have many workers",
    ".*GPU available but not used",
    ".*LeafSpec",
    ".*has shuffling enabled",
)


def loop_of(model: Any) -> str | None:
    """The trainer's method that runs the model's own step, if it has one."""
    if access.is_a(model, "LightningModule"):
        for method, step in (("validate", "validation_step"), ("test", "test_step")):
            if not getattr(model, step).__qualname__.startswith("LightningModule."):
                return method
    return None


def feed(
    data: Any,
    measurement: Measurement,
    place: Place,
    progress_bar: bool,
    announces: bool,
    then: Callable[[], None],
) -> tuple[dict[str, float], dict[str, str]]:
    """`then` is called after the last batch, while the hooks still have the model set up.

    Returns:
        What the module logged, and of that the keys which may hide a rule, each with its hook.
    """
    feeder = _Feeder(measurement, place, announces, then)
    logged = _validated(measurement.run.model, data, feeder, place, progress_bar)
    return logged, feeder.logged_by_hooks


def logged_under(
    noise: str, model: Any, data: Any, run: Run, place: Place, progress_bar: bool
) -> dict[str, float]:
    """What the module logs in one more validation, of noisy batches."""
    return _validated(model, data, _NoisyBatches(run, noise), place, progress_bar)


def _validated(
    model: Any, data: Any, callback: Any, place: Place, progress_bar: bool
) -> dict[str, float]:
    old = isinstance(model, pytorch_lightning.LightningModule)
    namespace: Any = pytorch_lightning if old else lightning.pytorch
    accelerator, devices = accelerator_of(place.runtime.device)
    # Rich's bar, the default where it is installed, breaks that of a trainer which is running.
    bars = (
        [namespace.callbacks.TQDMProgressBar()] if progress_bar and not place.runtime.rank else []
    )
    with ExitStack() as stack:
        with quietly():
            trainer = namespace.Trainer(
                callbacks=[callback, *bars],
                accelerator=accelerator,
                devices=devices,
                precision=place.plugin and place.plugin.precision,
                plugins=[(OldEnvironment if old else LightningEnvironment)()],
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=bool(bars),
                default_root_dir=stack.enter_context(tempfile.TemporaryDirectory()),
            )
        stack.enter_context(_without_signals(trainer))
        if access.is_a(data, "LightningDataModule"):
            stack.enter_context(patched(data, "trainer", data.trainer))
        stack.enter_context(warnings.catch_warnings())
        for message in _IGNORED:
            warnings.filterwarnings("ignore", message)
        getattr(trainer, str(loop_of(model)))(model, data, verbose=False)
    logged = trainer.callback_metrics.items()
    return {key: float(value) for key, value in logged if value.numel() == 1}


class _InterruptedError(Exception):
    """Carries a Ctrl-C past the trainer, which tears down as after any other error."""


@contextmanager
def _without_signals(trainer: Any) -> Iterator[None]:
    """A trainer would take over SIGTERM. On Ctrl-C it would ignore the next one, and exit.

    It never gets to see the Ctrl-C, since its versions exit in different ways. One calls the
    builtin `exit`, which a notebook lacks or redefines.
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


class _Feeder(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    def __init__(
        self, measurement: Measurement, place: Place, announces: bool, then: Callable[[], None]
    ) -> None:
        self.logged_by_hooks: dict[str, str] = {}
        self._follower: Followers | None = None
        self._announces = announces
        self._measurement, self._place, self._then = measurement, place, [then]

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._follower = Followers(
            trainer, self._measurement, self._place.owns, self._announces, every_loader=True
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
        if access.evaluation_loop(trainer).batch_progress.is_last_batch:
            self.on_validation_epoch_end(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        assert self._follower is not None
        self._follower.after_the_last_step()
        if self._then:
            self._then.pop()()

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
    """A loader that is not measured passes as it is, since the step may need it clean."""

    def __init__(self, run: Run, noise: str) -> None:
        self._run, self._noise = run, noise

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        run, name, stack = self._run, access.step_name(trainer), ExitStack()
        # Combined loaders give one batch for all.
        combined = access.evaluation_loop(trainer)._combined_loader._mode != "sequential"
        source = next(iter(run.calls)) if combined else dataloader_idx
        if source not in run.calls or not run.calls[source].kind.holds(batch):
            return
        step = getattr(trainer.strategy, name)

        def noisy(batch: Any, *others: Any) -> Any:
            def on_part(part: Any, rows: int) -> Any:
                trainer._results.batch_size = rows
                return step(part, *others)

            stack.close()
            return noisy_step(run, self._noise, source, batch_idx, batch, on_part)

        stack.enter_context(patched(trainer.strategy, name, noisy))

    on_test_batch_start = on_validation_batch_start
