"""Batches whose tensors have one row an input."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.engine.kinds.base import (
    Indices,
    InputKind,
    Stack,
    are_bytes,
    grouped,
    host_tensor,
    stacked_part,
    unknown_indices,
)
from lightning_reliability.engine.kinds.batch_rows import (
    Batch,
    BatchRow,
    Parts,
    batch_of,
    shapes_of,
)
from lightning_reliability.engine.kinds.example import (
    TARGETS,
    TRANSCRIPT,
    Example,
    content_id,
    content_ids,
)
from lightning_reliability.engine.kinds.padding import Padding, Trimmed, trimmed
from lightning_reliability.engine.kinds.text import Text, TextParts
from lightning_reliability.model.inputs import ONLY_STRINGS
from lightning_reliability.noise.base import Noise, unscaled
from lightning_reliability.noise.columns import has_keys_of_a_batch, tensor_names
from lightning_reliability.noise.text import Typos, on_strings
from lightning_reliability.tensors.strings import encoded
from lightning_reliability.tensors.trees import leaves, map_leaves


class _UnpackedBatch(NamedTuple):
    """What a batch holds for its examples.

    Attributes:
        tree: The nested batch, in which each part has its name.
        tensors: The tensors that have one row an input, on the CPU.
        texts: The lists of strings that become parts of the examples.
        target: The name of the tensor or the text that is the target, if one is.
    """

    tree: Any
    tensors: dict[str, Tensor]
    texts: dict[str, Sequence[str]]
    target: str | None

    @property
    def row_count(self) -> int:
        columns = [*self.tensors.values(), *self.texts.values()]
        return len(columns[0])


@dataclass(frozen=True)
class Tensors(InputKind):
    """Inputs that are measured as their batch holds them, with any padding.

    Attributes:
        controls: The parts that the step reads as Python numbers, and so may branch on.
        on_host: The tensors that reach the step on the CPU, whatever the device.
        whole: Whether the tree is this loader's alone, so that all of it belongs to the examples.
        rounds_to_bytes: Whether noisy bytes become bytes again, since the step needs their dtype.
        strings: The lists of strings among the inputs and the targets. They are no part of `names`.
    """

    controls: frozenset[str] = frozenset()
    on_host: frozenset[str] = frozenset()
    whole: bool = True
    rounds_to_bytes: bool = False
    strings: TextParts = field(default_factory=TextParts)

    def under(self, noise: Noise) -> InputKind:
        if self.strings.noisy is not None and not on_strings(noise):
            raise TypeError(ONLY_STRINGS)
        base_noise = unscaled(noise)
        if isinstance(base_noise, Typos):
            return Text.of(self, base_noise)
        if has_keys_of_a_batch(noise):
            names = tensor_names(noise, self.inputs).values()
            return replace(self, noisy=None, joined=tuple(dict.fromkeys(names)))
        return super().under(noise)

    def padding_of(self, batch: Any) -> Padding | None:
        """Return how the batch is padded, if one of its inputs shows that of another."""
        if len(self.inputs) < 2:
            return None
        unpacked = self._unpacked(batch)
        if unpacked is None:
            return None
        without_padding = self._trimmed(unpacked.tensors)
        return None if without_padding is None else without_padding.padding

    def is_padded(self, batch: Any) -> bool:
        return self.padding_of(batch) is not None

    def variants(self, batch: Any) -> Iterator[InputKind]:
        yield self
        unpacked = self._unpacked(batch)
        if unpacked is None or self.noisy not in unpacked.tensors:
            return
        if are_bytes(unpacked.tensors[self.noisy]):
            yield replace(self, rounds_to_bytes=True)

    def split(self, batch: Any, indices: Indices = unknown_indices) -> list[Example]:
        unpacked = self._unpacked(batch)
        if unpacked is None:
            return []
        ids, parts = self._ids_and_parts(unpacked)
        lists, shared = self._lists_and_shared_values(unpacked)
        variant = self._variant(unpacked, lists, shared)
        target = unpacked.target
        # Keyword arguments, or an empty dict of its own, would cost time for every row of the set.
        no_items: dict[str, Any] = {}
        return [
            Example(
                ids[row],
                index,
                parts[row],
                target,
                {name: column[row] for name, column in lists.items()} if lists else no_items,
                shared,
                variant,
            )
            for row, index in enumerate(indices(unpacked.row_count))
        ]

    def groups(self, examples: Iterable[Example], may_pad: bool) -> list[list[Example]]:
        # The rows of one batch have the same shapes, so a single one stands for them.
        shapes_by_batch: dict[Batch | None, tuple[torch.Size, ...]] = {}

        def shapes_and_variant(example: Example) -> tuple[object, str]:
            batch = batch_of(example.parts)
            if batch is None or batch not in shapes_by_batch:
                shapes_by_batch[batch] = tuple(self._shapes_to_match(example).values())
            return shapes_by_batch[batch], example.variant

        return grouped(examples, shapes_and_variant)

    def stack(self, examples: Sequence[Example], device: torch.device) -> Stack:
        return TensorStack(self, examples, device)

    def _unpacked(self, batch: Any) -> _UnpackedBatch | None:
        """Return what the batch holds, or None if it has nothing to measure or lacks a part."""
        tree_and_targets = self.read(batch)
        if tree_and_targets is None:
            return None
        tree, targets = tree_and_targets
        all_tensors = leaves(tree)
        if any(name not in all_tensors for name in self.names):
            return None

        tensors = {name: all_tensors[name] for name in self.names}
        target = next((name for name in reversed(tensors) if tensors[name] is targets), None)
        if target is None and isinstance(targets, Tensor):
            target = TARGETS
            tensors[TARGETS] = targets
        texts = self.strings.strings_of(tree, targets)
        if TRANSCRIPT in texts:
            target = TRANSCRIPT
        on_cpu = {name: host_tensor(tensor) for name, tensor in tensors.items()}
        return _UnpackedBatch(tree, on_cpu, texts, target)

    def _trimmed(self, tensors: dict[str, Tensor]) -> Trimmed | None:
        return trimmed(tensors, [name for name in self.inputs if name in tensors])

    def _ids_and_parts(self, unpacked: _UnpackedBatch) -> tuple[list[str], Sequence[Parts]]:
        """Return each row's id and its parts. Only texts and padded rows leave their batch.

        The id leaves out the padding, which depends on the other rows of the batch.
        """
        tensors = unpacked.tensors
        count = unpacked.row_count
        hashed_names = (*self.inputs, unpacked.target)
        batch = Batch(tensors)
        batch_rows = [BatchRow(batch, row) for row in range(count)]
        without_padding = self._trimmed(tensors) if count else None
        if not unpacked.texts and without_padding is None:
            hashed_tensors = [tensors[name] for name in hashed_names if name in tensors]
            return content_ids(hashed_tensors, count), batch_rows

        bare_rows = batch_rows if without_padding is None else without_padding.rows
        ids = []
        parts = []
        for row, bare in enumerate(bare_rows):
            codes = {name: encoded(strings[row]) for name, strings in unpacked.texts.items()}
            hashable = {**bare, **codes}
            ids.append(content_id(*[hashable[name] for name in hashed_names if name in hashable]))
            parts.append({**self._parts_to_measure(batch_rows[row], bare), **codes})
        return ids, parts

    def _parts_to_measure(self, padded: Parts, bare: Parts) -> Parts:
        """Choose between a row as its batch holds it, and the same row without padding."""
        return padded

    def _lists_and_shared_values(
        self, unpacked: _UnpackedBatch
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the batch's lists that have an entry for each row, and what its rows share."""
        count = unpacked.row_count
        lists: dict[str, Any] = {}
        shared: dict[str, Any] = {}

        def sort_leaf(name: str, leaf: Any) -> Any:
            if isinstance(leaf, list | tuple | np.ndarray) and len(leaf) == count:
                lists[name] = leaf.copy() if isinstance(leaf, np.ndarray) else leaf
            elif name not in unpacked.tensors and self.whole:
                shared[name] = _out_of_its_buffer(leaf)
            return leaf

        map_leaves(unpacked.tree, sort_leaf)
        return lists, shared

    def _variant(
        self, unpacked: _UnpackedBatch, lists: dict[str, Any], shared: dict[str, Any]
    ) -> str:
        """Sum up in a text whatever could send this batch another way through the step."""
        count = unpacked.row_count
        columns = dict(lists)
        for name in sorted(self._branching_parts):
            tensor = unpacked.tensors[name]
            if tensor.numel() == count:
                columns[name] = tensor.flatten().tolist()
        # A step may read the first entry for the whole batch, if they are all the same.
        uniform = [
            (name, repr(column[0]))
            for name, column in columns.items()
            if name not in self.strings.names and len(set(map(repr, column))) == 1
        ]
        return repr((uniform, [_fingerprint(leaf) for leaf in shared.values()]))

    @property
    def _branching_parts(self) -> frozenset[str]:
        """The names of the tensors on whose values the step may branch."""
        return self.controls

    def _shapes_to_match(self, example: Example) -> dict[str, torch.Size]:
        """Return the shapes that the examples of one batch must agree in: all but the strings'."""
        shapes = shapes_of(example.parts)
        if self.strings.noisy is None and TRANSCRIPT not in shapes:
            return shapes
        of_any_length = (self.strings.noisy, TRANSCRIPT)
        return {name: shape for name, shape in shapes.items() if name not in of_any_length}


