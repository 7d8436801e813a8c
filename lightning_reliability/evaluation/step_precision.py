"""Let a module's own step take batches of another precision than its weights have."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import lightning.pytorch
import pytorch_lightning
import torch

from lightning_reliability.engine.inputs.batches import row_tensor_names
from lightning_reliability.engine.runtime import TorchRuntime
from lightning_reliability.engine.settled import StepCast
from lightning_reliability.model.forms import dtypes_in, in_precision, weight_dtypes, widened
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.monitor import trainer_access as access
from lightning_reliability.rule.replaying.muting import leaving_no_trace
from lightning_reliability.rule.watching.watch import WatchedStep
from lightning_reliability.tensors.trees import detached_copy


class StepPrecision(lightning.pytorch.Callback, pytorch_lightning.Callback):  # type: ignore[misc]
    """The callback that widens each batch, and casts it as it enters a step that needs that.

    Rows are taken and noise is added between the two. It changes its trainer for good, so it is
    only for one of ours. It must be the last callback to wrap the step.
    """

    def __init__(self, runtime: TorchRuntime, cast: StepCast) -> None:
        self._runtime = runtime
        self._cast = cast

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        strategy = trainer.strategy
        transfer = strategy.batch_to_device

        def transfer_and_widen(*args: Any, **kwargs: Any) -> Any:
            return widened(transfer(*args, **kwargs), self._runtime.least_dtype)

        def cast_and_run(step: Callable[..., Any], batch: Any, *others: Any) -> Any:
            return step(in_precision(batch, self._cast.dtype), *others)

        strategy.batch_to_device = transfer_and_widen
        strategy.validation_step = partial(cast_and_run, strategy.validation_step)
        strategy.test_step = partial(cast_and_run, strategy.test_step)

    def on_validation_batch_start(
        self, trainer: Any, pl_module: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        def choose_and_run(step: Callable[..., Any], *arguments: Any) -> Any:
            dtype = self._dtype_needed(pl_module, access.step_name(trainer), arguments)
            self._cast.choose(dtype)
            return step(*arguments)

        if batch_idx == 0:
            access.replace_next_step(trainer, choose_and_run)

    on_test_batch_start = on_validation_batch_start

    def _dtype_needed(
        self, module: Any, name: str, arguments: tuple[Any, ...]
    ) -> torch.dtype | None:
        """Return the precision that the batch must be cast to, or None if no cast helps.

        A step that runs on the batch as it is may need all its digits, so it gets no cast.
        """
        present = dtypes_in(arguments[0])
        own_dtypes = weight_dtypes(module) or [torch.get_default_dtype()]
        others = [dtype for dtype in own_dtypes if present - {dtype}]
        if not others:
            return None
        for dtype in (None, *others):
            batch = in_precision(detached_copy(arguments[0]), dtype)
            if self._runs(module, name, (batch, *arguments[1:])):
                return dtype
        return None

    def _runs(self, module: Any, name: str, arguments: tuple[Any, ...]) -> bool:
        """Say whether a muted run of the step, which leaves no trace, ends without an error."""
        batch = arguments[0]
        step = WatchedStep.of(module, name, arguments, row_tensor_names(batch, batch), text=None)
        safeguards = leaving_no_trace(step, poses_as_sanity_check=False)
        try:
            with (
                Guard(safeguards, module, self._runtime.device),
                self._runtime.precision(),
                step.watching(batch, muted=True),
            ):
                getattr(module, name)(*arguments)
        except Exception:
            return False
        return True
