"""Save and restore random generators, of torch, NumPy and Python alike."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch


def rewinder(generator: Any) -> Callable[[], Any] | None:
    """A function that puts `generator` back to its present state; None if it is no generator."""
    if type(generator).__name__ == "Generator" and hasattr(generator, "set_state"):
        return partial(generator.set_state, generator.get_state())
    if isinstance(generator, np.random.RandomState):
        return partial(generator.set_state, generator.get_state())
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if type(generator) is random.Random:
        return partial(generator.setstate, generator.getstate())
    return None


@contextmanager
def global_generators_kept(device: torch.device) -> Iterator[None]:
    """Unlike Lightning's `isolate_rng`, this also restores them after an exception."""
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        stack.enter_context(torch.random.fork_rng([device] if device.type == "cuda" else []))
        if device.type == "mps" and torch.backends.mps.is_available():
            stack.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
        yield
