"""Run a model as at validation, with gradients available, and leave it exactly as found."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from lightning_reliability.errors import warn
from lightning_reliability.model.gradients import as_on_the_fast_path
from lightning_reliability.model.managed import ManagedModel
from lightning_reliability.model.state.guard import ModuleStateGuard, Scope


def module_of(model: Any) -> nn.Module | None:
    """The module itself, or that of a bound method such as `module.predict`."""
    while isinstance(model, partial):
        model = model.func
    owner = getattr(model, "__self__", model)
    return owner if isinstance(owner, nn.Module) else None


@contextmanager
def evaluating(model: Any, device: torch.device) -> Iterator[ModuleStateGuard]:
    """Eval mode, outside inference mode and autocast, with the model's state guarded.

    The layers of a `ManagedModel` stay in the modes that they are in.
    """
    owner = module_of(model)
    modules = [] if owner is None else list(owner.modules())
    with ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if "torch._dynamo" in sys.modules:
            # The estimators use many batch sizes, each of which would be compiled anew.
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        if device.type == "cuda":
            # `cudnn.flags` would also reset the TF32 settings.
            _set(stack, torch.backends.cudnn, "benchmark", False)
        for name in ("lightning.fabric.wrappers", "lightning_fabric.wrappers"):
            # Fabric's wrapper refuses any backward pass but its own. Ours reaches no parameter.
            if hasattr(sys.modules.get(name), "_in_fabric_backward"):
                _set(stack, sys.modules[name], "_in_fabric_backward", True)
        if owner is not None:
            if not isinstance(owner, ManagedModel):
                _enter_eval_mode(owner, modules, stack)
            _refuse_batch_statistics(owner, stack)
        for encoder in (each for each in modules if isinstance(each, nn.TransformerEncoder)):
            hook = encoder.register_forward_hook(as_on_the_fast_path, with_kwargs=True)
            stack.enter_context(hook)
        scope = owner.scope if isinstance(owner, ManagedModel) else Scope.OUTPUTS
        guard = ModuleStateGuard(modules, device, scope)
        stack.callback(guard.close)
        yield guard


def _set(stack: ExitStack, owner: Any, name: str, value: Any) -> None:
    stack.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)


def _enter_eval_mode(owner: nn.Module, modules: list[nn.Module], stack: ExitStack) -> None:
    for module in modules:
        stack.callback(setattr, module, "training", module.training)
    if owner.training:
        # Some modules fill caches in `train`, or keep dropout on, so it is called, not imitated.
        stack.callback(owner.train)
        owner.eval()
        return
    if any(each.training and isinstance(each, _DropoutNd | _BatchNorm) for each in modules):
        warn(
            "The model is in eval mode, but a dropout or BatchNorm layer in it is not. It is "
            "switched off for the estimate. To keep it on, pass `lambda x: model(x)`; to silence "
            "this, call `model.eval()`."
        )
    for module in modules:
        module.training = False


def _refuse_batch_statistics(owner: nn.Module, stack: ExitStack) -> None:
    """Only once such a layer is called, since the model may never use it."""

    def refuse(layer: nn.Module, _: Any) -> None:
        raise ValueError(
            f"The layer {names[layer]!r} normalises by the statistics of its batch, so an input's "
            "output depends on its neighbours and has no failure probability of its own. Use "
            "BatchNorm with running statistics in eval mode, or GroupNorm or LayerNorm."
        )

    names: dict[nn.Module, str] = {
        layer: name
        for name, layer in owner.named_modules()
        if isinstance(layer, _BatchNorm) and (layer.training or layer.running_mean is None)
    }
    for layer in names:
        stack.enter_context(layer.register_forward_pre_hook(refuse))
