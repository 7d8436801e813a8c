"""Undo what a step writes into tensors that outlive it, such as a store of its outputs."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from operator import getitem, setitem
from typing import Any

import torch
from torch import Tensor


def memory_of(tensor: Tensor) -> int:
    """The address of the tensor's storage, or zero if it has none."""
    with suppress(RuntimeError, NotImplementedError), torch._C.DisableTorchFunction():
        return tensor.untyped_storage().data_ptr()
    return 0


def undoing(name: str, args: Any, kwargs: Any, stores: set[int]) -> Callable[[], Any] | None:
    """What undoes a torch function, if it is about to write to one of the `stores`."""
    in_place = name == "__setitem__" or (
        name.endswith("_") and (name[:2] != "__" or name[2] == "i")
    )
    target = kwargs.get("out", args[0] if in_place and args else None)
    if not isinstance(target, Tensor) or memory_of(target) not in stores:
        return None
    place = args[1] if name == "__setitem__" else ...
    return partial(setitem, target.data, place, getitem(target.data, place).clone())
