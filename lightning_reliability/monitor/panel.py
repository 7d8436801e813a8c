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
class Member:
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

    def converted(self, change: Callable[[Tensor], Tensor]) -> Member:
        parts = {name: change(tensor) for name, tensor in self.parts.items()}
        return Member(self.input_id, self.index, parts, None if self.y is None else change(self.y))

    def outline(self) -> Member:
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
        self._members: dict[str, Member] = {}
        self.offered = 0
        # The best candidate that did not fit. Nothing after it may join, whatever its size.
        self.cutoff: tuple[bool, str] | None = None

    def offer(self, members: Sequence[Member]) -> None:
        self.offered += len(members)
        members = [
            each for each in members if self.cutoff is None or self._rank(each) < self.cutoff
        ]
        if members:
            self.merge(members)
        for member in members:
            if self._members.get(member.input_id) is member:
                # The step may change its batch in place, and a view would keep all of it alive.
                self._members[member.input_id] = member.converted(torch.clone)

    def merge(self, members: Iterable[Member], cutoff: tuple[bool, str] | None = None) -> None:
        """Copies of one input, such as a distributed sampler's padding, count once."""
        for member in members:
            known = self._members.get(member.input_id)
            if known is None or _place(member) < _place(known):
                self._members[member.input_id] = member
        self.cutoff = min(filter(None, (cutoff, self.cutoff)), default=None)
        if self._size is None:
            return
        ranked, held = self.ranked(), 0
        for count, member in enumerate(ranked):
            held += member.nbytes
            late = self.cutoff is not None and self._rank(member) >= self.cutoff
            if late or (count >= self._size and (count >= self._survey or held > SURVEY_BYTES)):
                self.cutoff = self.cutoff if late else self._rank(member)
                self._members = {each.input_id: each for each in ranked[:count]}
                return

    def ranked(self) -> list[Member]:
        return sorted(self._members.values(), key=self._rank)

    def _rank(self, member: Member) -> tuple[bool, str]:
        return member.input_id not in self._preferred, member.input_id


def _place(member: Member) -> float:
    return math.inf if member.index is None else member.index


def by_shape(members: Iterable[Member]) -> list[list[Member]]:
    """The members in groups that can share a batch."""
    groups = defaultdict(list)
    for member in members:
        groups[tuple(tensor.shape for tensor in member.tensors)].append(member)
    return list(groups.values())


def stack(members: Sequence[Member]) -> tuple[dict[str, Tensor], Tensor | None]:
    """The inputs and targets of one or more members of one shape."""
    targets = [member.y for member in members if member.y is not None]
    parts = {name: torch.stack([each.parts[name] for each in members]) for name in members[0].parts}
    return parts, torch.stack(targets) if targets else None


def label_text(member: Member) -> str:
    """The target as the history shows it: a number, a few numbers, or a one-hot row's class."""
    if member.y is None:
        return ""
    values = member.y.reshape(-1)
    if len(values) > 1 and values.count_nonzero() == 1 and values.sum() == 1:
        return str(int(values.float().argmax()))
    if len(values) > _MOST_LABEL_VALUES:
        return ""
    return " ".join(str(v) if type(v) is int else f"{v:g}" for v in values.tolist())
