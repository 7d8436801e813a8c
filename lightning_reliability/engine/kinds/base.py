"""What every kind of input provides: examples from batches, and batches from examples."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from lightning_reliability.engine.kinds.batch_rows import stacked_alike
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.estimate import Estimate
from lightning_reliability.model.context import CallCounter
from lightning_reliability.model.perturbed import PerturbedModel
from lightning_reliability.noise.base import Noise, NoiseTraits, traits_of
from lightning_reliability.noise.graphs import NEEDS_GRAPHS
from lightning_reliability.tensors.trees import leaves

# Gives the tree of a batch that holds the parts, and the targets; None if it has nothing to offer.
Reader = Callable[[Any], tuple[Any, Any] | None]
# Gives the places in the data set of a batch with so many rows.
Indices = Callable[[int], Sequence[int | None]]
Boxes = dict[str, dict[str, Tensor]]

# Inputs share a call up to this ratio of lengths. Beyond it, padding wastes more than it saves.
_MOST_PADDING = 2.0


def unknown_indices(count: int) -> list[None]:
    return [None] * count


@dataclass(frozen=True)
class InputKind(ABC):
    """A kind needs `split`, `groups` and `stack`. The rest has defaults.

    Attributes:
        template: A batch without its rows.
        names: Of its tensors with rows.
        inputs: Those that reach the network. With the targets they identify an input.
        noisy: The one that gets the noise; None if a layer's output does.
    """

    read: Reader
    template: Any
    names: list[str]
    inputs: list[str]
    noisy: str | None

    # Where the model's own outputs say which rows count, the key under which the rest are counted.
    left_out_key: ClassVar[str | None] = None
    # What `boxes` costs an input.
    box_calls: ClassVar[int] = 0
    # Why a place in one input means nothing in another, if so.
    unaligned: ClassVar[str | None] = None

    @abstractmethod
    def split(self, batch: Any, indices: Indices = unknown_indices) -> list[Example]:
        """The rows of a batch, as views of it on the CPU."""

    @abstractmethod
    def groups(self, examples: Iterable[Example], may_pad: bool) -> list[list[Example]]:
        """The examples in groups that can share a batch."""

    @abstractmethod
    def stack(self, examples: Sequence[Example], device: torch.device) -> Stack: ...

    def under(self, noise: Noise) -> InputKind:
        """The same inputs, as one noise needs them."""
        if traits_of(noise).on_edges:
            raise ValueError(NEEDS_GRAPHS)
        return self

    def holds(self, batch: Any) -> bool:
        """Whether the batch has every part."""
        pair = self.read(batch)
        return pair is not None and leaves(pair[0]).keys() >= set(self.names)

    def targets_of(self, batch: Any) -> Tensor | None:
        """As a score takes them, on the batch's device."""
        pair = self.read(batch)
        return pair and pair[1]

    def is_padded(self, batch: Any) -> bool:
        return False

    def variants(self, batch: Any) -> Iterator[InputKind]:
        """The ways to collate such a batch, the cheapest first. The first proved is used."""
        yield self

    def succeeded_by(self, new: InputKind, chosen: bool) -> InputKind:
        """`new`, with what only an earlier batch showed. Inputs that are `chosen` stay as kept."""
        return new

    def doubts(self, batch: Any) -> list[str]:
        """What of the loader's batch is lost in splitting and collating it again."""
        return []

    def scored_by(self, score: Any) -> InputKind:
        return self

    def kept(self, examples: list[Example]) -> list[Example]:
        """Of the batch that the model has just run on, those that count."""
        return examples

    @contextmanager
    def offering(
        self, batch: Any, examples: list[Example], offer: Callable[[list[Example]], None]
    ) -> Iterator[None]:
        """Hand on a batch's examples. The step that runs inside may change the batch."""
        offer(examples)
        yield

    def texts(self, examples: Sequence[Example]) -> list[str] | None:
        return None

    def boxes(
        self,
        examples: Sequence[Example],
        perturbed: Callable[[], PerturbedModel],
        estimate: Estimate,
        counter: CallCounter,
    ) -> Boxes:
        """What the report draws on each counterexample, by input id."""
        return {}


class Stack(ABC):
    """A group of examples on the device, from which any rows can be collated into a batch.

    Each of `parts` is one tensor [examples, ...], with every example at the start of each axis.
    """

    def __init__(
        self,
        kind: InputKind,
        examples: Sequence[Example],
        device: torch.device,
        parts: dict[str, Tensor],
    ) -> None:
        self.template, self.noisy = kind.template, kind.noisy
        self.examples, self.device, self.parts = examples, device, parts

    @abstractmethod
    def collate(self, rows: Tensor, noisy: Tensor | None) -> Any:
        """The batch of the examples `rows`, as the model takes it, with `noisy` in its place."""

    @property
    def clean(self) -> Tensor | None:
        """The tensor that gets the noise. Bytes get it in their own units."""
        if self.noisy is None:
            return None
        return x.float() if are_bytes(x := self.parts[self.noisy]) else x

    def for_noise(self, traits: NoiseTraits) -> Tensor:
        """The same, in the form that one noise takes."""
        x = self.parts[str(self.noisy)] if traits.integers else self.clean
        assert x is not None
        return x

    @property
    def targets(self) -> Tensor | None:
        name = self.examples[0].target
        return None if name is None else self.parts[name]

    @property
    def unpadded(self) -> Tensor | None:
        """[examples, steps]: where a collated batch is no padding."""
        return None

    def without_padding(self, noisy: Tensor) -> Tensor:
        """Counterexamples [examples, ...], with NaN after the end of each."""
        noisy = noisy.cpu().clone()
        for row, each in zip(noisy, self.examples, strict=True):
            for axis, size in enumerate(
                each.parts[self.noisy].shape if self.noisy is not None else ()
            ):
                row.narrow(axis, size, row.shape[axis] - size).fill_(math.nan)
        return noisy


def are_bytes(x: Tensor) -> bool:
    return x.element_size() < 4 and not x.is_floating_point()


def stacked(rows: Sequence[Tensor]) -> Tensor:
    """Rows of different shapes repeat their last values, which keeps them within any bounds."""
    if len(shapes := {row.shape for row in rows}) == 1:
        return torch.stack(list(rows))
    shape = [max(sizes) for sizes in zip(*shapes, strict=True)]

    def extended(row: Tensor) -> Tensor:
        for axis, size in enumerate(shape):
            if not row.shape[axis] and size:
                return row.new_zeros(shape)
            if row.shape[axis] < size:
                row = row.index_select(axis, torch.arange(size).clamp(max=row.shape[axis] - 1))
        return row

    return torch.stack([extended(row) for row in rows])


def stacked_part(examples: Sequence[Example], name: str) -> Tensor:
    """One part of each example, as `stacked` joins them."""
    rows = [each.parts for each in examples]
    joined = stacked_alike(rows, name)
    return stacked([each[name] for each in rows]) if joined is None else joined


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


def host_tensor(tensor: Tensor) -> Tensor:
    """Without a subclass such as MONAI's, whose metadata belongs to a whole batch."""
    tensor = tensor.detach().cpu()
    return tensor if type(tensor) is Tensor else tensor.as_subclass(Tensor)
