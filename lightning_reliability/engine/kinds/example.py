"""One input of the validation set, and the hash that names it."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from lightning_reliability.engine.kinds.batch_rows import Parts, bytes_by_row, bytes_of, moved_out

# The name of targets that `unpack` computes.
TARGETS = "<targets>"
# The name of an image's labelled boxes.
OBJECTS = "<objects>"
# The name of a target that is text.
TRANSCRIPT = "<transcript>"
_MOST_LABEL_VALUES = 16


@dataclass(slots=True)
class Example:
    """One input, on the CPU. Parts of a batch are named by their paths in it, such as `0.mask`.

    Attributes:
        parts: Its row of each tensor.
        target: Which of them is its target, if any.
        items: Its entry of each list that has one for every row, such as file names.
        shared: What its batch held once for all rows, such as the name of a task.
        variant: Sums up whatever could send its batch another way through the step.
        group: What `group_by` and its loader make it part of.
        source: The number of its loader.
        key: A random number that names this row, where `input_id` is that of all its copies.
        seed: Of its plain draws.
        is_copy: Whether this rank has met its input before.
    """

    input_id: str
    index: int | None
    parts: Parts
    target: str | None
    items: dict[str, Any] = field(default_factory=dict)
    shared: dict[str, Any] = field(default_factory=dict)
    variant: str = ""
    group: str | float | None = None
    source: int = 0
    labelled: bool = True
    key: int = 0
    is_copy: bool = False
    seed: int = 0

    @property
    def content(self) -> int:
        """The same for all copies of its input in its loader."""
        return (int(self.input_id[1:], 16) >> 1) ^ self.source

    @property
    def y(self) -> Tensor | None:
        """The target as the batch holds it."""
        return None if self.target is None else self.parts[self.target]

    @property
    def nbytes(self) -> int:
        return bytes_of(self.parts)

    def converted(self, change: Callable[[Tensor], Tensor]) -> Example:
        parts = {name: change(tensor) for name, tensor in self.parts.items()}
        return replace(self, parts=parts)

    def outline(self) -> Example:
        """The same without its values, which is enough for the ranks to agree on a choice."""
        return replace(self.converted(lambda tensor: tensor.to("meta")), items={}, shared={})


def keys_of(examples: Sequence[Example]) -> np.ndarray:
    return np.array([each.key for each in examples], dtype=np.int64)


def move_out(examples: Sequence[Example]) -> None:
    """Give them values of their own. A step may change its batch, and a view keeps it all alive."""
    for each, parts in zip(examples, moved_out([x.parts for x in examples]), strict=True):
        each.parts = parts


def content_id(*tensors: Tensor | None) -> str:
    return content_ids([each[None] for each in tensors if each is not None], 1)[0]


def content_ids(tensors: Sequence[Tensor], count: int) -> list[str]:
    """The id of each of the `count` rows of these tensors: a hash of its bytes."""
    digests = [hashlib.sha256() for _ in range(count)]
    for tensor in tensors:
        if tensor.numel():
            # A slice of a memory view is several times cheaper to make than a row of an array.
            rows = bytes_by_row(tensor)
            values = rows.reshape(-1).data
            size = rows.shape[1]
            for digest, start in zip(digests, range(0, len(values), size), strict=True):
                digest.update(values[start : start + size])
    # The letter keeps a spreadsheet from reading the digits as a number.
    return ["x" + digest.hexdigest()[:16] for digest in digests]


def label_text(example: Example) -> str:
    """The target as the history shows it: a number, a few numbers, or a one-hot row's class."""
    if example.y is None or example.target in (OBJECTS, TRANSCRIPT):
        return ""
    values = example.y.reshape(-1)
    if len(values) > 1 and values.count_nonzero() == 1 and values.sum() == 1:
        return str(int(values.float().argmax()))
    if len(values) > _MOST_LABEL_VALUES:
        return ""
    return " ".join(str(v) if type(v) is int else f"{v:g}" for v in values.tolist())
