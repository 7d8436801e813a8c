"""What every kind of input provides: examples from batches, and batches from examples.

An `InputKind` splits a loader's batch into examples, and sorts examples into groups that can share
a call. A `Stack` holds one such group on the device, and collates any of its rows into a batch.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor

from lightning_reliability.engine.kinds.batch_rows import stacked_alike
from lightning_reliability.engine.kinds.example import Example
from lightning_reliability.estimate import Estimate
from lightning_reliability.model.context import CallCounter
from lightning_reliability.model.perturbed import PerturbedModel
from lightning_reliability.noise.base import Noise, NoiseTraits, traits_of
from lightning_reliability.noise.columns import has_keys_of_a_batch
from lightning_reliability.noise.graphs import NEEDS_GRAPHS
from lightning_reliability.tensors.trees import leaves

# Takes a batch, and gives the tree that holds its parts and its targets. It gives None for a batch
# that has nothing to measure.
Reader = Callable[[Any], tuple[Any, Any] | None]
# Takes the number of rows in a batch, and gives their places in the data set.
Indices = Callable[[int], Sequence[int | None]]
# The boxes that the report draws, by input id and then by their role.
Boxes = dict[str, dict[str, Tensor]]

# Inputs share a call up to this ratio of lengths. Beyond it, padding wastes more than it saves.
_MOST_PADDING = 2.0


def unknown_indices(count: int) -> list[None]:
    """Stand in for `Indices` where the loader does not make them known."""
    return [None] * count


@dataclass(frozen=True)
class InputKind(ABC):
    """How one sort of batch is split into examples and collated again.

    A subclass must define `split`, `groups` and `stack`. The other methods have defaults.

    Attributes:
        read: Finds the parts and the targets in a batch.
        template: A batch without its rows.
        names: The names of the batch's tensors that have rows.
        inputs: The names of those that reach the network. With the targets they identify an input.
        noisy: The name of the one that gets the noise, or None if a layer's output does.
        joined: The names of those that `Columns` puts noise on. `noisy` is then None.
    """

    read: Reader
    template: Any
    names: list[str]
    inputs: list[str]
    noisy: str | None
    joined: tuple[str, ...] = field(default=(), kw_only=True)

    # Where the model's own outputs say which rows count, the rest are counted under this key.
    left_out_key: ClassVar[str | None] = None
    # The calls that `boxes` takes for each input.
    box_calls: ClassVar[int] = 0
    # Where a place in one input means nothing in another, this tells the user why.
    unaligned: ClassVar[str | None] = None

    @abstractmethod
    def split(self, batch: Any, indices: Indices = unknown_indices) -> list[Example]:
        """Return the rows of a batch, as views of it on the CPU."""

    @abstractmethod
    def groups(self, examples: Iterable[Example], may_pad: bool) -> list[list[Example]]:
        """Sort the examples into groups that can share a batch."""

    @abstractmethod
    def stack(self, examples: Sequence[Example], device: torch.device) -> Stack:
        """Put one of those groups on the device."""

    def under(self, noise: Noise) -> InputKind:
        """Return the kind that this noise needs for these batches, or raise if it suits none."""
        if traits_of(noise).on_edges:
            raise ValueError(NEEDS_GRAPHS)
        if has_keys_of_a_batch(noise):
            raise ValueError(
                "`Columns` takes batches whose tensors have one row an input. For these, give one "
                "noise, and name its tensor with `perturb=`."
            )
        return self

    def holds(self, batch: Any) -> bool:
        """Return whether the batch has every part in `names`."""
        tree_and_targets = self.read(batch)
        if tree_and_targets is None:
            return False
        tree, _ = tree_and_targets
        return leaves(tree).keys() >= set(self.names)

    def targets_of(self, batch: Any) -> Tensor | None:
        """Return the batch's targets as a score takes them, on the batch's device."""
        tree_and_targets = self.read(batch)
        if tree_and_targets is None:
            return None
        _, targets = tree_and_targets
        return targets

    def is_padded(self, batch: Any) -> bool:
        """Return whether a mask or a tensor of lengths shows padding in the batch."""
        return False

    def variants(self, batch: Any) -> Iterator[InputKind]:
        """Yield the ways to collate such a batch, the cheapest first. The first proved is used."""
        yield self

    def succeeded_by(self, new: InputKind, chosen: bool) -> InputKind:
        """Return the kind `new` of a later batch, with what only an earlier batch showed.

        Args:
            chosen: Whether the inputs are chosen for good, and so must stay as they were split.
        """
        return new

    def doubts(self, batch: Any) -> list[str]:
        """Return a warning for whatever is lost when the batch is split and collated again."""
        return []

    def scored_by(self, score: Any) -> InputKind:
        """Return this kind with another score, if it needs one to say which rows count."""
        return self

    def examples_that_count(self, examples: list[Example]) -> list[Example]:
        """Return the examples that count, of the batch that the model has just run on."""
        return examples

    @contextmanager
    def offering(
        self, batch: Any, examples: list[Example], offer: Callable[[list[Example]], None]
    ) -> Iterator[None]:
        """Hand a batch's examples to `offer`, unchanged by the step that runs inside."""
        offer(examples)
        yield

    def offer_without_a_step(
        self, batch: Any, examples: list[Example], offer: Callable[[list[Example]], None]
    ) -> None:
        """Hand a batch's examples to `offer`, for a plain model, which runs no step on it."""
        with self.offering(batch, examples, offer):
            pass

    def texts(self, examples: Sequence[Example]) -> list[str] | None:
        """Return each example's input in words, or None if the inputs are no text."""
        return None

    def sought_texts(self, examples: Sequence[Example], score: Any) -> list[tuple[str, ...]] | None:
        """Return the texts that each example's completion must not hold, if it is a prompt."""
        return None

    def boxes(
        self,
        examples: Sequence[Example],
        perturbed: Callable[[], PerturbedModel],
        estimate: Estimate,
        counter: CallCounter,
    ) -> Boxes:
        """Return what the report draws on each counterexample, by input id."""
        return {}


