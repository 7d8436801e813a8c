"""The fixed panel of inputs: those with the smallest content hashes.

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


@dataclass
class Member:
    """One input of the panel, on the CPU."""

    input_id: str
    index: int | None
    x: Tensor
    y: Tensor | None


def content_id(x: Tensor, y: Tensor | None) -> str:
    digest = hashlib.sha256()
    for tensor in (x,) if y is None else (x, y):
        digest.update(tensor.contiguous().reshape(-1).view(torch.uint8).numpy().data)
    # The letter keeps a spreadsheet from reading the digits as a number.
    return "x" + digest.hexdigest()[:16]


class PanelChooser:
    """Keeps the `size` best candidates of all that it is offered; `preferred` ones come first."""

    def __init__(self, size: int | None, preferred: Collection[str] = ()) -> None:
        self._size, self._preferred = size, set(preferred)
        self._members: dict[str, Member] = {}

    def offer(self, x: Tensor, y: Tensor | None, indices: Sequence[int | None]) -> None:
        x, y = x.detach().cpu(), None if y is None else y.detach().cpu()
        rows = [(x[row], None if y is None else y[row]) for row in range(len(x))]
        offered = [
            Member(content_id(*row), index, *row) for row, index in zip(rows, indices, strict=True)
        ]
        self.merge(offered)
        for member in offered:
            if self._members.get(member.input_id) is member:
                # The step may change its batch in place, and a view would keep all of it alive.
                member.x = member.x.clone()
                member.y = None if member.y is None else member.y.clone()

    def merge(self, members: Iterable[Member]) -> None:
        """Copies of one input, such as a distributed sampler's padding, count once."""
        for member in members:
            known = self._members.get(member.input_id)
            if known is None or _place(member) < _place(known):
                self._members[member.input_id] = member
        if self._size is not None and len(self._members) > self._size:
            kept = sorted(self._members, key=lambda name: (name not in self._preferred, name))
            self._members = {name: self._members[name] for name in kept[: self._size]}

    def members(self) -> list[Member]:
        return [self._members[name] for name in sorted(self._members)]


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
