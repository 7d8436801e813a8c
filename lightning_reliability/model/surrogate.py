"""A model's own outputs with the gradients of a similar one: f(x) + g(x) - g(x).detach()."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from lightning_reliability.model.managed import Judged
from lightning_reliability.model.modules import module_of
from lightning_reliability.scores.base import finite_log, output_tensor
from lightning_reliability.tensors.trees import leaves, mapped

# Rounded probabilities sum to one within this.
_ROUNDING = 0.02


def check_surrogate(surrogate: Any, perturb_at: str | None) -> None:
    if surrogate is not None and not callable(surrogate):
        raise TypeError(
            f"`surrogate` must be a module or a function, got a {type(surrogate).__name__}."
        )
    if surrogate is not None and perturb_at is not None:
        raise ValueError(
            "A `surrogate` cannot see noise inside the model. Leave out one of it and `perturb_at`."
        )


def guided(model: Callable[[Any], Any], surrogate: Callable[[Any], Any], inputs: Any) -> Any:
    """The surrogate runs only where a gradient is wanted."""
    if not (torch.is_grad_enabled() and any(x.requires_grad for x in leaves(inputs).values())):
        return model(inputs)
    with torch.no_grad():
        outputs = model(
            mapped(inputs, lambda _, x: x.detach().clone() if isinstance(x, Tensor) else x)
        )
    if isinstance(outputs, Judged):
        return outputs._replace(outputs=_with_gradient(outputs.outputs, surrogate(inputs)))
    return _with_gradient(outputs, surrogate(inputs))


def _with_gradient(outputs: Any, theirs: Any) -> Any:
    theirs = theirs.outputs if isinstance(theirs, Judged) else theirs
    outputs = torch.as_tensor(outputs) if isinstance(outputs, np.ndarray) else outputs
    own, other = output_tensor(outputs), output_tensor(theirs)
    guides = leaves(theirs) if own is None or other is None else {}

    def joined(name: str, leaf: Any) -> Any:
        guide = other if leaf is own and other is not None else guides.get(name)
        if guide is None or not isinstance(leaf, Tensor):
            return leaf
        if guide.numel() != leaf.numel():
            raise ValueError(
                f"the surrogate's outputs are {list(guide.shape)}, "
                f"and the model's {list(leaf.shape)}"
            )
        return _joined(leaf.to(guide.device), guide.reshape(leaf.shape))

    return mapped(outputs, joined)


def _joined(own: Tensor, guide: Tensor) -> Tensor:
    """An export often ends in a softmax that its original lacks, so the two meet as logarithms."""
    own, guide = (x.to(torch.promote_types(x.dtype, torch.float32)) for x in (own, guide))
    if own.ndim != 2 or own.shape[1] < 2:
        return own + (guide - guide.detach())
    ours, theirs = (
        ((x >= 0).all(1) & ((x.sum(1) - 1).abs() < _ROUNDING)).all() for x in (own, guide)
    )
    logs = torch.where(theirs, finite_log(guide), torch.where(ours, guide.log_softmax(1), guide))
    # A masked class is infinite, and has no gradient to give.
    change = (logs - logs.detach()).nan_to_num(0.0)
    return own + change * torch.where(ours, own, 1.0)


class Guided(nn.Module):
    """Both are its layers, so that each runs in eval mode and is left as found."""

    guided = True

    def __init__(self, model: Callable[..., Any], surrogate: Callable[..., Any]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(x for x in map(module_of, (model, surrogate)) if x is not None)
        self.training = self.layers.training = any(each.training for each in self.layers)
        self._calls = [lambda given, f=f: f(*given[0], **given[1]) for f in (model, surrogate)]

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return guided(self._calls[0], self._calls[1], (args, kwargs))