class Stack(ABC):
    """A group of examples on the device, from which any rows can be collated into a batch.

    Attributes:
        parts: One tensor [examples, ...] for each name. An example that is smaller than the others
            lies at the start of each axis.
    """

    def __init__(
        self,
        kind: InputKind,
        examples: Sequence[Example],
        device: torch.device,
        parts: dict[str, Tensor],
    ) -> None:
        self.template = kind.template
        self.noisy = kind.noisy
        self.examples = examples
        self.device = device
        self.parts = parts

    @abstractmethod
    def collate(self, rows: Tensor, noisy: Tensor | None) -> Any:
        """Return the batch of the examples `rows`, as the model takes it.

        Args:
            noisy: What replaces those rows of the part that gets the noise, if anything does.
        """

    @property
    def clean(self) -> Tensor | None:
        """The tensor that gets the noise. Bytes become floats, in their own units."""
        if self.noisy is None:
            return None
        part = self.parts[self.noisy]
        return part.float() if are_bytes(part) else part

    def for_noise(self, traits: NoiseTraits) -> Tensor:
        """Return the tensor that gets the noise, in the form that a noise of these traits takes."""
        if traits.integers:
            return self.parts[str(self.noisy)]
        clean = self.clean
        assert clean is not None
        return clean

    @property
    def targets(self) -> Tensor | None:
        """The targets of all the examples, as a score takes them."""
        name = self.examples[0].target
        return None if name is None else self.parts[name]

    @property
    def unpadded(self) -> Tensor | None:
        """A mask [examples, steps] of what is no padding in a collated batch, if it has any."""
        return None

    def without_padding(self, noisy: Tensor) -> Tensor:
        """Return a CPU copy of counterexamples [examples, ...], with NaN after the end of each."""
        noisy = noisy.cpu().clone()
        for row, example in zip(noisy, self.examples, strict=True):
            if self.noisy is not None:
                _fill_with_nan_beyond(row, example.parts[self.noisy].shape)
        return noisy


def _fill_with_nan_beyond(row: Tensor, shape: torch.Size) -> None:
    for axis, size in enumerate(shape):
        row.narrow(axis, size, row.shape[axis] - size).fill_(math.nan)


def are_bytes(tensor: Tensor) -> bool:
    """Return whether a tensor holds integers of 16 bits or fewer, as raw pixels or sound do."""
    return tensor.element_size() < 4 and not tensor.is_floating_point()


def host_tensor(tensor: Tensor) -> Tensor:
    """Return the tensor on the CPU, detached, and as a plain `Tensor`.

    The metadata of a subclass such as MONAI's belongs to a whole batch, and not to a row.
    """
    tensor = tensor.detach().cpu()
    return tensor if type(tensor) is Tensor else tensor.as_subclass(Tensor)


def stacked(rows: Sequence[Tensor]) -> Tensor:
    """Stack rows of any shapes. A smaller one repeats its last values, to stay within bounds."""
    shapes = {row.shape for row in rows}
    if len(shapes) == 1:
        return torch.stack(list(rows))
    largest = [max(sizes) for sizes in zip(*shapes, strict=True)]
    return torch.stack([_extended(row, largest) for row in rows])


def _extended(row: Tensor, shape: list[int]) -> Tensor:
    """Repeat a row's last values up to `shape`. A row without values becomes zeros."""
    for axis, size in enumerate(shape):
        length = row.shape[axis]
        if length == size:
            continue
        if not length:
            return row.new_zeros(shape)
        row = row.index_select(axis, torch.arange(size).clamp(max=length - 1))
    return row


def stacked_part(examples: Sequence[Example], name: str) -> Tensor:
    """Return the part `name` of all the examples as one tensor, as `stacked` joins them."""
    rows = [example.parts for example in examples]
    joined = stacked_alike(rows, name)
    if joined is not None:
        return joined
    return stacked([parts[name] for parts in rows])


def grouped(examples: Iterable[Example], key: Callable[[Example], Any]) -> list[list[Example]]:
    """Group the examples that have the same key, in the order of each group's first."""
    groups = defaultdict(list)
    for example in examples:
        groups[key(example)].append(example)
    return list(groups.values())


def size_buckets(examples: list[Example], size: Callable[[Example], int]) -> list[list[Example]]:
    """Group the examples into runs of similar size, the smallest first."""
    buckets: list[list[Example]] = []
    for example in sorted(examples, key=size):
        if not buckets or size(example) > _MOST_PADDING * size(buckets[-1][0]):
            buckets.append([])
        buckets[-1].append(example)
    return buckets
