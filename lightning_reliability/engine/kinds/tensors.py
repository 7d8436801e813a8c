"""Batches whose tensors have one row an input."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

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
from lightning_reliability.engine.kinds.padding import Padding, trimmed
from lightning_reliability.engine.kinds.text import Text, TextParts
from lightning_reliability.model.inputs import ONLY_STRINGS
from lightning_reliability.noise.base import Noise, unscaled
from lightning_reliability.noise.text import Typos, on_strings
from lightning_reliability.tensors.strings import encoded
from lightning_reliability.tensors.trees import leaves, mapped


@dataclass(frozen=True)
class Tensors(InputKind):
    """Each row is measured as its batch holds it, with any padding.

    Attributes:
        controls: The parts that the step reads as Python numbers, and so may branch on.
        on_host: The tensors that reach the step on the CPU, whatever the device.
        whole: Whether the tree is this loader's alone, so that all of it belongs to the examples.
        strings: The lists of strings among the inputs and the targets. They are no part of `names`.
        rounds: Whether noisy bytes are rounded to bytes again, as the step needs their dtype.
    """

    controls: frozenset[str] = frozenset()
    on_host: frozenset[str] = frozenset()
    whole: bool = True
    rounds: bool = False
    strings: TextParts = field(default_factory=TextParts)

    def under(self, noise: Noise) -> InputKind:
        typos = unscaled(noise)
        if self.strings.noisy is not None and not on_strings(noise):
            raise TypeError(ONLY_STRINGS)
        return Text.of(self, typos) if isinstance(typos, Typos) else super().under(noise)

    def padding_of(self, batch: Any) -> Padding | None:
        pair = self._tensors(batch) if len(self.inputs) > 1 else None
        found = pair and self._trimmed(pair[1])
        return found[1] if found else None

    def _trimmed(self, tensors: dict[str, Tensor]) -> Any:
        return trimmed(tensors, [name for name in self.inputs if name in tensors])

    def is_padded(self, batch: Any) -> bool:
        return self.padding_of(batch) is not None

    def variants(self, batch: Any) -> Iterator[InputKind]:
        yield self
        pair = self._tensors(batch)
        if pair is not None and self.noisy in pair[1] and are_bytes(pair[1][str(self.noisy)]):
            yield replace(self, rounds=True)

    def _tensors(self, batch: Any) -> tuple[Any, dict[str, Tensor]] | None:
        if (pair := self.read(batch)) is None:
            return None
        found = leaves(pair[0])
        if any(name not in found for name in self.names):
            return None
        tensors = {name: found[name] for name in self.names}
        if isinstance(pair[1], Tensor) and all(pair[1] is not each for each in tensors.values()):
            tensors[TARGETS] = pair[1]
        target = next((k for k, v in reversed(tensors.items()) if v is pair[1]), None)
        texts = self.strings.of(*pair)
        return (pair[0], target, texts), {name: host_tensor(each) for name, each in tensors.items()}

    def split(self, batch: Any, indices: Indices = unknown_indices) -> list[Example]:
        if (pair := self._tensors(batch)) is None:
            return []
        (tree, target, texts), tensors = pair
        count = len(next(iter((tensors or texts).values())))
        target = TRANSCRIPT if TRANSCRIPT in texts else target
        ids, parts = self._rows(tensors, texts, target, count)
        lists, shared, variant = self._beside(tree, tensors, count)
        return [
            Example(
                ids[row],
                index,
                parts[row],
                target,
                {name: values[row] for name, values in lists.items()} if lists else {},
                shared,
                variant,
            )
            for row, index in enumerate(indices(count))
        ]

    def _rows(
        self, tensors: dict[str, Tensor], texts: dict[str, Any], target: str | None, count: int
    ) -> tuple[list[str], Sequence[Parts]]:
        """Each row's id and its parts. Only texts and padded rows are taken out of their batch."""
        hashed = (*self.inputs, target)
        batch = Batch(tensors)
        padded = [BatchRow(batch, row) for row in range(count)]
        without_padding = self._trimmed(tensors) if count else None
        if not texts and without_padding is None:
            return content_ids([tensors[name] for name in hashed if name in tensors], count), padded
        ids = []
        parts = []
        for row, bare in enumerate(padded if without_padding is None else without_padding[0]):
            codes = {name: encoded(each[row]) for name, each in texts.items()}
            ids.append(content_id(*map({**bare, **codes}.get, hashed)))
            parts.append({**self._measured(padded[row], bare), **codes})
        return ids, parts

    def _measured(self, padded: Parts, bare: Parts) -> Parts:
        return padded

    @property
    def _branching(self) -> frozenset[str]:
        return self.controls

    def _beside(
        self, tree: Any, tensors: dict[str, Tensor], count: int
    ) -> tuple[dict[str, Any], dict[str, Any], str]:
        """The batch's lists by row, what its rows share, and a text that sums up the latter."""
        lists: dict[str, Any] = {}
        shared: dict[str, Any] = {}

        def note(name: str, leaf: Any) -> Any:
            if isinstance(leaf, list | tuple | np.ndarray) and len(leaf) == count:
                lists[name] = leaf
            elif name not in tensors and self.whole:
                shared[name] = host_tensor(leaf).clone() if isinstance(leaf, Tensor) else leaf
            return leaf

        mapped(tree, note)
        scalars = {
            name: tensors[name].flatten().tolist()
            for name in sorted(self._branching)
            if tensors[name].numel() == count
        }
        # A step may read the first entry for the whole batch, if they are all the same.
        uniform = [
            (name, repr(values[0]))
            for name, values in (lists | scalars).items()
            if count and name not in self.strings.names and len(set(map(repr, values))) == 1
        ]
        texts = [content_id(v) if isinstance(v, Tensor) else repr(v) for v in shared.values()]
        return lists, shared, repr((uniform, texts))

    def groups(self, examples: Iterable[Example], may_pad: bool) -> list[list[Example]]:
        # The rows of one batch have the same shapes, so a single one stands for them.
        shapes_by_batch: dict[Batch | None, tuple[torch.Size, ...]] = {}

        def form(example: Example) -> tuple[object, str]:
            batch = batch_of(example.parts)
            if batch is None or batch not in shapes_by_batch:
                shapes_by_batch[batch] = tuple(self._shapes(example).values())
            return shapes_by_batch[batch], example.variant

        return grouped(examples, form)

    def _shapes(self, example: Example) -> dict[str, torch.Size]:
        """Those that must agree in one batch."""
        shapes = shapes_of(example.parts)
        if self.strings.noisy is None and TRANSCRIPT not in shapes:
            return shapes
        free = self.strings.noisy, TRANSCRIPT
        return {name: shape for name, shape in shapes.items() if name not in free}

    def stack(self, examples: Sequence[Example], device: torch.device) -> Stack:
        return TensorStack(self, examples, device)


