"""Record what each tensor of a step was computed from.

In `self.net(x).argmax(1) == y`, torch sees only a comparison of two integer tensors. Their origins
tell the rest: the left one is a decision on the output of `self.net`, which was given the batch's
`x`, and the right one is the batch's `y`, unchanged.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary


class Logits(NamedTuple):
    """The input of a softmax along `axis`, or of a sigmoid if `axis` is None."""

    values: Tensor
    axis: int | None


@dataclass(frozen=True)
class Decision:
    """The operation by which a step turns outputs into predictions: an argmax or a threshold.

    Attributes:
        name: What the user is told that it is, such as "argmax".
        margins: The values that decide. The largest along `axis` wins, or else those above zero.
        axis: The axis of the classes. It is None for a threshold.
        origin: The origin of the margins.
        codes: What the step has since turned each class into, as `argmax + 1` does.
        threshold: Where the step cuts, unless that is a logit of 0 or a probability of a half.
    """

    name: str
    margins: Tensor
    axis: int | None
    origin: Origin
    codes: Tensor
    threshold: float | None = None

    @property
    def num_predictions(self) -> int:
        if self.axis is None:
            return self.margins.numel()
        return self.margins.numel() // len(self.codes)


@dataclass(frozen=True)
class Origin:
    """What one tensor was computed from. Parts of the batch are named by their paths in it.

    Attributes:
        parts: All the parts of the batch that went into the tensor.
        source: The part whose values it mainly carries, such as the labels in `labels[mask]`.
        outputs: The outputs that went into it, of the modules that the step called. Each is the
            number of the call, and the tensor's path in what that call returned.
        computed: Whether it has passed through any module.
        unchanged: Whether it is still that part or that output, up to shape and dtype.
        logits: The input of the last softmax or sigmoid on its way, or of the log of one.
        squashed: Whether it is still the softmax or sigmoid of `logits`, up to shape and dtype.
        decision: The argmax or threshold whose predictions it holds, if it holds any.
        selection: The last boolean mask that picked some of its entries.
    """

    parts: frozenset[str]
    source: str
    outputs: frozenset[tuple[int, str]] = frozenset()
    computed: bool = False
    unchanged: bool = False
    logits: Logits | None = None
    squashed: bool = False
    decision: Decision | None = None
    selection: Tensor | None = None

    @property
    def call_numbers(self) -> set[int]:
        """The numbers of the module calls whose outputs went into the tensor."""
        return {number for number, _ in self.outputs}


class Operand(NamedTuple):
    """An argument of a torch function or of a module, which is known to come from the batch."""

    tensor: Tensor
    origin: Origin


def combined(operands: Sequence[Operand]) -> Origin:
    """Return the origin of the result of an operation about which nothing more is known."""
    if len(operands) == 1:
        origin = operands[0].origin
        return Origin(
            origin.parts,
            origin.source,
            origin.outputs,
            origin.computed,
            logits=origin.logits,
            selection=origin.selection,
        )
    origins = [operand.origin for operand in operands]
    # A mask has one byte an entry, and is the main source only if all operands are masks.
    not_masks = (origin for tensor, origin in operands if tensor.element_size() > 1)
    selections = (origin.selection for origin in origins if origin.selection is not None)
    return Origin(
        parts=frozenset().union(*(origin.parts for origin in origins)),
        source=next(not_masks, origins[0]).source,
        outputs=frozenset().union(*(origin.outputs for origin in origins)),
        computed=any(origin.computed for origin in origins),
        selection=next(selections, None),
    )


class Origins:
    """A map from tensors to their origins, which keeps no tensor alive.

    An unknown tensor gets the origin of its storage, since a cast to a subclass is no torch
    function, and since a write to a view changes its base.
    """

    def __init__(self) -> None:
        self._by_tensor = WeakIdKeyDictionary()
        self._by_storage = WeakIdKeyDictionary()

    def __setitem__(self, tensor: Tensor, origin: Origin) -> None:
        self._by_tensor[tensor] = origin
        storage = _storage_of(tensor)
        if storage is not None:
            self._by_storage[storage] = (tensor.shape, origin)

    def get(self, tensor: Tensor) -> Origin | None:
        """Return the tensor's origin, or None if it does not come from the batch."""
        origin = self._by_tensor.get(tensor)
        if origin is not None:
            return origin
        storage = _storage_of(tensor)
        if storage is None or storage not in self._by_storage:
            return None
        shape, origin = self._by_storage[storage]
        if shape == tensor.shape:
            return origin
        return combined([Operand(tensor, origin)])


def _storage_of(tensor: Tensor) -> Any:
    try:
        with torch._C.DisableTorchFunction():
            return tensor.untyped_storage()
    except (RuntimeError, NotImplementedError):  # A sparse tensor has no storage.
        return None
