"""One loader of an evaluation loop."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from torch.utils._pytree import tree_leaves
from torch.utils.data import BatchSampler, DistributedSampler, SequentialSampler

from lightning_reliability.engine.inputs.batches import Unpack


class InOrder(ABC):
    """A loader of our own, which knows the places of its rows."""

    @abstractmethod
    def index_batches(self) -> Sequence[Sequence[int]]: ...


class LoaderView:
    """One of the loaders of an evaluation loop, and its part of each batch."""

    def __init__(self, combined: Any, choice: int | str) -> None:
        loaders, self._sequential = combined.flattened, combined._mode == "sequential"
        self._structure = combined.iterables
        names = list(self._structure) if isinstance(self._structure, Mapping) else []
        if isinstance(choice, str) and choice in names:
            before = [self._structure[name] for name in names[: names.index(choice)]]
            self._position = len(tree_leaves(before))
        elif isinstance(choice, int) and 0 <= choice < len(loaders):
            self._position = choice
        else:
            raise ValueError(
                f"`dataloader={choice!r}` names no loader. Use one of "
                f"{names or list(range(len(loaders)))}."
            )
        self.loader = loaders[self._position]

    @cached_property
    def _index_batches(self) -> Sequence[Sequence[int]]:
        """Replayed on demand: only the validation that chooses the panel needs them."""
        batches = getattr(self.loader, "batch_sampler", None)
        if isinstance(self.loader, InOrder):
            return self.loader.index_batches()
        # Only these can be replayed without touching the global generator.
        replayable = (SequentialSampler, DistributedSampler)
        if type(batches) is BatchSampler and type(batches.sampler) in replayable:
            return list(batches)
        return []

    def concerns(self, dataloader_idx: int) -> bool:
        return not self._sequential or dataloader_idx == self._position

    def part(self, batch: Any) -> Any:
        """This loader's own batch; None once it has run out."""
        return batch if self._sequential else list(_parts(self._structure, batch))[self._position]

    def selector(self, unpack: Unpack | None) -> Callable[[Any], Any]:
        """A function as `unpack` gets the batch as the step does. Anything else reads the part."""
        if callable(unpack):
            return lambda batch: None if self.part(batch) is None else batch
        return self.part

    def indices(self, batch_idx: int, count: int) -> Sequence[int | None]:
        """Where the rows of a batch stand in the data set, if the sampler makes that known."""
        if batch_idx < len(self._index_batches) and len(self._index_batches[batch_idx]) == count:
            return self._index_batches[batch_idx]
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
