"""Copy batches that are held while their source goes on, since it may fill one buffer each time."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import suppress
from typing import Any

from torch import Tensor
from torch.utils.data import DataLoader

from lightning_reliability.evaluation.data import Batches
from lightning_reliability.monitor.trainer_access import is_a
from lightning_reliability.tensors.trees import map_leaves


def safe_to_read_twice(data: Any) -> Any:
    """Return the user's `data` with a list of copied batches in place of each iterator."""
    if isinstance(data, Iterator):
        return list(map(_copied, data))
    # A list among other loaders would be taken for a batch.
    return _for_each_loader(data, _held_if_an_iterator)


def safe_to_read_ahead(loaders: Any) -> Any:
    """Return loaders for a trainer, which reads one batch ahead where it knows no length."""
    return _for_each_loader(loaders, _copying_if_read_ahead)


def _for_each_loader(data: Any, change: Callable[[Any], Any]) -> Any:
    if type(data) is dict:
        return {name: _for_each_loader(part, change) for name, part in data.items()}
    if type(data) in (list, tuple):
        return type(data)(map(change, data))
    return change(data)


def _has_len(source: Any) -> bool:
    # A loader has `__len__`, which raises if its data set has none.
    with suppress(TypeError, NotImplementedError):
        return isinstance(source, Sized) and len(source) >= 0
    return False


def _held_if_an_iterator(source: Any) -> Any:
    if not isinstance(source, Iterator):
        return source
    return Batches(list(map(_copied, source)), is_one_table=False)


def _copying_if_read_ahead(loader: Any) -> Any:
    stacks_into_new_memory = isinstance(loader, DataLoader) and loader.batch_sampler is not None
    if not isinstance(loader, Iterable) or _has_len(loader) or stacks_into_new_memory:
        return loader
    if is_a(loader, "CombinedLoader"):
        return loader
    return map(_copied, loader) if isinstance(loader, Iterator) else _Copying(loader)


class _Copying:
    """A loader that gives a copy of each of another's batches."""

    def __init__(self, loader: Iterable[Any]) -> None:
        self._loader = loader

    def __iter__(self) -> Iterator[Any]:
        return map(_copied, self._loader)


def _copied(batch: Any) -> Any:
    """Return a copy of a batch that shares no tensor, array or list with it."""
    return map_leaves(batch, _copied_leaf)


def _copied_leaf(name: str, leaf: Any) -> Any:
    # A deep copy of a tensor would take along all the data that it is a view of.
    if isinstance(leaf, Tensor):
        return leaf.detach().clone()
    with suppress(Exception):  # What cannot be copied, such as an open file, is no buffer.
        return copy.deepcopy(leaf)
    return leaf
