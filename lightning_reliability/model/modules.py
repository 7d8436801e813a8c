"""Find the module behind a model, and where it lives."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import nn


def module_of(model: Any) -> nn.Module | None:
    """Return the module itself, or that of a bound method such as `module.predict`, or None."""
    while isinstance(model, partial):
        model = model.func
    owner = getattr(model, "__self__", model)
    return owner if isinstance(owner, nn.Module) else None


def any_is_sharded(layers: Iterable[nn.Module]) -> bool:
    """Return whether `fully_shard` frees and refills any layer's parameters at every pass."""
    return any(hasattr(layer, "reshard") for layer in layers)


def device_of(module: nn.Module | None) -> torch.device:
    """Return the device of the module's first tensor, or else the CPU."""
    if module is not None:
        for tensor in chain(module.parameters(), module.buffers()):
            return tensor.device
    return torch.device("cpu")
