"""Access to a trainer's internals, in either of Lightning's two namespaces."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from typing import Any

from lightning_reliability.engine.runtime import TorchRuntime
from lightning_reliability.model.state.guard import patched

# The ranks of these strategies cannot be kept in step.
_UNSUPPORTED_SHARDING = ("FSDPStrategy", "XLAFSDPStrategy", "DeepSpeedStrategy")


def is_a(instance: object, *class_names: str) -> bool:
    """Do `isinstance` by name, since each namespace has its own copy of every class."""
    return any(cls.__name__ in class_names for cls in type(instance).__mro__)


def refuse_unsupported_strategy(trainer: Any) -> None:
    name = type(trainer.strategy).__name__
    if is_a(trainer.strategy, *_UNSUPPORTED_SHARDING):
        raise RuntimeError(
            f"ReliabilityMonitor cannot run under {name}: of the ways to run a sharded model, it "
            "can keep the ranks in step only under ModelParallelStrategy with `fully_shard`. "
            "Use that or DDP, or call `failure_probability` on a saved checkpoint."
        )
    if is_a(trainer.strategy, "XLAStrategy", "SingleDeviceXLAStrategy"):
        raise RuntimeError(
            f"ReliabilityMonitor cannot run under {name}: its batches change shape at every step, "
            "and each shape would be compiled anew. Use DDP, or call `failure_probability` on a "
            "saved checkpoint."
        )


def is_sharded(trainer: Any) -> bool:
    return is_a(trainer.strategy, *_UNSUPPORTED_SHARDING, "ModelParallelStrategy")


@contextmanager
def outside_inference_mode(trainer: Any) -> Iterator[None]:
    """Keep the `validate` and `test` of a sharded model out of inference mode.

    `fully_shard` would make its buffers as inference tensors, which no gradient can pass.
    """
    with ExitStack() as stack:
        if is_a(trainer.strategy, "ModelParallelStrategy"):
            for loop in (trainer.validate_loop, trainer.test_loop):
                stack.enter_context(patched(loop, "inference_mode", False))
        yield


def sharded_units(trainer: Any, module: Any) -> list[Any]:
    """Return the layers that `fully_shard` was applied to. Any other sharding is refused."""
    if not is_a(trainer.strategy, "ModelParallelStrategy") or trainer.world_size == 1:
        return []
    units = [layer for layer in module.modules() if is_a(layer, "FSDPModule")]
    is_tensor_parallel = trainer.strategy.device_mesh["tensor_parallel"].size() > 1
    if is_tensor_parallel or not all(hasattr(unit, "reset_iter_state") for unit in units):
        raise RuntimeError(
            "ReliabilityMonitor runs under ModelParallelStrategy only with `fully_shard` alone "
            "(tensor_parallel_size=1), and a torch whose FSDP modules have `reset_iter_state`. "
            "Otherwise call `failure_probability` on a saved checkpoint."
        )
    return units


def is_compiled(module: Any) -> bool:
    """Say whether the module or any of its layers has been compiled or scripted."""
    if getattr(module, "_compiler_ctx", None) is not None:
        return True
    return any(
        is_a(layer, "OptimizedModule", "ScriptModule") or layer._compiled_call_impl is not None
        for layer in module.modules()
    )


def evaluation_loop(trainer: Any) -> Any:
    """Return the validation or test loop that is running."""
    if trainer.testing:
        return trainer.test_loop
    return trainer.fit_loop.epoch_loop.val_loop if is_fitting(trainer) else trainer.validate_loop


def is_fitting(trainer: Any) -> bool:
    return bool(trainer.state.fn == "fit")


def is_last_batch(trainer: Any) -> bool:
    """Say whether the validation or test loop is at its last batch."""
    return bool(evaluation_loop(trainer).batch_progress.is_last_batch)


def resumes_midway(trainer: Any) -> bool:
    """Say whether the loop that is starting runs only the batches that a checkpoint had left."""
    return bool(evaluation_loop(trainer).batch_progress.current.ready)


def is_tuning(trainer: Any) -> bool:
    """Say whether the trainer is searching for a learning rate or a batch size."""
    finders = ("LearningRateFinder", "BatchSizeFinder")
    return any(is_a(callback, *finders) for callback in trainer.callbacks)


def runtime_of(trainer: Any) -> TorchRuntime:
    """Return what the engine needs to know of the trainer's device, ranks and precision."""
    return TorchRuntime(
        device=trainer.strategy.root_device,
        rank=trainer.global_rank,
        world_size=trainer.world_size,
        forward_context=trainer.precision_plugin.forward_context,
    )


def log_directory(trainer: Any) -> str:
    """Return this run's own folder. `trainer.log_dir` would wait for the other ranks."""
    for logger in trainer.loggers:
        folder = getattr(logger, "log_dir", None)
        if folder:
            return str(folder)
    for logger in trainer.loggers:
        getattr(logger, "experiment", None)  # Some loggers have no version until their run starts.
        version = logger.version
        if version not in (None, ""):
            # This is where Lightning puts the run's checkpoints.
            root = logger.save_dir or trainer.default_root_dir
            version_folder = version if isinstance(version, str) else f"version_{version}"
            return f"{root}/{logger.name}/{version_folder}"
    return str(trainer.default_root_dir)


def logged_step(trainer: Any) -> int:
    """Return the step at which Lightning has just logged the validation's scalars."""
    step = trainer.logged_metrics.get("step")
    return int(trainer.fit_loop.epoch_loop._batches_that_stepped if step is None else step)


def step_name(trainer: Any) -> str:
    """Return the name of the step that the running validation or test loop calls."""
    return "test_step" if trainer.testing else "validation_step"


def replace_next_step(trainer: Any, replacement: Callable[..., Any]) -> None:
    """Call `replacement(step, *arguments)` in place of the coming step, and only of that one."""
    name = step_name(trainer)
    step = getattr(trainer.strategy, name)
    patch = ExitStack()

    def once(*arguments: Any) -> Any:
        patch.close()
        return replacement(step, *arguments)

    patch.enter_context(patched(trainer.strategy, name, once))


def around_next_step(
    trainer: Any, watch: Callable[[tuple[Any, ...]], AbstractContextManager[Any]]
) -> None:
    """Run the coming validation or test step, and only that, inside `watch(its arguments)`."""

    def watched(step: Callable[..., Any], *arguments: Any) -> Any:
        with watch(arguments):
            return step(*arguments)

    replace_next_step(trainer, watched)


@contextmanager
def stopping_paused(
    trainer: Any, stems: Collection[str], is_stale: Callable[[], bool]
) -> Iterator[None]:
    """Let `EarlyStopping` skip its checks of a monitor's key while that has not been renewed."""
    with ExitStack() as stack:
        for callback in trainer.early_stopping_callbacks:
            if callback.monitor.rpartition("/")[0] in stems:
                check = partial(_check_unless_stale, is_stale, callback._run_early_stopping_check)
                stack.enter_context(patched(callback, "_run_early_stopping_check", check))
        yield


def _check_unless_stale(
    is_stale: Callable[[], bool], check: Callable[[Any], None], trainer: Any
) -> None:
    if not is_stale():
        check(trainer)
