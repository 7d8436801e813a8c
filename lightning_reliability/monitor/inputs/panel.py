"""The panel and the survey: the inputs with the smallest content hashes.

That choice does not depend on order, batch size or the number of processes, and needs no input to
be stored for a resumed run to make it again.
"""

from __future__ import annotations

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

# The most that the surveyed inputs take on each rank, on the CPU. Larger inputs are fewer.
SURVEY_BYTES = 2**28
_MOST_LABEL_VALUES = 16


@dataclass
class Example:
    """One input, on the CPU: its row of each of the batch's tensors by name, and its target."""

    input_id: str
    index: int | None
    parts: dict[str, Tensor]
    y: Tensor | None

    @property
    def tensors(self) -> list[Tensor]:
        return [*self.parts.values(), *([] if self.y is None else [self.y])]

    @cached_property
    def nbytes(self) -> int:
        return sum(tensor.nbytes for tensor in self.tensors)

    def converted(self, change: Callable[[Tensor], Tensor]) -> Example:
        parts = {name: change(tensor) for name, tensor in self.parts.items()}
        return Example(self.input_id, self.index, parts, None if self.y is None else change(self.y))

    def outline(self) -> Example:
        """The same without its values, which is enough for the ranks to agree on a choice."""
        return self.converted(lambda tensor: tensor.to("meta"))


def content_id(*tensors: Tensor | None) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        if tensor is not None:
            digest.update(tensor.contiguous().reshape(-1).view(torch.uint8).numpy().data)
    # The letter keeps a spreadsheet from reading the digits as a number.
    return "x" + digest.hexdigest()[:16]


class PanelChooser:
    """Keeps the best candidates of all that it is offered; `preferred` ones come first.

    The first `size` are the panel. Up to `survey` are kept in all, as far as they fit in
    `SURVEY_BYTES`.

    Attributes:
        offered: The number of rows so far.
    """

    def __init__(self, size: int | None, survey: int, preferred: Collection[str] = ()) -> None:
        self._size, self._survey, self._preferred = size, survey, set(preferred)
        self._examples: dict[str, Example] = {}
        self.offered = 0
        # The best candidate that did not fit. Nothing after it may join, whatever its size.
        self.cutoff: tuple[bool, str] | None = None

    def offer(self, examples: Sequence[Example]) -> None:
        self.offered += len(examples)
        examples = [
            each for each in examples if self.cutoff is None or self._rank(each) < self.cutoff
        ]
        if examples:
            self.merge(examples)
        for example in examples:
            if self._examples.get(example.input_id) is example:
                # The step may change its batch in place, and a view would keep all of it alive.
                self._examples[example.input_id] = example.converted(torch.clone)

    def merge(self, examples: Iterable[Example], cutoff: tuple[bool, str] | None = None) -> None:
        """Copies of one input, such as a distributed sampler's padding, count once."""
        for example in examples:
            known = self._examples.get(example.input_id)
            if known is None or _place(example) < _place(known):
                self._examples[example.input_id] = example
        self.cutoff = min(filter(None, (cutoff, self.cutoff)), default=None)
        if self._size is None:
            return
        ranked, held = self.ranked(), 0
        for count, example in enumerate(ranked):
            held += example.nbytes
            late = self.cutoff is not None and self._rank(example) >= self.cutoff
            if late or (count >= self._size and (count >= self._survey or held > SURVEY_BYTES)):
                self.cutoff = self.cutoff if late else self._rank(example)
                self._examples = {each.input_id: each for each in ranked[:count]}
                return

    def ranked(self) -> list[Example]:
        return sorted(self._examples.values(), key=self._rank)

    def _rank(self, example: Example) -> tuple[bool, str]:
        return example.input_id not in self._preferred, example.input_id


def _place(example: Example) -> float:
    return math.inf if example.index is None else example.index


def by_shape(examples: Iterable[Example]) -> list[list[Example]]:
    """The examples in groups that can share a batch."""
    groups = defaultdict(list)
    for example in examples:
        groups[tuple(tensor.shape for tensor in example.tensors)].append(example)
    return list(groups.values())


def stack(examples: Sequence[Example]) -> tuple[dict[str, Tensor], Tensor | None]:
    """The inputs and targets of one or more examples of one shape."""
    targets = [example.y for example in examples if example.y is not None]
    parts = {
        name: torch.stack([each.parts[name] for each in examples]) for name in examples[0].parts
    }
    return parts, torch.stack(targets) if targets else None


def label_text(example: Example) -> str:
    """The target as the history shows it: a number, a few numbers, or a one-hot row's class."""
    if example.y is None:
        return ""
    values = example.y.reshape(-1)
    if len(values) > 1 and values.count_nonzero() == 1 and values.sum() == 1:
        return str(int(values.float().argmax()))
    if len(values) > _MOST_LABEL_VALUES:
        return ""
    return " ".join(str(v) if type(v) is int else f"{v:g}" for v in values.tolist())
