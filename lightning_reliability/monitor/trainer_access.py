"""Access to a trainer's internals, in either of Lightning's two namespaces."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

from lightning_reliability.engine.runtime import TorchRuntime
from lightning_reliability.model.state.guard import patched

_OTHER_SHARDING = ("FSDPStrategy", "XLAFSDPStrategy", "DeepSpeedStrategy")


def is_a(instance: object, *class_names: str) -> bool:
    """`isinstance` by name, since each namespace has its own copy of every class."""
    return any(cls.__name__ in class_names for cls in type(instance).__mro__)


def refuse_unsupported_strategy(trainer: Any) -> None:
    name = type(trainer.strategy).__name__
    remedy = "Use DDP, or call `failure_probability` on a saved checkpoint."
    if is_a(trainer.strategy, *_OTHER_SHARDING):
        raise RuntimeError(
            f"ReliabilityMonitor cannot run under {name}: of the ways to run a sharded model, it "
            "can keep the ranks in step only under ModelParallelStrategy with `fully_shard`. "
            "Use that or DDP, or call `failure_probability` on a saved checkpoint."
        )
    if is_a(trainer.strategy, "XLAStrategy", "SingleDeviceXLAStrategy"):
        raise RuntimeError(
            f"ReliabilityMonitor cannot run under {name}: its batches change shape at every step, "
            f"and each shape would be compiled anew. {remedy}"
        )


def is_sharded(trainer: Any) -> bool:
    return is_a(trainer.strategy, *_OTHER_SHARDING, "ModelParallelStrategy")


def leave_inference_mode(trainer: Any, stack: ExitStack) -> None:
    """`fully_shard` would make its buffers as inference tensors, which no gradient can pass."""
    if is_a(trainer.strategy, "ModelParallelStrategy"):
        for loop in (trainer.validate_loop, trainer.test_loop):
            stack.enter_context(patched(loop, "inference_mode", False))


def sharded_units(trainer: Any, module: Any) -> list[Any]:
    """The layers that `fully_shard` was applied to. Any other sharding is refused."""
    if not is_a(trainer.strategy, "ModelParallelStrategy") or trainer.world_size == 1:
        return []
    units = [each for each in module.modules() if is_a(each, "FSDPModule")]
    mesh = trainer.strategy.device_mesh
    if mesh["tensor_parallel"].size() > 1 or not all(
        hasattr(each, "reset_iter_state") for each in units
    ):
        raise RuntimeError(
            "ReliabilityMonitor runs under ModelParallelStrategy only with `fully_shard` alone "
            "(tensor_parallel_size=1), and a torch whose FSDP modules have `reset_iter_state`. "
            "Otherwise call `failure_probability` on a saved checkpoint."
        )
    return units


def is_compiled(module: Any) -> bool:
    whole = getattr(module, "_compiler_ctx", None) is not None
    return whole or any(
        is_a(each, "OptimizedModule", "ScriptModule") or each._compiled_call_impl is not None
        for each in module.modules()
    )


def evaluation_loop(trainer: Any) -> Any:
    if trainer.testing:
        return trainer.test_loop
    return trainer.fit_loop.epoch_loop.val_loop if is_fitting(trainer) else trainer.validate_loop


def is_fitting(trainer: Any) -> bool:
    return bool(trainer.state.fn == "fit")


def resumes_midway(trainer: Any) -> bool:
    """Whether the loop that is starting will run only the batches that a checkpoint had left."""
    return bool(evaluation_loop(trainer).batch_progress.current.ready)


def is_tuning(trainer: Any) -> bool:
    return any(is_a(each, "LearningRateFinder", "BatchSizeFinder") for each in trainer.callbacks)


def runtime_of(trainer: Any) -> TorchRuntime:
    device, precision = trainer.strategy.root_device, trainer.precision_plugin.forward_context
    return TorchRuntime(device, trainer.global_rank, trainer.world_size, precision)


def log_directory(trainer: Any) -> str:
    """This run's own folder. `trainer.log_dir` would wait for the other ranks."""
    folders = (getattr(logger, "log_dir", None) for logger in trainer.loggers)
    if folder := next((folder for folder in folders if folder), None):
        return str(folder)
    for logger in trainer.loggers:
        getattr(logger, "experiment", None)  # Some loggers have no version until their run starts.
        if (version := logger.version) not in (None, ""):
            # Where Lightning puts the run's checkpoints.
            version = version if isinstance(version, str) else f"version_{version}"
            return f"{logger.save_dir or trainer.default_root_dir}/{logger.name}/{version}"
    return str(trainer.default_root_dir)


def logged_step(trainer: Any) -> int:
    """The step at which Lightning has just logged the validation's scalars."""
    step = trainer.logged_metrics.get("step")
    return int(trainer.fit_loop.epoch_loop._batches_that_stepped if step is None else step)


def around_next_step(
    trainer: Any, watch: Callable[[tuple[Any, ...]], AbstractContextManager[Any]]
) -> None:
    """Run the coming validation or test step, and only that, inside `watch(its arguments)`."""
    stack, name = ExitStack(), step_name(trainer)
    step = getattr(trainer.strategy, name)

    def watched(*arguments: Any) -> Any:
        stack.close()
        with watch(arguments):
            return step(*arguments)

    stack.enter_context(patched(trainer.strategy, name, watched))


def step_name(trainer: Any) -> str:
    return "test_step" if trainer.testing else "validation_step"


@contextmanager
def stopping_paused(
    trainer: Any, stems: Collection[str], stale: Callable[[], bool]
) -> Iterator[None]:
    """Let `EarlyStopping` skip its checks of a monitor's key while that has not been renewed."""
    with ExitStack() as stack:
        for callback in trainer.early_stopping_callbacks:
            if callback.monitor.rpartition("/")[0] in stems:
                check = partial(_unless, stale, callback._run_early_stopping_check)
                stack.enter_context(patched(callback, "_run_early_stopping_check", check))
        yield


def _unless(stale: Callable[[], bool], check: Callable[[Any], None], trainer: Any) -> None:
    if not stale():
        check(trainer)
