"""Keep a step that we run again from being heard: by loggers, or by another rank."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning.pytorch.loggers.logger import DummyLogger
from torch import Tensor

from lightning_reliability.model.patching import patched, patched_class
from lightning_reliability.tensors.trees import mapped


def _nothing(*_: Any, **__: Any) -> None:
    return None


@contextmanager
def isolated(
    module: Any, sanity: bool, sharded: bool, log: Callable[..., Any] = _nothing
) -> Iterator[None]:
    """Every other rank seems to have this one's values.

    Args:
        sanity: Whether `trainer.sanity_checking` is true, by which steps guard their side effects.
        sharded: Whether the model's own collectives must pass.
        log: Stands in for `self.log`.
    """

    def log_dict(dictionary: Any, *_: Any, **__: Any) -> None:
        for name, value in dictionary.items():
            log(name, value)

    trainer = getattr(module, "_trainer", None)
    with ExitStack() as stack:
        for name, method in (("log", log), ("log_dict", log_dict), ("print", _nothing)):
            stack.enter_context(patched(module, name, method))
        if trainer is not None and trainer.loggers:
            stack.enter_context(patched(trainer, "_loggers", [DummyLogger()]))
        if trainer is not None and sanity:
            stack.enter_context(patched_class(type(trainer), "sanity_checking", True))
        if sharded:
            stack.enter_context(patched(module, "all_gather", _all_gather))
        elif torch.distributed.is_available() and torch.distributed.is_initialized():
            # Every collective ends in one of these, however it was imported.
            for name, method in _COLLECTIVES.items():
                if hasattr(torch.distributed.ProcessGroup, name):
                    stack.enter_context(patched_class(torch.distributed.ProcessGroup, name, method))
        yield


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
