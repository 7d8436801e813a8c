"""Keep loggers, other ranks and optimisers from noticing a step that we run again.

    self.log("acc", accuracy, sync_dist=True)
    everyone = self.all_gather(logits)

In a replay, the first line would log the accuracy of our noisy inputs. The second would wait for
ever, since the other ranks are not in the same replay. The safeguards here put stand-ins in the
place of all such calls, for as long as their `Guard` lasts.
"""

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
from lightning_reliability.tensors.trees import map_leaves


def _do_nothing(*_: Any, **__: Any) -> None:
    return None


def muting(
    step: WatchedStep, poses_as_sanity_check: bool, log: Callable[..., Any] = _do_nothing
) -> list[Safeguard]:
    """Return the safeguards that mute one run of the step.

    Args:
        poses_as_sanity_check: Whether `trainer.sanity_checking` is true meanwhile, by which steps
            often guard their side effects.
        log: It stands in for `self.log`.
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
    step: WatchedStep, poses_as_sanity_check: bool, log: Callable[..., Any] = _do_nothing
) -> list[Safeguard]:
    """Return the safeguards that mute a run of the whole step, and restore all that it changes."""
    return [step.reach.keep, *REPEATING, *muting(step, poses_as_sanity_check, log)]


# Logs


def _redirect_logs(log: Callable[..., Any], guard: Guard) -> None:
    """Send `self.log` and `self.log_dict` to `log`, and silence `self.print`."""

    def log_dict(dictionary: Any, *_: Any, **__: Any) -> None:
        for name, value in dictionary.items():
            log(name, value)

    guard.enter(patched(guard.module, "log", log))
    guard.enter(patched(guard.module, "log_dict", log_dict))
    guard.enter(patched(guard.module, "print", _do_nothing))


def _mute_loggers(guard: Guard) -> None:
    """Make `self.logger` a dummy, while `trainer.log_dir` stays the real loggers' folder."""
    trainer = getattr(guard.module, "_trainer", None)
    if trainer is None or not trainer.loggers:
        return
    real_loggers = trainer._loggers
    read_log_dir = type(trainer).log_dir.fget

    def log_dir(instance: Any) -> Any:
        with patched(instance, "_loggers", real_loggers):
            return read_log_dir(instance)

    guard.enter(patched(trainer, "_loggers", [DummyLogger()]))
    guard.enter(patched_class(type(trainer), "log_dir", property(log_dir)))


def _pose_as_sanity_check(guard: Guard) -> None:
    trainer = getattr(guard.module, "_trainer", None)
    if trainer is not None:
        guard.enter(patched_class(type(trainer), "sanity_checking", True))


# Optimisers


class _Idle:
    """Stands in for an optimiser or a scheduler. Each of its methods does nothing."""

    def __getattr__(self, name: str) -> Callable[..., None]:
        return _do_nothing


def _idle_stand_ins(count: int, *_: Any, **__: Any) -> _Idle | list[_Idle] | None:
    """Return so many stand-ins, in the form in which Lightning returns its schedulers."""
    if count == 0:
        return None
    if count == 1:
        return _Idle()
    return [_Idle() for _ in range(count)]


def _idle_the_optimizers(guard: Guard) -> None:
    """Keep a step under manual optimisation from training on our inputs."""
    module: Any = guard.module
    for name in ("manual_backward", "clip_gradients", "toggle_optimizer", "untoggle_optimizer"):
        guard.enter(patched(module, name, _do_nothing))
    optimizers = partial(_idle_stand_ins, len(module.trainer.optimizers))
    schedulers = partial(_idle_stand_ins, len(module.trainer.lr_scheduler_configs))
    guard.enter(patched(module, "optimizers", optimizers))
    guard.enter(patched(module, "lr_schedulers", schedulers))


# Other ranks. Each stand-in sends nothing, and acts as if every rank had this one's values.


def _mute_all_gather(guard: Guard) -> None:
    """Replace only the module's `all_gather`."""
    guard.enter(patched(guard.module, "all_gather", _module_all_gather))


def _mute_collectives(guard: Guard) -> None:
    """Replace every collective of `torch.distributed`."""
    distributed = torch.distributed
    if not (distributed.is_available() and distributed.is_initialized()):
        return
    # Every collective ends in one of these methods, however it was imported.
    for name, stand_in in _COLLECTIVES.items():
        if hasattr(distributed.ProcessGroup, name):
            guard.enter(patched_class(distributed.ProcessGroup, name, stand_in))
    # This one would allocate by a size that was never sent. Its code is swapped, and not its name,
    # since it may have been imported by that.
    guard.set(inspect.unwrap(distributed.broadcast_object_list), "__code__", _do_nothing.__code__)


def _module_all_gather(data: Any, *_: Any, **__: Any) -> Any:
    world_size = torch.distributed.get_world_size()
    return map_leaves(data, lambda _, leaf: torch.stack([torch.as_tensor(leaf)] * world_size))


class _FinishedWork:
    """Stands in for the handle that a collective returns."""

    wait = _do_nothing


def _skip(*_: Any, **__: Any) -> _FinishedWork:
    return _FinishedWork()


def _reduce(group: Any, tensors: list[Tensor], options: Any = None) -> _FinishedWork:
    if options is None or options.reduceOp == torch.distributed.ReduceOp.SUM:
        for tensor in tensors:
            tensor.data.mul_(group.size())
    return _FinishedWork()


def _gather(
    group: Any, outputs: list[list[Tensor]], inputs: list[Tensor], *_: Any
) -> _FinishedWork:
    for copies, tensor in zip(outputs, inputs, strict=False):
        for copy in copies:
            copy.data.copy_(tensor)
    return _FinishedWork()


def _gather_into_one(group: Any, output: Tensor, tensor: Tensor, *_: Any) -> _FinishedWork:
    output.data.view(group.size(), -1).copy_(tensor.reshape(1, -1))
    return _FinishedWork()


def _refuse(*_: Any, **__: Any) -> None:
    raise RuntimeError(
        "the step exchanges values with single other ranks, which cannot be repeated on one rank"
    )


# The stand-in for each method of `ProcessGroup`. Some names exist only in some versions of torch.
_COLLECTIVES: dict[str, Callable[..., Any]] = {
    "barrier": _skip,
    "broadcast": _skip,
    "monitored_barrier": _skip,
    "allreduce": _reduce,
    "allreduce_coalesced": _reduce,
    "reduce": _reduce,
    "allgather": _gather,
    "gather": _gather,
    "_allgather_base": _gather_into_one,
    "all_gather_single": _gather_into_one,
    "send": _refuse,
    "recv": _refuse,
    "recv_anysource": _refuse,
    "scatter": _refuse,
    "alltoall": _refuse,
    "alltoall_base": _refuse,
    "all_to_all_single": _refuse,
    "reduce_scatter": _refuse,
    "_reduce_scatter_base": _refuse,
    "reduce_scatter_single": _refuse,
}
