"""One loader of an evaluation loop."""

from __future__ import annotations

from abc import ABC, abstractmethod
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

from torch.utils._pytree import tree_leaves
from torch.utils.data import BatchSampler, DistributedSampler, SequentialSampler

from lightning_reliability.engine.inputs.batches import Unpack

T = TypeVar("T")


class InOrder(ABC):
    """A loader of our own, which knows the places of its rows."""

    @abstractmethod
    def index_batches(self) -> Sequence[Sequence[int]]: ...


def views_of(combined: Any, choice: int | str | None, every: bool) -> list[LoaderView]:
    """The loaders to measure: the one that was chosen, or else `every` one or the first."""
    count, structure = len(combined.flattened), combined.iterables
    names: list[Any] = list(range(count))
    if isinstance(structure, Mapping):
        inner = {name: len(tree_leaves(each)) for name, each in structure.items()}
        names = [name if n == 1 else f"{name}/{at}" for name, n in inner.items() for at in range(n)]
        choice = f"{choice}/0" if inner.get(choice, 1) > 1 else choice
    if choice is None:
        places = range(count if every and combined._mode == "sequential" else 1)
    elif isinstance(choice, str) and choice in names:
        places = range(at := names.index(choice), at + 1)
    elif isinstance(choice, int) and 0 <= choice < count:
        places = range(choice, choice + 1)
    else:
        raise ValueError(f"`dataloader={choice!r}` names no loader. Use one of {names}.")
    return [LoaderView(combined, at, names[at]) for at in places]


class LoaderView:
    """One of the loaders of an evaluation loop, and its part of each batch."""

    def __init__(self, combined: Any, position: int, name: Any) -> None:
        self._structure, self._sequential = combined.iterables, combined._mode == "sequential"
        self.position, self.name, self.loader = position, name, combined.flattened[position]

    @cached_property
    def _index_batches(self) -> Sequence[Any]:
        """Replayed on demand: only the validation that chooses the panel needs them."""
        if isinstance(self.loader, InOrder):
            return self.loader.index_batches()
        batches = getattr(self.loader, "batch_sampler", None)
        # Only these can be replayed without touching the global generator.
        replayable = (SequentialSampler, DistributedSampler)
        if type(batches) is BatchSampler and type(batches.sampler) in replayable:
            return [array("q", each) for each in batches]
        return []

    def without_padding(self, batch_idx: int, rows: list[T]) -> list[T]:
        """A distributed sampler repeats a few rows at the end, so that all ranks have as many."""
        batches = getattr(self.loader, "batch_sampler", None)
        sampler = getattr(batches, "sampler", getattr(self.loader, "sampler", None))
        size = getattr(batches, "batch_size", None)
        if not isinstance(sampler, DistributedSampler) or not size:
            return rows
        own = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
        return rows[: max(own - batch_idx * size, 0)]

    def concerns(self, dataloader_idx: int) -> bool:
        return not self._sequential or dataloader_idx == self.position

    def part(self, batch: Any) -> Any:
        """This loader's own batch; None once it has run out."""
        return batch if self._sequential else list(_parts(self._structure, batch))[self.position]

    def selector(self, unpack: Unpack | None) -> Callable[[Any], Any]:
        """A function as `unpack` gets the batch as the step does. Anything else reads the part."""
        if callable(unpack):
            return lambda batch: None if self.part(batch) is None else batch
        return self.part

    def indices(self, batch_idx: int, count: int) -> Sequence[int | None]:
        """Where the rows of a batch stand in the data set, if the sampler makes that known."""
        if batch_idx < len(self._index_batches) and len(self._index_batches[batch_idx]) == count:
            return list(self._index_batches[batch_idx])
        return [None] * count


def _parts(structure: Any, batch: Any) -> Iterator[Any]:
    """Each loader's batch, from a combined batch that mirrors the loaders' own nesting."""
    if isinstance(structure, Mapping):
        for key, inner in structure.items():
            yield from _parts(inner, batch[key])
    elif isinstance(structure, list | tuple):
        for inner, part in zip(structure, batch, strict=True):
            yield from _parts(inner, part)
    else:
        yield batch
