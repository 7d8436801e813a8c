"""The one object that splits batches into examples and says which of them can share a call."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_reliability.engine.kinds.base import Stack
from lightning_reliability.engine.kinds.example import TARGETS, Example, content_id
from lightning_reliability.engine.kinds.padding import Padding, trimmed
from lightning_reliability.noise.base import NoiseTraits
from lightning_reliability.noise.graphs import NEEDS_GRAPHS
from lightning_reliability.tensors.trees import leaves, mapped

# Gives the tree of a batch that holds the parts, and the targets; None if it has nothing to offer.
Reader = Callable[[Any], tuple[Any, Tensor | None] | None]

# Inputs share a call up to this ratio of lengths. Beyond it, padding wastes more than it saves.
_MOST_PADDING = 2.0


class Lengths(Enum):
    """How rows with padding are measured. A way is used only once it is proved."""

    AS_GIVEN = "with the padding of their batch"
    APART = "without padding, each length in calls of its own"
    TO_THE_GROUP = "padded to the longest of a group"
    TO_THE_CALL = "padded to the longest of each call"


@dataclass(frozen=True)
class Collator:
    """For batches whose tensors have one row an input.

    Attributes:
        template: A batch without its rows.
        names: Of its tensors with rows.
        inputs: Those that reach the network. With the targets they identify an input.
        noisy: The one that gets the noise; None if a layer's output does.
        controls: Those that the step reads as Python numbers, and so may branch on.
        on_host: The tensors that reach the step on the CPU, whatever the device.
        whole: Whether the tree is this loader's alone, so that all of it belongs to the examples.
        rounds: Whether noisy bytes are rounded to bytes again, as the step needs their dtype.
    """

    read: Reader
    template: Any
    names: list[str]
    inputs: list[str]
    noisy: str | None
    controls: frozenset[str] = frozenset()
    on_host: frozenset[str] = frozenset()
    whole: bool = True
    rounds: bool = False
    padding: Padding | None = None
    lengths: Lengths = Lengths.AS_GIVEN

    def padding_of(self, batch: Any) -> Padding | None:
        pair = self._tensors(batch) if len(self.inputs) > 1 else None
        found = pair and trimmed(pair[1], self.inputs)
        return found[1] if found else None

    def under(self, traits: NoiseTraits) -> Collator:
        """With `noisy` as one noise needs it."""
        if traits.on_edges:
            raise ValueError(NEEDS_GRAPHS)
        return self

    def holds(self, batch: Any) -> bool:
        """Whether the batch has every part."""
        pair = self.read(batch)
        return pair is not None and leaves(pair[0]).keys() >= set(self.names)

    def _tensors(self, batch: Any) -> tuple[Any, dict[str, Tensor]] | None:
        if (pair := self.read(batch)) is None:
            return None
        found = leaves(pair[0])
        if any(name not in found for name in self.names):
            return None
        tensors = {name: found[name] for name in self.names}
        if pair[1] is not None and all(pair[1] is not each for each in tensors.values()):
            tensors[TARGETS] = pair[1]
        target = next((k for k, v in reversed(tensors.items()) if v is pair[1]), None)
        return (pair[0], target), {name: host_tensor(each) for name, each in tensors.items()}

    def split(self, batch: Any, indices: Callable[[int], Sequence[int | None]]) -> list[Example]:
        """The rows of a batch, as views of it on the CPU. `indices` are their places in the set."""
        if (pair := self._tensors(batch)) is None:
            return []
        (tree, target), tensors = pair
        count = len(tensors[self.names[0]])
        padded = [{name: each[row] for name, each in tensors.items()} for row in range(count)]
        bare = (trimmed(tensors, self.inputs) or (padded,))[0] if count else []
        lists, shared, variant = self._beside(tree, tensors, count)
        return [
            Example(
                content_id(*(own[name] for name in self.inputs), own.get(target)),
                index,
                kept,
                target,
                {name: values[row] for name, values in lists.items()},
                shared,
                variant,
            )
            for row, (index, own) in enumerate(zip(indices(count), bare, strict=True))
            for kept in [padded[row] if self.lengths is Lengths.AS_GIVEN else own]
        ]

    def _beside(
        self, tree: Any, tensors: dict[str, Tensor], count: int
    ) -> tuple[dict[str, Any], dict[str, Any], str]:
        """The batch's lists by row, what its rows share, and a text that sums up the latter."""
        lists: dict[str, Any] = {}
        shared: dict[str, Any] = {}

        def note(name: str, leaf: Any) -> None:
            if isinstance(leaf, list | tuple | np.ndarray) and len(leaf) == count:
                lists[name] = leaf
            elif name not in tensors and self.whole:
                shared[name] = host_tensor(leaf).clone() if isinstance(leaf, Tensor) else leaf

        _visit(tree, note)
        guide = self.padding.guide if self.padding else None
        scalars = {
            name: tensors[name].flatten().tolist()
            for name in sorted(self.controls - {guide})
            if tensors[name].numel() == count
        }
        # A step may read the first entry for the whole batch, if they are all the same.
        uniform = [
            (name, repr(values[0]))
            for name, values in (lists | scalars).items()
            if count and len(set(map(repr, values))) == 1
        ]
        texts = [content_id(v) if isinstance(v, Tensor) else repr(v) for v in shared.values()]
        return lists, shared, repr((uniform, texts))

    def groups(self, examples: Iterable[Example], may_pad: bool) -> list[list[Example]]:
        """The examples in groups that can share a batch."""
        pads = may_pad and self.lengths in (Lengths.TO_THE_GROUP, Lengths.TO_THE_CALL)
        padding = self.padding if pads else None

        def kind(each: Example) -> tuple[str, str]:
            shapes = {name: list(x.shape) for name, x in each.parts.items()}
            for name, axis in padding.axes.items() if padding else ():
                shapes[name][axis - 1] = -1
            return repr(shapes), each.variant

        alike = grouped(examples, kind)
        if padding is None:
            return alike
        return [
            bucket
            for group in alike
            for bucket in buckets(group, lambda each: padding.length(each.parts))
        ]

    def stack(self, examples: Sequence[Example], device: torch.device) -> Stack:
        return Stack(self, examples, device)


def grouped(examples: Iterable[Example], key: Callable[[Example], Any]) -> list[list[Example]]:
    """Those with the same key together, in the order of their first."""
    alike = defaultdict(list)
    for each in examples:
        alike[key(each)].append(each)
    return list(alike.values())


def buckets(examples: list[Example], size: Callable[[Example], int]) -> list[list[Example]]:
    """Runs of examples of similar size."""
    found: list[list[Example]] = []
    for each in sorted(examples, key=size):
        if not found or size(each) > _MOST_PADDING * size(found[-1][0]):
            found.append([])
        found[-1].append(each)
    return found


def emptied(tree: Any, names: Iterable[str]) -> Any:
    """A batch without the rows of its tensors `names`."""
    names = set(names)
    return mapped(tree, lambda name, leaf: leaf[:0].clone() if name in names else leaf)


def _visit(tree: Any, note: Callable[[str, Any], None]) -> None:
    def noted(name: str, leaf: Any) -> Any:
        note(name, leaf)
        return leaf

    mapped(tree, noted)


def host_tensor(tensor: Tensor) -> Tensor:
    """Without a subclass such as MONAI's, whose metadata belongs to a whole batch."""
    tensor = tensor.detach().cpu()
    return tensor if type(tensor) is Tensor else tensor.as_subclass(Tensor)
