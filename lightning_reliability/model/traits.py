"""What the checks have found out about a model, and remedies for its missing gradients."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from enum import Enum
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from lightning_reliability.tensors.trees import operands

# Within these tolerances, an encoder's two ways to compute one step differ only by rounding.
_PATHS_RTOL = 1e-2
_PATHS_ATOL = 1e-3


class Remedy(Enum):
    """A context in which a model that would give no gradient may give one."""

    # cuDNN has no backward pass for recurrent layers in eval mode, wherever they are called from.
    WITHOUT_CUDNN = "without cuDNN"
    # Only a last resort, since it also undoes the `detach` of a straight-through estimator.
    THROUGH_NO_GRAD = "through `no_grad` and `detach`"

    def applied(self) -> AbstractContextManager[Any]:
        """Return the context to run the forward pass in."""
        return _without_cudnn() if self is Remedy.WITHOUT_CUDNN else _ThroughNoGrad()


@contextmanager
def _without_cudnn() -> Iterator[None]:
    # `cudnn.flags` would also reset the TF32 settings.
    was_enabled = torch.backends.cudnn.enabled
    torch.backends.cudnn.enabled = False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = was_enabled


class _ThroughNoGrad(TorchFunctionMode):
    """Records each operation on a tensor with a history, even under `no_grad`, and no other."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if kwargs is None:
            kwargs = {}
        if all(tensor.grad_fn is None for tensor in operands(args, kwargs)):
            with torch.no_grad():
                return func(*args, **kwargs)
        if name in ("numpy", "__array__"):
            return func(args[0].detach(), *args[1:], **kwargs)
        is_data = name == "__get__" and getattr(func.__self__, "__name__", "") == "data"
        if name in ("detach", "detach_") or is_data:
            return args[0]
        with torch.inference_mode(False), torch.enable_grad():
            return func(*args, **kwargs)


def as_on_the_fast_path(encoder: nn.Module, args: Any, kwargs: Any, output: Tensor) -> Tensor:
    """Give the padding of an `nn.TransformerEncoder` the values that it has without gradients.

    This is a forward hook. The encoder zeroes its padding only without gradients, so a model that
    pools over the padding would otherwise be two different functions.
    """
    padding = kwargs.get("src_key_padding_mask", args[2] if len(args) > 2 else None)
    if padding is None or not output.requires_grad:
        return output
    with torch.no_grad(), torch._C.DisableTorchFunction():
        fast_output = encoder.forward(*args, **kwargs)
    if fast_output.shape != output.shape:
        return output
    if not encoder.get_submodule("layers.0.self_attn").batch_first:
        return output
    agrees = torch.isclose(fast_output, output, rtol=_PATHS_RTOL, atol=_PATHS_ATOL).all(-1)
    was_zeroed = ~agrees & padding.bool()
    return torch.where(was_zeroed[..., None], fast_output, output)


@dataclass(frozen=True)
class ModelTraits:
    """What the checks have found about how the model is best called.

    Attributes:
        gradient_fault: Why it gives no input gradient, if so.
        remedies: What it needs to give one.
        channels_last: Whether images go to it in that memory format, which is faster on a CPU.
        has_steps: Whether its score is flat between jumps, as a label or a tree's is.
    """

    gradient_fault: str | None = None
    remedies: tuple[Remedy, ...] = ()
    channels_last: bool = False
    has_steps: bool = False