class TensorStack(Stack):
    def __init__(self, kind: Tensors, examples: Sequence[Example], device: torch.device) -> None:
        self._on_host, self._rounds = kind.on_host, kind.rounds
        super().__init__(kind, examples, device, {})
        for name in examples[0].parts:
            self.parts[name] = self._placed(name, stacked_part(examples, name))

    def _placed(self, name: str, tensor: Tensor) -> Tensor:
        return tensor if name in self._on_host else tensor.to(self.device)

    def collate(self, rows: Tensor, noisy: Tensor | None) -> Any:
        first, padded = self.examples[0], self._padder(rows)
        chosen = [self.examples[row] for row in rows.tolist()] if first.items else []

        def filled(name: str, leaf: Any) -> Any:
            if name in self.parts and name not in first.items:
                part = self.parts[name]
                if name == self.noisy and noisy is not None:
                    return padded(name, self._typed(noisy, part))
                return padded(name, part[rows.to(part.device)])
            if name in first.items:
                values = [each.items[name] for each in chosen]
                return np.array(values) if isinstance(leaf, np.ndarray) else type(leaf)(values)
            value = first.shared.get(name, leaf)
            return self._placed(name, value.clone()) if isinstance(value, Tensor) else value

        return mapped(self.template, filled)

    def _padder(self, rows: Tensor) -> Callable[[str, Tensor], Tensor]:
        """What brings a part of the examples `rows` into the shape of their batch."""
        return lambda name, x: x

    def _typed(self, noisy: Tensor, like: Tensor) -> Tensor:
        if not self._rounds:
            return noisy
        limits = torch.iinfo(like.dtype)
        return noisy.round().clamp(limits.min, limits.max).to(like.dtype)


def emptied(tree: Any, names: Iterable[str]) -> Any:
    """A batch without the rows of its tensors `names`."""
    names = set(names)
    return mapped(tree, lambda name, leaf: leaf[:0].clone() if name in names else leaf)
