"""Repeat a call that the step made, on other rows: directly, or by replaying the step."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_reliability.monitor.step.trace import Call, Trace
from lightning_reliability.monitor.trainer_access import patched
from lightning_reliability.tensors.trees import mapped

Parts = dict[str, Tensor]
Caller = Callable[[Parts], Any]


class _Returned(BaseException):
    """Leaves the step with the network's output. The step's own `except` clauses let it pass."""


def direct(call: Call) -> Caller | None:
    """The same module on the same arguments, if those were the batch's own tensors."""
    names = {path: name for path, name in call.unchanged.items() if name is not None}
    if len(names) < len(call.unchanged):
        return None
    module, template = call.module, _emptied(call.arguments)

    def caller(parts: Parts) -> Any:
        args, kwargs = mapped(
            template, lambda path, leaf: parts[names[path]] if path in names else leaf
        )
        return module(*args, **kwargs)

    return caller


def replay(
    module: nn.Module, step_name: str, trace: Trace, call: Call, arguments: tuple[Any, ...]
) -> Caller:
    """The step itself, as far as the call and no further."""
    count, names = len(next(iter(trace.parts.values()))), set(trace.parts)
    template = mapped(trace.batch, lambda name, leaf: leaf[:0].clone() if name in names else leaf)
    # Without its decorators, since `no_grad` is the usual one.
    step, network, repeat = (
        inspect.unwrap(getattr(type(module), step_name)),
        call.module,
        call.repeat,
    )

    earlier = {trace.calls[number].module for number in call.origin.calls} - {module}

    def caller(parts: Parts) -> Any:
        rows = len(next(iter(parts.values())))

        def filled(name: str, leaf: Any) -> Any:
            if name in names:
                return parts[name]
            beside = isinstance(leaf, list | tuple) and len(leaf) == count
            return type(leaf)([leaf[0]] * rows) if beside else leaf  # Such as file names.

        try:
            with _unobserved(module), _stopping(network, repeat, network is module, earlier):
                step(module, mapped(template, filled), *arguments)
        except _Returned as returned:
            return returned.args[0]
        raise ValueError(f"`{step_name}` did not call the network as it did before.")

    return caller


def _emptied(tree: Any) -> Any:
    return mapped(tree, lambda _, leaf: leaf.new_empty(0) if isinstance(leaf, Tensor) else leaf)


@contextmanager
def _stopping(
    network: nn.Module, repeat: int, is_root: bool, earlier: set[nn.Module]
) -> Iterator[None]:
    """Stop after the network's call. It and the `earlier` layers that feed it give gradients."""
    gradients, forward, entered, left = torch.is_grad_enabled(), network.forward, 0, 0

    def restore_gradients(*_: Any) -> None:
        torch.set_grad_enabled(gradients)  # The step may have turned them off.

    def enter(*_: Any) -> None:
        nonlocal entered
        entered += 1
        restore_gradients()

    def leave(_: nn.Module, __: Any, output: Any) -> None:
        nonlocal left
        left += 1
        if left > repeat:
            raise _Returned(output)

    def unhooked(*args: Any, **kwargs: Any) -> Any:
        """For `self.forward(x)`. After `self(x)` the hooks stop, once those of others have run."""
        if entered > left:
            return forward(*args, **kwargs)
        enter()
        output = forward(*args, **kwargs)
        leave(network, args, output)
        return output

    with ExitStack() as stack:
        stack.enter_context(torch.set_grad_enabled(gradients))
        stack.enter_context(nn.Module.register_forward_pre_hook(network, enter, prepend=True))
        stack.enter_context(nn.Module.register_forward_hook(network, leave))
        for layer in earlier:
            stack.enter_context(nn.Module.register_forward_pre_hook(layer, restore_gradients))
        if is_root:
            stack.enter_context(patched(network, "forward", unhooked))
        yield


@contextmanager
def _unobserved(module: nn.Module) -> Iterator[None]:
    """Whatever the step logs, counts or collects before it reaches the network is discarded."""

    def nothing(*_: Any, **__: Any) -> None:
        return None

    state = vars(module)
    numbers = {name: value for name, value in state.items() if type(value) in (int, float)}
    lengths = [(value, len(value)) for value in state.values() if type(value) is list]
    with ExitStack() as stack:
        for name in ("log", "log_dict", "print"):
            stack.enter_context(patched(module, name, nothing))
        for metric in (each for each in module.modules() if isinstance(each, Metric)):
            stack.enter_context(patched(metric, "update", nothing))
            stack.enter_context(patched(metric, "forward", nothing))
        try:
            yield
        finally:
            state.update(numbers)
            for collected, length in lengths:
                del collected[length:]
