"""The safeguards that a `Guard` can apply, and at the end the usual lists of them.

A safeguard named `keep_...` saves some state, to be put back when the guard ends. Most others
change how the model runs until then. The order of a list matters, since it is undone in reverse.
"""

from __future__ import annotations

import sys
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from lightning_reliability.errors import warn
from lightning_reliability.model.managed import ManagedModel
from lightning_reliability.model.state import settings
from lightning_reliability.model.state.contents import Scope
from lightning_reliability.model.state.guard import Guard
from lightning_reliability.model.traits import Remedy, as_on_the_fast_path
from lightning_reliability.tensors.generators import global_generators_kept

# The attributes that a trainer, a change of device or a validation sets on modules and metrics.
_BOOKKEEPING = (
    "_trainer",
    "_current_fx_name",
    "_metric_attributes",
    "_device",
    "_dtype",
    "_update_count",
    "_computed",
)

# How torch runs


def leave_inference_mode(guard: Guard) -> None:
    guard.enter(torch.inference_mode(False))


def record_no_gradients(guard: Guard) -> None:
    guard.enter(torch.no_grad())


def leave_autocast(guard: Guard) -> None:
    if torch.amp.is_autocast_available(guard.device.type):
        guard.enter(torch.autocast(guard.device.type, enabled=False))


def forget_cast_weights(guard: Guard) -> None:
    """Empty autocast's cache at the end. Weights cast without a gradient must not be trained."""
    guard.at_the_end(torch.clear_autocast_cache)


def expect_many_batch_sizes(guard: Guard) -> None:
    """Keep torch from compiling the model anew, and timing its convolutions, for each size."""
    if "torch._dynamo" in sys.modules:
        guard.enter(torch.compiler.set_stance("force_eager"))
    if guard.device.type == "cuda":
        # `cudnn.flags` would also reset the TF32 settings.
        guard.set(torch.backends.cudnn, "benchmark", False)


def allow_backward_under_fabric(guard: Guard) -> None:
    """Pass for Fabric's own backward pass, as its wrapper demands. Ours reaches no parameter."""
    for name in ("lightning.fabric.wrappers", "lightning_fabric.wrappers"):
        if hasattr(sys.modules.get(name), "_in_fabric_backward"):
            guard.set(sys.modules[name], "_in_fabric_backward", True)


def allow_backward_through_recurrent_layers(guard: Guard) -> None:
    """Run recurrent layers without cuDNN, which has no backward pass for them in eval mode."""
    if any(isinstance(layer, nn.RNNBase) for layer in guard.layers):
        guard.enter(Remedy.WITHOUT_CUDNN.applied())


def match_the_fast_path(guard: Guard) -> None:
    """Make a transformer's encoder give with gradients what it gives without them."""
    for layer in guard.layers:
        if isinstance(layer, nn.TransformerEncoder):
            guard.enter(layer.register_forward_hook(as_on_the_fast_path, with_kwargs=True))


# The process


def keep_generators(guard: Guard) -> None:
    """Save the global random generators."""
    guard.enter(global_generators_kept(guard.device))


def keep_environment(guard: Guard) -> None:
    guard.keep([settings.environment()])


def keep_current_device(guard: Guard) -> None:
    if guard.device.type == "cuda":
        guard.keep([settings.Setting(torch.cuda.current_device, torch.cuda.set_device)])


# Modes


def keep_modes(guard: Guard) -> None:
    guard.keep([settings.modes(guard.layers)])


def call_train_again(guard: Guard) -> None:
    """Call `train` at the end, if the module was in training mode and has left it.

    Some modules fill caches or merge weights in `eval`, and undo that only in `train`.
    """
    module = guard.module
    if module is not None and module.training:
        guard.at_the_end(partial(_return_to_training, module))


def _return_to_training(module: nn.Module) -> None:
    if not module.training:
        module.train()


def clear_training_flags(guard: Guard) -> None:
    """Enter eval mode without calling `eval`, whose work would be done and undone every batch."""
    keep_modes(guard)
    for layer in guard.layers:
        if layer.training:
            layer.training = False


