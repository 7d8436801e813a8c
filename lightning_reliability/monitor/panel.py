"""The panel and the survey: the inputs with the smallest content hashes.

That choice does not depend on order, batch size or the number of processes, and needs no input to
be stored for a resumed run to make it again.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# The most that the surveyed inputs take on each rank, on the CPU. Larger inputs are fewer.
SURVEY_BYTES = 2**28


@dataclass
class Member:
    """One input of the panel, on the CPU."""

    input_id: str
    index: int | None
    x: Tensor
    y: Tensor | None

    @property
    def nbytes(self) -> int:
        return self.x.nbytes + (0 if self.y is None else self.y.nbytes)

    def outline(self) -> Member:
        """The same without its values, which is enough for the ranks to agree on a choice."""
        return Member(self.input_id, self.index, self.x.to("meta"), _outline(self.y))


def _outline(tensor: Tensor | None) -> Tensor | None:
    return None if tensor is None else tensor.to("meta")


def content_id(x: Tensor, y: Tensor | None) -> str:
    digest = hashlib.sha256()
    for tensor in (x,) if y is None else (x, y):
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

    def offer(self, x: Tensor, y: Tensor | None, indices: Sequence[int | None]) -> None:
        x, y = x.detach().cpu(), None if y is None else y.detach().cpu()
        rows = [(x[row], None if y is None else y[row]) for row in range(len(x))]
        offered = [
            Member(content_id(*row), index, *row) for row, index in zip(rows, indices, strict=True)
        ]
        self.offered += len(offered)
        self.merge(offered)
        for member in offered:
            if self._members.get(member.input_id) is member:
                # The step may change its batch in place, and a view would keep all of it alive.
                member.x = member.x.clone()
                member.y = None if member.y is None else member.y.clone()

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


def stack(members: Sequence[Member]) -> tuple[Tensor, Tensor | None]:
    """The inputs and targets of one or more members."""
    shapes = {tuple(member.x.shape) for member in members}
    if len(shapes) > 1:
        raise ValueError(
            f"The panel's inputs differ in shape: {sorted(shapes)[:3]}. Pad or resize them to one "
            "shape, in the loader or in `unpack=`."
        )
    targets = [member.y for member in members if member.y is not None]
    inputs = torch.stack([member.x for member in members])
    return inputs, torch.stack(targets) if targets else None


def label_text(member: Member) -> str:
    """The target as the history shows it: a number, a few numbers, or a one-hot row's class."""
    if member.y is None:
        return ""
    values = member.y.reshape(-1).tolist()
    if len(values) > 1 and sorted(values) == [0] * (len(values) - 1) + [1]:
        return str(values.index(1))
    return (
        " ".join(str(v) if type(v) is int else f"{v:g}" for v in values)
        if len(values) <= 16
        else ""
    )
