"""Leave the model and the process as `evaluate` found them, however it ends."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import chain

import torch
from torch import Tensor, nn

from lightning_reliability.model.patching import restore_environment
from lightning_reliability.model.state.guard import ModuleStateGuard, Scope

# What a trainer, a change of device or a validation sets on modules and metrics.
_BOOKKEEPING = (
    "training",
    "_trainer",
    "_current_fx_name",
    "_metric_attributes",
    "_device",
    "_dtype",
    "_update_count",
    "_computed",
)


def home_of(module: nn.Module | None) -> torch.device:
    tensors = () if module is None else chain(module.parameters(), module.buffers())
    return next((each.device for each in tensors), torch.device("cpu"))


@contextmanager
def left_as_found(module: nn.Module | None, device: torch.device) -> Iterator[None]:
    """Inside, the module may be moved to `device`, converted and validated."""
    layers = [] if module is None else list(module.modules())
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.callback(restore_environment, dict(os.environ))
        if device.type == "cuda":
            stack.callback(torch.cuda.set_device, torch.cuda.current_device())
        for layer in layers:
            for name in (
                name for name in _BOOKKEEPING if name == "training" or name in vars(layer)
            ):
                stack.callback(setattr, layer, name, getattr(layer, name))
        for weight in () if module is None else module.parameters():
            if not nn.parameter.is_lazy(weight):
                stack.callback(_restore_weight, weight, weight.data, weight.grad)
                weight.grad = None
        stack.enter_context(closing(ModuleStateGuard(layers, device, Scope.CONTAINERS)))
        if module is not None and module.training:
            # Some modules fill caches or merge weights in `eval`, and undo that only in `train`.
            stack.callback(lambda: module.training or module.train())
        yield


def _restore_weight(weight: Tensor, data: Tensor, gradient: Tensor | None) -> None:
    if (weight.dtype, weight.device) != (data.dtype, data.device):
        weight.data = data
    weight.grad = gradient
