"""Find, save, seed and restore the random generators of torch, NumPy and Python."""

from __future__ import annotations

import inspect
import pickle
import random
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import islice
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import torch

# A search follows this many references in a row, enough for a pipeline of pipelines in a closure.
_DEEPEST = 10
# It looks at this many entries of a container, so that it does not walk through a data set.
_MOST_ENTRIES = 100


def rewinder(generator: Any) -> Callable[[], Any] | None:
    """Return a function that restores the present state of `generator`, or None if it is none."""
    is_torch_generator = type(generator).__name__ == "Generator" and hasattr(generator, "set_state")
    if is_torch_generator or isinstance(generator, np.random.RandomState):
        return partial(generator.set_state, generator.get_state())
    if isinstance(generator, np.random.Generator):
        return partial(setattr, generator.bit_generator, "state", generator.bit_generator.state)
    if type(generator) is random.Random:
        return partial(generator.setstate, generator.getstate())
    return None


@contextmanager
def global_generators_kept(device: torch.device) -> Iterator[None]:
    """Restore the global generators of the CPU and of `device` on leaving.

    Unlike Lightning's `isolate_rng`, this also restores them after an exception.
    """
    with ExitStack() as stack:
        stack.callback(random.setstate, random.getstate())
        stack.callback(np.random.set_state, np.random.get_state())
        stack.enter_context(torch.random.fork_rng([device] if device.type == "cuda" else []))
        if device.type == "mps" and torch.backends.mps.is_available():
            stack.callback(torch.mps.set_rng_state, torch.mps.get_rng_state())
        yield


def generators_rewinder(root: Any) -> Callable[[], Any]:
    """Return a function that puts generators back to their present state.

    It covers the global generators of the CPU, and those that `root` can reach.
    """
    generators = [torch.default_generator, *generators_within(root)]
    rewinders = [rewinder(generator) for generator in generators]
    rewinders.append(partial(random.setstate, random.getstate()))
    rewinders.append(partial(np.random.set_state, np.random.get_state()))

    def rewind_all() -> None:
        for rewind in rewinders:
            if rewind is not None:
                rewind()

    return rewind_all


def generator_states(generators: list[Any], device: torch.device) -> list[bytes]:
    """Return the states of the global generators and of these, in a form that can be compared."""
    states = [random.getstate(), np.random.get_state(), torch.get_rng_state()]
    states += map(_state_of, generators)
    if device.type == "cuda" and torch.cuda.is_initialized():
        states.append(torch.cuda.get_rng_state(device))
    return [
        pickle.dumps(state.tolist() if isinstance(state, torch.Tensor) else state)
        for state in states
    ]


def _state_of(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if type(generator) is random.Random else generator.get_state()


def generators_within(root: Any, deepest: int = _DEEPEST) -> list[Any]:
    """Return the random generators that `root` can reach."""
    return [candidate for candidate in reachable(root, deepest) if rewinder(candidate) is not None]


def reachable(root: Any, deepest: int = _DEEPEST) -> list[Any]:
    """Return `root` and what it reaches through attributes, containers, closures and globals.

    The search passes over classes and Python modules, and does not look inside generators.
    """
    reached = []
    reached_ids = set()
    pending = [(root, 0)]
    while pending:
        current, depth = pending.pop()
        if id(current) in reached_ids or depth > deepest or isinstance(current, type | ModuleType):
            continue
        reached_ids.add(id(current))
        reached.append(current)
        if rewinder(current) is None:
            pending += [(referent, depth + 1) for referent in _referents(current)]
    return reached


def _referents(holder: Any) -> list[Any]:
    """Return the objects that `holder` refers to directly."""
    referents = [*getattr(holder, "__dict__", {}).values(), getattr(holder, "__self__", None)]
    if isinstance(holder, dict):
        referents += islice(holder.values(), _MOST_ENTRIES)
    elif isinstance(holder, list | tuple):
        referents += islice(holder, _MOST_ENTRIES)
    elif isinstance(holder, partial):
        referents += [holder.func, holder.args, holder.keywords]
    elif isinstance(holder, FunctionType):
        with suppress(ValueError):  # A variable of its closure may be unset.
            variables = inspect.getclosurevars(holder)
            referents += [variables.nonlocals, variables.globals, holder.__defaults__]
    return referents


def reseed(generators: list[Any], seed: int) -> None:
    """Seed `generators` and the three global generators of the CPU, each with its own stream."""
    seeds = np.random.SeedSequence(seed).generate_state(3 + len(generators)).tolist()
    python_seed, numpy_seed, torch_seed, *other_seeds = seeds
    random.seed(python_seed)
    np.random.seed(numpy_seed)
    torch.default_generator.manual_seed(torch_seed)
    for generator, generator_seed in zip(generators, other_seeds, strict=True):
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(generator_seed).state
        elif hasattr(generator, "manual_seed"):
            generator.manual_seed(generator_seed)
        else:
            generator.seed(generator_seed)
