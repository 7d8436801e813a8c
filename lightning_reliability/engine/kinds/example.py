"""One input of the validation set, and the hash that names it.

Every row of a set becomes an `Example`, so the functions here take whole lists and change them in
place: a new object for each row would take longer than a small model's pass.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Sequence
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
# A target with more values than this, such as a mask, is not shown in the history.
_MOST_LABEL_VALUES = 16
# An input id keeps so many hexadecimal digits of its hash, which fill 64 bits.
_ID_DIGITS = 16


@dataclass(slots=True)
class Example:
    """One input, on the CPU. Parts of a batch are named by their paths in it, such as `0.mask`.

    An `InputKind` makes it from a batch, with the fields up to `variant`. The others are set by
    `assign_sources`, `assign_keys` and `assign_seeds`, in that order.

    Attributes:
        input_id: A hash of its inputs and its target. All copies of an input have the same.
        index: Its place in its data set, if the loader makes that known.
        parts: Its row of each tensor.
        target: The name of the part that is its target, if any is.
        items: Its entry of each list that has one for every row, such as file names.
        shared: What its batch held once for all rows, such as the name of a task.
        variant: A text that sums up whatever could send its batch another way through the step.
        group: The group that `group_by` and its loader put it in.
        source: The number of its loader.
        labelled: Whether it has a label that counts.
        key: A random number that names this row alone, unlike `input_id`.
        is_copy: Whether this rank has met its input before.
        seed: The seed of its plain draws.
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
        """A number that is the same for all copies of its input in its loader."""
        return (int(self.input_id[1:], 16) >> 1) ^ self.source

    @property
    def y(self) -> Tensor | None:
        """The target as the batch holds it."""
        return None if self.target is None else self.parts[self.target]

    @property
    def nbytes(self) -> int:
        return bytes_of(self.parts)

    def converted(self, change: Callable[[Tensor], Tensor]) -> Example:
        """Return a copy with `change` applied to each of its parts."""
        parts = {name: change(tensor) for name, tensor in self.parts.items()}
        return replace(self, parts=parts)

    def outline(self) -> Example:
        """Return a copy without values, which is enough for the ranks to agree on a choice."""
        return replace(self.converted(lambda tensor: tensor.to("meta")), items={}, shared={})


def assign_sources(
    examples: Sequence[Example], source: int, groups: Sequence[Any], labelled: Sequence[bool]
) -> None:
    """Give the rows of one batch their loader's number, their groups and their `labelled`."""
    for example, group, has_label in zip(examples, groups, labelled, strict=True):
        example.source = source
        example.group = group
        example.labelled = has_label


def assign_keys(
    examples: Sequence[Example], keys: Sequence[int], earlier_copies: Sequence[int]
) -> None:
    """Give each example its key, which is also its seed until the ranks have agreed on one."""
    for example, key, copies in zip(examples, keys, earlier_copies, strict=True):
        example.key = key
        example.seed = key
        example.is_copy = copies > 0


def assign_seeds(examples: Iterable[Example], seed_of_key: Callable[[int], int]) -> None:
    """Give each example the seed that goes with its key."""
    for example in examples:
        example.seed = seed_of_key(example.key)


def move_out(examples: Sequence[Example]) -> None:
    """Copy the examples' values out of their batches.

    A step may change its batch, and a view of one row keeps the whole batch alive.
    """
    copies = moved_out([example.parts for example in examples])
    for example, parts in zip(examples, copies, strict=True):
        example.parts = parts


def keys_of(examples: Sequence[Example]) -> np.ndarray:
    return np.array([example.key for example in examples], dtype=np.int64)


def content_id(*tensors: Tensor | None) -> str:
    """Return the id of the one input that these tensors make up. Any None is skipped."""
    as_batch = [tensor[None] for tensor in tensors if tensor is not None]
    return content_ids(as_batch, count=1)[0]


def content_ids(tensors: Sequence[Tensor], count: int) -> list[str]:
    """Return the id of each of the `count` rows of these tensors, which is a hash of its bytes."""
    digests = [hashlib.sha256() for _ in range(count)]
    for tensor in tensors:
        if not tensor.numel():
            continue
        # A slice of a memory view is several times cheaper to make than a row of an array.
        rows = bytes_by_row(tensor)
        memory = rows.reshape(-1).data
        row_size = rows.shape[1]
        for digest, start in zip(digests, range(0, len(memory), row_size), strict=True):
            digest.update(memory[start : start + row_size])
    # The letter keeps a spreadsheet from reading the digits as a number.
    return ["x" + digest.hexdigest()[:_ID_DIGITS] for digest in digests]


def label_text(example: Example) -> str:
    """Return the target as the history shows it: one or a few numbers, or a one-hot row's class."""
    if example.y is None or example.target in (OBJECTS, TRANSCRIPT):
        return ""
    label = example.y.reshape(-1)
    is_one_hot = len(label) > 1 and label.count_nonzero() == 1 and label.sum() == 1
    if is_one_hot:
        return str(int(label.float().argmax()))
    if len(label) > _MOST_LABEL_VALUES:
        return ""
    texts = [str(number) if type(number) is int else f"{number:g}" for number in label.tolist()]
    return " ".join(texts)