def enter_eval_mode(guard: Guard) -> None:
    """Put the model in eval mode. The layers of a `ManagedModel` stay in the modes they are in."""
    module = guard.module
    if module is None or isinstance(module, ManagedModel):
        return
    if module.training:
        keep_modes(guard)
        # Some modules fill caches in `train`, or keep dropout on, so it is called, not imitated.
        guard.at_the_end(module.train)
        module.eval()
        return
    if any(layer.training and isinstance(layer, _DropoutNd | _BatchNorm) for layer in guard.layers):
        warn(
            "The model is in eval mode, but a dropout or BatchNorm layer in it is not. It is "
            "switched off for the estimate. To keep it on, pass `lambda x: model(x)`; to silence "
            "this, call `model.eval()`."
        )
    clear_training_flags(guard)


def refuse_batch_statistics(guard: Guard) -> None:
    """Make a layer that normalises by its batch raise an error when it is called.

    The error waits for that call, since the model may never use the layer.
    """
    if guard.module is None:
        return

    def refuse(name: str, *_: Any) -> None:
        raise ValueError(
            f"The layer {name!r} normalises by the statistics of its batch, so an input's "
            "output depends on its neighbours and has no failure probability of its own. Use "
            "BatchNorm with running statistics in eval mode, or GroupNorm or LayerNorm."
        )

    for name, layer in guard.module.named_modules():
        if isinstance(layer, _BatchNorm) and (layer.training or layer.running_mean is None):
            guard.enter(layer.register_forward_pre_hook(partial(refuse, name)))


# What the model holds


def keep_what_changes_outputs(guard: Guard) -> None:
    """Save weights, buffers and generators, or as much more as a `ManagedModel` asks for."""
    module = guard.module
    guard.keep_contents(module.scope if isinstance(module, ManagedModel) else Scope.OUTPUTS)


def keep_containers(guard: Guard) -> None:
    """Save weights, buffers and generators, and what the model's lists and dicts hold."""
    guard.keep_contents(Scope.CONTAINERS)


def keep_attributes(guard: Guard) -> None:
    """Save all that the model holds, down to the attributes of its helper objects."""
    guard.keep_contents(Scope.ATTRIBUTES)


def keep_bookkeeping(guard: Guard) -> None:
    """Save the attributes that Lightning and torchmetrics set for their own use."""
    for layer in guard.layers:
        for name in _BOOKKEEPING:
            if name in vars(layer):
                guard.at_the_end(partial(setattr, layer, name, getattr(layer, name)))


def keep_precision_and_gradients(guard: Guard) -> None:
    """Set the weights' gradients aside, and undo any move or conversion of them at the end."""
    if guard.module is None:
        return
    for weight in guard.module.parameters():
        if not nn.parameter.is_lazy(weight):
            guard.at_the_end(partial(_restore_weight, weight, weight.data, weight.grad))
            weight.grad = None


def _restore_weight(weight: Tensor, data: Tensor, gradient: Tensor | None) -> None:
    if (weight.dtype, weight.device) != (data.dtype, data.device):
        weight.data = data
    weight.grad = gradient


# The usual lists

# To measure, the model runs as at validation, but with gradients available, at any batch size, and
# outside autocast.
MEASURING = (
    leave_inference_mode,
    record_no_gradients,
    leave_autocast,
    expect_many_batch_sizes,
    allow_backward_under_fabric,
    enter_eval_mode,
    refuse_batch_statistics,
    match_the_fast_path,
    keep_generators,
    keep_what_changes_outputs,
)

# A whole `evaluate` borrows the model. It may move it, convert it, and have a trainer validate it.
BORROWING = (
    leave_inference_mode,
    keep_environment,
    keep_current_device,
    keep_modes,
    keep_bookkeeping,
    keep_precision_and_gradients,
    keep_generators,
    keep_containers,
    call_train_again,
)

# The user's step or hook is run again. It may count its batches, keep things and draw numbers.
REPEATING = (keep_generators, keep_attributes)

# Tilting makes one more pass before a training step. Saving what the model holds would cost more
# than that pass.
TILTING = (
    leave_inference_mode,
    record_no_gradients,
    forget_cast_weights,
    clear_training_flags,
    allow_backward_through_recurrent_layers,
)
