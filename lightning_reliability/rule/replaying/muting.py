"""The safeguards that keep a step which we run again from being heard, by loggers or by ranks."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.pytorch.loggers.logger import DummyLogger
from torch import Tensor

from lightning_reliability.model.state.guard import Guard, Safeguard, patched, patched_class
from lightning_reliability.model.state.safeguards import REPEATING
from lightning_reliability.rule.watching.watch import WatchedStep
from lightning_reliability.tensors.trees import mapped


def _nothing(*_: Any, **__: Any) -> None:
    return None


def muting(
    step: WatchedStep, poses_as_sanity_check: bool, log: Callable[..., Any] = _nothing
) -> list[Safeguard]:
    """The safeguards for one run of the step.

    Args:
        poses_as_sanity_check: Steps guard their side effects by `trainer.sanity_checking`.
        log: Stands in for `self.log`.
    """
    safeguards: list[Safeguard] = [partial(_redirect_logs, log), _mute_loggers]
    if poses_as_sanity_check:
        safeguards.append(_pose_as_sanity_check)
    # A sharded model's own collectives must pass.
    safeguards.append(_mute_all_gather if step.is_sharded else _mute_collectives)
    if step.name == "training_step":
        safeguards.append(_idle_the_optimizers)
    return safeguards


def leaving_no_trace(
    step: WatchedStep, poses_as_sanity_check: bool, log: Callable[..., Any] = _nothing
) -> list[Safeguard]:
    """As `muting`, for a run of the whole step, which may also write to all that it can reach."""
    return [step.reach.keep, *REPEATING, *muting(step, poses_as_sanity_check, log)]


def _redirect_logs(log: Callable[..., Any], guard: Guard) -> None:
    def log_dict(dictionary: Any, *_: Any, **__: Any) -> None:
        for name, value in dictionary.items():
            log(name, value)

    for name, method in (("log", log), ("log_dict", log_dict), ("print", _nothing)):
        guard.enter(patched(guard.module, name, method))


def _mute_loggers(guard: Guard) -> None:
    trainer = getattr(guard.module, "_trainer", None)
    if trainer is None or not trainer.loggers:
        return
    loggers = trainer._loggers
    read_log_dir = type(trainer).log_dir.fget

    def log_dir(own: Any) -> Any:
        """The folder is that of the real loggers, since the stand-in has none."""
        with patched(own, "_loggers", loggers):
            return read_log_dir(own)

    guard.enter(patched(trainer, "_loggers", [DummyLogger()]))
    guard.enter(patched_class(type(trainer), "log_dir", property(log_dir)))


def _pose_as_sanity_check(guard: Guard) -> None:
    if (trainer := getattr(guard.module, "_trainer", None)) is not None:
        guard.enter(patched_class(type(trainer), "sanity_checking", True))


class _Idle:
    """Stands in for an optimiser or a scheduler, whose every method does nothing."""

    def __getattr__(self, name: str) -> Callable[..., None]:
        return _nothing


def _idle_the_optimizers(guard: Guard) -> None:
    """A step under manual optimisation would otherwise train on our inputs."""
    module: Any = guard.module

    def idle(count: int, *_: Any, **__: Any) -> Any:
        return _Idle() if count == 1 else [_Idle() for _ in range(count)] or None

    for name in ("manual_backward", "clip_gradients", "toggle_optimizer", "untoggle_optimizer"):
        guard.enter(patched(module, name, _nothing))
    trainer = module.trainer
    guard.enter(patched(module, "optimizers", partial(idle, len(trainer.optimizers))))
    guard.enter(patched(module, "lr_schedulers", partial(idle, len(trainer.lr_scheduler_configs))))


def _mute_all_gather(guard: Guard) -> None:
    guard.enter(patched(guard.module, "all_gather", _all_gather))


def _mute_collectives(guard: Guard) -> None:
    """Every other rank seems to have this one's values."""
    distributed = torch.distributed
    if not (distributed.is_available() and distributed.is_initialized()):
        return
    # Every collective ends in one of these, however it was imported.
    for name, method in _COLLECTIVES.items():
        if hasattr(distributed.ProcessGroup, name):
            guard.enter(patched_class(distributed.ProcessGroup, name, method))
    # This one would allocate by a size that was never sent. Its code is swapped, and not its name,
    # since it may have been imported by that.
    guard.set(inspect.unwrap(distributed.broadcast_object_list), "__code__", _nothing.__code__)


def _all_gather(data: Any, *_: Any, **__: Any) -> Any:
    size = torch.distributed.get_world_size()
    return mapped(data, lambda _, x: torch.stack([torch.as_tensor(x)] * size))


class _Done:
    wait = _nothing


def _done(*_: Any, **__: Any) -> _Done:
    return _Done()


def _summed(group: Any, tensors: list[Tensor], options: Any = None) -> _Done:
    if options is None or options.reduceOp == torch.distributed.ReduceOp.SUM:
        for each in tensors:
            each.data.mul_(group.size())
    return _Done()


def _gathered(group: Any, outputs: list[list[Tensor]], inputs: list[Tensor], *_: Any) -> _Done:
    for places, each in zip(outputs, inputs, strict=False):
        for place in places:
            place.data.copy_(each)
    return _Done()


def _gathered_into(group: Any, output: Tensor, own: Tensor, *_: Any) -> _Done:
    output.data.view(group.size(), -1).copy_(own.reshape(1, -1))
    return _Done()


def _refused(*_: Any, **__: Any) -> None:
    raise RuntimeError("the step exchanges values with one other rank, which a replay must not")


_COLLECTIVES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("barrier", "broadcast", "monitored_barrier"), _done),
    **dict.fromkeys(("allreduce", "allreduce_coalesced", "reduce"), _summed),
    **dict.fromkeys(("allgather", "gather"), _gathered),
    **dict.fromkeys(("_allgather_base", "all_gather_single"), _gathered_into),
    **dict.fromkeys(
        ("send", "recv", "recv_anysource", "scatter", "alltoall", "alltoall_base"), _refused
    ),
    **dict.fromkeys(
        ("all_to_all_single", "reduce_scatter", "_reduce_scatter_base", "reduce_scatter_single"),
        _refused,
    ),
}
