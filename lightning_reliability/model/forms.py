"""Give a model its inputs in its own precision, and on its own device.

Rows and noise stay as they are up to the model's door, so any two models meet the same draws.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_reliability.model.memory import is_out_of_memory
from lightning_reliability.model.modules import device_of, module_of
from lightning_reliability.tensors.trees import cloned, leaves, map_leaves

# A function does not show its precision, so it is offered these in turn.
_PRECISIONS = (torch.float32, torch.float64, torch.float16, torch.bfloat16)


def weight_dtypes(model: Any) -> list[torch.dtype]:
    """Return the precisions of a model's weights, the first layer's first. A function has none."""
    module = module_of(model)
    if module is None:
        return []
    dtypes = dict.fromkeys(weights.dtype for weights in module.parameters())
    return [dtype for dtype in dtypes if dtype in _PRECISIONS]


def dtypes_in(tree: Any) -> set[torch.dtype]:
    """Return the precisions of a tree's floating-point tensors."""
    return {tensor.dtype for tensor in leaves(tree).values() if tensor.dtype in _PRECISIONS}


def in_precision(tree: Any, dtype: torch.dtype | None) -> Any:
    """Return a tree with its floating-point tensors in `dtype`, or with None as it is."""
    if dtype is None:
        return tree
    return _with_floats_changed(tree, lambda tensor: tensor.to(dtype))


def widened(tree: Any, dtype: torch.dtype | None) -> Any:
    """Return a tree whose floating-point tensors are at least as precise as `dtype`."""
    if dtype is None or dtypes_in(tree) <= {dtype, torch.float64}:
        return tree
    return _with_floats_changed(
        tree, lambda tensor: tensor.to(torch.promote_types(tensor.dtype, dtype))
    )


def _with_floats_changed(tree: Any, change: Callable[[Tensor], Tensor]) -> Any:
    def changed(_: str, leaf: Any) -> Any:
        return change(leaf) if isinstance(leaf, Tensor) and leaf.dtype in _PRECISIONS else leaf

    return map_leaves(tree, changed)


def on_device(tree: Any, device: torch.device | None, on_host: Collection[str] = ()) -> Any:
    """Return a tree on the `device`, or with None as it is. Gradients flow back through the move.

    Args:
        on_host: The names of the tensors that belong on the CPU, whatever the device.
    """
    if device is None or device_of_data(tree) == device:
        return tree

    def moved(name: str, leaf: Any) -> Any:
        if not isinstance(leaf, Tensor):
            return leaf
        return leaf.cpu() if name in on_host else leaf.to(device)

    return map_leaves(tree, moved)


def device_of_data(tree: Any) -> torch.device:
    """Return the accelerator that any of a tree's tensors is on, or else the CPU."""
    for tensor in leaves(tree).values():
        if not tensor.is_cpu:
            return tensor.device
    return torch.device("cpu")


class Form(NamedTuple):
    """The device and the precision in which a model takes its inputs. None leaves either as is."""

    device: torch.device | None = None
    dtype: torch.dtype | None = None

    def given_to(self, inputs: Any) -> Any:
        # The cast comes first, since Apple's GPUs have no float64.
        return on_device(in_precision(inputs, self.dtype), self.device)


class Entrance:
    """Finds on a model's first call in which form it takes its inputs, and then keeps to that.

    The inputs are first offered as they are, since a model that casts them itself may need all
    their digits until then.

    Args:
        devices: Those to try, in this order. None stands for wherever the inputs are.

    Attributes:
        form: The form that has worked, or None before any has.
    """

    def __init__(self, model: Any, devices: Sequence[torch.device | None] = (None,)) -> None:
        self.form: Form | None = None
        self._devices = devices
        self._weight_dtypes = weight_dtypes(model)

    @classmethod
    def of_a_surrogate(cls, model: Any, likely_devices: Sequence[torch.device] = ()) -> Entrance:
        """Return the entrance of a model that may be on another device than the inputs are."""
        if weight_dtypes(model):
            return cls(model, [device_of(module_of(model))])
        return cls(model, [None, *likely_devices, torch.device("cpu")])

    def call(self, function: Callable[[Any], Any], inputs: Any) -> Any:
        """Return what `function`, which runs the model, gives for the inputs in its form."""
        if self.form is not None:
            return function(self.form.given_to(inputs))
        forms = self.forms_to_try(inputs)
        errors = []
        for form in forms:
            try:
                # An attempt that fails may already have changed its inputs in place.
                outputs = function(form.given_to(inputs if form is forms[-1] else cloned(inputs)))
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                errors.append(error)
            else:
                self.form = form
                return outputs
        # Only in the model's own precision does the error show what else is wrong.
        raise errors[-1] if self._weight_dtypes else errors[0]

    def forms_to_try(self, inputs: Any) -> list[Form]:
        """Return the distinct forms that the inputs could take, starting with their own."""
        present = dtypes_in(inputs)
        likely = self._weight_dtypes if self._weight_dtypes else _PRECISIONS
        dtypes = [None, *(dtype for dtype in likely if present - {dtype})]
        here = device_of_data(inputs)
        devices = dict.fromkeys(None if device == here else device for device in self._devices)
        return [Form(device, dtype) for device in devices for dtype in dtypes]
