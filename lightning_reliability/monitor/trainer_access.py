"""What the monitor asks of a trainer, from either of Lightning's two namespaces."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor, nn

from lightning_reliability.model.state import autocast_dtype

T = TypeVar("T")
_SHARDED = {"FSDPStrategy", "XLAFSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy"}


def is_a(instance: object, *class_names: str) -> bool:
    """`isinstance` by name, since each namespace has its own copy of every class."""
    return any(cls.__name__ in class_names for cls in type(instance).__mro__)


def refuse_unsupported_strategy(trainer: Any) -> None:
    name = type(trainer.strategy).__name__
    remedy = "Use DDP, or call `failure_probability` on a saved checkpoint."
    if is_a(trainer.strategy, *_SHARDED):
        raise RuntimeError(
            f"ReliabilityMonitor cannot run under {name}: a sharded model needs every rank in "
            f"every forward pass, but each rank makes as many as its own inputs need. {remedy}"
        )
    if is_a(trainer.strategy, "XLAStrategy", "SingleDeviceXLAStrategy"):
        raise RuntimeError(
            f"ReliabilityMonitor cannot run under {name}: its batches change shape at every step, "
            f"and each shape would be compiled anew. {remedy}"
        )


def evaluation_loop(trainer: Any) -> Any:
    if trainer.testing:
        return trainer.test_loop
    return trainer.fit_loop.epoch_loop.val_loop if is_fitting(trainer) else trainer.validate_loop


def is_fitting(trainer: Any) -> bool:
    return bool(trainer.state.fn == "fit")


def is_tuning(trainer: Any) -> bool:
    return any(is_a(each, "LearningRateFinder", "BatchSizeFinder") for each in trainer.callbacks)


def gather(trainer: Any, value: T) -> list[T]:
    """Every rank's value, in rank order."""
    if trainer.world_size == 1:
        return [value]
    values = [value] * trainer.world_size
    with torch.inference_mode(False):
        torch.distributed.all_gather_object(values, value)
    return values


def log_directory(trainer: Any) -> str:
    """The first logger's folder. `trainer.log_dir` would wait for the other ranks."""
    folders = (getattr(logger, "log_dir", None) for logger in trainer.loggers)
    return str(next((folder for folder in folders if folder), trainer.default_root_dir))


def spare_patience(trainer: Any, prefix: str) -> None:
    """Give back the patience that early stopping will spend on a value that was not renewed."""
    for callback in trainer.early_stopping_callbacks:
        if callback.monitor.startswith(f"{prefix}/"):
            callback.wait_count = max(callback.wait_count - 1, -1)


class ValidatedModel(nn.Module):
    """The module as validation runs it: unwrapped, and at the trainer's precision."""

    def __init__(self, trainer: Any, module: Any, forward: Callable[..., Any] | None) -> None:
        super().__init__()
        if forward is None and type(module).forward.__qualname__ == "LightningModule.forward":
            raise TypeError(
                f"{type(module).__name__} defines no `forward`. Add one, or pass "
                "`forward=lambda module, x: module.network(x)` to the monitor."
            )
        self.module, self.training = module, False
        self._call = module if forward is None else lambda x: forward(module, x)
        self._precision = trainer.precision_plugin.forward_context

    def forward(self, x: Tensor) -> Any:
        with self._precision():
            return self._call(x)

    @contextmanager
    def undisturbed(self) -> Iterator[None]:
        """Leave the global generators and the compiler's caches as training left them."""
        with self._precision():
            dtype = autocast_dtype(self.module.device)
        # Autocast is entered here too, so that the checks know the precision in force.
        mixed = torch.autocast(self.module.device.type, dtype) if dtype else nullcontext()
        # The estimators use many batch sizes, each of which would be compiled anew.
        with isolate_rng(), torch.compiler.set_stance("force_eager"), mixed:
            yield
