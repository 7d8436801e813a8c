"""Save, seed and restore random generators, of torch, NumPy and Python alike."""

from __future__ import annotations

import inspect
import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

# How far a search for generators goes: a pipeline of pipelines in a closure, but no data set.
_DEEPEST, _MOST_ENTRIES = 10, 100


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


def generators_rewinder(root: Any) -> Callable[[], Any]:
    """What puts the global generators of the CPU back to now, and those that `root` can reach."""
    own = [rewinder(each) for each in (torch.default_generator, *generators_within(root))]
    own += [
        partial(random.setstate, random.getstate()),
        partial(np.random.set_state, np.random.get_state()),
    ]
    return lambda: [each() for each in own if each is not None]


def generators_within(root: Any) -> list[Any]:
    return [each for each in reachable(root) if rewinder(each) is not None]


def reachable(root: Any, deepest: int = _DEEPEST) -> list[Any]:
    """What a callable can reach: through attributes, containers, closures and globals."""
    found, seen, pending = [], set(), [(root, 0)]
    while pending:
        value, depth = pending.pop()
        if id(value) in seen or depth > deepest or isinstance(value, type | ModuleType):
            continue
        seen.add(id(value))
        found.append(value)
        if rewinder(value) is not None:
            continue
        inner = [*getattr(value, "__dict__", {}).values(), getattr(value, "__self__", None)]
        if isinstance(value, list | tuple | dict):
            inner += islice(value.values() if isinstance(value, dict) else value, _MOST_ENTRIES)
        elif isinstance(value, partial):
            inner += [value.func, value.args, value.keywords]
        elif isinstance(value, FunctionType):
            with suppress(ValueError):  # A variable of its closure may be unset.
                variables = inspect.getclosurevars(value)
                inner += [variables.nonlocals, variables.globals, value.__defaults__]
        pending += [(each, depth + 1) for each in inner]
    return found


def reseed(generators: list[Any], seed: int) -> None:
    """Give these and the global generators of the CPU a stream each."""
    words = np.random.SeedSequence(seed).generate_state(3 + len(generators)).tolist()
    random.seed(words[0])
    np.random.seed(words[1])
    torch.default_generator.manual_seed(words[2])
    for generator, word in zip(generators, words[3:], strict=True):
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(word).state
        else:
            getattr(generator, "manual_seed", generator.seed)(word)