def _out_of_its_buffer(leaf: Any) -> Any:
    """Copy what a loader might fill again for its next batch."""
    if isinstance(leaf, Tensor):
        return host_tensor(leaf).clone()
    return leaf.copy() if isinstance(leaf, np.ndarray | list) else leaf


def _fingerprint(leaf: Any) -> str:
    return content_id(leaf) if isinstance(leaf, Tensor) else repr(leaf)


class TensorStack(Stack):
    """A group of examples whose tensors have the same shapes."""

    def __init__(self, kind: Tensors, examples: Sequence[Example], device: torch.device) -> None:
        super().__init__(kind, examples, device, parts={})
        self._on_host = kind.on_host
        self._rounds_to_bytes = kind.rounds_to_bytes
        for name in examples[0].parts:
            self.parts[name] = self._placed(name, stacked_part(examples, name))

    def collate(self, rows: Tensor, noisy: Tensor | None) -> Any:
        first = self.examples[0]
        pad = self._padder(rows)
        # Only lists need the rows on the host, which makes it wait for the device.
        chosen = [self.examples[row] for row in rows.tolist()] if first.items else []

        def filled(name: str, empty: Any) -> Any:
            if name in first.items:
                return _list_like(empty, [example.items[name] for example in chosen])
            if name in self.parts:
                return pad(name, self._rows_of_part(name, rows, noisy))
            shared = first.shared.get(name, empty)
            return self._placed(name, shared.clone()) if isinstance(shared, Tensor) else shared

        return map_leaves(self.template, filled)

    def _placed(self, name: str, tensor: Tensor) -> Tensor:
        """Move a part to where the step expects it."""
        return tensor if name in self._on_host else tensor.to(self.device)

    def _padder(self, rows: Tensor) -> Callable[[str, Tensor], Tensor]:
        """Return a function that brings a part of the examples `rows` into their batch's shape."""
        return lambda name, part: part

    def _rows_of_part(self, name: str, rows: Tensor, noisy: Tensor | None) -> Tensor:
        """Return those rows of a part, or `noisy` in their place if the part gets the noise."""
        part = self.parts[name]
        if name != self.noisy or noisy is None:
            return part[rows.to(part.device)]
        if not self._rounds_to_bytes:
            return noisy
        limits = torch.iinfo(part.dtype)
        return noisy.round().clamp(limits.min, limits.max).to(part.dtype)


def _list_like(original: Any, entries: list[Any]) -> Any:
    """Return the entries as a list, a tuple or an array, whichever the `original` is."""
    if isinstance(original, np.ndarray):
        return np.array(entries)
    return type(original)(entries)


def emptied(tree: Any, names: Iterable[str]) -> Any:
    """Return a batch without the rows of its tensors `names`, to serve as a template."""
    names = set(names)
    return map_leaves(tree, lambda name, leaf: leaf[:0].clone() if name in names else leaf)
