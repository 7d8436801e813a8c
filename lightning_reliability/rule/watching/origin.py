"""What a tensor of the step was computed from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary


class Logits(NamedTuple):
    """The input of a softmax along `axis`, or of a sigmoid, which has none."""

    values: Tensor
    axis: int | None


@dataclass(frozen=True)
class Decision:
    """An argmax along `axis`, or a threshold at zero if there is none.

    Attributes:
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
    def count(self) -> int:
        """Of the decisions that it makes."""
        return self.margins.numel() // (1 if self.axis is None else len(self.codes))


@dataclass(frozen=True)
class Origin:
    """Parts of the batch are named by their paths in it.

    Attributes:
        parts: All that went into the tensor.
        source: The one whose values it mainly carries, such as the labels in `labels[mask]`.
        outputs: The (call, name) of the outputs that went into it, of modules that the step called.
        computed: Whether it has passed through any module.
        unchanged: Whether it is still that part or that output, up to shape and dtype.
        logits: The last that were squashed on the way.
        squashed: Whether it is still their softmax or sigmoid, up to shape and dtype.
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
    def calls(self) -> set[int]:
        return {number for number, _ in self.outputs}


def combined(origins: Sequence[tuple[Tensor, Origin]]) -> Origin:
    """The origin of the result of any operation on these tensors."""
    if len(origins) == 1:
        main = origins[0][1]
        return Origin(
            main.parts,
            main.source,
            main.outputs,
            main.computed,
            logits=main.logits,
            selection=main.selection,
        )
    main = min(origins, key=lambda pair: pair[0].element_size() == 1)[1]  # A mask comes last.
    return Origin(
        frozenset().union(*(each.parts for _, each in origins)),
        main.source,
        frozenset().union(*(each.outputs for _, each in origins)),
        any(each.computed for _, each in origins),
        selection=next((each.selection for _, each in origins if each.selection is not None), None),
    )


class Origins:
    """The origin of each living tensor.

    An unknown tensor has that of its memory, since a cast to a subclass is no torch function, and
    a write to a view changes its base.
    """

    def __init__(self) -> None:
        self._tensors, self._memory = WeakIdKeyDictionary(), WeakIdKeyDictionary()

    def __setitem__(self, tensor: Tensor, origin: Origin) -> None:
        self._tensors[tensor] = origin
        if (memory := _memory_of(tensor)) is not None:
            self._memory[memory] = tensor.shape, origin

    def get(self, tensor: Tensor) -> Origin | None:
        if (origin := self._tensors.get(tensor)) is not None:
            return origin
        if (memory := _memory_of(tensor)) is None or memory not in self._memory:
            return None
        shape, origin = self._memory[memory]
        return origin if shape == tensor.shape else combined([(tensor, origin)])


def _memory_of(tensor: Tensor) -> Any:
    try:
        with torch._C.DisableTorchFunction():
            return tensor.untyped_storage()
    except (RuntimeError, NotImplementedError):  # A sparse tensor has none.
        return None
