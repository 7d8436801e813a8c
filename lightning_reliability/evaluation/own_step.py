"""Feed a measurement from a `LightningModule`'s own step, which a trainer runs with its hooks."""

from __future__ import annotations

import signal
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
from lightning_reliability.evaluation.hardware import Place, accelerator_of, quietly
from lightning_reliability.model.patching import patched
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
    model: Any,
    data: Any,
    measurement: Measurement,
    place: Place,
    progress_bar: bool,
    announces: bool,
    then: Callable[[], None],
) -> None:
    """`then` is called after the last batch, while the hooks still have the model set up."""
    old = isinstance(model, pytorch_lightning.LightningModule)
    namespace: Any = pytorch_lightning if old else lightning.pytorch
    accelerator, devices = accelerator_of(place.runtime.device)
    with ExitStack() as stack:
        with quietly():
            trainer = namespace.Trainer(
                callbacks=[_Feeder(measurement, place, announces, then)],
                accelerator=accelerator,
                devices=devices,
                precision=place.plugin and place.plugin.precision,
                plugins=[(OldEnvironment if old else LightningEnvironment)()],
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=progress_bar and not place.runtime.rank,
                default_root_dir=stack.enter_context(tempfile.TemporaryDirectory()),
            )
        stack.enter_context(_without_signals(trainer))
        if access.is_a(data, "LightningDataModule"):
            stack.enter_context(patched(data, "trainer", data.trainer))
        stack.enter_context(warnings.catch_warnings())
        for message in _IGNORED:
            warnings.filterwarnings("ignore", message)
        getattr(trainer, str(loop_of(model)))(model, data, verbose=False)


@contextmanager
def _without_signals(trainer: Any) -> Iterator[None]:
    """A trainer would take over SIGTERM. On Ctrl-C it would exit, and ignore the next one."""
    trainer._signal_connector.register_signal_handlers = lambda: None
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            signal.signal(signal.SIGINT, handler)
            raise stop.__context__ from None
        raise


class _Feeder(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    def __init__(
        self, measurement: Measurement, place: Place, announces: bool, then: Callable[[], None]
    ) -> None:
        self._announces = announces
        self._measurement, self._place, self._then = measurement, place, [then]

    def on_validation_epoch_start(self, trainer: Any, pl_module: Any) -> None:
        self._follower = Followers(trainer, self._measurement, self._place.owns, self._announces)

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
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
        self._follower.after_step(batch_idx)
        if access.evaluation_loop(trainer).batch_progress.is_last_batch:
            self.on_validation_epoch_end(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: Any, pl_module: Any) -> None:
        if self._then:
            self._then.pop()()

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_start = on_validation_batch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end
