"""Read inputs, targets and data set indices from what a validation loop hands out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import BatchSampler, DistributedSampler, SequentialSampler

Unpack = Callable[[Any], Any]

_INPUT_KEYS = ("x", "input", "inputs", "image", "images", "img", "pixel_values", "features", "data")
_TARGET_KEYS = ("y", "target", "targets", "label", "labels")
_REMEDY = "Pass `unpack=lambda batch: (inputs, targets)` to the monitor."


def read_batch(batch: Any, unpack: Unpack | None) -> tuple[Tensor, Tensor | None] | None:
    """The inputs and targets of a batch; None where there is nothing to read."""
    if unpack is not None:
        batch = unpack(batch)
    if batch is None:
        return None
    if isinstance(batch, Mapping):
        inputs, targets = (
            next((batch[key] for key in keys if key in batch), None)
            for keys in (_INPUT_KEYS, _TARGET_KEYS)
        )
        if inputs is None:
            raise ValueError(
                f"The batch has the keys {list(batch)}, and none of {list(_INPUT_KEYS)}. {_REMEDY}"
            )
    elif isinstance(batch, Sequence) and len(batch):
        inputs, targets = batch[0], batch[1] if len(batch) > 1 else None
    else:
        inputs, targets = batch, None
    for name, value in (("inputs", inputs), ("targets", targets)):
        if not isinstance(value, Tensor) and (value is not None or name == "inputs"):
            raise TypeError(
                f"The batch's {name} are a {type(value).__name__}, not a tensor. {_REMEDY}"
            )
    if targets is not None and targets.shape[:1] != inputs.shape[:1]:
        raise ValueError(
            f"The batch has inputs {list(inputs.shape)} but targets {list(targets.shape)}, not one "
            f"row an input. {_REMEDY}"
        )
    return inputs, targets


def count_rows(batch: Any) -> int:
    """The length of the first tensor in a training batch."""
    if isinstance(batch, Tensor):
        return len(batch) if batch.ndim else 0
    if isinstance(batch, Mapping):
        batch = list(batch.values())
    parts = batch if isinstance(batch, list | tuple) else getattr(batch, "__dict__", {}).values()
    return next(filter(None, map(count_rows, parts)), 0)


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
        self._loader = loaders[self._position]

    @cached_property
    def _index_batches(self) -> list[list[int]]:
        """Replayed on demand: only the validation that chooses the panel needs them."""
        batches = getattr(self._loader, "batch_sampler", None)
        # Only these can be replayed without touching the global generator.
        replayable = (SequentialSampler, DistributedSampler)
        if type(batches) is BatchSampler and type(batches.sampler) in replayable:
            return list(batches)
        return []

    def read(
        self, batch: Any, dataloader_idx: int, unpack: Unpack | None
    ) -> tuple[Tensor, Tensor | None] | None:
        """`unpack` gets the batch as the step does; otherwise only this loader's part is read."""
        if self._sequential:
            return read_batch(batch, unpack) if dataloader_idx == self._position else None
        part = list(_parts(self._structure, batch))[self._position]
        if unpack is None or part is None:
            return read_batch(part, None)
        return read_batch(batch, unpack)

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
