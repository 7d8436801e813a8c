"""Run a model as at validation, with gradients available, and leave it exactly as found."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn


@contextmanager
def evaluating(model: Any, device: torch.device) -> Iterator[None]:
    """Eval mode, outside inference mode and autocast, with the global generators set aside."""
    owner = getattr(model, "__self__", model)  # A bound method such as `module.predict`.
    modules = list(owner.modules()) if isinstance(owner, nn.Module) else []
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        devices = [device] if device.type == "cuda" else []
        stack.enter_context(torch.random.fork_rng(devices))
        if device.type == "cuda" and any(isinstance(each, nn.RNNBase) for each in modules):
            # cuDNN has no backward pass for recurrent layers in eval mode.
            stack.enter_context(torch.backends.cudnn.flags(enabled=False))
        for module in modules:
            stack.callback(setattr, module, "training", module.training)
            _replace_inference_tensors(module, stack)
        if modules and owner.training:
            # Some modules fill or clear caches in `train`, so it is called and not just imitated.
            stack.callback(owner.train)
            owner.eval()
        for module in modules:
            module.training = False
        yield


def _replace_inference_tensors(module: nn.Module, stack: ExitStack) -> None:
    """Autograd refuses a tensor made in inference mode, such as a cache. Lend it a copy."""
    tables: tuple[dict[str, Any], ...] = (vars(module), module._buffers, module._parameters)
    for table in tables:
        for name, value in list(table.items()):
            if isinstance(value, Tensor) and value.is_inference():
                stack.callback(table.__setitem__, name, value)
                table[name] = value.clone()


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """The precision of the autocast region that the caller is in, if any."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.get_autocast_dtype(device.type)
    return None
