"""A model's own outputs with the gradients of a similar one: f(x) + g(x) - g(x).detach()."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_reliability.model.exports import labels_and_probabilities, without_its_list
from lightning_reliability.model.forms import Entrance, device_of_data
from lightning_reliability.model.managed import Judged, without_targets
from lightning_reliability.model.modules import module_of
from lightning_reliability.noise.base import Noise, traits_of
from lightning_reliability.scores.base import finite_log, output_tensor
from lightning_reliability.tensors.trees import detached_copy, leaves, map_leaves

# Rounded probabilities sum to one within this.
_ROUNDING = 0.02


def check_surrogate(surrogate: Any, noise: Noise, perturb_at: str | None) -> None:
    """Refuse a surrogate that cannot be called, or that could not see the noise."""
    if surrogate is not None and not callable(surrogate):
        raise TypeError(
            f"`surrogate` must be a module or a function, got a {type(surrogate).__name__}."
        )
    if surrogate is not None and traits_of(noise).on_prompts:
        raise ValueError("Under `Sampling` no gradient is followed. Leave `surrogate` out.")
    if surrogate is not None and perturb_at is not None:
        raise ValueError(
            "A `surrogate` cannot see noise inside the model. Leave out one of it and `perturb_at`."
        )


def guided(model: Callable[[Any], Any], surrogate: Callable[[Any], Any], inputs: Any) -> Any:
    """Return the model's result with the surrogate's gradient. That runs only if one is wanted."""
    wants_gradient = torch.is_grad_enabled() and any(
        tensor.requires_grad for tensor in leaves(inputs).values()
    )
    if not wants_gradient:
        return model(inputs)
    with torch.no_grad():
        result = model(detached_copy(inputs))
    outputs = without_its_list(without_targets(result))
    if isinstance(outputs, np.ndarray):
        outputs = torch.as_tensor(outputs, device=device_of_data(inputs))
    outputs = _with_gradients(outputs, without_targets(surrogate(inputs)))
    return result._replace(outputs=outputs) if isinstance(result, Judged) else outputs


def _with_gradients(outputs: Any, surrogate_outputs: Any) -> Any:
    """Give each tensor of the outputs the gradient of its counterpart in the surrogate's.

    If both have a main tensor, such as the logits, only those are paired. Else tensors go by name.
    """
    pair = labels_and_probabilities(outputs)
    if pair is not None and output_tensor(surrogate_outputs) is not None:
        return pair.labels, _with_gradients(pair.probabilities, surrogate_outputs)
    guiding_pair = labels_and_probabilities(surrogate_outputs)
    if guiding_pair is not None:
        return _with_gradients(outputs, guiding_pair.probabilities)
    main = output_tensor(outputs)
    main_guide = output_tensor(surrogate_outputs)
    guides = leaves(surrogate_outputs) if main is None or main_guide is None else {}

    def with_its_guide(name: str, leaf: Any) -> Any:
        guide = main_guide if leaf is main and main_guide is not None else guides.get(name)
        if guide is None or not isinstance(leaf, Tensor):
            return leaf
        if guide.numel() != leaf.numel():
            raise ValueError(
                f"the surrogate's outputs are {list(guide.shape)}, "
                f"and the model's {list(leaf.shape)}"
            )
        return _with_gradient_of(leaf, guide.reshape(leaf.shape).to(leaf.device))

    return map_leaves(outputs, with_its_guide)


def _with_gradient_of(values: Tensor, guide: Tensor) -> Tensor:
    """Return the `values` with the gradient of the `guide`.

    An export often ends in a softmax that its original lacks, so the two meet as logarithms.
    """
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    guide = guide.to(torch.promote_types(guide.dtype, torch.float32))
    if values.ndim != 2 or values.shape[1] < 2:
        return values + (guide - guide.detach())
    are_probabilities = _are_probabilities(values)
    logs_of_logits = torch.where(are_probabilities, guide.log_softmax(1), guide)
    logs = torch.where(_are_probabilities(guide), finite_log(guide), logs_of_logits)
    # A masked class is infinite, and has no gradient to give.
    change = (logs - logs.detach()).nan_to_num(0.0)
    return values + change * torch.where(are_probabilities, values, 1.0)


def _are_probabilities(outputs: Tensor) -> Tensor:
    """Return whether every row of [rows, classes] is a distribution, as a tensor on the device."""
    return ((outputs >= 0).all(1) & ((outputs.sum(1) - 1).abs() < _ROUNDING)).all()


class Guided(nn.Module):
    """A model with the gradients of its surrogate.

    Both are its layers, so that each runs in eval mode and is left as found.
    """

    guided = True

    def __init__(self, model: Callable[..., Any], surrogate: Callable[..., Any]) -> None:
        super().__init__()
        modules = (module_of(model), module_of(surrogate))
        self.layers = nn.ModuleList(module for module in modules if module is not None)
        self.training = any(layer.training for layer in self.layers)
        self.layers.training = self.training
        self._call_model = _taking_a_pair(model)
        entrance = Entrance.of_a_surrogate(surrogate)
        self._call_surrogate = partial(entrance.call, _taking_a_pair(surrogate))

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return guided(self._call_model, self._call_surrogate, (args, kwargs))


def _taking_a_pair(function: Callable[..., Any]) -> Callable[[Any], Any]:
    """Return the function as one of a single pair: its arguments by position, and by name."""

    def call(arguments: Any) -> Any:
        args, kwargs = arguments
        return function(*args, **kwargs)

    return call
